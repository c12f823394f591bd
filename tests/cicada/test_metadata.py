import datetime
import logging

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from pynwb import NWBHDF5IO
from support.cicada_folders import SESSION, SUBJECT, build, metadata, put

from neurojoint.cicada import convert_data_to_nwb, find_dir_to_convert
from neurojoint.cicada.yamlfile import Fields, load_mapping, typed
from neurojoint.errors import InputError, UsageError


def test_first_generation_metadata_becomes_standard(tmp_path):
    more = "experimenter: [A, B]\nkeywords: pup\nlab: Cossart\nslices: NOne\nsession_id: 171110_000\n"
    nwb, notes = build(metadata(tmp_path, more))
    subject = nwb.subject
    assert (subject.subject_id, subject.age, subject.weight, subject.sex) == ("0123", "P6D", "4.35 g", "M")
    assert subject.date_of_birth.date() == datetime.date(2018, 2, 1)
    assert nwb.session_start_time.replace(tzinfo=None) == datetime.datetime(2018, 2, 7, 14, 30)
    assert (nwb.protocol, nwb.slices, nwb.lab, nwb.session_id) == (None, None, "Cossart", "171110_000")
    assert list(nwb.experimenter) == ["A", "B"]
    assert "read as days" in notes and "read as grams" in notes and "no time zone" in notes


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, line_end):
    text = (SESSION + "institution:\tUniversité\n").replace("\n", line_end)
    (metadata(tmp_path) / "session_data.yaml").write_bytes(text.encode(encoding))
    assert build(tmp_path)[0].institution == "Université"


def test_pasted_text_and_tabs(tmp_path):
    path = put(tmp_path / "a.yaml", "a:\n\tspecies:\xa0Mus\xa0musculus\n\tname: Zoe\u0301")
    assert load_mapping(path, []) == {"a": {"species": "Mus musculus", "name": "Zo\xe9"}}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("02/07/2018 14:30:00", "2018-02-07T14:30:00"),
        ("2/7/18 2:30 PM", "2018-02-07T14:30:00"),
        ("02/07/18", "2018-02-07T00:00:00"),
        ("2018-02-07", "2018-02-07T00:00:00"),
        ("2018-2-7 9:05:00", "2018-02-07T09:05:00"),
        ("2018-02-07T14:30:00.5+01:00", "2018-02-07T14:30:00.500000+01:00"),
        ("2018-02-07 14:30:00 -05:00", "2018-02-07T14:30:00-05:00"),
    ],
)
def test_dates(tmp_path, text, expected):
    assert Fields.read(put(tmp_path / "a.yaml", f"when: {text}"), []).time("when").isoformat() == expected


@pytest.mark.parametrize("text", ["27/02/18 10:00:00", "2018-02-30", "last Tuesday", "07.02.2018", "None"])
def test_a_bad_date_names_the_file_and_key(tmp_path, text):
    put(metadata(tmp_path) / "session_data.yaml", SESSION.replace("02/07/18 14:30:00", text))
    with pytest.raises(InputError, match=r"session_data\.yaml: session_start_time is"):
        build(tmp_path)


@pytest.mark.parametrize(
    ("age", "expected"),
    [("P12D", "P12D"), ("p6", "P6D"), ("8 weeks", "P8W"), ("P1D/P3D", "P1D/P3D"), ("adult", None)],
)
def test_ages(tmp_path, age, expected):
    subject = build(metadata(tmp_path, subject=f"subject_id: a\nage: {age}"))[0].subject
    assert subject.age == expected
    assert subject.description == (None if expected else "age: adult")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: 1\na: 2", "line 2 gives a"),
        ("a: b: c", "line 1"),
        ("- a", "key: value"),
        ("a:\n  b:\n\tc: 1", "line 3"),
        ("a: &x [*x]", "not valid"),
    ],
)
def test_bad_yaml(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load_mapping(put(tmp_path / "a.yaml", text), [])


@given(st.one_of(st.integers(), st.floats(allow_nan=False, allow_infinity=False), st.booleans()))
def test_literals_are_those_of_pyyaml(tmp_path_factory, value):
    path = put(tmp_path_factory.getbasetemp() / "literal.yaml", yaml.safe_dump({"a": value}))
    found = typed(load_mapping(path, [])["a"])
    assert (found, type(found)) == (value, type(value))


def test_overrides_extra_keys_and_notes_reach_the_file(tmp_path, caplog):
    folder = metadata(tmp_path / "s", "lab_meta_data: [a, b]\n", SUBJECT.replace("species", "colour"))
    given = {"species": "Mus musculus", "timezone": "Europe/Paris"}
    with caplog.at_level(logging.WARNING):
        path = convert_data_to_nwb(str(folder), None, str(tmp_path / "out"), metadata=given)
    assert path.name.startswith("p6_a001_") and "read as days" in caplog.text
    with NWBHDF5IO(path) as io:
        nwb = io.read()
        assert nwb.session_start_time.isoformat() == "2018-02-07T14:30:00+01:00"
        assert nwb.subject.species == "Mus musculus"
        assert nwb.get_scratch("metadata.lab_meta_data") == "a, b"
        assert "read as grams" in str(nwb.get_scratch("conversion_notes"))
    with pytest.raises(UsageError, match="Did you mean 'species'"):
        convert_data_to_nwb(folder, None, tmp_path / "out", metadata={"specie": "x"})


def test_finding_sessions(tmp_path):
    first, second = metadata(tmp_path / "a" / "deep"), metadata(tmp_path / "b")
    put(second / "session_data_old.yml", SESSION)
    metadata(tmp_path / ".hidden")
    put(tmp_path / "half" / "session_data.yaml", SESSION)
    (tmp_path / "a" / "loop").symlink_to(tmp_path)
    assert find_dir_to_convert(str(tmp_path), [["session_data"], ["subject_data"]]) == [
        str(first),
        str(second),
    ]
    assert find_dir_to_convert(tmp_path, keywords=[["session", "old"]], extensions=["yml"]) == [str(second)]
