"""Which format a folder is read as, where several readers know some of its files."""

from pathlib import Path

from neurojoint.fileio.common import visible_names
from neurojoint.ingest.reader import Source
from neurojoint.ingest.readers import cellexplorer, phy

# Looked for first, so that the sorter's output in a run does not become a session by itself.
RIGS = ("intan", "openephys", "spikeglx")
# Looked for last. Beside a recording they are a part of it with a clock of its own, which takes --into.
COMPANIONS = ("bpod", "caiman", "deeplabcut", "sleap")


def in_search_order(formats: list[str]) -> list[str]:
    return sorted(formats, key=lambda format: (format not in RIGS, format in COMPANIONS))


def is_described(source: Source) -> bool:
    """Of a CellExplorer source: whether it is more than a sorter's output and raw files."""
    return not all(phy.is_own_file(path.name) for path in source.files)


def is_worked_on(run: Source, folder: Path) -> bool:
    """A run in which a lab has made a CellExplorer or Neurosuite session is read as that session."""
    folders = {path.parent for path in (*run.files, *run.raw_files)}
    for one in {folder, run.path, *folders}:
        for source in cellexplorer.detect(one, visible_names(one)):
            is_inside = one in folders or one == run.path
            if is_described(source) and (is_inside or holds_its_pieces(source)):
                return True
    return False


def holds_its_pieces(source: Source) -> bool:
    """Of a CellExplorer source: whether the rig's folders below it are what it was merged from."""
    has_session = any(
        path.name.lower().endswith((".session.mat", ".sessioninfo.mat")) for path in source.files
    )
    return is_described(source) and (has_session or bool(source.raw_files))
