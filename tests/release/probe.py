"""Uses whichever neurojoint this Python has, as a lab would: `python probe.py OUT.json STEP...`.

It runs under every release, so it keeps to the stable surface: commands, public names, SQL and routes.
What it writes is compared by `support.releases.losses`.
"""

import contextlib
import dataclasses
import hashlib
import importlib
import inspect
import io
import json
import os
import re
import runpy
import subprocess
import sys
import urllib.error
import urllib.request
from importlib.metadata import entry_points
from pathlib import Path

import datajoint as dj
import numpy as np

import neurojoint as nj

FILES, BACKUP = (Path(os.environ[name]) for name in ("PROBE_FILES", "PROBE_BACKUP"))
# These took *args only to hand them to a function whose parameters they now spell out.
FORWARDING = ("Table.plot", "PerSession.delete")
# docs/extending.md calls the making of a computed table private.
PRIVATE = {"compute", "stamped", "run_job", "job_lock", "detects_events"}
ARENA, CORTEX = "subject=demo-rat1&session=arena1", "subject=demo-mouse1&session=cortex1"
ROUTES = [
    *("/", "/units", "/units.csv", "/jobs", "/schema", "/health", "/style.css", "/icon.svg"),
    *(f"/session?{ARENA}", f"/unit?{ARENA}&unit=0", f"/roi?{CORTEX}&roi=0"),
    *(f"/plot/Unit.{ending}?{ARENA}&unit=0" for ending in ("png", "pdf")),
    *("/api/v1/status", f"/api/v1/session?{ARENA}", "/api/v1/rows/Session", "/api/v1/rows/Nothing"),
    "/api/v1/rows/Unit?where=region%3DCA1&columns=session,unit,species,n_spikes&limit=5",
]


def command(*arguments):
    """What a command prints. It runs in this process, which saves the imports."""
    sys.argv = ["neurojoint", *map(str, arguments)]
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        try:
            runpy.run_module("neurojoint", run_name="__main__")
        except SystemExit as stop:
            if stop.code:
                raise RuntimeError(f"{arguments} ended with {stop.code}: {printed.getvalue()}") from None
    return printed.getvalue()


def printed_json(*arguments):
    return json.loads(command(*arguments))


def plain(value):
    """As JSON, with a digest in place of an array."""
    if hasattr(value, "load"):
        value = value.load()
    if isinstance(value, np.ndarray):
        is_text = value.dtype.kind in "OUT"
        content = repr(value.tolist()).encode() if is_text else value.tobytes()
        return f"{'text' if is_text else value.dtype}{value.shape} {hashlib.sha1(content).hexdigest()}"
    if isinstance(value, dict):
        return {str(name): plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, np.generic):
        return plain(value.item())
    if isinstance(value, float) and not np.isfinite(value):
        return repr(value)
    return value if isinstance(value, str | int | float | None) else str(value)


def fields(value):
    """The fields of JSON whose values depend on the moment, or on which tables there are."""
    if isinstance(value, list):
        return {"each": {name: item for one in value for name, item in fields(one).items()}}
    return {name: fields(item) for name, item in value.items()} if isinstance(value, dict) else {}


def is_table(value):
    return inspect.isclass(value) and issubclass(value, dj.Table)


def tables(kind=dj.Table):
    """The public tables of this kind, with their parts."""
    nj.connect()
    found = {}
    for name in nj.__all__:
        if is_table(master := getattr(nj, name)) and issubclass(master, kind):
            found[name] = master
            for part in dir(master):
                if part[0].isupper() and is_table(getattr(master, part)):
                    found[f"{name}.{part}"] = getattr(master, part)
    return found


def rows(table):
    columns = {name: {} for name in table.heading.names}
    return {"key": table.primary_key, "columns": columns, "rows": plain(table.to_dicts())}


def labelled(array):
    def variables(named):
        return {
            name: {"dims": one.dims, "values": one.values, "attrs": one.attrs} for name, one in named.items()
        }

    data = array.data_vars if hasattr(array, "data_vars") else {array.name: array}
    about = {"type": type(array).__name__, "attrs": array.attrs}
    return about | {"data": variables(data), "coords": variables(array.coords)}


def labelled_arrays():
    found = {}
    for name, table in tables().items():
        window = {"start": 1, "stop": 3} if name == "Recording" else {}  # wideband data is large
        for key in table.keys() if hasattr(table, "to_xarray") else ():
            try:
                array = (table & key).to_xarray(**window)
            except nj.NeurojointError:
                continue  # a row without an array; it counts as lost if the release gave one
            found.setdefault(name, {})["/".join(map(str, key.values()))] = plain(labelled(array))
    return found


def views():
    connection = nj.connect()
    schema = os.environ["NEUROJOINT_PREFIX"] + "_views"
    names = "SELECT table_name FROM information_schema.views WHERE table_schema = %s"
    found = {}
    for (name,) in connection.query(names, (schema,)).fetchall():
        cursor = connection.query(f"SELECT * FROM {schema}.{name}")
        columns = [column[0] for column in cursor.description]
        listed = [dict(zip(columns, row, strict=True)) for row in cursor.fetchall()]
        found[name] = {"columns": {column: {} for column in columns}, "rows": plain(listed)}
    return found


def signature(function):
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return {}
    found = {"positions": {}, "keywords": {}, "defaults": {}, "required": []}
    for position, one in enumerate(parameters):
        if one.kind in (one.VAR_POSITIONAL, one.VAR_KEYWORD):
            found |= {} if function.__qualname__ in FORWARDING else {one.kind.name: {}}
            continue
        name = position if one.kind is one.POSITIONAL_ONLY else one.name
        if one.kind is not one.KEYWORD_ONLY:
            found["positions"][position] = name
        if one.kind is not one.POSITIONAL_ONLY:
            found["keywords"][name] = {}
        if one.default is one.empty:
            found["required"].append(name)
        else:
            found["defaults"][name] = re.sub(" at 0x[0-9a-f]+", "", repr(one.default))
    return found


def usage(value):
    """How a program may use a public name."""
    if not inspect.isclass(value):
        return signature(value) if callable(value) else {}
    holder = value() if is_table(value) else value
    members = {}
    for name in dir(value):
        if not name.startswith("_") and name not in PRIVATE:
            is_property = isinstance(inspect.getattr_static(value, name), property) or name == "jobs"
            member = None if is_property else getattr(holder, name)
            members[name] = signature(member) if inspect.isroutine(member) else {}
    if dataclasses.is_dataclass(value):
        members |= {field.name: {} for field in dataclasses.fields(value)}
    bases = {base.__name__: {} for base in value.__mro__ if issubclass(base, Exception)}
    return {"call": {} if is_table(value) else signature(value), "members": members, "caught as": bases}


def python_names():
    found = {name: usage(table) for name, table in tables().items()}
    for module in map(
        importlib.import_module, ("neurojoint", "neurojoint.records", "neurojoint.ingest.reader")
    ):
        prefix = "" if module is nj else f"{module.__name__}."
        found |= {prefix + name: usage(getattr(module, name)) for name in module.__all__}
    return found


def flags(*words):
    """A command's flags and subcommands, from its help."""
    text, _, subcommands = command(*words, "--help").partition("\nCommands:\n")
    found = {"required": []}
    for entry in re.split(r"\n  (?=-)", text.partition("\nOptions:")[2])[1:]:
        head, explanation = re.split(r"  +|\n", entry + "\n", maxsplit=1)
        explanation = " ".join(explanation.split())
        names = re.findall(r"(?:^|(?<= ))--?[\w-]+", head)
        about = {"takes a value": head.split()[-1] not in names}
        if choices := re.search(r"[\[<](\w+(?:\|\w+)+)[\]>]", head):
            about["choices"] = {choice: {} for choice in choices[1].split("|")}
        if default := re.search(r"\[default: ([^\];]*)", explanation):
            about["default"] = default[1]
        found |= dict.fromkeys(names, about)
        found["required"] += names[:1] if "required]" in explanation else []
    return found | {name: flags(*words, name) for name in re.findall(r"(?m)^  (\S+)", subcommands)}


def command_output():
    sessions = [f"{key['subject']}/{key['session']}" for key in nj.Session.to_dicts()]
    place_cells = ("--where", "region=CA1", "--where", "params=own", "--columns", "session,unit,peak_rate")
    return {
        "show": {name: printed_json("show", name, "--json") for name in sessions},
        "query": {
            name: printed_json("query", name, "--format", "json")
            for name in ("Subject", "Session", "Unit", "Trial", "ROI", "Deletion")
        },
        "query --where": command("query", "RateMap.Unit", *place_cells, "--format", "csv").splitlines(),
        "params": {
            f"{one['table']} {one['params']}": one for one in printed_json("params", "list", "--json")
        },
        "status": fields(printed_json("status", "--json")),
        "check": fields(printed_json("check", "--json")),
        "gc": fields(printed_json("gc", "--dry-run", "--json")),
        "delete": fields(printed_json("delete", "demo-rat1/arena2", "--dry-run", "--json")),
        "ingest": fields(ingest("--dry-run")),
    }


def routes():
    serve = [sys.executable, "-m", "neurojoint", "serve", "--port", "0"]
    direct, found = urllib.request.build_opener(urllib.request.ProxyHandler({})), {}
    with subprocess.Popen(serve, stdout=subprocess.PIPE, text=True) as server:
        try:
            address = server.stdout.readline().strip()
            for route in ROUTES:
                try:
                    answer = direct.open(address + route, timeout=120)
                except urllib.error.HTTPError as error:
                    answer = error
                with answer:
                    kind, body = answer.headers.get_content_type(), answer.read()
                found[route] = {"status": answer.status, "type": kind}
                if kind == "application/json":
                    content = json.loads(body)
                    is_passing = route == "/api/v1/status" or answer.status != 200
                    found[route]["json"] = fields(content) if is_passing else content
                    if content.get("next"):  # a page's address is not stable, but what it leads to is
                        with direct.open(address + content["next"], timeout=120) as following:
                            content["next"] = json.load(following)["rows"]
        finally:
            server.terminate()
    return found


def own_tables():
    nj.connect()
    Unit = nj.Unit  # noqa: F841 (the definition names it)
    schema = nj.user_schema()

    @schema
    class Gaps(dj.Computed):
        definition = """
        -> Unit
        ---
        remark    : varchar(40)
        intervals : <npy@arrays>
        first     : <blob>
        """

        def make(self, key):
            gaps = np.diff(np.asarray((nj.Unit & key).fetch1("spike_times")))
            self.insert1({**key, "remark": "it's 5 µs", "intervals": gaps, "first": gaps[:3]})

    return Gaps


def ingest(*options):
    return [
        report
        for subject in nj.Subject.to_dicts()
        for report in printed_json(
            *("ingest", FILES / subject["subject"], "--json", *options),
            *("--subject", subject["subject"], "--set", f"species={subject['species']}"),
        )
    ]


# The steps


def make():
    command("demo")
    command("params", "add", "RateMap", "own", "bins=12", "smooth=2")
    command("params", "add", "TrialTensor", "own", "bin_size=0.25")
    command("delete", "--table", "UnitMetrics", "demo-rat1/arena2", "--yes")  # for a row in the log
    command("populate")
    own_tables().populate({"session": "arena1"})
    command("backup", BACKUP)
    return {"package": nj.__file__, "readers": [e.value for e in entry_points(group="neurojoint.readers")]}


def migrate():
    command("migrate")
    command("gc")


def restore():
    command("restore", BACKUP)


def describe():
    return {
        "tables": {name: rows(table()) for name, table in tables().items()},
        "to_xarray": labelled_arrays(),
        "views": views(),
        "python": python_names(),
        "flags": flags(),
        "output": command_output(),
        "routes": routes(),
    }


def own():
    return rows(own_tables()())


def results():
    return {name: rows(table()) for name, table in tables(dj.Computed).items()}


def work_on():
    """Ingests the same files, then again with new dates so that their content decides, and populates."""
    statuses = [report["status"] for report in ingest()]
    dates = {path: path.stat() for path in FILES.rglob("*") if path.is_file()}
    try:
        for path in dates:
            path.touch()
        statuses += [report["status"] for report in ingest()]
        command("populate")
    finally:
        for path, was in dates.items():
            os.utime(path, ns=(was.st_atime_ns, was.st_mtime_ns))
    return statuses


def damage():
    """Moves some trials' ends by a nanosecond, and gives one unit the spikes of another."""
    nj.connect().query(f"UPDATE {nj.Trial.full_table_name} SET stop = stop + 1e-9 WHERE trial = 1")
    first, second = (f"session = 'arena1' AND unit = {unit}" for unit in (0, 1))
    name, query = nj.Unit.full_table_name, nj.connect().query
    (other,) = query(f"SELECT spike_times FROM {name} WHERE {second}").fetchone()
    other = other if isinstance(other, str) else json.dumps(other)
    query(f"UPDATE {name} SET spike_times = %s WHERE {first}", (other,))


if __name__ == "__main__":
    out, *steps = sys.argv[1:]
    Path(out).write_text(json.dumps({step: globals()[step]() for step in steps}))
