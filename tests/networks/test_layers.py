import copy
import math

import pytest
import torch
from torch.nn import functional

from bids_qsm.networks import convolution
from bids_qsm.networks.convolution import Convolution, limit_reach, only_within
from bids_qsm.networks.folding import fold, unfold
from bids_qsm.networks.inference import merge_batch_norms
from bids_qsm.networks.lot import LotLayer, stencil
from bids_qsm.networks.model import Inputs, Network
from bids_qsm.networks.octave import OctaveUNet
from bids_qsm.networks.pooling import max_pool, mean_pool
from bids_qsm.networks.spec import NetworkSpec
from bids_qsm.networks.unet import Pointwise, UNet, Upsampling
from tests.support import ball, coordinates


@pytest.mark.parametrize("learnable", [0, 3])
def test_lot_is_blind_to_wraps(learnable):
    torch.manual_seed(0)
    layer, phase = LotLayer(learnable), torch.randn(1, 1, 12, 13, 14)
    turns = torch.randint(-4, 5, phase.shape)
    assert layer(phase).shape[1] == 1 + learnable
    torch.testing.assert_close(layer(phase + 2 * math.pi * turns), layer(phase), atol=1e-4, rtol=0)


def test_lot_is_the_laplacian_of_slow_phase():
    x, y, z = coordinates((15, 15, 15))
    result = LotLayer()((0.001 * (x**2 + 2 * y**2 + 3 * z**2) + 3)[None, None])
    assert result[0, 0, 1:-1, 1:-1, 1:-1].numpy() == pytest.approx(0.012, rel=0.01)


def test_the_quick_stencil_is_the_papers():
    assert (13 * stencil()[1]).flatten().tolist() == pytest.approx(
        [1.5, 3, 1.5, 3, -44, 3, 1.5, 3, 1.5]
    )
    phase = torch.randn(2, 1, 9, 10, 11)
    torch.testing.assert_close(LotLayer()(phase), LotLayer(1)(phase)[:, :1])


@pytest.mark.parametrize("planes", [11, 12, 13, 32])
def test_lot_is_the_same_by_slabs(planes):
    phase = torch.randn(1, 1, planes, 6, 7)
    with torch.no_grad():
        by_slabs = LotLayer()(phase)
    torch.testing.assert_close(by_slabs, LotLayer()(phase))


@pytest.mark.parametrize("factor", [2, 4])
def test_upsampling_is_a_transposed_convolution(factor):
    layer, features = Upsampling(5, factor), torch.randn(2, 5, 3, 4, 2)
    expected = functional.conv_transpose3d(features, layer.weight, layer.bias, factor)
    for training in (False, True):
        with torch.set_grad_enabled(training):
            torch.testing.assert_close(layer(features), expected)


@pytest.mark.parametrize(
    ("pool", "reference"), [(mean_pool, functional.avg_pool3d), (max_pool, functional.max_pool3d)]
)
def test_pooling_is_pytorchs(pool, reference):
    features = torch.randn(2, 5, 6, 4, 8)
    for training in (False, True):
        with torch.set_grad_enabled(training):
            torch.testing.assert_close(pool(features), reference(features, 2))


def test_the_pointwise_layer_is_a_convolution():
    layer, features = Pointwise(5, 3), torch.randn(2, 5, 3, 4, 2)
    expected = functional.conv3d(features, layer.weight, layer.bias)
    torch.testing.assert_close(layer(features), expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_folding_is_the_same_with_and_without_gradients(dtype):
    volumes = torch.randn(2, 3, 4, 6, 8).to(dtype).float()
    expected = fold(volumes.split([1, 2], 1), 2, dtype)
    assert expected[1, 8 + 5, 1, 2, 3] == volumes[1, 1, 3, 4, 7]
    for training in (False, True):
        with torch.set_grad_enabled(training):
            assert fold(volumes.split([1, 2], 1), 2, dtype).equal(expected)
            assert unfold(expected, 2).equal(volumes)


@pytest.mark.parametrize("shape", [(40, 32, 36), (30, 44, 26)])
@pytest.mark.parametrize("radius", [0, 9, 99])
def test_the_shortcut_gives_the_plain_convolutions(shape, radius):
    torch.manual_seed(0)
    layers = torch.nn.Sequential(Convolution(24, 32), torch.nn.ReLU(), Convolution(32, 24))
    mask = ball(shape, radius, (3, -2, 0)) & (radius > 0)
    features = torch.randn(1, 24, *shape) * mask
    with torch.no_grad(), only_within(mask):
        quick = layers(features)
        assert layers(features.split([10, 14], 1)).equal(quick)
    expected = layers(features)
    assert not quick.equal(expected)
    for where in (mask, (slice(2, -2),) * 3):
        torch.testing.assert_close(
            *(v[0].movedim(0, -1)[where] for v in (quick, expected)), atol=1e-4, rtol=0
        )


def test_a_tile_with_tissue_in_its_corner_is_not_given_that_as_its_background():
    torch.manual_seed(0)
    layers = torch.nn.Sequential(Convolution(24, 32), torch.nn.ReLU(), Convolution(32, 24))
    mask = ball((64, 64, 64), 20)[32:, 32:, 32:].contiguous()
    features = torch.randn(1, 24, *mask.shape) * mask
    with torch.no_grad(), only_within(mask):
        quick = layers(features)
    torch.testing.assert_close(quick, layers(features), atol=1e-4, rtol=0)


def test_the_shortcut_holds_in_half_precision():
    torch.manual_seed(0)
    layers = torch.nn.Sequential(Convolution(24, 32), torch.nn.ReLU(), Convolution(32, 24))
    mask = ball((30, 32, 36), 6)
    features = torch.randn(1, 24, *mask.shape) * mask
    with torch.no_grad(), torch.autocast("cpu", torch.bfloat16), only_within(mask):
        quick = layers(features.bfloat16())
    assert quick.dtype == torch.bfloat16
    inner = (..., *[slice(2, -2)] * 3)
    torch.testing.assert_close(quick[inner].float(), layers(features)[inner], atol=0.01, rtol=0)


@pytest.mark.parametrize(("method", "widths"), [("xqsm", (8,)), ("deepqsm", (4, 8))])
def test_merging_batch_norms_changes_nothing(method, widths):
    network = Network(NetworkSpec(method, widths, physics=False, fold=1, batch_norm=True))
    inputs = Inputs(*torch.randn(2, 1, 1, 16, 16, 16))
    network(inputs)
    torch.testing.assert_close(
        merge_batch_norms(copy.deepcopy(network))(inputs), network.eval()(inputs)
    )


def test_a_batch_with_its_own_units_is_the_same_by_slabs():
    network = Network(NetworkSpec("deepqsm", (4, 8)))
    inputs = Inputs(*torch.randn(6, 2, 1, 16, 16, 16), unit_ppm=1 + torch.rand(2, 1, 1, 1, 1))
    with torch.no_grad():
        by_slabs = network(inputs)
    torch.testing.assert_close(by_slabs, network(inputs))


@pytest.mark.parametrize("leak", [0, 0.1])
def test_a_leak_lets_the_deep_levels_learn_past_a_shut_layer(leak):
    torch.manual_seed(0)
    trunk = Network(NetworkSpec("xqsm", (8,), leak=leak)).trunk
    for layer in (trunk.up[1].high_to_high, trunk.up[1].low_to_low):
        torch.nn.init.constant_(layer.bias, -100)
    channels = trunk.entry[0].high_to_high[0].in_channels
    trunk(torch.randn(1, channels, 8, 8, 8)).square().sum().backward()
    assert trunk.middle[0].high_to_high[0].weight.grad.any() == bool(leak)


@pytest.mark.parametrize("method", ["iqsm", "xqsm"])
def test_the_outer_layers_shorter_reach_changes_nothing_in_the_mask(monkeypatch, method):
    monkeypatch.setattr(convolution, "LEAST_WORK", 0)
    torch.manual_seed(0)
    trunk = UNet(3, 2, (8, 8)) if method == "iqsm" else OctaveUNet(3, 2, 8)
    mask = ball((32, 32, 32), 9, (1, -2, 0))
    features = torch.randn(1, 3, *mask.shape) * mask
    with torch.no_grad(), only_within(mask):
        short = trunk.eval()(features)
        limit_reach(trunk, convolution.REACH)
        full = trunk(features)
    assert not short.equal(full)
    torch.testing.assert_close(short[..., mask], full[..., mask])
