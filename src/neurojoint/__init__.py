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
    __version__ InputError NeurojointError UsageError connect user_schema add_params ingest_sessions
    populate_tables ConvertToNWB convert_data_to_nwb find_dir_to_convert extract_epochs to_pynapple
"""


def __getattr__(name: str) -> Any:
    match name:
        case "connect" | "user_schema":
            import neurojoint.lab.activation as module
        case "add_params":
            import neurojoint.schemas.catalog as module
        case "ingest_sessions":
            import neurojoint.ingest.run as module
        case "populate_tables":
            import neurojoint.populate.run as module
        case "ConvertToNWB" | "convert_data_to_nwb" | "find_dir_to_convert":
            import neurojoint.cicada as module
        case "extract_epochs":
            import neurojoint.export.fortin_epochs as module
        case "to_pynapple":
            import neurojoint.export.pynapple as module
        case "__all__":
            return __dir__()
        case _ if name[:1].isupper() and name in _tables():
            return _tables()[name]
        case _:
            raise AttributeError(f"module 'neurojoint' has no attribute {name!r}")
    return getattr(module, name)


def _tables() -> dict[str, Any]:
    from neurojoint.schemas import catalog

    return catalog.public_tables()


def __dir__() -> list[str]:
    return [*_BESIDES_TABLES.split(), *_tables()]
