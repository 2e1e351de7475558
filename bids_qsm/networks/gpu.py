"""Whether a GPU works with this PyTorch, and if not, which build would."""

import os
import subprocess
import warnings
from dataclasses import dataclass

import torch
from torch.nn import functional

# The least driver, and the GPUs by compute capability, that each of PyTorch's builds runs on.
BUILDS = {"cu130": (580, 7.5, 99.0), "cu126": (525, 5.0, 9.0)}
# cuFFT, cuDNN and cuBLAS have no OutOfMemoryError, and often name another cause when they fail to
# get their workspace.
_LOW_MEMORY_SIGNS = (
    "out of memory",
    "alloc_failed",
    "allocation_failed",
    "cufft_internal_error",
    "cudnn_status_internal_error",
    "cudnn_status_not_initialized",
    "cublas_status_not_initialized",
    "cusolver_status_internal_error",
    "unable to find an engine",
    "unable to find a valid cudnn algorithm",
)


@dataclass(frozen=True)
class Gpu:
    """What the driver says, whatever PyTorch makes of it. Old drivers give no capability."""

    name: str
    driver: str
    capability: float | None

    def __str__(self) -> str:
        return f"{self.name} with driver {self.driver}"

    @property
    def build(self) -> str | None:
        """The newest of PyTorch's builds that runs here."""
        driver = int(self.driver.split(".")[0])
        for build, (least_driver, oldest, newest) in BUILDS.items():
            if driver >= least_driver and oldest <= (self.capability or oldest) <= newest:
                return build
        return None

    @property
    def remedy(self) -> str:
        """How to make this GPU work."""
        if self.build is None:
            if self.capability is not None and self.capability < BUILDS["cu126"][1]:
                return "No build of PyTorch runs on so old a GPU; use --device cpu."
            return f"No build of PyTorch runs on this driver; update it to {BUILDS['cu130'][0]}."
        if f"cu{torch.version.cuda}".replace(".", "") == self.build:
            return f"This {self.build} build should suit it; check that nothing else holds the GPU."
        return (
            f"PyTorch's {self.build} build suits it: pip install --force-reinstall"
            f" torch=={torch.__version__.split('+')[0]} --index-url"
            f" https://download.pytorch.org/whl/{self.build}, or build the image with"
            f" TORCH={self.build}."
        )


def _ask_driver(index: int, fields: str) -> list[str]:
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    ids = [str(index)] if visible is None else visible.split(",")[index : index + 1]
    if not ids or not ids[0].strip() or ids[0].startswith("-"):
        return []
    command = ["nvidia-smi", f"--id={ids[0]}", f"--query-gpu={fields}", "--format=csv,noheader"]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=20, check=True)
    except (OSError, subprocess.SubprocessError):
        return []
    return [word.strip() for word in done.stdout.strip().split(",")]


def find_gpu(index: int = 0) -> Gpu | None:
    """The GPU that CUDA_VISIBLE_DEVICES leaves at this place, if there is one."""
    words = _ask_driver(index, "name,driver_version,compute_cap")
    words = words or _ask_driver(index, "name,driver_version")
    if len(words) < 2 or not words[1].split(".")[0].isdecimal():
        return None
    known = len(words) > 2 and words[2].replace(".", "", 1).isdecimal()
    return Gpu(words[0], words[1], float(words[2]) if known else None)


def _exercise(device: torch.device) -> torch.Tensor:
    volume = torch.linspace(0, 9, 8**3, device=device).sin().view(1, 1, 8, 8, 8)
    return torch.fft.rfftn(functional.conv3d(volume, volume[..., :3, :3, :3])).abs().cpu()


def fault_of(device: torch.device) -> str | None:
    """Why a small convolution and FFT do not work there; None if they do."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = _exercise(device)
    except Exception as error:  # PyTorch raises four unrelated kinds here.
        return str(error).strip().partition("\n")[0].rstrip(".") or type(error).__name__
    expected = _exercise(torch.device("cpu"))
    agrees = (result - expected).norm() < 0.01 * expected.norm()
    return None if agrees else "a small convolution and FFT came out wrong"


def is_out_of_memory(error: BaseException) -> bool:
    """Whether the GPU, or one of its libraries, found too little memory."""
    text = str(error).lower()
    return isinstance(error, torch.OutOfMemoryError) or any(s in text for s in _LOW_MEMORY_SIGNS)
