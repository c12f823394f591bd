"""Runs a configuration's converters on one folder, and writes the result."""

import datetime
import inspect
import itertools
import os
import re
import uuid
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from pynwb import NWBHDF5IO, NWBFile

from neurojoint.cicada import folders, plugins
from neurojoint.cicada.config import CELL_TYPE_ARGUMENTS, CREATE, DEFAULT, Config, Resolver
from neurojoint.cicada.job import Job
from neurojoint.cicada.metadata import Metadata, new_file, zoned_start
from neurojoint.cicada.steps import BUILT_IN
from neurojoint.errors import InputError, unknown_name
from neurojoint.fileio.common import listed
from neurojoint.fileio.durable import sync_path


class Conversion:
    """Reads a folder's configuration and metadata. Data files are read by `run` and while writing."""

    def __init__(
        self, folder: Path, config: Path | None, overrides: Mapping[str, Any], notes: list[str]
    ) -> None:
        if not folder.is_dir():
            raise InputError(folder, "there is no such folder", "Give the folder of one session.")
        self.folder, self.notes = Path(os.path.abspath(folder)), notes
        self.config = Config.for_folder(self.folder, config, notes)
        self.resolver = Resolver(self.config, self.folder, notes)
        entries = (
            self.config.entries if CREATE in self.config.entries else Config.read(DEFAULT, notes).entries
        )
        found = self.resolver.arguments(CREATE, entries[CREATE][-1])
        session, subject = (found.get(f"{kind}_data_yaml") for kind in ("session", "subject"))
        if not session or not (subject or overrides.get("subject_id")):
            kind = "subject" if session else "session"
            raise InputError(folder, f"it has no {kind}_data YAML file", f"Add {kind}_data.yaml to it.")
        subject_path = self.folder / str(subject) if subject else None
        self.metadata = Metadata.read(self.folder / str(session), subject_path, overrides, notes)

    def run(
        self, start: datetime.datetime, open_files: ExitStack, converters: Path | None, may_embed: bool = True
    ) -> NWBFile:
        """The file in memory. It must be written before `open_files` is closed."""
        classes = {name: self._own_class(name, converters) for name in self._order()}
        job = Job(
            nwb=new_file(self.metadata, start, self.folder.name, self.notes),
            resolver=self.resolver,
            imaging=self.metadata.session,
            notes=self.notes,
            open_files=open_files,
            overrides=self.metadata.overrides,
            may_embed=may_embed,
        )
        for name, own in classes.items():
            for rules in self.config.entries[name]:
                arguments = self.resolver.arguments(name, rules)
                self.resolver.finished[name] = (
                    _run_own(*own, job.nwb, arguments) if own else _run_built_in(name, job, arguments)
                )
        for start_time, stop_time in sorted(set(job.invalid_times)):
            job.nwb.add_invalid_time_interval(start_time=start_time, stop_time=stop_time)
        is_typed = any(roi_set.types for roi_set in job.roi_sets.values())
        if job.cell_types_file and not is_typed and not any(classes.values()):
            self.notes.append(
                f"{job.cell_types_file.name} was left out: the configuration gives its cell types to none "
                "of these ROIs. Add cell_type_codes and cell_type_names to their converter."
            )
        self._note_unused_files()
        self.notes[:] = dict.fromkeys(self.notes)
        return job.nwb

    def _order(self) -> list[str]:
        entries = [name for name in self.config.entries if name != CREATE]
        names = [name for name in dict.fromkeys([*self.config.order, *BUILT_IN, *entries]) if name in entries]
        # Everything else takes its times from the ABF file, wherever `order` puts that.
        runs = self.config.entries.get("ConvertAbfToNWB", [])
        if not any(
            isinstance(rule, dict) and rule.get("from_other_converter")
            for run in runs
            for rule in run.values()
        ):
            names.sort(key=lambda name: name != "ConvertAbfToNWB")
        return names

    def _own_class(self, name: str, converters: Path | None) -> tuple[type, Path] | None:
        if path := plugins.file_of(name, converters):
            return plugins.load_class(name, path), path
        if name in BUILT_IN:
            return None
        remedy = (
            f"{unknown_name('converter', name, BUILT_IN)} For a class of your own, name the folder "
            f"that holds {plugins.module_name(name)}.py with `neurojoint convert --converters`."
        )
        raise InputError(self.config.path, "it names a converter that was not found", remedy)

    def _note_unused_files(self) -> None:
        used = {*self.resolver.used, self.config.path}
        parents = {parent for path in used for parent in path.parents}
        searched = [
            self.folder,
            *sorted(
                one for one in parents - used if self.folder in one.parents and used.isdisjoint(one.parents)
            ),
        ]
        unused = [
            str(path.relative_to(self.folder)) + "/" * path.is_dir()
            for folder in searched
            for path in (
                folder / name for name in folders.matching(os.listdir(folder), [], excluded=[".nwb"])
            )
            if path not in used | parents and path.name != "neurojoint.toml"
        ]
        if unused:
            self.notes.append(f"Left out, as the configuration asks for none of them: {listed(unused, 20)}.")


def _run_own(own: type, path: Path, nwb: NWBFile, arguments: dict[str, Any]) -> Any:
    with plugins.blaming(path):
        converter = own(nwb)
        converter.convert(**arguments)
    return converter


def _run_built_in(name: str, job: Job, arguments: dict[str, Any]) -> SimpleNamespace:
    step: Callable[..., dict[str, Any] | None] = BUILT_IN[name]
    parameters = list(inspect.signature(step).parameters)[1:]
    if "cell_types" in parameters:  # **cell_types
        parameters[-1:] = CELL_TYPE_ARGUMENTS
    given = {key: value for key, value in arguments.items() if value is not None}
    for key in given:
        if key not in parameters:
            job.notes.append(f"{name} takes no argument {key}; it was ignored.")
    return SimpleNamespace(**step(job, **{key: given[key] for key in given if key in parameters}) or {})


def write(nwb: NWBFile, path: Path) -> None:
    with NWBHDF5IO(path, "w") as io:
        io.write(nwb)


def convert_folder(
    folder: Path,
    out: Path,
    *,
    config: Path | None,
    converters: Path | None,
    overrides: Mapping[str, Any],
    notes: list[str],
) -> Path:
    if converters is not None and not converters.is_dir():
        raise InputError(converters, "there is no such folder", "Name the folder that holds your converters.")
    conversion = Conversion(folder, config, overrides, notes)
    with ExitStack() as open_files:
        nwb = conversion.run(zoned_start(conversion.metadata, notes), open_files, converters)
        _note_missing_metadata(nwb, notes)
        for key, text in conversion.metadata.extras().items():
            nwb.add_scratch(
                text, name="metadata." + re.sub(r"[/:\\]", "_", key), description="From the YAML files"
            )
        if notes:
            nwb.add_scratch(
                "\n".join(notes), name="conversion_notes", description="What was assumed or left out"
            )
        return _publish(nwb, out)


def _note_missing_metadata(nwb: NWBFile, notes: list[str]) -> None:
    subject = nwb.subject
    values = {
        "--subject NAME": subject.subject_id,
        '--set species="Mus musculus"': subject.species,
        "--set age=P90D": subject.age or subject.date_of_birth,
    }
    if flags := [flag for flag, value in values.items() if not value]:
        notes.append(f"The subject file lacks what DANDI requires. Give it as in: {' '.join(flags)}.")


def _publish(nwb: NWBFile, out: Path) -> Path:
    """The file appears whole or not at all, and replaces no other."""
    stem = re.sub(r'[\x00-\x1f<>:"/\\|?*]|^\.', "_", nwb.identifier)[:100]
    stem += f"_{datetime.datetime.now():%Y_%m_%d.%H-%M-%S}"
    partial = out / f".{uuid.uuid4().hex}.partial.nwb"
    try:
        out.mkdir(parents=True, exist_ok=True)
        try:
            write(nwb, partial)
            sync_path(partial)
            names = (out / f"{stem}{f'_{n}' if n > 1 else ''}.nwb" for n in itertools.count(1))
            return partial.replace(next(path for path in names if not path.exists()))
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        cause = f"the NWB file cannot be written there ({error.strerror or error})"
        raise InputError(out, cause, "Check the folder's permissions and free space.") from error
