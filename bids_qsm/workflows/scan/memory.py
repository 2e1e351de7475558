"""What each scan of a run will need, by its headers and options, and whether the run has that."""

import contextlib
import math
from collections.abc import Sequence
from pathlib import Path

from bids_qsm.dataset.images import open_image
from bids_qsm.dataset.names import NIFTI_EXTENSIONS
from bids_qsm.errors import BidsQsmError, DataError
from bids_qsm.quantities import QUANTITIES, SOURCES
from bids_qsm.workflows.running.resources import (
    Machine,
    Sharing,
    measuring_bytes,
    scan_bytes,
    share_out,
    shortage,
)
from bids_qsm.workflows.scan.job import Job
from bids_qsm.workflows.scan.resampling import grid_of


def _passing_over_bad_files() -> contextlib.suppress:
    """The scan that has one reports it."""
    return contextlib.suppress(BidsQsmError, OSError)


def _voxels(path: Path) -> int:
    with _passing_over_bad_files():
        return math.prod(open_image(path, volume=0).shape)
    return 0


def _resampled_voxels(job: Job) -> int:
    voxels = 0
    for space in job.plan.spaces:
        with _passing_over_bad_files():
            grid = grid_of(space, job.inputs.t1w)
            voxels += math.prod(grid[0]) if grid else 0
    return voxels


def peak_bytes(job: Job) -> float:
    """A bound on the memory of the process that runs a job; zero if its header cannot be read."""
    path, echoes = job.source.size_facts()
    others = {p for _, p in job.files_by_role if p.name.endswith(NIFTI_EXTENSIONS)}
    others -= {path, *(p for _, p in job.source.echo_files)}
    with _passing_over_bad_files():
        grid = open_image(path, volume=0)
        later = measuring_bytes(
            grid,
            len(QUANTITIES) - (0 if job.separation else len(SOURCES)),
            max(map(_voxels, others), default=0),
            _resampled_voxels(job),
            parcellates=bool(job.plan.to_fit),
        )
        return max(scan_bytes(grid.shape, grid.voxel_mm, echoes), later)
    return 0


def _has_work(job: Job) -> bool:
    with _passing_over_bad_files():
        return bool(job.stages_needed())
    return False


def share_machine(jobs: Sequence[Job], machine: Machine) -> tuple[Sharing, list[str]]:
    """How these scans share the machine, and what to warn of.

    A cap that one of them would pass refuses the run, before anything is written. Without a cap it
    is only a warning, since the estimate is generous.
    """
    notes, peaks = machine.notes, list(map(peak_bytes, jobs))
    for peak, job in sorted(zip(peaks, jobs, strict=True), key=lambda pair: -pair[0]):
        if not (lacking := shortage(peak, machine.mem_gb)):
            break
        if _has_work(job):
            error = DataError(f"The largest scan, {job.outputs.name}", *lacking)
            if machine.mem_gb:
                raise error
            notes.append(str(error))
            break
    has_gpu = any(job.device.type != "cpu" for job in jobs)
    return share_out(machine, peaks, has_gpu=has_gpu), notes
