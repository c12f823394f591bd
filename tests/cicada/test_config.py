import json

import numpy as np
import pytest
import scipy.io
from support.cicada_folders import build, metadata, movie, put

from neurojoint.cicada import convert_data_to_nwb, engine
from neurojoint.cicada.plugins import module_name
from neurojoint.errors import InputError

RECORDER = """
    import json
    from cicada.preprocessing.convert_to_nwb import ConvertToNWB

    class Record2pToNWB(ConvertToNWB):
        def convert(self, **kwargs):
            super().convert(**kwargs)
            self.last = kwargs.get("a")
            text = json.dumps(kwargs, default=lambda array: array.tolist())
            self.nwb_file.add_scratch(text, name=f"run{len(self.nwb_file.scratch)}", description="arguments")
"""


@pytest.fixture
def folder(tmp_path):
    return metadata(tmp_path / "session")


@pytest.fixture
def converters(tmp_path):
    put(tmp_path / "code" / "second.py", RECORDER.replace("Record2pToNWB", "Second"))
    return put(tmp_path / "code" / "record_2p_to_nwb.py", RECORDER).parent


def runs(nwb):
    return [json.loads(item.data) for item in nwb.scratch.values()]


def test_naming_rule():
    assert module_name("ConvertSuite2pRoisToNWB") == "convert_suite_2p_rois_to_nwb"
    assert module_name("ConvertBehaviorMovieToNWB") == "convert_behavior_movie_to_nwb"


def test_every_kind_of_argument(folder, converters):
    for name in ("B_Raw.TXT", "a_raw_old.txt", "c_raw.csv", ".raw.txt", "x/y/deep.txt", "tracks/inside"):
        put(folder / name, "")
    np.savez(folder / "values.npz", first=[1, 2], second=[3])
    scipy.io.savemat(folder / "values.mat", {"row": [4.0, 5.0], "column": [[6.0], [7.0]]})
    nwb, notes = build(
        folder,
        """
        Record2pToNWB:
          excluded: {keyword: [RAW], keyword_to_exclude: [old], extension: [txt]}
          by_extension: {keyword: [raw], extension: [csv, txt]}
          nested: {dir: [x, y], extension: [txt]}
          a_folder: {keyword: [tracks], keyword_to_exclude: [], extension: [], value: []}
          absent: {keyword: [nothing], extension: [txt]}
          npz: {keyword: [""], extension: [npz], value: first}
          row: {keyword: [values], extension: [mat], value: [row]}
          column: {keyword: [values], extension: [mat], value: column}
          number: {value: 0.5}
          zero: {value: 0}
          flag: {value: false}
          id: {value: 0123}
          quoted: {value: "12"}
          first: {keyword: [], value: [external, tiff]}
          bare: True
        """,
        converters,
    )
    assert runs(nwb) == [
        {
            "excluded": str(folder / "B_Raw.TXT"),
            "by_extension": str(folder / "c_raw.csv"),
            "nested": str(folder / "x/y/deep.txt"),
            "a_folder": str(folder / "tracks"),
            "absent": None,
            "npz": [1, 2],
            "row": [4, 5],
            "column": [[6], [7]],
            "number": 0.5,
            "zero": 0,
            "flag": False,
            "id": "0123",
            "quoted": "12",
            "first": "external",
            "bare": True,
        }
    ]
    assert "Several files match Record2pToNWB.by_extension (c_raw.csv, a_raw_old.txt, B_Raw.TXT)" in notes
    assert "CICADA ignores it" in notes and "only the first" in notes
    assert "asks for none of them: a_raw_old.txt." in notes


def test_order_blocks_and_other_converters(folder, converters):
    config = """
        Second:
          b: {from_other_converter: Record2pToNWB, value: [last]}
        Record2pToNWB:
          1: {a: {value: one}}
          2: {a: {value: two}}
        order: [NotConfigured, Record2pToNWB]
    """
    assert runs(build(folder, config, converters)[0]) == [{"a": "one"}, {"a": "two"}, {"b": "two"}]
    with pytest.raises(InputError, match="has not run yet"):
        build(folder, config.replace("NotConfigured", "Second"), converters)


def test_a_folders_own_configuration_replaces_the_given_one(folder, converters):
    put(folder / "my_create_nwb_data.yml", "Second: {a: {value: own}}")
    assert runs(build(folder, "Record2pToNWB: {a: {value: given}}", converters)[0]) == [{"a": "own"}]


def test_code_in_a_data_folder_is_not_run(folder, monkeypatch):
    monkeypatch.chdir(folder)
    put(folder / "create_nwb_data.yaml", "Second: {}")
    put(folder / "second.py", "open('ran', 'w')")
    with pytest.raises(InputError, match=r"second\.py with `neurojoint convert --converters`"):
        build(folder)
    assert not (folder / "ran").exists()


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ("ConvertAbfToNwb: {}", "Did you mean 'ConvertAbfToNWB'"),
        ("ConvertAbfToNWB: {abf_file_name: {extensions: [abf]}}", "Did you mean 'extension'"),
        ("ConvertSignalToNWB: {signal_data: {extension: [npz], value: b}}", "no variable b.*: a"),
        ("ConvertCiMovieToNWB: {format: {value: avi}}", "not external or tiff"),
        ("ConvertCiMovieToNWB: {1: {}, format: {value: tiff}}", "mixes numbered"),
    ],
)
def test_mistakes_in_a_configuration(folder, config, message):
    np.savez(folder / "a.npz", a=[1])
    with pytest.raises(InputError, match=message):
        build(folder, config)


def test_a_failing_converter_names_its_line(folder, converters):
    put(converters / "second.py", RECORDER.replace("Record2pToNWB", "Second").replace('.get("a")', '["a"]'))
    with pytest.raises(InputError, match=r"second\.py: line 8 raised KeyError"):
        build(folder, "Second: {}", converters)


def test_a_failed_write_leaves_nothing(folder, tmp_path, monkeypatch):
    def fill_the_disk(nwb, path):
        path.write_bytes(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(engine, "write", fill_the_disk)
    with pytest.raises(InputError, match="No space left"):
        convert_data_to_nwb(folder, None, tmp_path / "out")
    assert list((tmp_path / "out").iterdir()) == []


def test_an_identifier_stays_inside_the_output_folder_and_replaces_nothing(tmp_path):
    folder = metadata(tmp_path / "s", "imaging_rate: 8\n")
    movie(folder)
    paths = [
        convert_data_to_nwb(folder, None, tmp_path / "out", metadata={"identifier": "../a"}) for _ in "12"
    ]
    assert sorted((tmp_path / "out").iterdir()) == sorted(set(paths)) and len(set(paths)) == 2
