import csv
import io
import subprocess
import sys

import pytest
from support.sessions import full_session

import neurojoint as nj
from neurojoint.cli import build_app


@pytest.fixture
def lab(database):
    database.store(full_session())
    mouse = full_session("day1", "m'1", "Mus musculus")
    mouse.units[0].region = '=HYPERLINK("x") 5% \\ \x1b[31m'
    mouse.units[0].properties |= {"firingRate": float("inf"), "code": "007"}
    database.store(mouse)
    return database


def test_filters(lab, cli):
    def units(*conditions, table="Unit"):
        where = [word for condition in conditions for word in ("--where", condition)]
        result = cli("query", table, *where, "--format", "json")
        assert result.status == 0, result
        found = [f"{row['subject'][0]}{row[table.lower()]}" for row in result.json()]
        in_python = getattr(nj, table).where(*conditions).to_dicts()
        assert [f"{row['subject'][0]}{row[table.lower()]}" for row in in_python] == found
        return " ".join(found)

    assert units() == "m0 m1 m2 r0 r1 r2"
    assert units("n_spikes>=1", "n_spikes < 1.5") == "m1 r1"
    assert (
        units("species=Mus musculus")
        == units("Subject.species='Mus musculus'")
        == units("subject=m'1")
        == "m0 m1 m2"
    )
    assert units("species==mus musculus") == units("subject=x' OR '1'='1") == ""
    assert units("region='=HYPERLINK(\"x\") 5% \\ \x1b[31m'") == "m0"
    assert units("region!=CA2", "subject=rat7") == "r0 r2"
    assert units("region=null") == units("quality=null") == "m2 r2"
    assert units("firingRate>1") == units("quality=good") == units("deep=true") == units("deep=1") == "m0 r0"
    assert units("firingRate=1234.5678") == "r0"
    assert units("firingRate<1") == units("deep=false") == "m1 r1"
    assert units("quality!=good") == "m1 m2 r1 r2"
    assert units("code=007") == "m0" and units("code=7") == ""
    assert units("rig=B", "session_start=2024-03-01", "date_of_birth<2024-01-01", "unit=2") == "m2 r2"
    assert units("session_start>2024-03-01") == ""
    assert units("trial_type=Left", "odor=2", table="Trial") == "m0 r0"
    assert units("tag=Bad", "probe_name=A4x1", table="Channel") == "m3 r3"
    assert units("kind=event", "trial_type=Miss", table="Event") == "m1 r1"
    assert units("is_cell=true", table="ROI") == "m0 r0"


def test_columns_and_formats(lab, cli):
    columns = ["--columns", "unit,species,firingRate,deep,labels,spike_times", "--where", "subject=rat7"]
    assert cli("query", "unit", *columns, "--limit", 1, "--format", "json").json() == [
        {
            "unit": 0,
            "species": "Rattus norvegicus",
            "firingRate": 1234.5678,
            "deep": True,
            "labels": "a; b",
            "spike_times": "float64[4]",
        }
    ]
    assert cli("query", "Trial", "--columns", "trial_type,stop", "--limit", 2, "--format", "json").json() == [
        {"trial_type": "Hit; Left", "stop": 3.0},
        {"trial_type": "Miss", "stop": None},
    ]
    rows = list(csv.DictReader(io.StringIO(cli("query", "Unit", "--format", "csv").out)))
    assert len(rows) == 6 and rows[0]["region"].startswith("'=HYPERLINK")
    table = cli("query", "Unit")
    assert len(table.out.splitlines()) == 7 and "\x1b" not in table.out and table.err == "6 rows\n"


def test_wrong_calls_suggest_the_nearest_name(lab, cli):
    for arguments, message in [
        (["Unti"], "Did you mean 'Unit'"),
        (["Unit", "--where", "speces=x"], "Did you mean 'species'"),
        (["Unit", "--columns", "firingrate"], "Did you mean 'firingRate'"),
        (["Unit", "--where", "n_spikes>many"], "takes a number"),
        (["Unit", "--where", "n_spikes=>1"], "Cannot read the condition"),
        (["Unit", "--where", "spike_times>1"], "cannot be compared"),
        (["Event", "--where", "kind=stat"], "Did you mean 'state'"),
    ]:
        result = cli("query", *arguments)
        assert (result.status, result.out, result.err.count("\n")) == (2, "", 1) and message in result.err, (
            result
        )


def test_show(lab, cli):
    shown = cli("show", "rat7/day1", "--json").json()
    assert shown == cli("show", "day1", "--subject", "rat7", "--json").json()
    assert shown["counts"] == {"channels": 4, "units": 3, "spikes": 5, "trials": 2, "rois": 2}
    assert shown["events"] == {"SleepState/NREMstate": 1, "cue": 2} and shown["notes"] == ["A note."]
    assert "2,000 samples at 1000 Hz, 0.000 to 12.999 s" in cli("show", "rat7/day1").out
    ambiguous, unknown = cli("show", "day1"), cli("show", "day2")
    assert ambiguous.status == 2 and "rat7/day1" in ambiguous.err
    assert unknown.status == 1 and "Did you mean 'day1'" in unknown.err


def command_paths(app, parents=()):
    for command in app.registered_commands:
        yield (*parents, command.name or command.callback.__name__)
    for group in app.registered_groups:
        yield (*parents, group.name)
        yield from command_paths(group.typer_instance, (*parents, group.name))


@pytest.mark.parametrize("command", [(), *command_paths(build_app())], ids=" ".join)
def test_every_command_has_help_with_an_example(command, cli):
    result = cli(*command, "--help")
    assert result.status == 0 and "Example" in result.out


def test_help_imports_nothing_heavy():
    script = "import sys; from neurojoint.cli import run; run(['--help']); print(*sys.modules)"
    modules = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "typer" in modules and not {"datajoint", "numpy", "pandas", "matplotlib"} & set(modules)
