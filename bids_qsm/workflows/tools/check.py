"""Proving an installation: what it has, and a small simulated scan against its truth."""

import logging
import platform
from collections.abc import Iterator
from importlib import metadata

import numpy as np
import torch
from torch import Tensor

from bids_qsm.anatomy.template import load_template
from bids_qsm.dataset.labels.templateflow import cached_atlases, templateflow_home
from bids_qsm.errors import BidsQsmError, DataError
from bids_qsm.method_table import NETWORKS
from bids_qsm.methods.catalogue import prepare_method
from bids_qsm.networks.device import CPU, trunk_dtype
from bids_qsm.networks.gpu import find_gpu
from bids_qsm.networks.weights import load_weights
from bids_qsm.release import __version__
from bids_qsm.simulation.head import Person, make_head
from bids_qsm.simulation.scanner import Protocol, SimulatedScan, scan_head
from bids_qsm.workflows.reconstruction.field import check_echoes, fit_head_field
from bids_qsm.workflows.reconstruction.head import isolate_head
from bids_qsm.workflows.reconstruction.inversion import Reconstruction, reconstruct_maps
from bids_qsm.workflows.running.resources import GIB, memory_budget_bytes, network_memory_bytes
from bids_qsm.workflows.running.stages import Stages

logger = logging.getLogger(__name__)

PROTOCOL = Protocol(voxel_mm=(2.0, 2.0, 2.0), echo_times_s=(0.005, 0.012, 0.019), snr=100.0)
METHODS = ("iqsm", "xqsm")
# At 2 mm a sound installation scores 50 to 60, and two precisions differ by about 1.
MAX_ERROR_PERCENT = 65.0
MAX_DEVICE_DIFFERENCE_PERCENT = 5.0


def _inventory(device: torch.device, mem_gb: float | None) -> Iterator[tuple[str, str]]:
    yield "bids-qsm", __version__
    yield "Python", f"{platform.python_version()} on {platform.system()} {platform.machine()}"
    yield "PyTorch", f"{torch.__version__}, CUDA {torch.version.cuda or 'not built in'}"
    names = ("numpy", "scipy", "nibabel")
    yield "Libraries", ", ".join(f"{name} {metadata.version(name)}" for name in names)
    yield "GPU", str(find_gpu(device.index or 0) or "none found")
    yield "Device", f"{device}, networks in {str(trunk_dtype(device)).removeprefix('torch.')}"
    yield "Threads", str(torch.get_num_threads())
    memory = f"{memory_budget_bytes(mem_gb) / GIB:.1f} GB"
    if device.type == "cuda":
        memory += f", and {torch.cuda.mem_get_info(device)[0] / GIB:.1f} GB free on the GPU"
    yield "Memory", memory
    for method in NETWORKS:
        yield (
            f"{method} weights",
            f"intact, SHA-256 {min(load_weights(method).sha256.values())[:12]}",
        )
    yield "Atlas DGM", f"{int(load_template().labels.max())} labels"
    yield "TemplateFlow", f"{', '.join(cached_atlases()) or 'no atlas'} in {templateflow_home()}"


def _reconstruct(
    scan: SimulatedScan, method: str, device: torch.device, mem_gb: float | None
) -> Reconstruction:
    stages = Stages("the test scan")
    head, echoes = isolate_head(scan.echoes, scan.affine, scan.brain, stages.name, crop=False)
    options = prepare_method(method, None, None, network_memory_bytes(mem_gb))
    field = fit_head_field(
        check_echoes(head, echoes, options, device, stages), options, device, stages
    )
    result = reconstruct_maps(head, field, options, device, stages)
    if result.computation.fell_back:
        raise DataError(
            str(device), "it has too little free memory for a small scan", "Free the GPU."
        )
    return result


def _nrmse_percent(result: Reconstruction, truth_ppm: Tensor) -> float:
    chi_ppm, valid = result.images.chi_ppm, result.images.valid
    return float(100 * (chi_ppm - truth_ppm)[valid].std() / truth_ppm[valid].std())


def _comparisons(device: torch.device, mem_gb: float | None) -> Iterator[tuple[str, float, float]]:
    """What was compared, the NRMSE in percent, and its limit."""
    rng = np.random.default_rng(0)
    scan = scan_head(rng, make_head(rng, Person()), PROTOCOL)
    for method in METHODS:
        results = {d: _reconstruct(scan, method, d, mem_gb) for d in dict.fromkeys((CPU, device))}
        for where, result in results.items():
            error = _nrmse_percent(result, scan.chi_ppm)
            yield f"{method} on {where} against the truth", error, MAX_ERROR_PERCENT
        if device != CPU:
            difference = _nrmse_percent(results[device], results[CPU].images.chi_ppm)
            yield f"{method} on {device} against cpu", difference, MAX_DEVICE_DIFFERENCE_PERCENT


def run_check(device: torch.device, mem_gb: float | None) -> None:
    """Raises for the first thing that is missing, or after all comparisons if any failed."""
    for name, value in _inventory(device, mem_gb):
        logger.info("%-16s %s", name, value)
    failed = []
    for name, percent, limit in _comparisons(device, mem_gb):
        passed = percent <= limit
        if not passed:
            failed.append(name)
        verdict = "ok" if passed else "FAILED"
        logger.info("%s: NRMSE %.1f%% (at most %g%%) %s", name, percent, limit, verdict)
    if failed:
        remedy = "Do not use its maps. Try BIDS_QSM_FLOAT32=1 or --device cpu, and report this."
        raise BidsQsmError("This installation", f"it failed {', '.join(failed)}", remedy)
    logger.info("This installation works on %s.", device)
