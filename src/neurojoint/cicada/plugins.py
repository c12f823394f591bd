"""A lab's own converter classes, which are loaded only ever from a folder that the user named."""

import importlib
import re
import sys
import traceback
import types
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from neurojoint.errors import InputError, NeurojointError

_CICADA_MODULES = ("cicada.preprocessing.convert_to_nwb", "convert_to_nwb")


class ConvertToNWB:
    """The base of your own converters. `convert` adds to `self.nwb_file`, a `pynwb.NWBFile`.

    Later converters can ask for any attribute with `from_other_converter`.
    """

    def __init__(self, nwb_file: Any) -> None:
        self.nwb_file = nwb_file

    def convert(self, **kwargs: Any) -> None:
        """Override this to add to `self.nwb_file`. It does nothing here.

        Args:
            **kwargs: Those of the class's entry in the configuration.

        Example:
            >>> class ConvertNotes(nj.ConvertToNWB):
            ...     def convert(self, **kwargs):
            ...         self.nwb_file.notes = kwargs["text"]
        """


def module_name(class_name: str) -> str:
    """ConvertSuite2pRoisToNWB gives convert_suite_2p_rois_to_nwb."""
    return re.sub(r"(?<=[^A-Z])(?=[A-Z0-9])", "_", class_name).lower()


def file_of(class_name: str, folder: Path | None) -> Path | None:
    if folder is None or not class_name.isidentifier():
        return None
    path = folder / f"{module_name(class_name)}.py"
    return path if path.is_file() else None


def load_class(class_name: str, path: Path) -> type:
    module = types.ModuleType(f"neurojoint_converter_{path.stem}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # dataclasses look their module up
    with blaming(path), _importable(path.parent):
        exec(compile(path.read_bytes(), path, "exec"), module.__dict__)
    found = getattr(module, class_name, None)
    if not (isinstance(found, type) and hasattr(found, "convert")):
        raise InputError(
            path, f"it has no class {class_name} with a convert method", "Check the class's name."
        )
    return found


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Reports an exception in the user's code with the line it came through."""
    try:
        yield
    except NeurojointError:
        raise
    except (Exception, SystemExit) as error:
        lines = [
            frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)
        ]
        cause = f"{f'line {lines[-1]}' if lines else 'it'} raised {type(error).__name__}: {error}"
        raise InputError(path, cause, "Correct the converter.") from error


@contextmanager
def _importable(folder: Path) -> Iterator[None]:
    """Lets a converter import its neighbours, and its base class under the names it has in CICADA."""
    sys.path.insert(0, str(folder))
    importlib.invalidate_caches()
    stand_in = types.ModuleType("convert_to_nwb")
    vars(stand_in).update(ConvertToNWB=ConvertToNWB)
    absent = [name for name in _CICADA_MODULES if name not in sys.modules]
    sys.modules.update(dict.fromkeys(absent, stand_in))
    try:
        yield
    finally:
        sys.path.remove(str(folder))
        for name in absent:
            del sys.modules[name]
