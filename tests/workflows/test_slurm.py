import csv
import json
import os
import subprocess
import sys

import pytest

from bids_qsm.anatomy.template import SPACE
from bids_qsm.cli.tools import main
from tests.support import QUICK, Stored, only, run_app, write_atlas

pytestmark = pytest.mark.usefixtures("remembered_stages")

AWKWARD = 'it\'s a "b" $(touch x), %j'


@pytest.fixture
def folders(tmp_path):
    bids = tmp_path / AWKWARD / "bids"
    for subject in ("01", "02", "03"):
        Stored.tiny().write(bids, subject)
    return bids, tmp_path / AWKWARD / "out"


@pytest.fixture
def calls(tmp_path, monkeypatch):
    """Stand-ins for sbatch and apptainer that note their arguments."""
    log = tmp_path / "calls.jsonl"
    for name in ("sbatch", "apptainer"):
        (tmp_path / name).write_text(
            f"#!{sys.executable}\nimport json, sys\n"
            f"print(json.dumps(sys.argv[1:]), file=open({str(log)!r}, 'a'))\nprint('41;cluster')\n"
        )
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    return lambda: [json.loads(line) for line in log.read_text().splitlines()]


def slurm(*words):
    return main(["slurm", *map(str, words), *QUICK])


def run_task(script, task):
    subprocess.run(["bash", script], env=os.environ | {"SLURM_ARRAY_TASK_ID": task}, check=True)


def test_the_group_job_waits_for_a_capped_array(folders, calls):
    requests = ("--partition", "a b", "--account", "lab", "--time", "1:00", "--memory", "4G")
    assert slurm(*folders, *requests, "--max-running", 2, "--gpu", "--submit") == 0
    array, group = map(set, calls())
    common = {"--account=lab", "--time=1:00", "--mem=4G"}
    assert array >= common | {"--partition=a b", "--array=0-2%2", "--gres=gpu:1", "participant.sh"}
    assert group >= common | {"--dependency=afterany:41", "group.sh"}
    assert not any(word.startswith(("--gres", "--partition")) for word in group)


@pytest.mark.parametrize(
    ("options", "partition"), [((), "main"), (("--gpu", "--group-partition", "c p"), "c p")]
)
def test_the_group_jobs_partition(folders, calls, options, partition):
    assert slurm(*folders, "--partition", "main", *options, "--submit") == 0
    assert [word for word in calls()[1] if word.startswith("--part")] == [
        f"--partition={partition}"
    ]


def test_only_unfinished_participants_are_run(folders):
    bids, out = folders
    assert run_app(bids, out, *QUICK, "--participant-label", "01", "03") == 0
    assert slurm(bids, out) == 0
    assert "subjects=(02)" in only(out, "participant.sh").read_text()
    run_task(only(out, "participant.sh"), "0")
    assert len(list(out.rglob("*Chimap.json"))) == 3


def test_apptainer_gets_the_gpu_and_the_folders(folders, calls, tmp_path):
    bids, out = folders
    (tmp_path / "my image.sif").touch()
    assert slurm(bids, out, "--image", tmp_path / "my image.sif", "--gpu") == 0
    run_task(only(out, "participant.sh"), "1")
    (words,) = calls()
    assert words[:2] == ["run", "--nv"]
    assert list(csv.reader([words[3], words[5]])) == [
        ["type=bind", f"source={bids}", f"destination={bids}", "ro"],
        ["type=bind", f"source={out}", f"destination={out}"],
    ]
    assert words[6:10] == [str(tmp_path / "my image.sif"), str(bids), str(out), "participant"]
    assert words[-1] == "--participant-label=02"


def test_jobs_in_an_image_read_the_atlas_that_was_checked(folders, calls, tmp_path, monkeypatch):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(home := tmp_path / "templates"))
    write_atlas(home / f"tpl-{SPACE}" / f"tpl-{SPACE}_res-01_atlas-Mine_desc-a_dseg")
    (tmp_path / "x.sif").touch()
    words = (*folders, "--image", tmp_path / "x.sif", "--method", "tkd", "--atlas", "Mine:a")
    assert main(["slurm", *map(str, words)]) == 0
    run_task(only(folders[1], "participant.sh"), "0")
    assert f'type=bind,"source={home}","destination=/opt/bids-qsm/templateflow",ro' in calls()[0]
    assert "--atlas=Mine:a" in calls()[0]


def test_requests_that_cannot_work_are_told_before_the_queue(folders, calls, capsys):
    assert slurm(*folders, "--memory", "lots") == slurm(*folders, "--mem-gb", 0.5) == 64
    assert slurm(*folders, "--memory", 8, "--nprocs", 16) == 0
    said = capsys.readouterr().err
    assert "--memory is 8, and the largest scan needs" in said
    assert "--nprocs is 16, and each job asks for --cpus 4" in said
    assert slurm(*folders, "--mem-gb", 10, "--submit") == 0
    assert "--mem=13G" in calls()[0]
