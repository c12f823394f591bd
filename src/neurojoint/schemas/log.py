"""The record of what has been deleted. Members can add to it, but not change it."""

import datajoint as dj

from neurojoint.database.tables.base import Manual

schema = dj.Schema()


@schema
class Deletion(Manual):
    definition = """
    # One delete, or one session that ingest replaced
    deletion   : varchar(64)     # sorts by time
    ---
    deleted_at : datetime(6)     # UTC
    deleted_by : varchar(128)
    reason     : enum('delete', 'replace')
    target     : varchar(2000)   # what was asked for
    owners     : varchar(2000)   # whose sessions and tables lost rows
    n_rows     : int64
    details    : json            # the rows of each table, and each session with its owner and source
    """
