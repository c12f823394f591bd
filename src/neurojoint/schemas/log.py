"""The record of what has been deleted and corrected."""

import datajoint as dj

from neurojoint.database.tables.base import Manual
from neurojoint.database.tables.registry import OPERATIONS
from neurojoint.schemas.session import Session, Subject  # noqa: F401

schema = dj.Schema()


@schema
class Deletion(Manual):
    definition = """
    # One delete, or one ingest that replaced stored values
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


@schema
class Annotation(Manual):
    definition = """
    # One value that a person set. While it is in force, no ingest changes it.
    annotation       : varchar(64)     # of one command; sorts by time
    entry            : int32
    ---
    -> Subject
    -> [nullable] Session
    annotated_at     : datetime(6)     # UTC
    annotated_by     : varchar(128)
    target           : varchar(500)    # such as Unit 3
    name             : varchar(160)    # a column, a property, tag, trial_type or invalid
    old_value = null : varchar(4000)
    new_value = null : varchar(4000)
    ended_as = null  : enum('undone', 'dropped')   # null while it is in force
    ended_at = null  : datetime(6)     # UTC
    ended_by = null  : varchar(128)
    edit = null      : json            # the row and its values, for undoing; null for a rename
    """

    def undo(self) -> int:
        """Takes back the selected corrections. Each value returns to the one before, or to the file's.

        Returns:
            How many were in force.

        Example:
            >>> change = (nj.Unit & {"session": "arena1", "unit": 0}).annotate(cell_type="PV")
            >>> (nj.Annotation & {"annotation": change}).undo()
        """
        self._refuse_ignored_names("undone")
        return OPERATIONS["undo"](self)
