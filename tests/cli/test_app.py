import json
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

import bids_qsm
from bids_qsm.cli import tools
from bids_qsm.cli.parser import build_parser, settings_from
from bids_qsm.workflows.tools import demo
from tests.support import COARSE, QUICK, ROOT, Stored, only, run_app


def exit_code(*arguments):
    try:
        return run_app(*arguments)
    except SystemExit as stop:
        return stop.code


@pytest.fixture
def bids(tmp_path):
    return Stored.tiny().write(tmp_path / "bids")


@pytest.mark.parametrize(
    ("options", "code", "cause"),
    [
        (["--method", "medi"], 64, "'medi' is not known"),
        (["--nprocs", "0"], 64, "--nprocs"),
        (["--device", "cuda:9"], 64, "no such GPU"),
        (["--background", "lbv"], 64, "iqsm removes the background itself"),
        (["--reference", "cortex"], 64, "no region is called 'cortex'"),
        (["--participant-label", "01,02"], 64, "not a BIDS label"),
        (["--participant-label", "02"], 18, "there is no sub-02"),
        (["--session-label", "b"], 18, "no gradient-echo phase image matches"),
        (["--masks", "absent"], 66, "no such folder of masks"),
        (["--weights", "absent"], 66, "the weights do not exist"),
        (["--bids-filter-file", "absent.json"], 66, "absent.json: no such file"),
    ],
)
def test_wrong_options_stop_the_run_before_it_writes(bids, tmp_path, capsys, options, code, cause):
    assert exit_code(bids, tmp_path / "out", *options) == code
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_wrong_folders_have_their_exit_codes(bids, tmp_path):
    out = tmp_path / "out"
    assert exit_code(tmp_path / "absent", out) == 66
    assert exit_code(tmp_path, out) == 16
    assert exit_code(bids, bids, *QUICK) == 64
    (tmp_path / "file").touch()
    assert exit_code(bids, tmp_path / "file" / "out", *QUICK) == 73
    assert exit_code(bids, Stored.tiny().write(tmp_path / "other"), *QUICK) == 73
    (bids / "dataset_description.json").unlink()
    assert exit_code(bids, out, "--dry-run") == 16
    assert exit_code(bids, out, "--dry-run", "--skip-bids-validation") == 0


def test_a_dry_run_lists_the_scans_and_writes_nothing(bids, tmp_path, capsys):
    assert exit_code(bids, tmp_path / "out", "--dry-run") == 0
    assert "sub-01: 3 echoes at 4, 9, 16 ms, 3.00 T" in capsys.readouterr().out
    assert not (tmp_path / "out").exists()


def test_underscores_and_prefixes_are_accepted():
    words = ["a", "b", "group", "--participant_label", "sub-1", "2", "--session_label=ses-x"]
    settings = settings_from(build_parser().parse_args(words))
    assert (settings.participant_label, settings.session_label) == (("1", "2"), ("x",))


def test_other_apps_spellings_are_taken(bids, tmp_path, capsys):
    for threads in ("--n_cpus", "--nthreads"):
        settings = settings_from(
            build_parser().parse_args(["a", "b", "group", threads, "3", "--mem_mb", "2500"])
        )
        assert (settings.nprocs, settings.mem_gb) == (3, 2.5)
    assert run_app(bids, tmp_path / "out", "--dry-run", "-w", tmp_path / "work") == 0
    assert "no intermediate files" in capsys.readouterr().out


def test_the_last_of_two_caps_holds_and_that_is_said(capsys):
    words = ["a", "b", "group", "--mem-gb", "8", "--mem-mb", "2500"]
    assert settings_from(build_parser().parse_args(words)).mem_gb == 2.5
    assert "the last, --mem-mb, holds" in capsys.readouterr().err


def test_a_cohort_counts_its_scans_and_logs_a_few_lines_for_each(bids, tmp_path, capsys):
    Stored.tiny().write(bids, "02")
    assert run_app(bids, tmp_path / "out", *QUICK) == 0
    for text in (capsys.readouterr().out, only(tmp_path / "out" / "logs", "*.log").read_text()):
        assert re.search(r"Done sub-01.* Scan 1 of 2, about \d+ min left", text)
        assert sum("sub-02" in line and "WARNING" not in line for line in text.splitlines()) <= 4


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", ROOT / "run.py", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--participant-label" in done.stdout
    assert not re.search(r"\b(torch|numpy|nibabel|rich)\b", done.stderr)


def test_the_boutiques_descriptor_is_current_and_valid():
    descriptor = ROOT / "containers" / "boutiques.json"
    made = subprocess.check_output([sys.executable, ROOT / "containers" / "describe.py"])
    assert json.loads(made) == json.loads(descriptor.read_text())
    bosh = Path(sys.executable).parent / "bosh"
    assert subprocess.check_output([bosh, "validate", descriptor], text=True).strip() == "OK"


def test_every_file_names_the_same_version():
    version = (ROOT / "version").read_text().strip()
    assert bids_qsm.__version__ == version
    assert f"version: {version}\n" in (ROOT / "CITATION.cff").read_text()
    assert f"VERSION={version}\n" in (ROOT / "Dockerfile").read_text()


def test_the_manual_covers_every_option_and_public_name():
    manual = "".join(path.read_text() for path in (ROOT / "docs").glob("*.md"))
    commands = tools.build_parser()._subparsers._group_actions[0].choices.values()
    options = set(re.findall(r"--[a-z-]+[a-z]", "".join(p.format_help() for p in commands)))
    assert [name for name in (*options, *bids_qsm.__all__) if name not in manual] == []


def test_the_demo_ends_with_both_reports(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(demo, "PROTOCOL", replace(demo.PROTOCOL, voxel_mm=COARSE.voxel_mm))
    assert tools.main(["demo", str(tmp_path), "--subjects", "1"]) == 0
    shown = capsys.readouterr().out
    for name in ("sub-01.html", "group.html"):
        assert str(tmp_path / "derivatives" / name) in map(str.strip, shown.splitlines())
        assert "<img" in (tmp_path / "derivatives" / name).read_text()


def test_the_demo_leaves_a_real_dataset_alone(bids, tmp_path):
    before = (bids / "dataset_description.json").read_text()
    assert tools.main(["demo", str(tmp_path)]) == 73
    assert (bids / "dataset_description.json").read_text() == before
