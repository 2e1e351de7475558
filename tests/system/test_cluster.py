import getpass
import os
import shutil
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import pytest

from bids_qsm.cli.tools import main
from tests.support import QUICK, ROOT, Stored, only, read_tsv

pytestmark = pytest.mark.system

CONFIGURATION = """ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthType=auth/none
CredType=cred/none
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
MpiDefault=none
StateSaveLocation={folder}
SlurmdSpoolDir={folder}
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=short Nodes=ALL
"""


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def wait_until(command, output):
    for _ in range(600):
        done = subprocess.run(command.split(), capture_output=True, text=True)
        if (done.returncode, done.stdout.strip()) == (0, output):
            return
        time.sleep(0.5)
    pytest.fail(f"{command} still gives {done.stdout}{done.stderr}")


@pytest.fixture
def open_folder():
    """Unlike tmp_path, another user can reach it."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)
        yield Path(folder)


@pytest.fixture
def _cluster(open_folder, monkeypatch):
    """One node on loopback."""
    if not shutil.which("slurmctld") or not shutil.which("slurmd"):
        pytest.skip("slurmctld and slurmd are not installed")
    folder = open_folder / "slurm"
    folder.mkdir()
    host, ports = socket.gethostname().split(".")[0], (free_port(), free_port())
    settings = CONFIGURATION.format(host=host, ports=ports, user=getpass.getuser(), folder=folder)
    (folder / "slurm.conf").write_text(settings)
    monkeypatch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
    daemons = [subprocess.Popen([name, "-D"]) for name in ("slurmctld", "slurmd")]
    try:
        wait_until("sinfo --noheader --format=%t", "idle")
        yield
    finally:
        subprocess.run(["scancel", "--signal=KILL", "--full", "--partition=short"], timeout=60)
        for daemon in daemons:
            daemon.kill()
            daemon.wait()


@pytest.mark.usefixtures("_cluster")
def test_a_cohort_runs_and_a_resubmission_mends_its_failure(tmp_path):
    bids, out = (tmp_path / 'it\'s "my" $data 100%j' / name for name in ("bids", "out"))
    for subject in ("01", "02", "03"):
        Stored.tiny().write(bids, subject)
    only(bids / "sub-02", "*echo-1_part-mag*.gz").write_text("damaged")

    def submit():
        requests = ["--partition=short", "--cpus=1", "--memory=3G", "--max-running=2"]
        assert main(["slurm", str(bids), str(out), *QUICK, *requests, "--submit"]) == 0
        wait_until("squeue --noheader", "")
        return [row["status"] for row in read_tsv(out / "group" / "desc-tkd_qc.tsv")]

    assert submit() == ["done", "failed", "done"]
    Stored.tiny().write(bids, "02")
    assert submit() == ["done"] * 3
    logs = [path.read_text() for path in out.rglob("participant-*.log")]
    assert len(logs) == 4
    assert all("with 1 threads" in log for log in logs)


@pytest.mark.usefixtures("_cluster")
def test_jobs_run_in_an_apptainer_image(open_folder):
    image = Path(os.environ.get("WORK", ROOT / "build" / "image"), "apptainer", "bids-qsm.sif")
    if not image.is_file() or not shutil.which("apptainer"):
        pytest.skip("this needs Apptainer, and the image that `make test-image` leaves")
    bids, out = Stored.tiny().write(open_folder / "my, data"), open_folder / "out"
    # The time limit ends a job whose mount hangs.
    requests = ["--partition=short", "--cpus=1", "--memory=3G", "--time=4", f"--image={image}"]
    assert main(["slurm", str(bids), str(out), *QUICK, *requests]) == 0
    # Apptainer is for ordinary users, so root submits as the one who built the image.
    user = image.owner() if os.geteuid() == 0 else None
    for path in (out, *out.rglob("*")) if user else ():
        shutil.chown(path, user)
    environment = {name: os.environ[name] for name in ("PATH", "SLURM_CONF")}
    environment |= {"HOME": str(out), "APPTAINER_UNSQUASH": "true"}
    submit = ["bash", only(out, "submit.sh")]
    subprocess.run(submit, user=user, env=environment, cwd=out, check=True, timeout=60)
    wait_until("squeue --noheader", "")
    assert [row["status"] for row in read_tsv(out / "group" / "desc-tkd_qc.tsv")] == ["done"]
    assert "with 1 threads" in only(out, "participant-*.log").read_text()
