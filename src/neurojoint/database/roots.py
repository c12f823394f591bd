"""Files that stay where they are: a named root, a path below it, and a fingerprint."""

from collections.abc import Mapping
from pathlib import Path

import xxhash

from neurojoint.errors import InputError, NeurojointError

# Files under none of the configured roots are recorded below this one, which is "/" unless remapped.
LOCAL_ROOT = "local"
FULL_FINGERPRINT_BYTES = 2**30
_SAMPLES, _SAMPLE_BYTES = 256, 2**16


def split(path: Path, roots: Mapping[str, Path]) -> tuple[str, str]:
    """The deepest root that holds the file, and the file's path below it."""
    real = path.parent.resolve() / path.name
    holding = [(root.resolve(), name) for name, root in roots.items() if real.is_relative_to(root.resolve())]
    if not holding:
        return LOCAL_ROOT, real.relative_to("/").as_posix()
    folder, name = max(holding, key=lambda found: len(found[0].parts))
    return name, real.relative_to(folder).as_posix()


def join(root: str, path: str, roots: Mapping[str, Path]) -> Path:
    folder = {LOCAL_ROOT: Path("/"), **roots}.get(root)
    if folder is None:
        raise NeurojointError(
            f"{path} is under the root {root!r}, which this machine does not know. "
            f'Add {root} = "/its/folder/here" under [roots] in settings.toml in NEUROJOINT_HOME.'
        )
    return folder / path


def fingerprint(path: Path, *, sampled: bool) -> str:
    """A hash of the whole file, or of its size and 256 evenly spread pieces that include both ends."""
    digest = xxhash.xxh3_128()
    with path.open("rb", buffering=0) as file:
        size = file.seek(0, 2)
        if not sampled or size <= _SAMPLES * _SAMPLE_BYTES:
            file.seek(0)
            while block := file.read(2**20):
                digest.update(block)
            return f"whole:{digest.hexdigest()}"
        digest.update(str(size).encode())
        for sample in range(_SAMPLES):
            file.seek((size - _SAMPLE_BYTES) * sample // (_SAMPLES - 1))
            digest.update(file.read(_SAMPLE_BYTES))
        return f"sampled:{digest.hexdigest()}"


def verify(path: Path, size: int, expected: str) -> None:
    """Raises unless the file is the one that was ingested."""
    if not path.is_file():
        remedy = "Put it back, map its root in settings.toml, or ingest the session from where it is now."
        raise InputError(path, "the file is missing", remedy)
    if path.stat().st_size != size or fingerprint(path, sampled=expected.startswith("sampled")) != expected:
        remedy = "Restore it, or ingest the session again with --replace."
        raise InputError(path, "the file has changed since it was ingested", remedy)
