"""What became of one session."""

from dataclasses import dataclass, field
from typing import Literal

Status = Literal["ingested", "unchanged", "updated", "replaced", "failed"]


@dataclass(kw_only=True)
class IngestReport:
    subject: str | None = None
    session: str | None = None
    format: str | None = None
    status: Status = "failed"
    error: str | None = None
    notes: list[str] = field(default_factory=list)
    counts: dict[str, int] = field(
        default_factory=lambda: dict.fromkeys(("channels", "units", "spikes", "trials", "rois"), 0)
    )
    events: dict[str, int] = field(default_factory=dict)
    path: str
    changes: list[str] = field(default_factory=list)  # to a stored session
    results_dropped: list[str] = field(default_factory=list)  # which `populate` makes again
    warnings: list[str] = field(default_factory=list)  # those of the notes that are about this run
