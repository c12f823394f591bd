from pathlib import Path

import pytest
from pynwb import NWBHDF5IO
from support.cicada_folders import SESSION, metadata, put

from neurojoint import cli


@pytest.fixture
def run(capsys):
    def run(*arguments):
        status = cli.run(["convert", *map(str, arguments)])
        return status, *capsys.readouterr()

    return run


def test_a_bad_session_does_not_stop_the_others(run, tmp_path):
    put(metadata(tmp_path / "a") / "session_data.yaml", SESSION.replace("02/07", "27/02"))
    put(tmp_path / "b" / "session_data.yaml", SESSION)
    metadata(tmp_path / "c")
    status, out, messages = run(tmp_path, "--out", tmp_path / "nwb")
    assert status == 1 and [Path(line) for line in out.splitlines()] == list((tmp_path / "nwb").iterdir())
    assert "a/session_data.yaml: session_start_time is '27/02/18 14:30:00'" in messages
    assert "b: it has no subject_data" in messages and "1 converted, 2 failed." in messages


def test_flags_and_own_converters(run, tmp_path):
    put(tmp_path / "s" / "session_data.yaml", "identifier: a")
    config = put(tmp_path / "lab.yaml", "AddNote: {text: {value: hello}}")
    code = """
        from neurojoint.cicada import ConvertToNWB
        class AddNote(ConvertToNWB):
            def convert(self, text):
                self.nwb_file.notes = text
    """
    put(tmp_path / "code" / "add_note.py", code)
    flags = ["--subject", "007", "--set", "date=2020-05-06T07:08+02:00", "--set", "sex=female"]
    status, out, messages = run(
        tmp_path / "s", "--out", tmp_path, "--config", config, "--converters", tmp_path / "code", *flags
    )
    assert status == 0 and "--set species=" in messages
    with NWBHDF5IO(out.strip()) as io:
        nwb = io.read()
        assert (nwb.notes, nwb.subject.subject_id, nwb.subject.sex) == ("hello", "007", "F")
        assert nwb.session_start_time.isoformat() == "2020-05-06T07:08:00+02:00"


@pytest.mark.parametrize(
    ("flags", "expected", "message"),
    [
        ([], 1, "holds no CICADA session"),
        (["--config", "absent.yaml"], 1, "absent.yaml: cannot be read"),
        (["--set", "specie=x"], 2, "Did you mean 'species'"),
        (["--set", "date=soon"], 2, "'soon'"),
        (["--set", "timezone=Paris"], 2, "Europe/Paris"),
    ],
)
def test_wrong_calls(run, tmp_path, flags, expected, message):
    status, out, messages = run(tmp_path, "--out", tmp_path / "nwb", *flags)
    assert (status, out) == (expected, "") and message in messages
