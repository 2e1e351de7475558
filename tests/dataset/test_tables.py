import pytest

from bids_qsm import BidsQsmError
from bids_qsm.dataset.text.identifiers import ScanIndex
from bids_qsm.dataset.text.phenotypes import Phenotypes
from bids_qsm.dataset.text.tables import format_table, read_json, read_table
from bids_qsm.dataset.text.verdicts import read_verdicts

PLAIN = "participant_id\tage\tsite\nsub-01\t34\tZürich\nsub-02\tn/a\t007\n"


def people(folder, content):
    (folder / "participants.tsv").write_bytes(content)
    phenotypes = Phenotypes(folder, ["01", "02"])
    return [phenotypes.of(subject, None) for subject in phenotypes.subjects]


@pytest.mark.parametrize(
    "content",
    [
        *(PLAIN.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "cp1252")),
        *(PLAIN.replace("\n", ending).encode() for ending in ("\r\n", "\r", "\t\t\n", "\n\n")),
        *(PLAIN.replace("\t", delimiter).encode() for delimiter in (";", ",", " \t ")),
        ("sep=;\nMy study\n" + PLAIN.replace("\t", ";")).encode(),
        PLAIN.replace("participant_id", "Participant ID").replace("n/a", "").encode(),
        PLAIN.replace("sub-0", "").encode(),
        *((PLAIN + f"{word}\t34\t\n").encode() for word in ("Total", "Mean age:", "合計")),
        PLAIN.replace("34", "\u200b34\u00a0").encode(),
        PLAIN.replace("34", "34\0").encode(),
        PLAIN.replace("Zürich", '"Zürich"').encode(),
    ],
)
def test_participants_as_spreadsheets_save_them(tmp_path, content):
    assert people(tmp_path, content) == [
        {"age": "34", "site": "Zürich"},
        {"age": "n/a", "site": "007"},
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (PLAIN + "sub-01\t35\tBern\n", "two rows"),
        (PLAIN.replace("participant_id", "who"), "column participant_id"),
        (PLAIN.replace("site", "age"), "same name"),
        (PLAIN.replace("34", "3\t4"), "line 2 has more cells"),
        (PLAIN.replace("Zürich", '"Zürich'), "never closed"),
    ],
)
def test_ambiguous_tables_are_refused(tmp_path, text, cause):
    with pytest.raises(BidsQsmError, match=rf"participants\.tsv.*{cause}"):
        people(tmp_path, text.encode())


def test_a_sessions_own_values_win(tmp_path):
    (tmp_path / "sub-01" / "ses-b").mkdir(parents=True)
    (tmp_path / "sub-01" / "sub-01_sessions.tsv").write_text(
        "session_id\tage\tsite\nses-b\t36\tn/a\n"
    )
    (tmp_path / "participants.tsv").write_text(PLAIN)
    assert Phenotypes(tmp_path, []).of("01", "b") == {"age": "36", "site": "Zürich"}


@pytest.mark.parametrize("has_folders", [True, False])
def test_a_sessions_table_is_read_in_any_spelling(tmp_path, has_folders):
    (tmp_path / "sub-01" / ("ses-1" if has_folders else "")).mkdir(parents=True)
    (tmp_path / "sub-01" / "sub-01_sessions.tsv").write_text("Visit\tAge\nses-01\t36\nses-7\t40\n")
    (tmp_path / "participants.tsv").write_text(PLAIN)
    phenotypes = Phenotypes(tmp_path, [])
    assert phenotypes.of("01", "1") == {"age": "36", "site": "Zürich"}
    assert ("has no session 7" in " ".join(phenotypes.notes)) == has_folders


VISITS = [{"sub": sub, "ses": ses} for sub in ("01", "1", "P2") for ses in ("01", "02")]


@pytest.mark.parametrize(
    ("text", "rejected"),
    [
        ("participant_id\nsub-01", ["01 01", "01 02"]),
        ("Subject,Session\n1,2\np2,ses-1", ["1 02", "P2 01"]),
        ("scan\tqc\nsub-01_ses-01\tpass\nsub-01_ses-2\tFAIL\nsub-1_ses-01\t", ["01 02"]),
        ("id;visit;Include;reason\n01;01;no;motion\n01;02;yes;good", ["01 01"]),
        ("sub,ses,exclude\n01,01,0\n01,02,1", ["01 02"]),
        ("sub,ses,first,second\n01,01,good,bad\n01,02,good,good", ["01 01"]),
        ("scan\nsub-01", []),
    ],
)
def test_verdicts_are_read_by_their_content(tmp_path, text, rejected):
    (tmp_path / "qc.tsv").write_text(text)
    verdicts, index = read_verdicts(tmp_path / "qc.tsv", notes := []), ScanIndex(VISITS)
    rows = [one.row for one in verdicts if one.is_rejected]
    assert [" ".join(scan.values()) for row in rows for scan in index.scans_of(row)] == rejected
    assert notes == []


@pytest.mark.parametrize("cells", [("qc", "1", "0"), ("rating", "pass", "maybe")])
def test_a_verdict_that_could_mean_two_things_is_refused(tmp_path, cells):
    (tmp_path / "qc.tsv").write_text("sub,{}\n01,{}\n02,{}".format(*cells))
    with pytest.raises(BidsQsmError, match=f"column {cells[0]} is no verdict"):
        read_verdicts(tmp_path / "qc.tsv", [])


def test_text_stays_text_in_written_tables():
    row = {"a": "=1+1", "b": "-0.5", "c": "x\ty\nz", "d": None, "e": float("nan")}
    assert format_table("abcde", [row]).splitlines()[1] == "'=1+1\t-0.5\tx y z\tn/a\tn/a"


def test_one_byte_of_another_encoding_leaves_the_other_accents_whole(tmp_path):
    (tmp_path / "sites.tsv").write_bytes("site\nZürich\n".encode() + "Köln\n".encode("cp1252"))
    assert read_table(tmp_path / "sites.tsv", ["site"]) == [{"site": "Zürich"}, {"site": "Köln"}]


@pytest.mark.parametrize(
    ("encoding", "sites"),
    [
        ("cp1251", ("Москва", "Санкт-Петербург")),
        ("gbk", ("北京协和医院", "上海市第一人民医院")),
        ("shift_jis", ("東京大学の病院", "大阪センター")),
        ("euc_kr", ("서울대학교 병원", "부산에 있는 의료원")),
        ("cp1252", ("Besançon", "São Paulo")),
    ],
)
def test_a_code_page_is_read_and_said_to_be_a_guess(tmp_path, encoding, sites):
    text = PLAIN.replace("Zürich", sites[0]).replace("007", sites[1])
    assert tuple(row["site"] for row in people(tmp_path, text.encode(encoding))) == sites
    assert "encoding was guessed" in Phenotypes(tmp_path, []).notes[0]


def test_a_sidecar_in_shift_jis_whose_bytes_hold_a_backslash(tmp_path):
    (tmp_path / "x.json").write_bytes('{"Protocol": "表示 ソフト", "EchoTime": 1}'.encode("cp932"))
    assert read_json(tmp_path / "x.json") == {"Protocol": "表示 ソフト", "EchoTime": 1}


def test_a_no_break_space_within_a_value_is_a_space(tmp_path):
    assert (
        people(tmp_path, PLAIN.replace("Zürich", "New\u00a0York").encode())[0]["site"] == "New York"
    )


def test_one_row_for_each_session(tmp_path):
    for session in ("01", "02", "03"):
        (tmp_path / "sub-01" / f"ses-{session}").mkdir(parents=True)
    (tmp_path / "participants.tsv").write_text(
        "participant_id\tSession\tage\tsex\nsub-01\t1\t60\tF\nsub-01\tses-02\t62\tF\n"
    )
    phenotypes = Phenotypes(tmp_path, [])
    assert [phenotypes.of("01", session) for session in ("01", "02", "03")] == [
        {"age": age, "sex": "F"} for age in ("60", "62", "n/a")
    ]


def test_a_regions_name_may_begin_as_a_comment_does(tmp_path):
    (tmp_path / "t.tsv").write_text("# made by hand\nregion\tn\n#2 lesion\t4\n# the end\n")
    assert read_table(tmp_path / "t.tsv", ("region",)) == [{"region": "#2 lesion", "n": "4"}]
