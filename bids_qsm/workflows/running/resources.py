"""How much memory a run may use and a scan needs, and so how many scans run side by side."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from bids_qsm.dataset.images import Image
from bids_qsm.errors import DataError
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
# Once the maps are made: for each voxel of the head, with each map that is held; for the fit of a
# whole-brain atlas; for each voxel of a T1w or of other images; and of each map in another space.
MEASURING_BYTES, MEASURING_BYTES_PER_MAP, PARCELLATION_BYTES = 40, 8, 0.3 * GIB
OTHER_IMAGE_BYTES, RESAMPLED_BYTES_PER_MAP = 20, 10
# At the group level: for each voxel, and for each scan. A test has 240,000 voxels of 2 mm.
MEAN_MAP_BYTES, MAP_READING_BYTES = 16, 50
TABLE_BYTES_PER_SCAN, TESTED_BYTES_PER_SCAN = 2e5, 14 * 240_000
# More would wait for the GPU, and each holds some of its memory.
MOST_WORKERS_OF_A_GPU = 4


def memory_budget_bytes(mem_gb: float | None) -> float:
    """What this process was given, or --mem-gb if that is less."""
    return min(available_memory_bytes(), math.inf if mem_gb is None else mem_gb * GIB)


def network_memory_bytes(mem_gb: float | None) -> float:
    """What one pass of a network may use before it is split into tiles."""
    return min(NETWORK_SHARE * memory_budget_bytes(mem_gb), LARGEST_NETWORK_BYTES)


def reading_bytes(shape: Sequence[int], echoes: int) -> float:
    """A process's peak while it reads a scan."""
    return BASE_BYTES + math.prod(shape) * echoes * READING_BYTES_PER_ECHO


def _head_voxels(shape: Sequence[int], voxel_mm: Sequence[float]) -> float:
    return min(math.prod(shape), HEAD_BOX_MM3 / math.prod(voxel_mm))


def scan_bytes(shape: Sequence[int], voxel_mm: Sequence[float], echoes: int) -> float:
    """A process's peak while it reconstructs. A scan that the scanner interpolated takes less."""
    voxels = _head_voxels(shape, voxel_mm)
    at_once, stored = (min(voxels, PART_VOXELS), voxels) if min(voxel_mm) < FINE_MM else (voxels, 0)
    working = at_once * (WORKING_BYTES + echoes * WORKING_BYTES_PER_ECHO)
    working += stored * (STORED_BYTES + echoes * STORED_BYTES_PER_ECHO)
    return max(BASE_BYTES + working, reading_bytes(shape, echoes))


def inversion_bytes(field: Image) -> float:
    """A process's peak while it inverts a local field, which it does not cut into parts."""
    return BASE_BYTES + _head_voxels(field.shape, field.voxel_mm) * WORKING_BYTES


def measuring_bytes(
    grid: Image, maps: int, other_voxels: int, resampled_voxels: int, *, parcellates: bool
) -> float:
    """A process's peak after that, by the voxels of its largest other input and of all spaces."""
    head = _head_voxels(grid.shape, grid.voxel_mm) * (
        MEASURING_BYTES + maps * MEASURING_BYTES_PER_MAP
    )
    others = other_voxels * OTHER_IMAGE_BYTES
    resampled = resampled_voxels * maps * RESAMPLED_BYTES_PER_MAP
    return BASE_BYTES + parcellates * PARCELLATION_BYTES + head + max(others, resampled)


def group_bytes(scans: int, mean_voxels: Sequence[int], *, tests_voxels: bool) -> float:
    """The group level's peak, with mean maps of so many voxels each."""
    maps = sum(mean_voxels) * MEAN_MAP_BYTES + max(mean_voxels, default=0) * MAP_READING_BYTES
    each = TABLE_BYTES_PER_SCAN + tests_voxels * TESTED_BYTES_PER_SCAN
    return BASE_BYTES + maps + scans * each


def shortage(needed_bytes: float, mem_gb: float | None) -> tuple[str, str] | None:
    """The cause and the remedy, if work of this size would pass the cap."""
    if needed_bytes <= (budget := memory_budget_bytes(mem_gb)):
        return None
    cause = f"it needs about {math.ceil(10 * needed_bytes / GIB) / 10:g} GB of memory"
    if mem_gb is None or budget < mem_gb * GIB:
        remedy = "Ask the scheduler or the container for more, or use a larger machine."
        return f"{cause}, and this process was given {budget / GIB:.2g} GB", remedy
    return f"{cause}, and {mem_gb:g} GB are allowed", "Raise --mem-gb."


def require_memory(subject: str | Path, needed_bytes: float, mem_gb: float | None) -> None:
    """Refuse work that would pass the cap, and say how much it needs."""
    if lacking := shortage(needed_bytes, mem_gb):
        raise DataError(subject, *lacking)


@dataclass(frozen=True)
class Machine:
    """The options --nprocs, --omp-nthreads and --mem-gb; None for each that was not given."""

    nprocs: int | None = None
    omp_nthreads: int | None = None
    mem_gb: float | None = None

    @property
    def notes(self) -> list[str]:
        """On each option that asks for more than there is."""
        notes, cores, memory_gb = [], available_cpus(), available_memory_bytes() / GIB
        if self.nprocs and self.nprocs > cores:
            notes.append(f"--nprocs is {self.nprocs}, and this process was given {cores} cores.")
        if self.omp_nthreads and self.omp_nthreads > (used := self.nprocs or cores):
            notes.append(f"--omp-nthreads is lowered to {used}, which is all of this run's cores.")
        if self.mem_gb and self.mem_gb > memory_gb:
            notes.append(f"--mem-gb is lowered to {memory_gb:.1f}, which this process was given.")
        return notes


@dataclass(frozen=True)
class Sharing:
    """How many scans run side by side, and with how many threads each."""

    workers: int
    threads: int
    is_short_of_memory: bool = field(default=False, compare=False)
    # What each worker may hold on top of its scan's peak.
    spare_bytes: int = field(default=0, compare=False)

    def __str__(self) -> str:
        each = f"{self.threads} thread{'s' if self.threads > 1 else ''}"
        why = " (the memory allows no more scans at a time)" if self.is_short_of_memory else ""
        return (f"{self.workers} workers of {each}" if self.workers > 1 else each) + why


def share_out(machine: Machine, peaks_bytes: Sequence[float], *, has_gpu: bool = False) -> Sharing:
    """As many workers as the cores and the memory allow, for scans of these peaks."""
    cores = machine.nprocs or available_cpus()
    threads = min(machine.omp_nthreads or 1, cores)
    most = min(cores // threads, MOST_WORKERS_OF_A_GPU if has_gpu else cores)
    largest = sorted(peaks_bytes, reverse=True)[:most]
    room_bytes = memory_budget_bytes(machine.mem_gb) - IDLE_BYTES
    while largest and sum(largest) > room_bytes:
        largest.pop()
    workers = max(len(largest), 1)
    threads = threads if machine.omp_nthreads else cores // workers
    has_spare = largest and sum(largest) + workers * largest[0] <= room_bytes
    spare_bytes = int(largest[0]) if has_spare else 0
    return Sharing(workers, threads, workers < min(most, len(peaks_bytes)), spare_bytes)
