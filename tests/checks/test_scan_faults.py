"""Each fault is put into a sound scan, and must be mended or named."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import ndimage

from bids_qsm.checks.catalogue import MAP_CHECKS, SCAN_CHECKS, run_checks
from bids_qsm.checks.evidence import ScanEvidence
from bids_qsm.dataset.derivatives.record import Step
from bids_qsm.methods.catalogue import prepare_method
from bids_qsm.networks.device import CPU
from bids_qsm.physics.grids.filters import erode, smooth
from bids_qsm.physics.phase.echoes import wrap
from bids_qsm.physics.phase.phase_corrections import correct_phase
from bids_qsm.simulation.scanner import Protocol, scan_head
from bids_qsm.workflows.reconstruction.field import check_echoes, fit_head_field
from bids_qsm.workflows.reconstruction.head import isolate_head
from bids_qsm.workflows.reconstruction.inversion import reconstruct_maps
from bids_qsm.workflows.running.stages import Stages
from tests.support import ROOT, ball, coordinates, nrmse

pytestmark = pytest.mark.usefixtures("remembered_stages")

TRAIN = Protocol(
    voxel_mm=(2.0, 2.0, 2.0),
    echo_times_s=(0.004, 0.009, 0.014, 0.019, 0.024),
    snr=80.0,
    model_error=1.0,
)


@pytest.fixture(scope="module")
def train(head, once):
    return once("train", lambda: scan_head(np.random.default_rng(505), head, TRAIN))


@pytest.fixture(scope="module")
def clean(train):
    return maps_of(train, train.echoes)


def only_echoes(echoes, *kept):
    for echo in sorted(set(range(len(echoes))) - set(kept), reverse=True):
        echoes = echoes.without(echo)
    return echoes


def plus_phase(echoes, added_rad):
    return replace(echoes, phase_rad=wrap(echoes.phase_rad + added_rad))


def findings(echoes, brain):
    evidence = ScanEvidence(echoes, correct_phase(echoes, brain), brain, Step("user-mask"))
    return {finding.name: finding for finding in run_checks(SCAN_CHECKS, evidence)}


def maps_of(scan, echoes, affine=None):
    affine = scan.affine if affine is None else affine
    head, echoes = isolate_head(echoes, affine, scan.brain, "test", crop=False)
    method = prepare_method("tkd", None, None)
    field = fit_head_field(check_echoes(head, echoes, method, CPU, Stages()), method, CPU, Stages())
    return reconstruct_maps(head, field, method, CPU, Stages())


def change_percent(maps, clean):
    inside = erode(maps.images.valid & clean.images.valid, (2, 2, 2), 6.0)
    return nrmse(maps.images.chi_ppm, clean.images.chi_ppm, inside)


def names(maps):
    return [finding.name for finding in maps.findings]


def test_a_sound_scan_raises_nothing_with_any_number_of_echoes(train, clean):
    assert clean.findings == []
    for kept in ((0,), (4,), (0, 1), (0, 2, 3), (0, 1, 2, 3)):
        assert findings(only_echoes(train.echoes, *kept), train.brain) == {}


@pytest.mark.parametrize("kept", [(0, 2), (0, 1, 2, 3, 4)])
def test_echo_times_in_reverse_order_are_named(train, kept):
    echoes = only_echoes(train.echoes, *kept)
    echoes = replace(echoes, magnitude=echoes.magnitude.flip(0), phase_rad=echoes.phase_rad.flip(0))
    assert findings(echoes, train.brain)["echo-order"].serious


@pytest.mark.parametrize("kept", [(3,), (0, 1, 2, 3, 4)])
@pytest.mark.parametrize("sigma_mm", [(2, 2, 1e-3), (4, 4, 4), (8, 8, 1e-3)])
def test_filtered_phase_is_named(train, kept, sigma_mm):
    echoes = only_echoes(train.echoes, *kept)
    signal = torch.polar(echoes.magnitude, echoes.phase_rad).numpy()
    slow = ndimage.gaussian_filter(signal, (0, *np.divide(sigma_mm, 2)))
    found = findings(plus_phase(echoes, -torch.from_numpy(np.angle(slow))), train.brain)
    assert found["filtered-phase"].serious


@pytest.mark.parametrize("how", ["shifted", "smoothed"])
def test_interpolated_phase_is_named(train, how):
    phase = train.echoes.phase_rad.numpy()
    if how == "shifted":
        phase = ndimage.shift(phase, (0, 0, 0.4, 0), order=1, mode="nearest")
    else:
        phase = ndimage.gaussian_filter(phase, (0, 0.7, 0.7, 0))
    echoes = replace(train.echoes, phase_rad=torch.from_numpy(phase))
    assert next(iter(findings(echoes, train.brain))) == "interpolated-phase"


def with_pole(echoes, moves):
    x, y, _ = coordinates(echoes.phase_rad.shape[1:])
    around = torch.stack(
        [torch.complex(x + 14.5 - moves * n, y - 20.5) for n in range(len(echoes))]
    )
    darkened = echoes.magnitude * around.abs() / (around.abs() ** 2 + 2).sqrt()
    return plus_phase(replace(echoes, magnitude=darkened), around.angle())


def test_a_pole_that_all_echoes_share_is_removed(train, clean):
    maps = maps_of(train, with_pole(train.echoes, 0))
    assert names(maps) == ["pole-removed"]
    assert change_percent(maps, clean) < 25


@pytest.mark.parametrize("kept", [(2,), (0, 1, 2)])
def test_any_other_pole_is_placed_and_kept_out_of_the_map(train, kept):
    maps = maps_of(train, with_pole(only_echoes(train.echoes, *kept), 1))
    pole = maps.findings[0]
    assert (pole.name, pole.serious) == ("pole", True)
    assert "left front" in pole.text
    assert not (pole.place & maps.images.valid).any()


@pytest.mark.parametrize("axis", [0, 2])
def test_slice_offsets_are_removed_or_with_one_echo_named(train, clean, axis):
    shape = [1, 1, 1]
    shape[axis] = train.brain.shape[axis]
    offsets = torch.from_numpy(np.random.default_rng(0).uniform(-1, 1, shape)).float()
    echoes = plus_phase(train.echoes, offsets)
    maps = maps_of(train, echoes)
    assert names(maps) == ["slice-offsets-removed"]
    assert change_percent(maps, clean) < 10
    assert findings(only_echoes(echoes, 3), train.brain)["slice-jitter"].serious


def breathing(echoes, sd_ppm, across_slice=1.0):
    field_ppm = np.random.default_rng(1).normal(0, sd_ppm, echoes.phase_rad.shape[-1])
    return echoes.less_field(torch.from_numpy(field_ppm).float() * across_slice)


def test_a_field_that_jumps_between_slices_is_levelled_unless_it_is_gross(train, clean):
    maps = maps_of(train, breathing(train.echoes, 0.006))
    assert names(maps) == ["slice-offsets-removed"]
    assert maps.quality.stripes_ppm < 1.3 * clean.quality.stripes_ppm
    assert findings(breathing(train.echoes, 0.04), train.brain)["slice-jitter"].serious


def test_stripes_that_are_left_in_the_map_are_judged_by_their_size(train, clean):
    # Front and back jump in opposite directions, so no slice's mean shows it.
    y = coordinates(train.brain.shape)[1]
    slope = (y - y[train.brain].mean()) / y[train.brain].std()
    slight, gross = (maps_of(train, breathing(train.echoes, sd, slope)) for sd in (0.005, 0.02))
    assert clean.quality.stripes_ppm < slight.quality.stripes_ppm < gross.quality.stripes_ppm
    assert "stripes" in names(slight)
    assert not any(finding.serious for finding in slight.findings)
    assert (gross.findings[0].name, gross.findings[0].serious) == ("gross-stripes", True)


@pytest.mark.parametrize("kept", [(0, 2, 3, 4), (0, 1, 3, 4), (0, 1, 3)])
def test_a_bipolar_train_with_a_gap_is_corrected(train, kept):
    ramp = 0.2 + coordinates(train.brain.shape)[1] / 45
    bipolar = plus_phase(train.echoes, torch.stack([(-1) ** n * ramp for n in range(5)]))
    maps, plain = (maps_of(train, only_echoes(e, *kept)) for e in (bipolar, train.echoes))
    assert Step("bipolar-correction") in maps.steps
    assert Step("bipolar-correction") not in plain.steps
    assert names(maps) == names(plain)
    assert change_percent(maps, plain) < 10


@pytest.mark.parametrize("echo", [0, 2, 4])
@pytest.mark.parametrize("fault", ["own phase", "wrong time"])
def test_one_stray_echo_is_named_and_left_out(train, echo, fault):
    echoes = train.echoes
    if fault == "own phase":
        bump = 1.5 * torch.exp(-coordinates(train.brain.shape).square().sum(0) / 500)
        echoes = plus_phase(echoes, torch.eye(5)[echo][:, None, None, None] * bump)
    else:
        times_s = tuple(t + 0.002 * (n == echo) for n, t in enumerate(echoes.times_s))
        echoes = replace(echoes, times_s=times_s)
    found = findings(echoes, train.brain)
    assert list(found) == ["echo-left-out"]
    assert f"echo {echo + 1} of 5" in found["echo-left-out"].text


def test_three_echoes_that_disagree_are_in_doubt(train):
    echoes = replace(only_echoes(train.echoes, 0, 1, 2), times_s=(0.004, 0.009, 0.018))
    assert findings(echoes, train.brain)["echoes-disagree"].serious


def test_magnitudes_scaled_one_by_one_withhold_r2star(train, clean):
    magnitude = train.echoes.magnitude / train.echoes.magnitude.amax((1, 2, 3), keepdim=True)
    maps = maps_of(train, replace(train.echoes, magnitude=magnitude))
    assert names(maps) == ["scaled-magnitudes"]
    assert maps.images.r2star_per_s is None
    assert clean.images.r2star_per_s[train.brain].median() == pytest.approx(19, abs=5)


def test_a_shifted_mask_is_named(train):
    assert next(iter(findings(train.echoes, train.brain.roll(7, 2)))) == "mask-misfit"


def test_a_small_specimen_gets_the_same_map(train, clean):
    echoes = replace(train.echoes, grid=train.echoes.grid.scaled([0.1] * 3))
    maps = maps_of(train, echoes, np.diag([0.1, 0.1, 0.1, 1]) @ train.affine)
    assert maps.quality.coverage > clean.quality.coverage - 0.03
    assert maps.quality.brain_volume_ml == pytest.approx(clean.quality.brain_volume_ml / 1000, 0.1)
    assert change_percent(maps, clean) < 25


def test_a_fault_that_no_check_foresaw_still_raises_a_doubt(train):
    torch.manual_seed(0)
    blotches = smooth(torch.randn(train.brain.shape), (2, 2, 2), 3.0)
    gains = torch.tensor(train.echoes.rad_per_ppm)[:, None, None, None]
    maps = maps_of(train, plus_phase(train.echoes, gains * 0.03 * blotches / blotches.std()))
    assert maps.findings[0].serious
    assert maps.findings[0].name in {check.name for check in MAP_CHECKS}


def test_the_manual_lists_every_check():
    manual = (ROOT / "docs" / "checks.md").read_text()
    assert [c.name for c in (*SCAN_CHECKS, *MAP_CHECKS) if f"`{c.name}`" not in manual] == []


def test_a_clot_without_signal_is_no_pole(train):
    centre = (train.brain.nonzero().float().mean(0) - torch.tensor(train.brain.shape) // 2).tolist()
    clot, echoes = ball(train.brain.shape, 10, centre), only_echoes(train.echoes, 3)
    torch.manual_seed(0)
    echoes = replace(echoes, magnitude=torch.where(clot, 0.01, echoes.magnitude))
    assert findings(plus_phase(echoes, 7 * torch.rand(clot.shape) * clot), train.brain) == {}
