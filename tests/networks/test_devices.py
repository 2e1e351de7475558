import numpy as np
import pytest
import torch

from bids_qsm.methods.catalogue import prepare_method, run_method
from bids_qsm.methods.local_field import boundary_value_field
from bids_qsm.networks.convolution import parts_of
from bids_qsm.networks.device import CPU, trunk_dtype
from bids_qsm.networks.inference import SMALLEST_TILE_VOXELS, predict
from bids_qsm.networks.model import Inputs, Network
from bids_qsm.networks.weights import load_weights
from bids_qsm.physics.grids.geometry import Grid
from bids_qsm.physics.inversion.consistency import FieldModel
from bids_qsm.physics.inversion.data_step import DataStep
from bids_qsm.physics.phase.step_field import fit_step_field
from bids_qsm.physics.phase.unwrapped_field import UnwrappedField
from tests.support import echoes_of, nrmse, threads


@pytest.mark.parametrize(
    ("method", "background", "times_s"),
    [
        ("iqsm", None, (0.005, 0.01, 0.015)),
        ("iqsm", None, (0.02,)),
        ("xqsm", "iqfm", (0.02,)),
        ("deepqsm", "vsharp", (0.005, 0.01)),
        ("tv", "resharp", (0.02,)),
        ("tkd", "lbv", (0.02,)),
    ],
)
def test_methods_stay_on_their_device_and_never_wait_for_it(method, background, times_s):
    """A meta tensor has no values, so reading one back or mixing in a CPU tensor would raise.

    iqsm starts from the echoes, and the others from the unwrapped field.
    """
    volume = torch.empty(16, 16, 16, device="meta")
    echoes = echoes_of(torch.zeros(16, 16, 16), times_s).to(volume.device)
    if (options := prepare_method(method, background, None)).unwraps:
        mask, scalar = volume > 0, volume.sum()
        total = UnwrappedField(echoes, mask, volume, scalar, scalar, volume, ~mask)
    else:
        total = fit_step_field(echoes, volume > 0)
    maps = run_method(total, boundary_value_field(total), options)
    assert (maps.chi_ppm.device.type, maps.chi_ppm.shape) == ("meta", volume.shape)


@pytest.fixture(scope="module")
def inputs(scan):
    """Long enough to be split along its second axis."""
    local, mask = (
        torch.cat([volume[10:74, 3:99, 10:74]] * 3, 1) for volume in (scan.local_ppm, scan.brain)
    )
    steps = DataStep(FieldModel(mask, Grid()), local, mask.float(), complete=True)
    return Inputs.from_estimate(steps.first(), steps.unit_ppm)


@pytest.mark.parametrize("method", ["iqsm", "xqsm"])
def test_tiles_agree_with_the_whole_volume(inputs, method):
    network, runs = load_weights(method).chi, []
    network.register_forward_hook(lambda *_: runs.append(1))
    whole, tiled = predict(network, inputs)[0], predict(network, inputs, memory_bytes=1)[0]
    assert len(runs) > 2
    assert nrmse(tiled, whole, inputs.weight[0, 0] > 0) < 2


@pytest.mark.parametrize("method", ["iqsm", "xqsm", "deepqsm", "qsmgan"])
def test_no_shipped_layer_is_dead_or_explodes(inputs, method):
    network, spreads = load_weights(method).chi, []

    def note_spread(_, seen):
        spreads.append(float(torch.cat(parts_of(seen[0]), 1).std()))

    for layer in network.trunk.modules():
        if isinstance(layer, torch.nn.Conv3d):
            layer.register_forward_pre_hook(note_spread)
    predict(network, inputs.window(np.s_[:64, :64, :64]))
    assert 0.001 < min(spreads) < max(spreads) < 100


def test_a_cpu_with_bfloat16_infers_in_it_but_trains_in_float32(monkeypatch):
    monkeypatch.delenv("BIDS_QSM_FLOAT32", raising=False)
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: True)
    assert (trunk_dtype(CPU), trunk_dtype(CPU, training=True)) == (torch.bfloat16, torch.float32)


def test_float32_agrees_with_half_precision(inputs, monkeypatch):
    network, small = load_weights("xqsm").chi, inputs.window(np.s_[:, :96, :])
    usual = predict(network, small)[0]
    monkeypatch.setenv("BIDS_QSM_FLOAT32", "1")
    assert nrmse(usual, predict(network, small)[0], small.weight[0, 0] > 0) < 1.5


@pytest.mark.parametrize("method", ["iqsm", "xqsm"])
def test_every_way_of_running_a_pass_gives_the_same_map(inputs, method):
    network, small = load_weights(method).chi, inputs.window(np.s_[:, :64, :])
    plain, mask = network(small)[0, 0].detach(), small.weight[0, 0] > 0
    with threads(3):
        assert nrmse(predict(network, small)[0], plain, mask) < 1.5
    tiny = inputs.window(np.s_[16:32, 32:48, 16:32])
    with torch.no_grad():
        halved, whole = (network(tiny, dtype)[0, 0] for dtype in (torch.bfloat16, torch.float32))
    assert nrmse(halved, whole, tiny.weight[0, 0] > 0) < 2


@pytest.mark.parametrize(
    "error", [torch.OutOfMemoryError(), RuntimeError("cuDNN error: CUDNN_STATUS_ALLOC_FAILED")]
)
def test_running_out_of_memory_falls_back_to_tiles(inputs, monkeypatch, caplog, error):
    network, forward = load_weights("deepqsm").chi, Network.forward
    whole = predict(network, inputs)[0]

    def limited(self, tile, dtype):
        if tile.weight.numel() > SMALLEST_TILE_VOXELS:
            raise error
        return forward(self, tile, dtype)

    monkeypatch.setattr(Network, "forward", limited)
    assert nrmse(predict(network, inputs)[0], whole, inputs.weight[0, 0] > 0) < 2
    assert "smaller tiles" in caplog.text
