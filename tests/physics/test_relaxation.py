"""R2* under gradients, noise and saturation, and the separation of sources."""

import pytest
import torch

from bids_qsm.physics.grids.geometry import Grid
from bids_qsm.physics.phase.echoes import Echoes
from bids_qsm.physics.relaxation import fit_r2star, saturation_level
from bids_qsm.physics.separation import R2Model, separate
from tests.support import ball

SHAPE, TIMES_S = (40, 40, 40), (0.004, 0.01, 0.016, 0.022, 0.028)
MASK = ball(SHAPE, 19)


def scanned(signal, snr):
    torch.manual_seed(0)
    signal = signal + torch.view_as_complex(torch.randn(*signal.shape, 2)) / snr
    return Echoes(signal.abs(), signal.angle(), TIMES_S, 3.0, Grid())


def decaying(r2star_per_s, hz_per_slice=0.0):
    times = torch.tensor(TIMES_S).view(-1, 1, 1, 1)
    return MASK * torch.exp(
        times * (2j * torch.pi * hz_per_slice * torch.arange(40) - r2star_per_s)
    )


@pytest.mark.parametrize("is_excited", [True, False])
def test_a_gradients_loss_is_corrected_where_there_is_one(is_excited):
    loss = torch.sinc(12 * torch.tensor(TIMES_S)).view(-1, 1, 1, 1) if is_excited else 1
    rates = fit_r2star(scanned(decaying(20, 12) * loss, 100), MASK)
    assert rates[MASK].median() == pytest.approx(20, abs=0.7)


def test_the_noise_floor_is_allowed_for():
    assert fit_r2star(scanned(decaying(100), 12), MASK)[MASK].median() == pytest.approx(
        100, rel=0.03
    )


def test_saturated_samples_are_left_out():
    echoes = scanned(decaying(25) * torch.linspace(0.7, 1.3, 40), 100)
    assert saturation_level(echoes, MASK) is None
    echoes.magnitude.clamp_(max=0.9)
    assert saturation_level(echoes, MASK) == pytest.approx(0.9)
    assert fit_r2star(echoes, MASK)[..., 30:][MASK[..., 30:]].mean() == pytest.approx(25, rel=0.02)


@pytest.mark.parametrize("is_measured", [True, False])
def test_iron_gained_is_told_from_myelin_lost_without_blur(is_measured):
    torch.manual_seed(0)
    shape, model = (64, 64, 64), R2Model.at(3.0)
    fluid, iron, bare = (
        ball(shape, radius, (x, 0, 0)) for radius, x in ((7, 0), (4, 16), (4, -16))
    )
    para, dia = (0.015 + 0.03 * iron) * ~fluid, (0.04 - 0.03 * bare) * ~fluid
    r2 = torch.where(fluid, 2, model.plain + model.iron * para + model.myelin * dia)
    chi = para - dia + 0.1 + 0.002 * torch.randn(shape)
    rates, valid = r2 + 137 * (para + dia) + 2 * torch.randn(shape), ball(shape, 30)
    found = separate(chi, rates, r2 if is_measured else None, valid, (1, 1, 1), 137, model)
    assert found.zero_ppm == pytest.approx(0.1, abs=0.001)
    for ours, true in ((found.paramagnetic_ppm, para), (found.diamagnetic_ppm, dia)):
        assert ours.min() >= 0
        assert (ours - true)[valid].std() < 0.003
        for lesion in (iron, bare):
            assert ours[lesion].mean() == pytest.approx(float(true[lesion].mean()), abs=0.002)
