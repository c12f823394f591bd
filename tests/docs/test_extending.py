"""The manual's new table and new column work throughout, in a copy of the package that has them."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from support.environment import CHECKOUT
from support.lab import Lab

import neurojoint
from neurojoint.database.metadata import FORMAT_VERSION

USE = """
import os, sys, types
from pathlib import Path
import numpy as np, pynwb
import neurojoint as nj
from neurojoint import records
from neurojoint.cli import run
from neurojoint.export.session import export_nwb
from neurojoint.lab.fetching import fetch_session
from support.lab import Lab
from support.pages import addresses, client_of

lab = Lab(types.SimpleNamespace(home="", backend=""), "", Path.cwd())
assert run(["migrate"]) == 0
nj.connect()
lab.connection = nj.Session().connection
units = [records.Unit(spike_times=np.arange(0, 20, step), depth=16 * step) for step in (0.0625, 0.5)]
key = lab.store(records.Session(name="day1", subject=records.Subject(name="rat"), units=units))
assert [unit.depth for unit in fetch_session(key).units] == [1, 8]
assert [row["unit"] for row in nj.Unit.where("depth>2")] == [1]
assert run(["check"]) == 0
assert run(["populate", "SpikeGaps"]) == 0
assert [row["unit"] for row in nj.Unit.where("median_gap<0.1")] == [0]
assert list((nj.SpikeGaps & key).plot().lines[0].get_ydata()) == [0.0625, 0.5]
with client_of(lab) as client:
    (picture, *_) = addresses(client.get("/session", params=key), "/plot/SpikeGaps.png")
    assert client.get(picture).status_code == 200
export_nwb(key, "day1.nwb")
with pynwb.NWBHDF5IO("day1.nwb") as io:
    table = io.read().processing["ecephys"]["SpikeGaps_default"]
    assert list(table["data"][:]) == [0.0625, 0.5] and list(table["unit"].data[:]) == [0, 1]
    assert list(io.read().units["depth"][:]) == [1, 8]
assert not pynwb.validate(path="day1.nwb")
assert run(["backup", "lab.zip"]) == 0
os.environ["NEUROJOINT_PREFIX"] = "extended_copy"
assert run(["restore", "lab.zip"]) == 0
assert nj.SpikeGaps.database.startswith("extended_copy")
assert list((nj.SpikeGaps & key).to_xarray().values) == [0.0625, 0.5]
"""


def insert(file, before, text):
    assert file.read_text().count(before) == 1, before
    file.write_text(file.read_text().replace(before, text + before))


def test_a_computed_table_and_a_column_take_only_the_edits_shown(server, tmp_path, monkeypatch):
    Lab(server, "extended", tmp_path).enter(monkeypatch)
    page = (CHECKOUT / "docs" / "extending.md").read_text(encoding="utf-8")
    blocks = re.findall(r"^```py\n(.*?)^```$", page, re.DOTALL | re.MULTILINE)
    module, registration, table_step, field, column, column_step = blocks
    package = Path(shutil.copytree(Path(neurojoint.__file__).parent, tmp_path / "neurojoint"))
    (package / "schemas/derived/spike_gaps.py").write_text(module)
    insert(package / "schemas/catalog.py", "# isort: on", registration)
    insert(package / "records/ephys.py", "    waveforms: list", "    " + field)
    insert(package / "schemas/ephys.py", "    index (region)", "    " + column)
    insert(package / "database/metadata.py", "\nSTEPS_DONE =", "\nFORMAT_VERSION += 1")
    with open(package / "database/migrations.py", "a") as file:
        file.write("from neurojoint.database.migration_steps import add_columns, add_tables\n")
        file.write(
            f"N = {FORMAT_VERSION + 1}\nMIGRATIONS += (Migration(N, '', ({table_step}, {column_step})),)"
        )
    paths = os.pathsep.join([str(tmp_path), str(CHECKOUT / "tests")])
    env = {**os.environ, "PYTHONPATH": paths, "MPLBACKEND": "agg"}
    code = "import neurojoint.upkeep.table_history as history; history.write_record()" + USE
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
