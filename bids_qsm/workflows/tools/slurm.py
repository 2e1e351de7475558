"""A Slurm job array with one participant a task, and a group job that waits for it."""

import logging
import math
import re
import shlex
import shutil
import subprocess
import sys
import time
import uuid
from dataclasses import dataclass, replace
from pathlib import Path

from bids_qsm.anatomy import template
from bids_qsm.dataset.derivatives.outputs import prepare_output
from bids_qsm.dataset.inputs.table import InputTable
from bids_qsm.dataset.labels.atlases import is_atlas_file, templateflow_name
from bids_qsm.dataset.labels.templateflow import templateflow_home
from bids_qsm.errors import BidsQsmError, MissingInputError, UsageError
from bids_qsm.files import write_atomically
from bids_qsm.quantities import QUANTITIES
from bids_qsm.settings import GROUP_OPTIONS, INPUT_PATHS, Settings, flag
from bids_qsm.workflows.participant import plan_run
from bids_qsm.workflows.running.resources import BASE_BYTES, GIB, group_bytes
from bids_qsm.workflows.scan.memory import peak_bytes

logger = logging.getLogger(__name__)

# Slurm's default MaxArraySize is 1001.
TASKS_PER_ARRAY = 1000
# Slurm kills a job that passes its grant, and counts its files' cache too.
MEMORY_MARGIN = 1.3
IMAGE_TEMPLATEFLOW_HOME = Path("/opt/bids-qsm/templateflow")


@dataclass(frozen=True)
class Cluster:
    """What to ask the scheduler for, and the Apptainer image, if one is used."""

    partition: str | None = None
    group_partition: str | None = None
    account: str | None = None
    time: str = "00:30:00"
    memory: str | None = None
    cpus: int = 4
    gpu: bool = False
    max_running: int | None = None
    image: Path | None = None


@dataclass(frozen=True)
class Workload:
    """The people who have work left; the largest peak of their scans; and all scans' number."""

    subjects: list[str]
    peak_bytes: float
    scans: int


def find_workload(settings: Settings) -> Workload:
    """A person has work if a scan is absent, failed, or made from other inputs or options."""
    # The login node need not have the GPU that the jobs will.
    jobs, refused, _ = plan_run(replace(settings, device="cpu"))
    unfinished = {one.outputs.entities["sub"] for one in refused}
    for job in jobs:
        subject = job.outputs.entities["sub"]
        try:
            redo = job.outputs.failure_path.exists() or bool(job.stages_needed())
        except (BidsQsmError, OSError):
            redo = True
        if redo or not (settings.output_dir / f"sub-{subject}.html").exists():
            unfinished.add(subject)
    peaks = (peak_bytes(job) for job in jobs if job.outputs.entities["sub"] in unfinished)
    return Workload(sorted(unfinished), max(peaks, default=0), len(jobs))


def _atlas_files(settings: Settings) -> dict[str, Path]:
    return {choice: Path(choice).absolute() for choice in settings.atlas if is_atlas_file(choice)}


def _options(settings: Settings, names: tuple[str, ...]) -> list[str]:
    words: list[str] = []
    for name in names:
        value, option = getattr(settings, name), flag(name)
        if name == "atlas":
            words += [f"{option}={_atlas_files(settings).get(choice, choice)}" for choice in value]
            continue
        if name == "norms":
            value = settings.norms_file or value
        if name == "permutations":
            value = settings.model and str(value)
        if isinstance(value, tuple) and value:
            words += [option, *map(str, value)]
        elif value:
            words.append(option if value is True else f"{option}={value}")
    return words


def _bind(path: Path, mode: str, destination: Path | None = None) -> list[str]:
    """--mount takes CSV, so unlike --bind it can hold commas and colons."""
    ends = {"source": path, "destination": destination or path}
    fields = ['"{}={}"'.format(key, str(end).replace('"', '""')) for key, end in ends.items()]
    return ["--mount", ",".join(["type=bind", *fields, *(["ro"] if mode == "ro" else [])])]


def _launcher(settings: Settings, cluster: Cluster, *, gpu: bool) -> list[str]:
    if cluster.image is None:
        return [sys.executable, "-m", "bids_qsm"]
    given = (getattr(settings, name) for name in (*INPUT_PATHS, "norms_file"))
    tabled = InputTable(settings.inputs).paths if settings.inputs else []
    files = filter(None, (*given, *filter(Path.exists, tabled), *_atlas_files(settings).values()))
    inputs = {settings.bids_dir, *(path if path.is_dir() else path.parent for path in files)} - {
        settings.output_dir
    }
    mounts = [word for path in sorted(inputs) for word in _bind(path, "ro")] + _bind(
        settings.output_dir, "rw"
    )
    if any(map(templateflow_name, settings.atlas)):
        # The jobs must read the very files that were checked, and fetched, on this node.
        mounts += _bind(templateflow_home(), "ro", IMAGE_TEMPLATEFLOW_HOME)
    # Not --cleanenv: it would hide Slurm's CUDA_VISIBLE_DEVICES and its grant of CPUs and memory.
    return ["apptainer", "run", *(["--nv"] if gpu else []), *mounts, str(cluster.image.absolute())]


def _scripts(settings: Settings, cluster: Cluster, workload: Workload) -> dict[str, str]:
    folders = [str(settings.bids_dir), str(settings.output_dir)]
    of_group = GROUP_OPTIONS if settings.norms_file else (*GROUP_OPTIONS, "norms")
    own = tuple(
        name
        for name in vars(settings)
        if name not in ("bids_dir", "output_dir", "participant_label", "dry_run", *of_group)
    )
    participant = shlex.join(
        [
            *_launcher(settings, cluster, gpu=cluster.gpu),
            *folders,
            "participant",
            *_options(settings, own),
        ]
    )
    group = [
        *_launcher(settings, cluster, gpu=False),
        *folders,
        "group",
        *_options(settings, ("participant_label", "session_label", *of_group)),
    ]
    header = "#!/bin/bash\nset -euo pipefail\n"
    return {
        "participant.sh": (
            f"{header}subjects=({shlex.join(workload.subjects)})\n"
            f'exec {participant} --participant-label="${{subjects[${{1:-0}} +'
            ' SLURM_ARRAY_TASK_ID]}"\n'
        ),
        "group.sh": f"{header}exec {shlex.join(group)}\n",
        "submit.sh": header + _submission(cluster, workload, settings.mem_gb),
    }


def _memory(cluster: Cluster, needed_bytes: float) -> str:
    request = cluster.memory or f"{math.ceil(MEMORY_MARGIN * max(needed_bytes, BASE_BYTES) / GIB)}G"
    return f" {shlex.quote(f'--mem={request}')}"


def _submission(cluster: Cluster, workload: Workload, mem_gb: float | None) -> str:
    """Requests are arguments of sbatch, not #SBATCH lines, so that the shell's quoting holds."""
    requests = {
        "account": cluster.account,
        "time": cluster.time,
        "cpus-per-task": cluster.cpus,
    }
    common = shlex.join(f"--{name}={value}" for name, value in requests.items() if value)
    lines = [
        'cd "$(dirname "$0")"',
        f'submit() {{ sbatch --parsable {common} "$@" | cut -d";" -f1; }}',
        # Slurm reads % as a pattern in a log's whole path, its working folder included.
        'logs="${PWD//%/%%}"',
        "after=()",
    ]
    cap = f"%{cluster.max_running}" if cluster.max_running else ""
    gpu = " --gres=gpu:1" if cluster.gpu else ""
    # The group job needs no GPU, and many sites refuse such a job in their GPU partition.
    partitions = (
        cluster.partition,
        cluster.group_partition or (None if cluster.gpu else cluster.partition),
    )
    for_tasks, for_group = (f" {shlex.quote(f'--partition={p}')}" if p else "" for p in partitions)
    for_tasks += _memory(cluster, max(workload.peak_bytes, (mem_gb or 0) * GIB))
    mean_voxels = [math.prod(template.SHAPE)] * len(QUANTITIES)
    for_group += _memory(cluster, group_bytes(workload.scans, mean_voxels, tests_voxels=True))
    tasks = len(workload.subjects)
    # Each array waits for the last, so that the cap holds across them.
    # With afterany, one failure does not block the rest.
    for first in range(0, tasks, TASKS_PER_ARRAY):
        array = f"--array=0-{min(tasks - first, TASKS_PER_ARRAY) - 1}{cap}{gpu}{for_tasks}"
        lines += [
            (
                f'job=$(submit ${{after[@]+"${{after[@]}}"}} --job-name=bids-qsm {array}'
                f' --output="$logs/participant-%A_%a.log" participant.sh {first})'
            ),
            'echo "Submitted job array $job"',
            'after=("--dependency=afterany:$job")',
        ]
    lines += [
        (
            'job=$(submit ${after[@]+"${after[@]}"} --job-name=bids-qsm-group'
            f'{for_group} --output="$logs/group-%j.log" group.sh)'
        ),
        'echo "Submitted group job $job"',
    ]
    return "\n".join(lines) + "\n"


def _check_requests(settings: Settings, cluster: Cluster, workload: Workload) -> None:
    """Jobs that are bound to fail would show that only after their wait in the queue."""
    if settings.mem_gb and workload.peak_bytes > settings.mem_gb * GIB:
        cause = f"the largest scan needs about {math.ceil(workload.peak_bytes / GIB)} GB"
        raise UsageError("--mem-gb", cause, "Raise it, or leave it out.")
    if settings.nprocs and settings.nprocs > cluster.cpus:
        logger.warning(
            "--nprocs is %d, and each job asks for --cpus %d.", settings.nprocs, cluster.cpus
        )
    if cluster.memory is None:
        return
    if not (size := re.fullmatch(r"(\d+)([KMGT]?)B?", cluster.memory.upper())):
        raise UsageError("--memory", f"{cluster.memory!r} is not a size", "Give one such as 8G.")
    # To Slurm a bare number is megabytes, and 0 is all of a node's memory.
    if 0 < int(size[1]) * 1024 ** (1 + "KMGT".index(size[2] or "M")) < workload.peak_bytes:
        needed_gb = math.ceil(workload.peak_bytes / GIB)
        logger.warning(
            "--memory is %s, and the largest scan needs about %dG.", cluster.memory, needed_gb
        )


def write_jobs(settings: Settings, cluster: Cluster, workload: Workload) -> Path:
    """Write the scripts into a new folder under logs/, and return the one that submits them."""
    if cluster.image is not None and not cluster.image.exists():
        raise MissingInputError(
            cluster.image, "no such image", "Build it with `apptainer build`, or leave --image out."
        )
    _check_requests(settings, cluster, workload)
    prepare_output(settings.output_dir, settings.bids_dir)
    folder = (
        settings.output_dir
        / "logs"
        / f"slurm_{time.strftime('%Y%m%dT%H%M%S')}_{uuid.uuid4().hex[:6]}"
    )
    for name, script in _scripts(settings, cluster, workload).items():
        write_atomically(folder / name, script)
    return folder / "submit.sh"


def submit_jobs(script: Path) -> None:
    """Run the submitting script."""
    if shutil.which("sbatch") is None:
        raise UsageError(
            "--submit",
            "sbatch is not on the PATH",
            f"On a login node, run: bash {shlex.quote(str(script))}",
        )
    done = subprocess.run(["bash", str(script)], capture_output=True, text=True, check=False)
    for line in done.stdout.splitlines():
        logger.info("%s", line)
    if done.returncode:
        raise UsageError(
            script,
            f"Slurm refused a job ({done.stderr.strip()})",
            "Check the partition, account, time and memory.",
        )
