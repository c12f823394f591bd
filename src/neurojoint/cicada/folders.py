"""Tells which folders are CICADA sessions."""

import os
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from os import PathLike
from pathlib import Path

from neurojoint.errors import InputError

OWN_CONFIG = "create_nwb_data"
YAML = ("yaml", "yml")


def find_dir_to_convert(
    dir_to_explore: str | PathLike[str],
    keywords: Sequence[Sequence[str]] = (("session_data",), ("subject_data",)),
    extensions: Sequence[str] = YAML,
) -> list[str]:
    """The CICADA session folders at any depth, sorted. Hidden folders are skipped.

    Args:
        dir_to_explore: Where to search.
        keywords: For each group, a folder needs a file whose name holds every keyword of the group.
        extensions: How such a file's name may end.

    Example:
        >>> nj.find_dir_to_convert(".")
    """
    groups = [keywords] if isinstance(keywords, str) else keywords
    return [
        str(folder)
        for folder, names in walk(Path(dir_to_explore))
        if all(matching(names, _several(group), _several(extensions)) for group in groups)
    ]


def _several(words: Sequence[str]) -> Sequence[str]:
    return [words] if isinstance(words, str) else words


def walk(root: Path) -> Iterator[tuple[Path, list[str]]]:
    """Each visible folder with the names of its files. Links are followed, each target once."""
    if not root.is_dir():
        raise InputError(root, "there is no such folder", "Give the folder that holds the sessions.")
    seen = set()
    for folder, subfolders, names in os.walk(root, followlinks=True):
        target = os.path.realpath(folder)
        if target in seen:
            subfolders.clear()
            continue
        seen.add(target)
        subfolders[:] = sorted(name for name in subfolders if not name.startswith("."))
        yield Path(folder), names


def matching(
    names: Iterable[str],
    keywords: Sequence[str],
    extensions: Sequence[str] = (),
    excluded: Sequence[str] = (),
) -> list[str]:
    """The visible names that fit, whatever their case: in the order of `extensions`, then of the alphabet."""
    fitting = [
        name
        for name in sorted(names, key=lambda name: (name.lower(), name))
        if not name.startswith(".")
        and all(_folded(word) in _folded(name) for word in keywords)
        and not any(_folded(word) in _folded(name) for word in excluded if word)
    ]
    endings = dict.fromkeys(f".{extension.lower().lstrip('*.')}" for extension in extensions) or [""]
    return [name for ending in endings for name in fitting if name.lower().endswith(ending)]


def _folded(text: str) -> str:
    return unicodedata.normalize("NFC", text).lower()


def is_session(names: Sequence[str]) -> bool:
    """Whether a folder with these entries has both metadata files, or a configuration and one of them."""
    yaml_names = [name for name in names if name.lower().endswith(YAML)]
    kinds = ("session_data", "subject_data", OWN_CONFIG)
    return sum(bool(matching(yaml_names, [kind], YAML)) for kind in kinds) > 1
