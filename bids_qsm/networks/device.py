"""The one place that chooses the device, the precision and the number of threads."""

import contextlib
import logging
import os
from collections.abc import Iterator

import torch

from bids_qsm.errors import UsageError
from bids_qsm.limits import available_cpus
from bids_qsm.networks import gpu

logger = logging.getLogger(__name__)

CPU = torch.device("cpu")


def choose_device(name: str = "auto") -> torch.device:
    """`auto` takes the first visible GPU if it passes a small test, or else the CPU."""
    if name == "cpu":
        return CPU
    device = torch.device("cuda" if name == "auto" else name)
    if (fault := gpu.fault_of(device)) is None:
        return device
    found = gpu.find_gpu(device.index or 0)
    if found is None and (device.index or 0) >= torch.cuda.device_count():
        if name == "auto":
            return CPU
        remedy = "Start Docker with --gpus all or Apptainer with --nv, or use --device cpu."
        raise UsageError(f"--device {name}", "PyTorch sees no such GPU", remedy)
    which = f"the GPU {found}" if found else "the GPU"
    cause = f"PyTorch {torch.__version__} cannot use {which} ({fault})"
    remedy = found.remedy if found else "docs/clusters.md says which build suits which GPU."
    if name != "auto":
        raise UsageError(f"--device {name}", cause, remedy)
    logger.warning("%s, so the CPU is used. %s", cause, remedy)
    return CPU


def trunk_dtype(device: torch.device, *, training: bool = False) -> torch.dtype:
    """Half precision where the hardware has it. BIDS_QSM_FLOAT32=1 turns that off."""
    if os.environ.get("BIDS_QSM_FLOAT32") == "1":
        return torch.float32
    if device.type == "cuda":
        if not training:
            return torch.float16
        # Gradients underflow in float16.
        return torch.bfloat16 if torch.cuda.is_bf16_supported(False) else torch.float32
    native = device.type == "cpu" and torch.cpu._is_avx512_bf16_supported()
    # oneDNN's bfloat16 gradients are wrong for some shapes, so a CPU trains in float32.
    return torch.bfloat16 if native and not training else torch.float32


@contextlib.contextmanager
def true_float32() -> Iterator[None]:
    """By default a recent GPU convolves float32 as TF32, which is no finer than float16."""
    backends = (torch.backends.cudnn.conv, torch.backends.cuda.matmul)  # type: ignore[attr-defined]
    with contextlib.ExitStack() as stack:
        for backend in backends:
            stack.callback(setattr, backend, "fp32_precision", backend.fp32_precision)
            backend.fp32_precision = "ieee"
        yield


def use_threads(count: int | None) -> int:
    """Set the thread count, by default to the CPUs that this job was given."""
    count = count or available_cpus()
    torch.set_num_threads(count)
    return count
