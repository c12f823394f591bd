"""The manual's example of a computed table works throughout, in a copy of the package that has it."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from support.environment import CHECKOUT
from support.lab import Lab

import neurojoint

USE = """
import os, sys, types
from pathlib import Path
import numpy as np, pynwb
import neurojoint as nj
from neurojoint import records
from neurojoint.cli import run
from neurojoint.export.session import export_nwb
from support.lab import Lab
from support.pages import addresses, client_of

lab = Lab(types.SimpleNamespace(home="", backend=""), "", Path.cwd())
nj.connect()
lab.connection = nj.Session().connection
units = [records.Unit(spike_times=np.arange(0, 20, step)) for step in (0.0625, 0.5)]
key = lab.store(records.Session(name="day1", subject=records.Subject(name="rat"), units=units))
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
assert not pynwb.validate(path="day1.nwb")
assert run(["backup", "lab.zip"]) == 0
os.environ["NEUROJOINT_PREFIX"] = "extended_copy"
assert run(["restore", "lab.zip"]) == 0
assert nj.SpikeGaps.database.startswith("extended_copy")
assert list((nj.SpikeGaps & key).to_xarray().values) == [0.0625, 0.5]
"""


def test_a_module_and_one_line_make_a_computed_table(server, tmp_path):
    page = (CHECKOUT / "docs" / "extending.md").read_text(encoding="utf-8")
    section = page.partition("## A computed table in neurojoint")[2]
    module, registration = re.findall(r"^```py\n(.*?)^```$", section, re.DOTALL | re.MULTILINE)[:2]
    package = Path(shutil.copytree(Path(neurojoint.__file__).parent, tmp_path / "neurojoint"))
    (package / "schemas" / "derived" / "spike_gaps.py").write_text(module)
    catalog = package / "schemas" / "catalog.py"
    catalog.write_text(catalog.read_text().replace("# isort: on", f"{registration}# isort: on"))
    paths = os.pathsep.join([str(tmp_path), str(CHECKOUT / "tests")])
    env = {**os.environ, **Lab(server, "extended", tmp_path).env, "PYTHONPATH": paths, "MPLBACKEND": "agg"}
    done = subprocess.run([sys.executable, "-c", USE], cwd=tmp_path, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
