"""What users call. Importing it does not import pynwb."""

import logging
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

logger = logging.getLogger(__name__)


def convert_data_to_nwb(
    data_to_convert_dir: str | PathLike[str],
    default_convert_to_nwb_yml_file: str | PathLike[str] | None,
    nwb_files_dir: str | PathLike[str],
    *,
    converters_dir: str | PathLike[str] | None = None,
    metadata: Mapping[str, Any] | None = None,
) -> Path:
    """Converts one session folder. What was assumed or left out is logged as warnings.

    Args:
        data_to_convert_dir: The session's folder.
        default_convert_to_nwb_yml_file: The configuration, or None for neurojoint's. A folder's own
            `create_nwb_data` file replaces it.
        nwb_files_dir: Where the NWB file goes.
        converters_dir: Holds your own converter classes.
        metadata: Overrides keys of the session and subject files.

    Returns:
        The path of the new file. For a file that cannot be used it raises `InputError` and writes nothing.

    Example:
        >>> [nj.convert_data_to_nwb(folder, None, "nwb") for folder in nj.find_dir_to_convert(".")]
    """
    from neurojoint.cicada.engine import convert_folder

    notes: list[str] = []
    try:
        return convert_folder(
            Path(data_to_convert_dir),
            Path(nwb_files_dir),
            config=Path(default_convert_to_nwb_yml_file) if default_convert_to_nwb_yml_file else None,
            converters=Path(converters_dir) if converters_dir else None,
            overrides=metadata or {},
            notes=notes,
        )
    finally:
        for note in notes:
            logger.warning("%s: %s", data_to_convert_dir, note)
