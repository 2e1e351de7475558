import os
import tempfile

import pytest

from bids_qsm import limits, process

GIB = 2**30


@pytest.fixture(autouse=True)
def machine(tmp_path, monkeypatch):
    """64 CPUs and 256 GB, with no limit set."""
    monkeypatch.setattr("os.sched_getaffinity", lambda _: set(range(64)))
    monkeypatch.setattr("os.sysconf", lambda _: 2**19)
    monkeypatch.setattr(limits, "CGROUPS", tmp_path)
    monkeypatch.setattr(limits, "OWN_CGROUPS", tmp_path / "own")
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("SLURM", "OMP", "TMPDIR"))}
    monkeypatch.setattr(os, "environ", kept)


@pytest.mark.parametrize(
    ("own", "files", "cpus", "gb"),
    [
        ("0::/", {"cpu.max": "max 100000", "memory.max": "max"}, 64, 256),
        ("0::/", {"cpu.max": "300000 100000", "memory.max": 2 * GIB}, 3, 2),
        (
            "0::/slurm/job_7/step_0",
            {
                "slurm/job_7/memory.max": 4 * GIB,
                "slurm/job_7/step_0/memory.max": "max",
                "slurm/job_7/step_0/cpu.max": "200000 100000",
                "slurm/job_8/memory.max": GIB,
            },
            2,
            4,
        ),
        (
            "7:memory:/slurm/job_7\n3:cpu,cpuacct:/docker/of/the/host",
            {
                "memory/memory.limit_in_bytes": 2**63 - 4096,
                "memory/slurm/job_7/memory.limit_in_bytes": 6 * GIB,
                "cpu,cpuacct/cpu.cfs_quota_us": 400000,
                "cpu,cpuacct/cpu.cfs_period_us": 100000,
            },
            4,
            6,
        ),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}, 64, 256),
    ],
)
def test_cgroups_of_either_version_and_any_depth(tmp_path, own, files, cpus, gb):
    for name, content in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert (limits.available_cpus(), limits.available_memory_bytes()) == (cpus, gb * GIB)


@pytest.mark.parametrize(
    ("variables", "cpus", "gb"),
    [
        ({"SLURM_CPUS_PER_TASK": "1", "SLURM_MEM_PER_NODE": "8192"}, 1, 8),
        ({"SLURM_CPUS_PER_TASK": "4", "SLURM_MEM_PER_CPU": "1024"}, 4, 4),
        ({"SLURM_CPUS_ON_NODE": "3", "SLURM_MEM_PER_CPU": "1024"}, 64, 3),
        ({"SLURM_MEM_PER_NODE": "0", "OMP_NUM_THREADS": "5,2"}, 5, 256),
    ],
)
def test_slurms_grants(variables, cpus, gb):
    os.environ.update(variables)
    assert (limits.available_cpus(), limits.available_memory_bytes()) == (cpus, gb * GIB)


def test_idle_threads_sleep_unless_the_user_says_otherwise():
    for expected in ("passive", "active"):
        with process.tune_process():
            assert os.environ["OMP_WAIT_POLICY"] == expected
        os.environ["OMP_WAIT_POLICY"] = "active"


def test_without_a_writable_tmp_the_output_folder_serves(tmp_path, monkeypatch):
    monkeypatch.setattr(process, "SHARED_MEMORY", str(tmp_path / "absent"))
    monkeypatch.setattr(tempfile, "tempdir", None)
    monkeypatch.setattr(
        tempfile, "_candidate_tempdir_list", lambda: [os.environ.get("TMPDIR", "/proc/absent")]
    )
    with process.tune_process(tmp_path / "not" / "made" / "yet"):
        assert tempfile.gettempdir().startswith(str(tmp_path))
    assert not list(tmp_path.iterdir())
