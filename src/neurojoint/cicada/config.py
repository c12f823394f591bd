"""CICADA's configuration language: which converters run, and where their arguments come from."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from neurojoint.cicada import folders
from neurojoint.cicada.arrays import WITH_VARIABLES, load_variable
from neurojoint.cicada.yamlfile import as_list, as_text, load_mapping, typed
from neurojoint.errors import InputError, unknown_name

DEFAULT = Path(__file__).with_name("default.yaml")
CREATE = "CreateNWB"
_RULE_KEYS = ("keyword", "keyword_to_exclude", "dir", "extension", "value", "from_other_converter")
# Every converter of ROIs or activity takes these. Unlike other arguments, they keep all their values.
CELL_TYPE_ARGUMENTS = ("cell_type_codes_to_remove", "cell_type_codes", "cell_type_names")


@dataclass(frozen=True)
class Config:
    path: Path
    entries: dict[str, list[dict[str, Any]]]  # each converter's runs; a run maps arguments to their rules
    order: list[str]

    @classmethod
    def read(cls, path: Path, notes: list[str]) -> Config:
        content = load_mapping(path, notes)
        order = [as_text(name) for name in as_list(content.pop("order", None))]
        if not content:
            raise InputError(path, "it names no converter", "Give a configuration, not a metadata file.")
        entries = {name: _runs(path, name, entry) for name, entry in content.items()}
        return cls(path, entries, list(dict.fromkeys(order)))

    @classmethod
    def for_folder(cls, folder: Path, given: Path | None, notes: list[str]) -> Config:
        own = folders.matching(os.listdir(folder), [folders.OWN_CONFIG], folders.YAML)
        if len(own) > 1:
            notes.append(
                f"Several files are the folder's configuration ({', '.join(own)}); {own[0]} was used."
            )
        elif own and given:
            notes.append(f"The folder's own {own[0]} was used instead of {given.name}.")
        return cls.read(folder / own[0] if own else given or DEFAULT, notes)


def _runs(path: Path, name: str, entry: Any) -> list[dict[str, Any]]:
    entry = entry or {}
    numbered = isinstance(entry, dict) and [key for key in entry if re.fullmatch(r"-?[0-9]+", key)]
    if numbered and len(numbered) < len(entry):
        raise InputError(path, f"{name} mixes numbered blocks with arguments", "Indent them under a number.")
    runs = [entry[key] or {} for key in numbered] if numbered else [entry]
    if not all(isinstance(run, dict) for run in runs):
        raise InputError(path, f"{name} is not a list of arguments", "Indent `argument:` lines under it.")
    for run in runs:
        for argument, rule in run.items():
            for key in rule if isinstance(rule, dict) else ():
                if key not in _RULE_KEYS:
                    remedy = str(unknown_name("key", key, _RULE_KEYS))
                    raise InputError(path, f"{name}.{argument} cannot be understood", remedy)
    return runs


@dataclass
class Resolver:
    """Turns rules into arguments, for one session folder."""

    config: Config
    folder: Path
    notes: list[str]
    finished: dict[str, Any] = field(default_factory=dict)  # each converter's last run
    used: set[Path] = field(default_factory=set)
    flawed: Collection[Path] = ()  # files that count as absent
    origins: dict[str, Path] = field(default_factory=dict)  # the file behind each argument of this run

    def arguments(self, converter: str, run: Mapping[str, Any]) -> dict[str, Any]:
        self.origins = {}
        return {name: self._argument(converter, name, rule) for name, rule in run.items()}

    def _argument(self, converter: str, name: str, rule: Any) -> Any:
        where = f"{converter}.{name}"
        if not isinstance(rule, dict):
            if typed(rule):
                self.notes.append(f"{where} is written without `value:`. It was used; CICADA ignores it.")
            return typed(rule)
        values = as_list(rule.get("value"))
        if rule.get("from_other_converter"):
            return self._attribute(where, as_text(rule["from_other_converter"]), values)
        searches = _words(rule, "extension") or _words(rule, "keyword") and _words(rule, "keyword_to_exclude")
        if values and not searches:
            if name in CELL_TYPE_ARGUMENTS:
                return typed(values)
            if len(values) > 1:
                self.notes.append(f"{where} lists several values; as in CICADA, only the first was used.")
            return typed(values[0])
        path = self._search(where, name, rule)
        if path is None:
            return None
        self.used.add(path)
        if not path.exists():
            self.notes.append(f"{path.name} was left out: it is a link to a file that is not there.")
        if path in self.flawed or not path.exists():
            return None
        self.origins[name] = path
        if values and path.suffix.lower() in WITH_VARIABLES:
            return load_variable(path, as_text(values[0]))
        return str(path)

    def _attribute(self, where: str, other: str, values: list[Any]) -> Any:
        if other not in self.config.entries:
            self.notes.append(f"{where} was left unset: it comes from {other}, which is not configured.")
            return None
        if other not in self.finished:
            cause = f"{where} comes from {other}, which has not run yet"
            raise InputError(self.config.path, cause, f"Put {other} earlier in `order`.")
        attribute = as_text(values[:1])
        if not hasattr(self.finished[other], attribute):
            cause = f"{where} asks {other} for {attribute!r}, which it does not have"
            raise InputError(self.config.path, cause, "Give the attribute's name as `value`.")
        return getattr(self.finished[other], attribute)

    def _search(self, where: str, name: str, rule: Mapping[str, Any]) -> Path | None:
        keywords, excluded, extensions, parts = (
            _words(rule, key) for key in ("keyword", "keyword_to_exclude", "extension", "dir")
        )
        folder = self.folder.joinpath(*parts)
        if not (keywords or excluded or extensions or parts) or not folder.is_dir():
            return None
        found = [
            folder / entry for entry in folders.matching(os.listdir(folder), keywords, extensions, excluded)
        ]
        if name.endswith("_dir") and any(path.is_dir() for path in found):
            found = [path for path in found if path.is_dir()]
        elif extensions or parts:
            found = [path for path in found if not path.is_dir()]
        if len(found) > 1:
            self.notes.append(
                f"Several files match {where} ({', '.join(path.name for path in found)}); "
                f"{found[0].name} was used. Narrow the search with keyword or keyword_to_exclude."
            )
        return found[0] if found else None


def _words(rule: Mapping[str, Any], key: str) -> list[str]:
    return [str(word) for word in as_list(rule.get(key)) if word != ""]
