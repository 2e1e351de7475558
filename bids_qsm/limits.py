"""The CPUs and the memory that this process was given, by the system, its cgroups and Slurm."""

import contextlib
import ctypes
import math
import os
from collections.abc import Iterator
from pathlib import Path

CGROUPS = Path("/sys/fs/cgroup")
OWN_CGROUPS = Path("/proc/self/cgroup")
OWN_PAGES = Path("/proc/self/statm")
MIB = 2**20
_KEPT_BYTES = "MALLOC_TRIM_THRESHOLD_"


def _count(variable: str) -> float:
    """A positive whole number from the environment, or no limit. OpenMP's may be a list."""
    first = os.environ.get(variable, "").split(",")[0].strip()
    return int(first) if first.isdecimal() and int(first) else math.inf


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """The process's own cgroup and all above it, in version 2 and in version 1."""
    lines = ["0::/"]
    with contextlib.suppress(OSError):
        lines += OWN_CGROUPS.read_text().splitlines()
    for _, controllers, path in (line.split(":", 2) for line in lines if line.count(":") > 1):
        if not controllers or controller in controllers.split(","):
            # In a container the path may be the host's; then only the mount's top exists.
            own = Path(path.lstrip("/"))
            for mount in {controllers, controller} if controllers else {""}:
                yield from (CGROUPS / mount / folder for folder in (own, *own.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    """The files' positive numbers; none if one is absent, "max" or -1, which all mean no limit."""
    try:
        numbers = [int(word) for name in names for word in (folder / name).read_text().split()]
    except (OSError, ValueError):
        return []
    return numbers if all(number > 0 for number in numbers) else []


def available_cpus() -> int:
    """The least of the CPU affinity, any cgroup's quota, Slurm's grant and OMP_NUM_THREADS."""
    affinity = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    limits = [len(affinity) if affinity else os.cpu_count() or 1]
    for folder in _cgroup_folders("cpu"):
        for names in (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")):
            if len(numbers := _numbers(folder, *names)) == 2:
                limits.append(round(numbers[0] / numbers[1]))
    return max(1, int(min(*limits, _count("SLURM_CPUS_PER_TASK"), _count("OMP_NUM_THREADS"))))


def available_memory_bytes() -> float:
    """The least of the machine's memory, any cgroup's limit and Slurm's grant."""
    job_cpus = min(_count("SLURM_CPUS_PER_TASK"), _count("SLURM_CPUS_ON_NODE"))
    limits = [
        os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"),
        MIB * _count("SLURM_MEM_PER_NODE"),
        MIB * _count("SLURM_MEM_PER_CPU") * (job_cpus if math.isfinite(job_cpus) else 1),
    ]
    for folder in _cgroup_folders("memory"):
        limits += _numbers(folder, "memory.max") + _numbers(folder, "memory.limit_in_bytes")
    return min(limits)


def keeping_free_memory(spare_bytes: int) -> dict[str, str]:
    """The variables with which a new process reuses freed volumes, while it holds at most so much.

    Fetching them from the system again takes a tenth of a scan's time. Huge pages only make that
    fetching quicker, so they are not used. A user's own thresholds stand.
    """
    thresholds = dict.fromkeys((_KEPT_BYTES, "MALLOC_MMAP_THRESHOLD_"), str(spare_bytes))
    if not spare_bytes or thresholds.keys() & os.environ:
        return {}
    return thresholds | {"THP_MEM_ALLOC_ENABLE": "0"}


def _resident_bytes() -> int:
    return int(OWN_PAGES.read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def return_free_memory() -> None:
    """Give freed volumes back to the system. glibc keeps them, and larger ones do not fit in."""
    with contextlib.suppress(AttributeError, OSError, TypeError):
        if math.isinf(kept_bytes := _count(_KEPT_BYTES)) or _resident_bytes() > kept_bytes:
            ctypes.CDLL(None).malloc_trim(0)
