"""What the rig's own header says of a session's raw file: Intan's info.rhd, or SpikeGLX's .meta."""

from pathlib import Path, PureWindowsPath
from typing import Any

from neurojoint.fileio.common import visible_names
from neurojoint.ingest.readers import phy
from neurojoint.ingest.readers.cellexplorer.reading import Reading
from neurojoint.ingest.readers.cellexplorer.rig import INTAN_UV, Rig
from neurojoint.ingest.readers.intan.header import AMPLIFIER, HEADER_NAMES, Header
from neurojoint.ingest.readers.spikeglx.meta import Meta


def rig_from_header(reading: Reading, params: dict[str, Any]) -> Rig:
    """The header is not among the source's files, so that sessions stored without it stay as they are."""
    names = visible_names(reading.path)
    stems = [PureWindowsPath(path).stem for path in phy.sorted_files(params)] + [reading.basename]
    metas = [folder / f"{stem}.meta" for stem in stems for folder in (reading.path, reading.path.parent)]
    if len(lone := [name for name in names if name.endswith(".ap.meta")]) == 1 and reading.alone:
        metas.append(reading.path / lone[0])
    paths = [*(reading.path / name for name in HEADER_NAMES), *metas]
    if (path := next(filter(Path.is_file, paths), None)) is not None:
        with reading.part(f"what {path.name} says"):
            reading.used.add(path)
            format = "spikeglx" if path.suffix == ".meta" else "intan"
            reading.note(
                f"{path.name} gave what the other files do not say of the rig. Its digital lines were not "
                f"read; --format {format} reads the rig's own files, as a session by itself."
            )
            return _of_spikeglx(path) if path.suffix == ".meta" else _of_intan(path)
    return Rig()


def _of_intan(path: Path) -> Rig:
    header = Header(path)
    ports = [channel["native_channel_name"].split("-")[0] for channel in header.signals.get(AMPLIFIER, [])]
    return Rig(
        origin=path.name,
        n_channels=len(ports),
        sampling_rate=header.rate,
        uv_per_unit=INTAN_UV,
        groups=[[place for place, own in enumerate(ports) if own == port] for port in dict.fromkeys(ports)],
    )


def _of_spikeglx(path: Path) -> Rig:
    meta = Meta(path)
    gains = meta.gains("imec.ap")
    return Rig(
        origin=path.name,
        n_channels=meta.n_columns,
        sampling_rate=meta.rate,
        uv_per_unit=float(gains[0]) if gains is not None and len(set(gains)) == 1 else None,
    )
