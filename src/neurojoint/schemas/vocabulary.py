"""The lab's own terms. Those that neurojoint ships are in no table, so a later release can add to them."""

import datajoint as dj

from neurojoint.database.tables.base import Manual, Part

schema = dj.Schema()


@schema
class Term(Manual):
    definition = """
    # A term that the lab has added, or a shipped one that it has added to
    field         : varchar(64)    # the column or property that it is a value of, such as region
    term          : varchar(255)
    ---
    term_added_by : varchar(128)
    term_added_at : datetime(6)    # UTC
    """

    class Synonym(Part):
        definition = """
        # Another spelling of a term
        -> master
        synonym : varchar(255)
        """

    class Broader(Part):
        definition = """
        # A term, the lab's or a shipped one, that includes this one
        -> master
        broader : varchar(255)
        """
