"""The demo lab: three animals, with sessions in every format."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from neurojoint.simulate import cellexplorer, cicada, fortin, nwb, suite2p, svoboda
from neurojoint.simulate.experiment import Experiment, simulate

_RAT, _MOUSE = "Rattus norvegicus", "Mus musculus"


@dataclass(frozen=True)
class DemoSession:
    subject: str
    species: str
    name: str
    write: Callable[[Experiment, Path], Path]
    duration: float
    n_units: int

    def save(self, lab_folder: Path) -> Path:
        """The session's folder, written unless it is there from an earlier run."""
        folder = lab_folder / self.subject / self.name
        if not folder.exists():
            folder.parent.mkdir(parents=True, exist_ok=True)
            experiment = simulate(
                self.subject,
                self.name,
                seed=SESSIONS.index(self),
                duration=self.duration,
                n_units=self.n_units,
                species=self.species,
            )
            with tempfile.TemporaryDirectory(prefix=".draft-", dir=folder.parent) as draft:
                self.write(experiment, Path(draft, self.name))
                Path(draft, self.name).rename(folder)
        return folder


SESSIONS = (
    DemoSession("demo-rat1", _RAT, "arena1", cellexplorer.write, 240, 12),
    DemoSession("demo-rat1", _RAT, "arena2", nwb.write, 240, 10),
    DemoSession("demo-rat2", _RAT, "odors1", fortin.write, 90, 6),
    DemoSession("demo-mouse1", _MOUSE, "pole1", svoboda.write, 120, 8),
    DemoSession("demo-mouse1", _MOUSE, "barrel1", svoboda.write_imaging, 60, 8),
    DemoSession("demo-mouse1", _MOUSE, "treadmill1", cicada.write, 60, 6),
    DemoSession("demo-mouse1", _MOUSE, "cortex1", suite2p.write, 60, 8),
)
