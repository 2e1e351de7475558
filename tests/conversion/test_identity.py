"""Who gets which label, over the life of a study."""

import shutil
from pathlib import Path

import pytest

from bids_qsm.conversion.headers import TAGS
from bids_qsm.conversion.identity import age_years
from tests.conversion_support import contents, convert, edit, scans, write_scan
from tests.support import read_tsv, validator_errors

OTHER = {"PatientID": "2", "PatientName": "Other^One", "PatientBirthDate": "19590708"}
LATER = {"StudyDate": "20260506", "PatientAge": "066Y"}
ANONYMOUS = {"PatientID": "ANON", "PatientName": "Anonymous", "PatientBirthDate": ""}


def key_of(bids):
    return bids.with_name("bids_key.tsv")


def drop_lines(path, start):
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join(line for line in lines if not line.startswith(start)))


def labels(bids, *rows):
    path = bids.with_name("labels.csv")
    path.write_text("\n".join(["patient_id,participant_id,verified", *rows]))
    return "--participant-labels", path


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        ({"PatientSex": "M"}, "sex"),
        ({"PatientAge": "041Y"}, "age"),
        ({"PatientBirthDate": "19600302"}, "birth date"),
    ],
)
def test_a_contradiction_stops_that_person_until_the_user_vouches(
    dicom, bids, capsys, wrong, cause
):
    write_scan(dicom / "first")
    assert convert(dicom, bids) == 0
    shutil.rmtree(dicom)
    write_scan(dicom / "second", **LATER | wrong)
    write_scan(dicom / "other", **OTHER)
    assert convert(dicom, bids) == 65
    assert f"the {cause} " in capsys.readouterr().err
    assert set(scans(bids)) == {"sub-01_ses-01", "sub-02_ses-01"}
    assert convert(dicom, bids, *labels(bids, "0047110815,01,yes")) == 0
    assert "sub-01_ses-02" in scans(bids)


def test_a_label_is_checked_against_its_row_and_no_row_is_given_by_order(dicom, bids, capsys):
    bids.mkdir()
    (bids / "participants.tsv").write_text(
        "participant_id\tage\tsex\nsub-01\t25\tF\nsub-02\t64\tF\n"
    )
    write_scan(dicom)
    assert convert(dicom, bids, "--dry-run") == 0
    shown = capsys.readouterr()
    assert "as sub-03_ses-01" in shown.out
    assert "rows without scans" in shown.err
    assert convert(dicom, bids, *labels(bids, "0047110815,01")) == 65
    assert convert(dicom, bids, *labels(bids, "47110815,02")) == 65
    assert "match no one: 47110815" in capsys.readouterr().err
    assert convert(dicom, bids, *labels(bids, "0047110815,02")) == 0
    assert list(scans(bids)) == ["sub-02_ses-01"]


def test_anonymous_visits_are_apart_unless_each_folder_is_a_person(dicom, bids, tmp_path, capsys):
    write_scan(dicom / "a" / "1", **ANONYMOUS)
    write_scan(dicom / "a" / "2", **ANONYMOUS | LATER)
    write_scan(dicom / "b", **ANONYMOUS, StudyDate="20250101")
    assert convert(dicom, tmp_path / "apart") == 0
    assert len({name[:6] for name in scans(tmp_path / "apart")}) == 3
    assert "--person-per-folder" in capsys.readouterr().err
    expected = {"sub-01_ses-01", "sub-01_ses-02", "sub-02_ses-01"}
    assert convert(dicom, bids, "--person-per-folder") == 0
    assert set(scans(bids)) == expected
    assert convert(dicom, tmp_path / "named", *labels(bids, "a,01", "b,02")) == 0
    assert set(scans(tmp_path / "named")) == expected


def test_a_folders_name_does_not_count_beside_an_id(dicom, bids):
    write_scan(dicom / "a")
    write_scan(dicom / "0047110815", **OTHER)
    assert convert(dicom, bids, *labels(bids, "0047110815,A")) == 0
    assert set(scans(bids)) == {"sub-A_ses-01", "sub-01_ses-01"}


def test_a_label_is_not_given_again_when_every_trace_of_its_person_is_gone(dicom, bids):
    write_scan(dicom / "a")
    write_scan(dicom / "b", **OTHER)
    assert convert(dicom, bids) == 0
    for folder in (dicom / "b", bids / "sub-02"):
        shutil.rmtree(folder)
    for table in (key_of(bids), bids / "participants.tsv"):
        drop_lines(table, "sub-02")
    write_scan(dicom / "c", PatientID="3", PatientName="Third")
    assert convert(dicom, bids) == 0
    assert set(scans(bids)) == {"sub-01_ses-01", "sub-03_ses-01"}


def test_an_older_key_doubles_no_one_and_a_late_baseline_is_told(dicom, bids, capsys):
    write_scan(dicom / "a")
    write_scan(dicom / "b", **OTHER | LATER)
    assert convert(dicom, bids) == 0
    drop_lines(key_of(bids), "sub-02")
    write_scan(dicom / "c", **OTHER)
    assert convert(dicom, bids) == 0
    assert set(scans(bids)) == {"sub-01_ses-01", "sub-02_ses-01", "sub-02_ses-02"}
    assert "sub-02_ses-02 was scanned before ses-01" in capsys.readouterr().err
    assert len(read_tsv(key_of(bids))) == 3


def test_a_label_corrected_in_the_key_moves_nothing_into_another_folder(dicom, bids):
    write_scan(dicom)
    assert convert(dicom, bids) == 0
    before = contents(bids)
    key_of(bids).write_text(key_of(bids).read_text().replace("sub-01\t", "sub-07\t"))
    assert convert(dicom, bids) == 65
    assert contents(bids) == before
    shutil.rmtree(bids / "sub-01")
    assert convert(dicom, bids) == 0
    assert {path.name[:6] for path in (bids / "sub-07").rglob("*.*")} == {"sub-07"}
    assert list(scans(bids)) == ["sub-07_ses-01"]


def test_two_spellings_and_one_scan_under_two_ids_are_pointed_out(dicom, bids, capsys):
    write_scan(dicom / "a")
    write_scan(dicom / "b", **LATER, PatientName="Testnahme^Testgiven")
    assert convert(dicom, bids) == 0
    assert "two spellings" in capsys.readouterr().err
    edit((dicom / "a").iterdir(), lambda file: file.update(OTHER))
    assert convert(dicom, bids) == 0
    assert "very images are already there as sub-01_ses-01" in capsys.readouterr().err
    assert len(scans(bids)) == 2


def test_a_dataset_and_key_of_0_2_0_grow(dicom, tmp_path):
    old = Path(__file__).parents[1] / "fixtures" / "release-0.2.0" / "converted"
    bids = shutil.copytree(old, tmp_path / "study") / "bids"
    before = contents(bids / "sub-01" / "ses-01")
    write_scan(dicom / "a", times_ms=(5, 10))
    write_scan(dicom / "b", **LATER)
    assert convert(dicom, bids) == 0
    assert set(scans(bids)) == {"sub-01_ses-01", "sub-01_ses-02"}
    assert contents(bids / "sub-01" / "ses-01") == before
    assert read_tsv(bids / "sub-01" / "sub-01_sessions.tsv")[1]["age_at_visit"] == "66"
    assert validator_errors(bids) == []


@pytest.mark.parametrize(
    ("stated", "born", "years"),
    [
        ("", "19620506", 62),
        ("", "19620507", 61),
        ("000Y", "20240205", 0.249),
        ("001D", "", 0.003),
        ("", "19000101", None),
        ("000Y", "", None),
    ],
)
def test_ages(stated, born, years):
    facts = {"PatientAge": stated, "PatientBirthDate": born, "StudyDate": "20240506"}
    assert age_years(dict.fromkeys(TAGS, "") | facts) == years
