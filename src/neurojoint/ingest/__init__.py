"""Files to records (one reader per format) and records to rows (one loader).

Only `neurojoint.ingest.reader`, the contract for a new format, is public.
"""
