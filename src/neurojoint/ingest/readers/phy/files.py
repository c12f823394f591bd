"""Which files are a sorter's, and what its params.py says."""

import ast
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from neurojoint.fileio.textfiles import read_text

_OWN_FILE = re.compile(
    r"params\.py|cluster_\w+\.[tc]sv|(spike_(times|clusters|templates)|amplitudes|templates|templates?_ind"
    r"|channel_(map|positions)|ops)\.npy|rez2?\.mat"
)
_ASSIGNMENT = re.compile(r"^[ \t]*(\w+)[ \t]*=[ \t]*(\[[^\]\n]*\n[^\]]{0,20000}\]|.{1,20000})", re.MULTILINE)
_QUOTED = re.compile(r"""(['"])(.*?)\1""")


def is_sorter_output(names: Sequence[str]) -> bool:
    """Open Ephys has files of these names too, for the threshold crossings of its own detector."""
    return (
        "spike_times.npy" in names
        and ("spike_clusters.npy" in names or "spike_templates.npy" in names)
        and "spike_electrode_indices.npy" not in names
    )


def is_own_file(name: str) -> bool:
    """Whether `read_sorting` may parse this file, which then belongs in `Source.files`."""
    return bool(_OWN_FILE.fullmatch(name))


def read_params(folder: Path) -> dict[str, Any]:
    """The literal values in params.py, which is never executed. Several paths are a list."""
    path = folder / "params.py"
    params: dict[str, Any] = {}
    for name, written in _ASSIGNMENT.findall(read_text(path, []) if path.is_file() else ""):
        if re.match(r"""\[?\s*(\w*Path\()?r?['"]""", written):  # Windows paths are often not valid Python
            texts = [text.replace("\\\\", "\\") for _, text in _QUOTED.findall(written)]
            if texts:
                params[name] = texts if written.startswith("[") and len(texts) > 1 else texts[0]
            continue
        try:
            with warnings.catch_warnings(action="ignore"):
                value = ast.literal_eval(written.strip())
        except (ValueError, TypeError, SyntaxError, MemoryError, RecursionError):
            continue
        if isinstance(value, int | float):
            params[name] = value
    return params


def sorted_files(params: dict[str, Any]) -> list[str]:
    """The raw files that were sorted end to end, as the sorter's machine saw them."""
    written = params.get("dat_path", [])
    return [path for path in (written if isinstance(written, list) else [str(written)]) if path]
