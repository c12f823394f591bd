"""What workers record about themselves. Nothing here is data, so backups leave it out."""

import datajoint as dj

from neurojoint.database.tables.base import Manual

schema = dj.Schema()


@schema
class Worker(Manual):
    definition = """
    # A process that runs jobs. It is alive while it holds the lock worker/ID; a row alone proves nothing.
    worker        : varchar(32)
    ---
    host          : varchar(255)
    pid           : int32
    connection_id : int64
    account       : varchar(128)
    started_at    : datetime(6)    # UTC
    watching      : bool           # whether it waits for new jobs
    """


@schema
class Crash(Manual):
    definition = """
    # A worker that vanished during a job that is still open
    job_id    : varchar(64)    # hash of the table's name and the job's key
    holder    : varchar(320)   # host, process and connection
    ---
    ingest_id : varchar(64)    # of the session at that time
    """
