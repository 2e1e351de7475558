"""Choosing a GPU and falling back, with stand-ins; and real work wherever CUDA exists."""

import json

import nibabel as nib
import numpy as np
import pytest
import torch

from bids_qsm import BidsQsmError
from bids_qsm.cli.tools import main
from bids_qsm.method_table import METHODS
from bids_qsm.networks import gpu
from bids_qsm.networks.device import CPU, choose_device
from bids_qsm.physics.grids.geometry import Grid
from bids_qsm.physics.inversion.dipole import dipole_field, dipole_kernel
from bids_qsm.workflows.running.fallback import compute_on
from bids_qsm.workflows.tools import check, invert
from tests.support import as_images, ball, nrmse, reconstruct_scan, sphere_field

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
TILTED = Grid((1.0, 0.9, 2.0), (0.36, 0.48, 0.8))


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Sets what nvidia-smi prints, and what the GPU's first kernel does."""
    real = gpu._exercise
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)

    def install(driver_says=None, error=None, gain=1):
        if driver_says:
            (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\necho '{driver_says}'\n")
            (tmp_path / "nvidia-smi").chmod(0o755)

        def exercise(device):
            if device != CPU and error:
                raise error
            return real(CPU) * (1 if device == CPU else gain)

        monkeypatch.setattr(gpu, "_exercise", exercise)

    return install


def test_a_working_gpu_is_taken_and_an_absent_or_hidden_one_is_no_news(
    machine, caplog, monkeypatch
):
    machine()
    assert choose_device().type == "cuda"
    machine(error=AssertionError("Torch not compiled with CUDA enabled"))
    assert choose_device() == CPU
    with pytest.raises(BidsQsmError, match="--gpus all"):
        choose_device("cuda:1")
    machine("NVIDIA A100, 580.65.06, 8.0", RuntimeError("No CUDA GPUs are available"))
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert choose_device() == CPU
    assert not caplog.text


@pytest.mark.parametrize(
    ("driver_says", "fault", "advice"),
    [
        ("Tesla V100, 580.65.06, 7.0", {"error": RuntimeError("no kernel image")}, "TORCH=cu126"),
        ("NVIDIA A100, 535.104.05, 8.0", {"error": RuntimeError("too old")}, "TORCH=cu126"),
        ("GeForce RTX 5090, 570.86, 12.0", {"error": RuntimeError("too old")}, "update it to 580"),
        ("Tesla P100, 470.57", {"error": RuntimeError("too old")}, "update it to 580"),
        ("Tesla K80, 530.30, 3.7", {"error": RuntimeError("no kernel image")}, "so old a GPU"),
        ("NVIDIA L4, 580.65.06, 8.9", {"gain": 0}, "came out wrong"),
    ],
)
def test_a_gpu_that_fails_is_named_with_its_remedy(machine, caplog, driver_says, fault, advice):
    machine(driver_says, **fault)
    assert choose_device() == CPU
    with pytest.raises(BidsQsmError) as refusal:
        choose_device("cuda")
    for text in (caplog.text, str(refusal.value)):
        assert all(words in text for words in (*driver_says.split(", ")[:2], advice))


@pytest.mark.parametrize(
    "error",
    [
        torch.OutOfMemoryError(),
        torch.AcceleratorError("CUDA error: out of memory"),
        RuntimeError("cuFFT error: CUFFT_ALLOC_FAILED"),
        RuntimeError("cuFFT error: CUFFT_INTERNAL_ERROR"),
        RuntimeError("GET was unable to find an engine to execute this computation"),
    ],
)
def test_every_kind_of_low_memory_moves_the_work_to_the_cpu(error):
    def work(device):
        if device != CPU:
            raise error
        return "map"

    result, computation = compute_on(torch.device("cuda"), work, "scan")
    assert (result, computation.software.device) == ("map", "cpu")
    assert "made on the CPU" in computation.warnings[0]


def test_other_errors_are_not_hidden_and_float32_is_never_tf32():
    def work(device):
        raise RuntimeError(torch.backends.cudnn.conv.fp32_precision)

    before = torch.backends.cudnn.conv.fp32_precision
    with pytest.raises(RuntimeError, match="ieee"):
        compute_on(CPU, work, "scan")
    assert torch.backends.cudnn.conv.fp32_precision == before


def test_invert_falls_back_and_records_tiles_and_precision(tmp_path, monkeypatch):
    real, errors = invert.invert_local_field, [RuntimeError("cuFFT error: CUFFT_ALLOC_FAILED")]

    def first_runs_out(*arguments):
        if errors:
            raise errors.pop()
        return real(*arguments)

    monkeypatch.setattr(invert, "invert_local_field", first_runs_out)
    monkeypatch.setattr("bids_qsm.networks.inference.SMALLEST_TILE_VOXELS", 32 * 32 * 100)
    monkeypatch.setattr("bids_qsm.workflows.running.resources.NETWORK_SHARE", 0)
    monkeypatch.setenv("BIDS_QSM_FLOAT32", "1")
    shape, paths = (20, 20, 120), [tmp_path / f"{name}.nii" for name in ("field", "mask", "chi")]
    volumes = [sphere_field(shape, 4, 0.1), ball(shape, 55).byte()]
    for path, image in zip(paths, as_images(volumes, np.diag([4, 4, 1, 1])), strict=False):
        nib.save(image, path)
    assert main(["invert", *map(str, paths)]) == 0
    record = json.loads((tmp_path / "chi.json").read_text())
    assert (record["Software"]["Precision"], record["Software"]["Tiles"]) == ("float32", 2)
    assert "made on the CPU" in record["Warnings"][-1]


@pytest.mark.parametrize("shape", [(8, 6, 10), (7, 6, 9)])
def test_a_tilted_kernel_is_that_of_a_real_field(shape):
    kernel = dipole_kernel(shape, TILTED)
    torch.testing.assert_close(torch.fft.rfftn(torch.fft.irfftn(kernel, shape)).real, kernel)


@pytest.mark.usefixtures("remembered_stages")
def test_the_check_passes_here_and_fails_on_wrong_maps(scan, monkeypatch, capsys):
    monkeypatch.setattr(check, "make_head", lambda *_: None)
    monkeypatch.setattr(check, "scan_head", lambda *_: scan)
    monkeypatch.setattr(check, "METHODS", ("xqsm",))
    assert main(["check"]) == 0
    shown = capsys.readouterr().out
    for text in ("PyTorch", "GPU", "Threads", "Memory", "qsmgan weights", "TemplateFlow", "works"):
        assert text in shown
    monkeypatch.setattr(
        "bids_qsm.physics.inversion.consistency.dipole_kernel",
        lambda s, _, d: 3 * dipole_kernel(s, TILTED, d),
    )
    assert main(["check"]) == 65
    assert "Do not use its maps" in capsys.readouterr().err


@needs_cuda
def test_cuda_gives_the_cpus_dipole_field_for_a_tilted_scan():
    chi_ppm = torch.randn(32, 32, 32, generator=torch.Generator().manual_seed(0))
    on_gpu = dipole_field(chi_ppm.cuda(), TILTED).cpu()
    torch.testing.assert_close(on_gpu, dipole_field(chi_ppm, TILTED), atol=1e-4, rtol=0)


@needs_cuda
@pytest.mark.parametrize("method", METHODS)
def test_cuda_gives_the_cpus_map(scan, method):
    cpu, cuda = (
        reconstruct_scan(scan, method=method, atlas="none", device=d) for d in ("cpu", "cuda")
    )
    assert not any("CPU" in warning for warning in cuda.warnings)
    assert nrmse(cuda.chi.get_fdata(), cpu.chi.get_fdata(), cpu.mask.get_fdata() > 0) < 5
