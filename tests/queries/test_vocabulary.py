"""Questions through the vocabulary, in Python, the shell, SQL and the pages."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.lab import Lab
from support.pages import client_of, text_of
from support.sessions import spikes_only

import neurojoint as nj
from neurojoint import records
from neurojoint.ingest import normalize
from neurojoint.queries import vocabulary
from neurojoint.queries.selection import Selection
from neurojoint.queries.vocabulary import Vocabulary
from neurojoint.records.placeholders import folded

TREE = """id,atlas_id,name,acronym,parent_structure_id
997,-1,root,root,
549,351,Thalamus,TH,997.0
599,74,Central medial nucleus of the thalamus,CM,549.0
967,686,cranial nerves,cm,997.0
1080,134,Hippocampal region,HIP,997.0
375,46,Ammon's horn,CA,1080.0
382,47,Field CA1,CA1,375.0
391,48,"Field CA1, stratum x",CA1x,382.0
"""


def store_regions(lab, *regions, name="day1"):
    record = spikes_only(*[[1]] * len(regions), name=name)
    for unit, region in zip(record.units, regions, strict=True):
        unit.region = region
    lab.store(record)


def regions(*conditions):
    found = [row["region"] for row in nj.Unit.where(*conditions).proj("region").to_dicts()]
    assert len(found) == Selection(nj.Unit, conditions).count()
    return found


def sql(lab, statement):
    return [tuple(row) for row in lab.connection.query(statement.replace("views.", f"{lab.prefix}_views."))]


def test_the_public_files_give_the_whole_answer(database, data, cli):
    names = ["sub-anm372904_ses-20170619", "sub-anm369962_ses-20170309", "sub-4_ses-4_ecephys+image", "test"]
    nj.ingest_sessions([data / "cellexplorer", *(data / "nwb" / f"{name}.nwb" for name in names)])
    within = "standard_region IN (SELECT term FROM views.broader_terms WHERE broader = 'hippocampus')"
    questions = [
        (
            "Unit",
            ["region=CA1", "cell_type=Pyramidal Cell"],
            "standard_region = 'CA1' AND standard_cell_type = 'Pyramidal Cell'",
            104,
        ),
        ("Unit", ["species=Rattus norvegicus"], "standard_species = 'Rattus norvegicus'", 160),
        ("Unit", ["species=Mus musculus"], "standard_species = 'Mus musculus'", 75),
        ("Unit", ["region=hippocampus"], within, 147),
        (
            "Trial",
            ["species=Mus musculus", "correct=true"],
            "standard_species = 'Mus musculus' AND correct",
            408,
        ),
    ]
    with client_of(database) as client:
        for table, conditions, in_sql, right in questions:
            asked = [word for one in conditions for word in ("--where", one)]
            assert len(getattr(nj, table).where(*conditions)) == right
            assert len(cli("query", table, *asked, "--format", "json").json()) == right
            assert sql(database, f"SELECT count(*) FROM views.{table.lower()}s WHERE {in_sql}") == [(right,)]
            assert (
                len(client.get(f"/api/v1/rows/{table}", params={"where": conditions}).json()["rows"]) == right
            )
            if table == "Unit":
                page = client.get("/units", params=dict(one.split("=") for one in conditions))
                assert text_of(page, "total") == str(right) and "Could not judge" in page.text
    assert len(nj.Event.where("event_type=NREM")) == 109 and len(nj.Event.where("event_type=sleep")) == 124
    assert len(nj.Unit.where("cell_type=Pyramidal Cell 3")) == 6
    uncovered = {row["spelling"]: row["count"] for row in cli("vocabulary", "list", "--json").json()}
    assert uncovered["PTlower"] == 3 and not {"Rat", "HIP", "--", "correct"} & set(uncovered)


def test_spellings_hemispheres_and_patterns(database, monkeypatch):
    monkeypatch.setattr(normalize, "_drop_placeholders", lambda session: None)  # as the first release stored
    stored = [
        "CA1",
        "left CA1",
        "ca3_Right",
        "dCA1",
        "Hippocampus (left)",
        "Zone 5%",
        "Écorce",
        "--",
        None,
        "left X",
    ]
    store_regions(database, *stored)
    assert regions("region=hippocampus") == regions("region=HPC") == stored[:5]
    assert regions("region=ca1") == ["CA1", "left CA1", "dCA1"] and regions("region=dCA1") == ["dCA1"]
    assert (
        regions("region=hippocampus_left") == regions("hemisphere=left") == ["left CA1", "Hippocampus (left)"]
    )
    assert regions("region==CA1") == ["CA1"] and regions("region==ca1") == regions("region=zone 5%") == []
    assert regions("region=Zone 5%") == regions("region~*%") == regions("region~ZONE ??") == ["Zone 5%"]
    assert regions("region~ca*|éCORCE") == ["CA1", "ca3_Right", "Écorce"] and regions("region~CA_") == []
    assert regions("region!=hippocampus") == stored[5:] and regions("region!~*") == regions(
        "region=null"
    ) == ["--", None]
    assert regions("unit~1|3") == ["left CA1", "dCA1"] and regions("region==--") == ["--"]
    columns = ["standard_region", "hemisphere"]
    expected = [("CA1", None), ("CA1", "left"), ("CA3", "right"), ("CA1", None), ("hippocampus", "left")]
    expected += [(name, None) for name in ("Zone 5%", "Écorce", None, None, "left X")]
    assert [tuple(row.values()) for row in Selection(nj.Unit).rows(columns)] == expected
    assert sql(database, f"SELECT {', '.join(columns)} FROM views.units ORDER BY unit") == expected
    assert Selection(nj.Unit, ["unit=7"]).rows(["region"]) == [{"region": None}]

    asked_before = nj.Unit.where("region=CA1")
    store_regions(database, "Field_CA1 right", "CA2", name="day2")
    assert len(asked_before) == 4


@pytest.mark.parametrize("server", ["postgresql"], indirect=True)
def test_placeholders_are_not_stored(database):
    record = spikes_only([1], [2], channels=[records.Channel(region="CA1"), records.Channel(region=" N/A")])
    record.units[0].region, record.units[0].cell_type, record.units[0].peak_channel = "--", "?", 0
    record.units[1].region, record.units[1].peak_channel = "Unknown", 1
    database.store(record)
    assert [(row["region"], row["cell_type"]) for row in nj.Unit.to_dicts()] == [("CA1", None), (None, None)]
    assert any("'--' is a placeholder" in row["note_text"] for row in nj.Session.Note.to_dicts())


def test_a_lab_adds_imports_and_removes_terms(database, cli, tmp_path):
    store_regions(database, "CA1x", "CM", "cm", "Cm", "VPM", "Spot", "cranial_nerves", "LS")
    assert regions("region=thalamus") == ["VPM"]
    (tree := tmp_path / "tree.csv").write_text(TREE)
    assert "TH is thalamus" in cli("vocabulary", "import", tree).err
    assert "already" in cli("vocabulary", "import", tree).err.splitlines()[-1]
    assert regions("region=TH") == ["CM", "VPM"] and regions("region=cm") == ["cm", "cranial_nerves"]
    assert regions("region=hippocampus") == regions("region=Ammon's horn") == ["CA1x"]
    assert [row["spelling"] for row in cli("vocabulary", "list", "region", "--json").json()] == ["Cm", "Spot"]
    assert (
        cli(
            "vocabulary", "add", "region", "My 5%", "--synonym", "spot", "--synonym", "LS", "--broader", "ca1"
        ).status
        == 0
    )
    assert regions("region=HIP") == ["CA1x", "Spot", "LS"]
    standard = [(row["standard_region"],) for row in Selection(nj.Unit).rows(["standard_region"])]
    assert sql(database, "SELECT standard_region FROM views.units ORDER BY unit") == standard
    above = sql(database, "SELECT broader FROM views.broader_terms WHERE term = 'CA1x'")
    assert {name for (name,) in above} == {
        "CA1x",
        "CA1",
        "CA",
        "hippocampus",
        "hippocampal formation",
        "root",
    }

    before = cli("vocabulary", "list", "--terms").out
    tree.write_text("term;broader\nA;CA1\nB;Nowhere\n")
    for arguments, message in [
        (["add", "region", "hippocampus", "--broader", "CA1x"], "cannot be a part"),
        (["add", "region", "New", "--synonym", "CA3"], "a term of its own"),
        (["add", "region", "New", "--synonym", "spot"], "means My 5% already"),
        (["add", "region", "New", "--broader", "hipocampus"], "Did you mean 'hippocampus'"),
        (["add", "region", "left CA1"], "one hemisphere"),
        (["add", "regoin", "New"], "Did you mean 'region'"),
        (["add", "outcome", "great"], "Unknown outcome"),
        (["remove", "region", "CA3"], "of the lab's own"),
        (["import", tree], "in line 3, the parent 'Nowhere'"),
    ]:
        refused = cli("vocabulary", *arguments)
        assert refused.status and message in refused.err, refused
    assert cli("vocabulary", "list", "--terms").out == before
    cli("vocabulary", "remove", "region", "spot")
    assert regions("region=HIP") == ["CA1x", "LS"]
    cli("vocabulary", "remove", "region", "--all")
    assert regions("region=HIP") == [] and not nj.Term()


@pytest.mark.parametrize("server", ["postgresql"], indirect=True)
def test_a_backup_holds_the_labs_terms(database, cli, tmp_path, monkeypatch):
    store_regions(database, "Spot")
    cli("vocabulary", "add", "region", "Spot", "--broader", "CA1")
    assert cli("backup", tmp_path / "backup").status == 0
    Lab(database.server, "with_terms", tmp_path).enter(monkeypatch)
    restored = cli("restore", tmp_path / "backup")
    assert restored.status == 0 and regions("region=hippocampus") == ["Spot"], restored


def test_outcomes(database, cli):
    signs = [
        (["HitR"], {}, "correct"),
        (["ErrL", "LickEarly"], {}, "incorrect"),
        (["NoLickL"], {}, "no response"),
        (["Hit"], {"correct": False}, "incorrect"),
        (["Hit"], {"response": "incorrect"}, None),
        ([], {"Performance": 1}, "correct"),
        ([], {"performance": 0.6, "cue": "hit"}, None),
        ([], {"outcome": "False_Alarm"}, "incorrect"),
        ([], {"hit": False, "miss": True}, "incorrect"),
        ([], {"got_it": True}, "correct"),
        ([], {"result": "yay"}, "correct"),
    ]
    trials = [records.Trial(start=n, types=types, properties=own) for n, (types, own, _) in enumerate(signs)]
    database.store(spikes_only(trials=trials))
    assert "yay" in cli("vocabulary", "list", "outcome").out
    assert (
        cli("vocabulary", "add", "outcome", "correct", "--synonym", "got_it=true", "--synonym", "Yay").status
        == 0
    )
    expected = [(outcome, {"correct": True, "incorrect": False}.get(outcome)) for *_, outcome in signs]
    assert [
        tuple(row.values()) for row in Selection(nj.Trial).rows(["standard_outcome", "correct"])
    ] == expected
    assert sql(database, "SELECT standard_outcome, correct FROM views.trials ORDER BY trial") == expected
    for condition, found in {
        "correct=false": [1, 3, 7, 8],
        "outcome=error": [1, 3, 7, 8],
        "outcome=hit": [],
    }.items():
        assert [key["trial"] for key in nj.Trial.where(condition).keys()] == found  # noqa: SIM118


@pytest.mark.parametrize("field", vocabulary.shipped_fields())
def test_each_shipped_spelling_has_one_meaning(field):
    spellings, words = vocabulary.shipped_spellings(field), Vocabulary(field)
    assert len({folded(spelling) for spelling, _ in spellings}) == len(spellings)
    for term, broader in vocabulary.shipped_links(field):
        assert words.terms[broader] == broader and broader not in words.within(term)


def test_nothing_is_merged_on_a_guess():
    stored = ["PT", "Pyramidal Cell 4", "PV-", "pyramidal", "Pyramidal Cell 2"]
    assert Vocabulary("cell_type").matches("Pyramidal Cell", stored) == stored[3:]
    assert Vocabulary("cell_type").matches("PV", stored) == []


_KNOWN = st.sampled_from([spelling for spelling, _ in vocabulary.shipped_spellings("region")])


@given(_KNOWN, st.sampled_from(vocabulary.SIDES), st.text(max_size=8))
def test_a_spelling_finds_itself_and_never_the_other_side(known, side, unknown):
    words, (before, after, name) = Vocabulary("region"), side
    sided = before + known + after
    other = sided.replace(name, "left" if name == "right" else "right")
    assert words.matches(sided, [sided, other, known]) == [sided]
    assert words.matches(known, [sided, other, known]) == [sided, other, known]
    assert words.matches(unknown, [unknown]) == [unknown]
