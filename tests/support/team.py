"""A lab with real accounts, and helpers for the tests of upkeep."""

import json
import re
import sys
from contextlib import contextmanager

from neurojoint.database.connection import Connection
from neurojoint.database.definitions import definition_of
from neurojoint.database.settings import load_settings
from neurojoint.lab import activation
from neurojoint.schemas import catalog
from support.environment import CHECKOUT
from support.lab import Lab

PASSWORD = "it's 100% \\ sécret"
PEOPLE = {"alice": "member", "bob": "member", "rita": "reader", "ada": "admin"}


class Team(Lab):
    """Reaches either backend by URL, as the server's administrator until `log_in` says otherwise."""

    def __init__(self, server, prefix, folder, monkeypatch):
        super().__init__(server, prefix, folder)
        self._monkeypatch = monkeypatch
        self.log_in()

    def log_in(self, user=None, password=PASSWORD):
        self.env["NEUROJOINT_URL"] = self.server.url(user, password)
        return self.enter(self._monkeypatch)

    def table(self, suffix, name):
        return self.connection.quote(f"{self.prefix}_{suffix}", name)


@contextmanager
def second_connection(url=None):
    connection = Connection(load_settings(url))
    try:
        connection.store = activation.current_connection().store
        yield connection
    finally:
        connection.close()


def everything(tables=None):
    """Every row of every lasting table by plain SQL, with each array as its type, shape and bytes."""
    connection = activation.current_connection()

    def plain(kind, value):
        if value is None or kind not in ("array", "json"):
            return value
        value = json.loads(value) if isinstance(value, str) else value
        if kind == "json":
            return value
        array = connection.store.reference(value).load()
        return array.dtype.str, array.shape, array.tobytes()

    def rows(table):
        definition = definition_of(table)
        found = connection.query(f"SELECT * FROM {table.full_table_name}", as_dict=True).fetchall()
        return [
            {name: plain(column.kind, row[name]) for name, column in definition.columns.items()}
            for row in sorted(found, key=lambda row: [row[name] for name in definition.key])
        ]

    return {table.__qualname__: rows(table) for table in tables or catalog.lasting_tables()}


def run_own_table_example():
    """Runs the example in the docs, and gives its table."""
    code, *_ = re.findall(r"```python\n(.*?)```", (CHECKOUT / "docs/server.md").read_text(), re.DOTALL)
    names = {}
    exec(code, names)
    return names["Bursts"]


def patched_command(code):
    """The start of a command line on which neurojoint runs after `code`."""
    return [sys.executable, "-c", f"{code}\nfrom neurojoint.cli import main\nmain()"]
