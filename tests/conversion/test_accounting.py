"""All of an export is read or named, and nothing of it is left lying about."""

import errno
import gzip
import os
import shutil
import signal
import tarfile
import zipfile
from pathlib import Path

import pytest

from bids_qsm.conversion import scratch, walking
from tests.conversion_support import convert, scans, write_scan


@pytest.fixture
def loose(tmp_path):
    write_scan(tmp_path / "loose", PatientID="2")
    return tmp_path / "loose"


@pytest.fixture
def temporary(tmp_path, monkeypatch):
    (tmp_path / "tmp").mkdir()
    monkeypatch.setenv("TMPDIR", str(tmp_path / "tmp"))
    return tmp_path / "tmp"


@pytest.mark.parametrize("form", ["tar", "gztar", "bztar", "xztar"])
def test_tar_archives_are_read(dicom, bids, loose, form):
    shutil.make_archive(dicom / "visit", form, loose)
    assert convert(dicom, bids) == 0
    assert list(scans(bids)) == ["sub-01_ses-01"]


def test_gzipped_files_are_read_with_progress(bids, loose, capsys, monkeypatch):
    monkeypatch.setattr(walking, "FILES_PER_REPORT", 20)
    for path in list(loose.iterdir()):
        path.with_suffix(".gz").write_bytes(gzip.compress(path.read_bytes()))
        path.unlink()
    assert convert(loose, bids) == 0
    assert "40 files" in capsys.readouterr().out


def cut_short(form):
    def make(loose, stem):
        path = Path(shutil.make_archive(stem, form, loose))
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])

    return make


def cut_between_members(loose, stem):
    path = Path(shutil.make_archive(stem, "tar", loose))
    with tarfile.open(path) as archive:
        path.write_bytes(path.read_bytes()[: archive.getmembers()[1].offset])


def nested(loose, stem):
    for depth in range(3):
        shutil.make_archive(loose.with_name(str(depth)) / "inner", "zip", loose)
        loose = loose.with_name(str(depth))
    shutil.make_archive(stem, "zip", loose)


def deflate64(_, stem):
    with zipfile.ZipFile(stem.with_suffix(".zip"), "w") as archive:
        archive.writestr("image", "bytes")
        archive.infolist()[0].compress_type = 9


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        *((cut_short(form), "truncated") for form in ("zip", "gztar")),
        (cut_between_members, "truncated"),
        (nested, "too deep"),
        (deflate64, "Deflate64"),
        (lambda _, stem: stem.with_suffix(".7z").write_bytes(b"7z"), "Unpack it first"),
        (lambda _, stem: stem.symlink_to("unmounted"), "leads nowhere"),
        (lambda _, stem: stem.with_suffix(".dcm").touch(), "header is damaged"),
    ],
)
def test_what_cannot_be_read_is_named_and_costs_only_itself(
    dicom, bids, loose, capsys, make, cause
):
    write_scan(dicom / "good", StudyDate="20200101")
    make(loose, dicom / "second")
    assert convert(dicom, bids) == 65
    assert any("second" in line and cause in line for line in capsys.readouterr().err.splitlines())
    assert "sub-01_ses-01" in scans(bids)


def test_a_closed_folder_is_named(dicom, bids, capsys, monkeypatch):
    write_scan(dicom / "closed")
    listing = Path.iterdir

    def refusing(path):
        if path.name == "closed":
            raise PermissionError(errno.EACCES, "Permission denied")
        return listing(path)

    monkeypatch.setattr(Path, "iterdir", refusing)
    assert convert(dicom, bids) == 65
    assert "closed was not read" in capsys.readouterr().err


def test_no_member_lands_outside_the_scratch_folder(dicom, bids, loose, temporary):
    dicom.mkdir()
    with tarfile.open(dicom / "visit.tar", "w") as archive:
        for path in loose.iterdir():
            archive.add(path, "../../same")
    assert convert(dicom, bids) == 0
    assert not list(temporary.iterdir())


def test_sigterm_and_reruns_leave_no_names_behind(dicom, bids, loose, temporary, monkeypatch):
    shutil.make_archive(dicom / "visit", "zip", loose)
    shutil.copytree(loose, temporary / f"{scratch.PREFIX}killed")
    monkeypatch.setattr("dcm2niix.main", lambda *_, **__: os.kill(os.getpid(), signal.SIGTERM))
    with scratch.scratch_folder() as running:
        (running / "file").touch()
        assert convert(dicom, bids) == 143
        assert list(temporary.iterdir()) == [running]


def test_a_full_temporary_folder_is_named(dicom, bids, loose, temporary, capsys, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    shutil.make_archive(dicom / "visit", "tar", loose)
    monkeypatch.setattr(shutil, "copyfileobj", full)
    assert convert(dicom, bids) == 73
    assert "Set TMPDIR" in capsys.readouterr().err
