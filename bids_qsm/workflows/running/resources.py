"""How much memory a run may use and a scan needs, and so how many scans run side by side."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from bids_qsm.dataset.images import open_image
from bids_qsm.errors import BidsQsmError, DataError
from bids_qsm.limits import available_cpus, available_memory_bytes

GIB = 2**30
# The rest is for the echoes and the physics, which cannot be tiled.
NETWORK_SHARE = 0.15
# Larger tiles than this would save little time.
LARGEST_NETWORK_BYTES = 2.2 * GIB
# The libraries, the template and the atlases; and the part of that in a process that only waits.
BASE_BYTES, IDLE_BYTES = 0.9 * GIB, 0.5 * GIB
# Past the reading, only a box around the head is worked on. These are per voxel, as measured.
HEAD_BOX_MM3 = 175 * 210 * 165
READING_BYTES_PER_ECHO, WORKING_BYTES, WORKING_BYTES_PER_ECHO = 11, 115, 8
# A scan whose voxels have a side below this is worked on in parts, and the rest is only stored.
FINE_MM, PART_VOXELS = 0.65, 7_000_000
STORED_BYTES, STORED_BYTES_PER_ECHO = 35, 3
# At the group level: for each voxel, and for each scan. A test has 240,000 voxels of 2 mm.
MEAN_MAP_BYTES, MAP_READING_BYTES = 16, 50
TABLE_BYTES_PER_SCAN, TESTED_BYTES_PER_SCAN = 2e5, 14 * 240_000
# More would wait for the GPU, and each holds some of its memory.
MOST_WORKERS_OF_A_GPU = 4


def memory_budget_bytes(mem_gb: float | None) -> float:
    """--mem-gb, or else what this process was given."""
    return available_memory_bytes() if mem_gb is None else mem_gb * GIB


def network_memory_bytes(mem_gb: float | None) -> float:
    """What one pass of a network may use before it is split into tiles."""
    return min(NETWORK_SHARE * memory_budget_bytes(mem_gb), LARGEST_NETWORK_BYTES)


def reading_bytes(shape: Sequence[int], echoes: int) -> float:
    """A process's peak while it reads a scan."""
    return BASE_BYTES + math.prod(shape) * echoes * READING_BYTES_PER_ECHO


def scan_bytes(shape: Sequence[int], voxel_mm: Sequence[float], echoes: int) -> float:
    """A process's peak for a whole scan. One that the scanner interpolated takes less."""
    voxels = min(math.prod(shape), HEAD_BOX_MM3 / math.prod(voxel_mm))
    at_once, stored = (min(voxels, PART_VOXELS), voxels) if min(voxel_mm) < FINE_MM else (voxels, 0)
    working = at_once * (WORKING_BYTES + echoes * WORKING_BYTES_PER_ECHO)
    working += stored * (STORED_BYTES + echoes * STORED_BYTES_PER_ECHO)
    return max(BASE_BYTES + working, reading_bytes(shape, echoes))


def group_bytes(scans: int, mean_voxels: Sequence[int], *, tests_voxels: bool) -> float:
    """The group level's peak, with mean maps of so many voxels each."""
    maps = sum(mean_voxels) * MEAN_MAP_BYTES + max(mean_voxels, default=0) * MAP_READING_BYTES
    each = TABLE_BYTES_PER_SCAN + tests_voxels * TESTED_BYTES_PER_SCAN
    return BASE_BYTES + maps + scans * each


def peak_bytes_of(path: Path, echoes: int) -> float:
    """`scan_bytes` by an image's header. Zero for a bad one, which its own scan reports."""
    with contextlib.suppress(BidsQsmError, OSError):
        image = open_image(path, volume=0)
        return scan_bytes(image.shape, image.voxel_mm, echoes)
    return 0


def require_memory(subject: str | Path, needed_bytes: float, mem_gb: float | None) -> None:
    """Refuse work that would pass the cap, and say how much it needs."""
    if needed_bytes > (budget := memory_budget_bytes(mem_gb)):
        needed_gb = math.ceil(10 * needed_bytes / GIB) / 10
        cause = f"it needs about {needed_gb:g} GB of memory, and {budget / GIB:.2g} GB are allowed"
        raise DataError(subject, cause, "Raise --mem-gb, or use a machine with more memory.")


@dataclass(frozen=True)
class Machine:
    """The options --nprocs, --omp-nthreads and --mem-gb; None for each that was not given."""

    nprocs: int | None = None
    omp_nthreads: int | None = None
    mem_gb: float | None = None


@dataclass(frozen=True)
class Sharing:
    """How many scans run side by side, and with how many threads each."""

    workers: int
    threads: int

    def __str__(self) -> str:
        each = f"{self.threads} thread{'s' if self.threads > 1 else ''}"
        return f"{self.workers} workers of {each}" if self.workers > 1 else each


def share_out(machine: Machine, peaks_bytes: Sequence[float], *, has_gpu: bool = False) -> Sharing:
    """As many workers as the cores and the memory allow, for scans of these peaks."""
    cores = machine.nprocs or available_cpus()
    threads = min(machine.omp_nthreads or 1, cores)
    most = min(cores // threads, MOST_WORKERS_OF_A_GPU if has_gpu else cores)
    largest = sorted(peaks_bytes, reverse=True)[:most]
    while largest and IDLE_BYTES + sum(largest) > memory_budget_bytes(machine.mem_gb):
        largest.pop()
    workers = max(len(largest), 1)
    return Sharing(workers, threads if machine.omp_nthreads else cores // workers)
