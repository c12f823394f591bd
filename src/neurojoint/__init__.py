"""One DataJoint database for a neuroscience lab's recordings.

    import neurojoint as nj
    nj.connect()
    units = nj.Unit & {"subject": "rat7"}

The names in `__all__`, `neurojoint.records` and `neurojoint.ingest.reader` are the public surface. All
else is private. Importing this package connects to nothing, and each name is loaded on first use.
"""

import warnings
from typing import Any

from neurojoint import _registry  # noqa: F401
from neurojoint._version import __version__  # noqa: F401
from neurojoint.errors import InputError, NeurojointError, UsageError  # noqa: F401

# Our own settings configure DataJoint.
warnings.filterwarnings("ignore", "No datajoint.json found")

_BESIDES_TABLES = """
    __version__ InputError NeurojointError UsageError connect user_schema user_table add_params
    ingest_sessions populate_tables ConvertToNWB convert_data_to_nwb find_dir_to_convert extract_epochs
    to_pynapple
"""


def __getattr__(name: str) -> Any:
    match name:
        case "connect" | "user_schema":
            from neurojoint.lab import activation

            return getattr(activation, name)
        case "user_table":
            from neurojoint.queries.members import user_table

            return user_table
        case "add_params":
            from neurojoint.schemas.catalog import add_params

            return add_params
        case "ingest_sessions":
            from neurojoint.ingest.run import ingest_sessions

            return ingest_sessions
        case "populate_tables":
            from neurojoint.populate.run import populate_tables

            return populate_tables
        case "ConvertToNWB" | "convert_data_to_nwb" | "find_dir_to_convert":
            from neurojoint import cicada

            return getattr(cicada, name)
        case "extract_epochs":
            from neurojoint.export.fortin_epochs import extract_epochs

            return extract_epochs
        case "to_pynapple":
            from neurojoint.export.pynapple import to_pynapple

            return to_pynapple
        case "__all__":
            return __dir__()
    if name[:1].isupper() and name in _tables():
        return _tables()[name]
    raise AttributeError(f"module 'neurojoint' has no attribute {name!r}")


def _tables() -> dict[str, Any]:
    from neurojoint.schemas import catalog

    return catalog.public_tables()


def __dir__() -> list[str]:
    return [*_BESIDES_TABLES.split(), *_tables()]
