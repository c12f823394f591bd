import datetime
import importlib
import struct
import sys
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from neurojoint.errors import InputError
from neurojoint.fileio import matfile
from neurojoint.ingest.discovery import find_sessions, reader_for
from neurojoint.ingest.reader import Options
from neurojoint.simulate.experiment import simulate
from neurojoint.simulate.matfile import Cell, StructArray, save

VERSIONS = ["5", "7", "7.3"]
HEADER = b"MATLAB 5.0 MAT-file".ljust(116) + bytes(8) + b"\x00\x01IM"


def element(kind, data, order="<"):
    return struct.pack(order + "II", kind, len(data)) + data + bytes(-len(data) % 8)


def matrix(matlab_class, shape, body, name=b"", order="<"):
    head = element(6, struct.pack(order + "II", matlab_class, 0), order)
    head += element(5, struct.pack(f"{order}{len(shape)}i", *shape), order) + element(1, name, order)
    return element(14, head + body, order)


def load_bytes(tmp_path, content):
    (tmp_path / "x.mat").write_bytes(content)
    return matfile.load(tmp_path / "x.mat")


def hide_mat_io(monkeypatch):
    for name in {"matio", *(name for name in sys.modules if name.startswith("matio."))}:
        monkeypatch.setitem(sys.modules, name, None)


def leaves(value, place=""):
    """Every value of a file by its place, in a form that == compares."""
    if isinstance(value, dict | list):
        yield place, (type(value), getattr(value, "shape", None))
        for name, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from leaves(item, f"{place}/{name}")
        return
    value = value.toarray() if scipy.sparse.issparse(value) else value
    yield place, (value.dtype, value.shape, value.tobytes()) if isinstance(value, np.ndarray) else value


@pytest.mark.parametrize("has_mat_io", [True, False])
@pytest.mark.parametrize("version", VERSIONS)
def test_every_version_gives_the_same_plain_values(tmp_path, monkeypatch, version, has_mat_io):
    plain = {
        "text": "µV 漢 😀",
        "no_text": "",
        "one_cell": ["x"],
        "no_cell": [],
        "no_fields": {},
        "structs": StructArray([{"a": "p"}, {"a": ["q"]}]),
        "no_structs": StructArray(),
        "nested": {"a": {"b": [[]]}},
        "grid": Cell("abcdef", (2, 3)),
        "when": datetime.datetime(2020, 1, 2, 3, 4, 5),
    }
    arrays = {
        "matrix": np.arange(24, dtype=np.int16).reshape(2, 3, 4),
        "logical": np.array([[True, False]]),
        "single": np.ones((1, 1), np.float32),
        "no_rows": np.empty((0, 2)),
        "complex": np.array([[1 + 2j]]),
    }
    others = {
        "padded": np.array(["ab", "c"]),
        "strings": np.array([["a", "bé"]], dtype=np.dtypes.StringDType()),
        "sparse": scipy.sparse.csc_array([[0, 2.5], [1, 0]]),
        "column": np.arange(3.0),
        "nothing": None,
    }
    if not has_mat_io:  # with the objects, mat-io is the writer
        hide_mat_io(monkeypatch)
        del plain["when"]
        others["strings"] = ["a", "bé"]
    path = tmp_path / "x.mat"
    save(path, plain | arrays | others, version)
    loaded = matfile.load(path)
    assert matfile.is_hdf5(path) == (version == "7.3")
    assert sorted(matfile.variable_names(path)) == sorted(plain | arrays | others)
    assert {name: loaded[name] for name in plain} == plain
    assert loaded["grid"].shape == (2, 3) and isinstance(loaded["structs"], StructArray)
    for name, array in arrays.items():
        np.testing.assert_array_equal(loaded[name], array, strict=True)
    assert (loaded["padded"], loaded["strings"]) == (["ab", "c"], ["a", "bé"])
    assert loaded["sparse"].toarray().tolist() == [[0, 2.5], [1, 0]]
    assert (loaded["column"].shape, loaded["nothing"].shape) == ((3, 1), (0, 0))
    assert matfile.load(path, ["text", "absent"]) == {"text": plain["text"]}


def test_files_from_scipy_keep_their_text_and_cell_order(tmp_path):
    cell = np.array([["a", "b"], ["c", "d"]], dtype=object)
    scipy.io.savemat(tmp_path / "x.mat", {"units": "µV", "rows": np.array(["é1", "ü2"]), "cell": cell})
    assert matfile.load(tmp_path / "x.mat") == {"units": "µV", "rows": ["é1", "ü2"], "cell": list("acbd")}


@pytest.mark.parametrize("order", "<>")
def test_values_stored_in_a_smaller_type_get_their_class_back(tmp_path, order):
    rate = matrix(6, (1, 1), element(4, struct.pack(order + "H", 20000), order), b"sr", order)
    units = matrix(4, (1, 2), element(4, struct.pack(order + "2H", 0xB5, 0x56), order), b"units", order)
    header = HEADER if order == "<" else HEADER[:124] + b"\x01\x00MI"
    loaded = load_bytes(tmp_path, header + rate + units)
    np.testing.assert_array_equal(loaded["sr"], np.array([[20000.0]]), strict=True)
    assert loaded["units"] == "µV"


def test_real_files_agree_with_scipy_and_h5py(data):
    path = data / "cellexplorer/YMV01_170818/YMV01_170818.cell_metrics.cellinfo.mat"
    ours, theirs = (
        matfile.load(path)["cell_metrics"],
        scipy.io.loadmat(path, simplify_cells=True)["cell_metrics"],
    )
    assert list(ours) == list(theirs) and ours["animal"] == list(theirs["animal"])
    np.testing.assert_array_equal(ours["acg"]["wide"], theirs["acg"]["wide"])
    path = data / "cellexplorer/d533101/d533101.cell_metrics.cellinfo.mat"
    with h5py.File(path) as file:
        train = file[file["cell_metrics/spikes/times"][0, 0]][()].T
    np.testing.assert_array_equal(matfile.load(path)["cell_metrics"]["spikes"]["times"], [train])


def test_without_mat_io_the_real_files_lose_only_their_objects(data, monkeypatch):
    paths = sorted(data.rglob("*.mat"))
    whole = {path: dict(leaves(matfile.load(path))) for path in paths}
    hide_mat_io(monkeypatch)
    lost = []
    for path in paths:
        loaded = matfile.load(path)
        differing = [place for place, value in leaves(loaded) if value != whole[path][place]]
        assert len(matfile.unread_objects(path, loaded)) == bool(differing)
        lost += differing
    assert len(paths) > 15 and lost == ["/ripple_HSE/detectorinfo/detectiondate"]


@pytest.mark.parametrize("version", ["7", "7.3"])
def test_without_mat_io_an_object_costs_its_field(tmp_path, monkeypatch, version):
    path = tmp_path / "x.mat"
    save(path, {"s": {"days": [datetime.datetime(2020, 1, 2)] * 2, "b": "kept"}}, version)
    assert matfile.unread_objects(path, matfile.load(path)) == []
    hide_mat_io(monkeypatch)
    loaded = matfile.load(path)
    assert loaded == {"s": {"days": [matfile.Opaque("datetime", needs_library=True)] * 2, "b": "kept"}}
    (note,) = matfile.unread_objects(path, loaded)
    assert "x.mat" in note and ": s.days (datetime). Install" in note


@pytest.mark.parametrize(
    ("format", "pattern"),
    [("cellexplorer", "*.session.mat"), ("svoboda", "meta*.mat"), ("fortin", "*T1*.mat")],
)
def test_without_mat_io_a_session_is_read_with_a_note(tmp_path, monkeypatch, format, pattern):
    with monkeypatch.context() as patch:
        hide_mat_io(patch)
        importlib.import_module(f"neurojoint.simulate.{format}").write(
            simulate(duration=20), tmp_path / "day"
        )
    path = next(tmp_path.rglob(pattern))
    variables = matfile.load(path)
    structs = (one for value in variables.values() for one in matfile.items(value) if isinstance(one, dict))
    next(structs)["checked"] = datetime.datetime(2020, 1, 2)
    save(path, variables)
    hide_mat_io(monkeypatch)
    (found,) = find_sessions([tmp_path])
    session = reader_for(format).read(found.source, Options())
    assert session.units and sum("checked (datetime)" in note for note in session.notes) == 1


@pytest.mark.parametrize("version", ["7", "7.3"])
def test_an_undecodable_object_does_not_fail_the_file(tmp_path, version):
    from matio.utils.matclass import MatlabOpaque

    save(
        tmp_path / "x.mat",
        {"s": {"figure": MatlabOpaque({"a": np.ones((1, 1))}, "Plot"), "b": "kept"}},
        version,
    )
    assert matfile.load(tmp_path / "x.mat") == {"s": {"figure": matfile.Opaque("Plot"), "b": "kept"}}


@pytest.mark.parametrize("version", ["7", "7.3"])
def test_a_table_is_a_struct_of_columns(tmp_path, version):
    import pandas as pd

    save(tmp_path / "x.mat", {"t": pd.DataFrame({"UID": [1.0, 2.0], "side": ["left", "right"]})}, version)
    table = matfile.load(tmp_path / "x.mat")["t"]
    assert table["UID"].tolist() == [[1], [2]] and table["side"] == ["left", "right"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"a,b\n" * 99, "not a MAT file"),
        (bytes(999), "not a MAT file"),
        (HEADER[:50], "truncated"),
    ],
)
def test_empty_and_foreign_files_are_refused(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        load_bytes(tmp_path, content)


@pytest.mark.parametrize("version", VERSIONS)
def test_a_truncated_file_is_refused_even_for_a_variable_before_the_cut(tmp_path, version):
    path = tmp_path / "x.mat"
    save(path, {"a": 1, "b": np.random.default_rng(0).random(2000)}, version)
    path.write_bytes(path.read_bytes()[:-1000])
    with pytest.raises(InputError, match="truncated"):
        matfile.load(path, ["a"])


def test_v5_limits_are_checked_before_the_data_is_read(tmp_path):
    deep = matrix(6, (0, 0), element(9, b""))
    for _ in range(500):
        deep = matrix(1, (1, 1), deep, b"x")
    bomb = zlib.compress(matrix(6, (2**20, 2**20), element(2, bytes(10**6)), b"x"))
    cases = {
        "nested": deep,
        "GiB": struct.pack("<II", 15, len(bomb)) + bomb,
        "cells and fields": matrix(1, (2**15, 2**15), b"", b"x"),
        "damaged": matrix(6, (1, 1), element(200, bytes(8)), b"x"),
    }
    for cause, variable in cases.items():
        with pytest.raises(InputError, match=cause):
            load_bytes(tmp_path, HEADER + variable)


@pytest.mark.parametrize(
    ("fault", "cause"), [("cycle", "themselves"), ("doubling", "cells"), ("size", "GiB")]
)
def test_hdf5_limits(tmp_path, fault, cause):
    path = tmp_path / "x.mat"
    save(path, {"a": [1]}, "7.3")
    with h5py.File(path, "r+") as file:
        if fault == "cycle":
            file["a"][0, 0] = file["a"].ref
        if fault == "size":
            file.create_dataset("b", (2**20, 2**20), "f8", chunks=True).attrs["MATLAB_class"] = b"double"
        inner = file["a"]
        for level in range(40 if fault == "doubling" else 0):
            inner = file.create_dataset(f"b{level}", data=[[inner.ref] * 2], dtype=h5py.ref_dtype)
            inner.attrs["MATLAB_class"] = np.bytes_("cell")
        name = "b" if fault == "size" else inner.name[1:]
    with pytest.raises(InputError, match=cause):
        matfile.load(path, [name])


@pytest.mark.parametrize("version", ["5", "7"])
def test_random_damage_is_read_or_refused_and_never_crashes(tmp_path, version):
    path, rng, n_refused = tmp_path / "x.mat", np.random.default_rng(0), 0
    sparse = scipy.sparse.csc_array(np.eye(2))
    save(path, {"s": {"a": [1, "é"], "b": sparse, "c": datetime.datetime(2020, 1, 1)}}, version)
    original = np.frombuffer(path.read_bytes(), np.uint8)
    for _ in range(400):
        damaged = original.copy()
        damaged[rng.integers(116, len(damaged), 2)] = rng.choice([0, 1, 14, 200, 255], 2)
        try:
            load_bytes(tmp_path, damaged.tobytes())
        except InputError as error:
            n_refused += "\n" not in str(error)
    assert n_refused > 50


def test_coercions_take_any_form():
    five = np.array([[5]], np.uint8)
    assert [matfile.number(value) for value in (five, [five], " 5", "x", np.array([[np.nan]]))] == [
        5,
        5,
        5,
        None,
        None,
    ]
    assert [matfile.text(value) for value in (five, [[" a "]], "", np.empty((0, 0)))] == [
        "5",
        "a",
        None,
        None,
    ]
    assert matfile.texts(["a", np.empty((0, 0)), five]) == ["a", "", "5"]
    np.testing.assert_array_equal(
        matfile.vector([np.array([[1, 2], [3, 4]]), "7", "x"]), [1, 3, 2, 4, 7, np.nan]
    )
    assert (matfile.items({"a": 1}), matfile.items({}), matfile.items("ab")) == ([{"a": 1}], [], ["ab"])
    assert matfile.field([{"srLFP": five, "rate": ""}], "rate", "srLfp") is five
    assert matfile.from_datenum(736900.5) == datetime.datetime(2017, 7, 24, 12)
