"""Where this machine finds the database, the array store and the raw data."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

from neurojoint.errors import InputError, UsageError, unknown_name
from neurojoint.fileio.textfiles import read_toml

DEFAULT_PREFIX = "neurojoint"
_BACKENDS = {"mysql": "mysql", "mariadb": "mysql", "postgresql": "postgresql", "postgres": "postgresql"}
_TEXT_SETTINGS = ("url", "prefix", "store")


@dataclass(frozen=True, kw_only=True)
class Address:
    """A database server and an account on it."""

    backend: str  # "mysql" or "postgresql"
    host: str
    port: int
    user: str | None = None
    password: str | None = field(default=None, repr=False)
    database: str | None = None
    options: dict[str, str] = field(default_factory=dict, repr=False)  # for the driver, TLS among them

    def __str__(self) -> str:
        return f"{self.backend}://{self.user + '@' if self.user else ''}{self.host}:{self.port}"


@dataclass(frozen=True, kw_only=True)
class Settings:
    home: Path
    address: Address | None  # None selects the embedded server
    prefix: str
    store: str | None  # a folder or s3://bucket/folder; None takes the one recorded in the database
    roots: dict[str, Path]


_pinned: list[Settings] = []


@contextmanager
def pinned(settings: Settings) -> Iterator[None]:
    """While it lasts, these are the settings whatever else is configured or asked for."""
    _pinned.append(settings)
    try:
        yield
    finally:
        _pinned.pop()


def home_folder() -> Path:
    if given := os.environ.get("NEUROJOINT_HOME"):
        return Path(given).expanduser().absolute()
    from platformdirs import user_data_path

    return user_data_path("neurojoint")


def load_settings(url: str | None = None) -> Settings:
    """The argument wins over the environment, which wins over `settings.toml` in the home folder."""
    if _pinned:
        return _pinned[-1]
    home = home_folder()
    saved = _read_file(home / "settings.toml")
    chosen = {
        name: os.environ.get(f"NEUROJOINT_{name.upper()}") or saved.get(name) for name in _TEXT_SETTINGS
    }
    url = url or chosen["url"]
    address = parse_url(url) if url else None
    prefix = chosen["prefix"] or DEFAULT_PREFIX
    if address:
        # A MySQL server has no level above schemas, so the URL's path names the prefix there.
        from_path = address.database if address.backend == "mysql" else None
        prefix = address.options.pop("prefix", "") or from_path or prefix
    if not re.fullmatch(r"[a-z][a-z0-9_]{0,31}", prefix):
        raise UsageError(
            f"The schema prefix {prefix!r} cannot be used. "
            "Use a lower-case letter, then up to 31 lower-case letters, digits or underscores."
        )
    store = chosen["store"]
    if store and "://" not in store:
        store = str(home / Path(store).expanduser())
    roots = {name: home / Path(folder).expanduser() for name, folder in saved.get("roots", {}).items()}
    return Settings(home=home, address=address, prefix=prefix, store=store or None, roots=roots)


def own_modules() -> tuple[str, ...]:
    """Those that hold the user's computed tables, each as a name to import or as an absolute path."""
    folder = Path.cwd()
    entries = os.environ.get("NEUROJOINT_MODULES", "").split(",")
    if entries == [""]:
        folder = home_folder()
        entries = _read_file(folder / "settings.toml").get("modules", [])
    return tuple(
        dict.fromkeys(
            str(folder / os.path.expanduser(entry)) if "/" in entry or entry.endswith(".py") else entry
            for entry in filter(None, map(str.strip, entries))
        )
    )


def parse_url(url: str) -> Address:
    # No part of a bad URL is echoed: it may hold a password.
    remedy = (
        "Write it as postgresql://user:password@host:port/database or mysql://user:password@host:port, "
        "with characters such as / # ? in the password percent-encoded."
    )
    try:
        parts = urlsplit(url.strip())
        backend = _BACKENDS[parts.scheme.partition("+")[0]]
        options = dict(parse_qsl(parts.query))
        port = int(options.pop("port", 0)) or parts.port or (3306 if backend == "mysql" else 5432)
    except (KeyError, ValueError):
        raise UsageError(f"The database URL cannot be read. {remedy}") from None
    if "@" in parts.path + parts.query + parts.fragment:
        raise UsageError(f"The database URL cannot be read. {remedy}")
    password = options.pop("password", "") or unquote(parts.password or "")
    return Address(
        backend=backend,
        host=options.pop("host", "") or unquote(parts.hostname or "localhost"),
        port=port,
        user=options.pop("user", "") or unquote(parts.username or "") or None,
        password=password or os.environ.get("NEUROJOINT_PASSWORD"),
        database=options.pop("dbname", "") or unquote(parts.path.strip("/")) or None,
        options=options,
    )


def _read_file(path: Path) -> dict[str, Any]:
    if not os.path.exists(path):
        return {}
    saved = read_toml(path)
    for name, value in saved.items():
        if name == "roots":
            if isinstance(value, dict) and isinstance(value.get("modules"), list):
                raise InputError(path, "modules stands below [roots]", "Move it above that line.")
            if not (isinstance(value, dict) and all(isinstance(folder, str) for folder in value.values())):
                raise InputError(
                    path, "roots is not a table of folders", 'Write [roots], then name = "/folder".'
                )
        elif name == "modules":
            if not (isinstance(value, list) and all(isinstance(entry, str) for entry in value)):
                raise InputError(path, "modules is not a list of names", 'Write modules = ["~/tables.py"].')
        elif name not in _TEXT_SETTINGS:
            raise InputError(
                path, str(unknown_name("setting", name, [*_TEXT_SETTINGS, "modules", "roots"])), "Correct it."
            )
        elif not isinstance(value, str):
            raise InputError(path, f"{name} is not text", "Put its value in quotes.")
    if misplaced := set(saved.get("roots", ())) & set(_TEXT_SETTINGS):
        raise InputError(path, f"{misplaced.pop()} stands below [roots]", "Move it above that line.")
    return saved
