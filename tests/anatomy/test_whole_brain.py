"""The atlas wholebrain, on a simulated head's true maps with noise."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from bids_qsm.anatomy.registration import register
from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.anatomy.statistics import measure, segment
from bids_qsm.anatomy.vessels import find_veins
from bids_qsm.anatomy.volume import Volume
from bids_qsm.anatomy.whole_brain.labelling import label_whole_brain
from bids_qsm.anatomy.whole_brain.parcels import whole_brain_atlas
from bids_qsm.physics.grids.filters import smooth
from bids_qsm.physics.phase.echo_fit import R2STAR_PER_S_PER_T
from tests.support import dice


def noise(like, seed):
    return torch.randn(like.shape, generator=torch.Generator().manual_seed(seed))


@pytest.fixture(scope="module")
def images(scan):
    """Myelin lowers χ and raises R2*."""
    chi = (scan.chi_ppm - 0.02 * scan.white + 0.004 * noise(scan.white, 0)) * scan.brain
    rates = 3 * R2STAR_PER_S_PER_T + 9 * scan.white + 137 * scan.chi_ppm + noise(chi, 1)
    magnitude = scan.brain * torch.exp(-0.005 * rates) * (1 + 0.02 * noise(chi, 2))
    protocol = {"echo_times_s": (0.005, 0.01), "field_strength_t": 3.0}
    return ScanImages(scan.affine, scan.brain, scan.brain, chi, magnitude, rates, **protocol)


@pytest.fixture(scope="module")
def fit(images, once):
    def make():
        registration = register(images)
        return registration, label_whole_brain(images, registration, None)

    return once("whole_brain", make)


def voxels_of(fitted, name):
    return np.isin(fitted.labels, whole_brain_atlas().find(name).indices)


def test_each_label_keeps_to_its_tissue_and_its_side(scan, images, fit):
    is_white, (registration, fitted) = scan.white[scan.brain].numpy() > 0.5, fit
    assert fitted.warning is None
    assert is_white[voxels_of(fitted, "cerebral_cortex")].mean() < 0.15
    assert is_white[voxels_of(fitted, "white_matter")].mean() > 0.95
    assert not (fitted.labels > 0)[(registration.labels > 0) & (registration.labels < 21)].any()
    places = images.valid_points().numpy()
    front, back = (places[voxels_of(fitted, f"{n}central_L")].mean(0) for n in ("pre", "post"))
    assert front[0] < -25
    assert front[1] > back[1] + 5
    rows = measure(images, segment(images, whole_brain_atlas(), registration, None, fitted), "none")
    sizes = {row["region"]: row["volume_mm3"] for row in rows if row["hemisphere"] == "both"}
    lobes = sum(size for name, size in sizes.items() if name.endswith("_lobe"))
    assert lobes + sizes["insula"] == pytest.approx(sizes["cerebral_cortex"])
    assert 5_000 < sizes["hippocampus"] < 18_000


@pytest.mark.parametrize("iron_ppm", [-0.03, 0.03])
def test_added_iron_neither_moves_a_label_nor_reads_too_high(scan, images, fit, iron_ppm):
    registration, before = fit
    motor = voxels_of(before, "precentral")
    added = torch.zeros_like(images.chi_ppm).masked_scatter_(
        scan.brain, torch.tensor(motor * iron_ppm).float()
    )
    changed = replace(
        images,
        chi_ppm=images.chi_ppm + added,
        r2star_per_s=images.r2star_per_s + 150 * added,
        magnitude=images.magnitude * torch.exp(-0.005 * 150 * added),
    )
    after = voxels_of(label_whole_brain(changed, registration, None), "precentral")
    assert dice(after, motor) > 0.95
    step_ppm = changed.chi_ppm[scan.brain][after].mean() - images.chi_ppm[scan.brain][motor].mean()
    assert 0.9 < step_ppm / iron_ppm < 1.03


def test_without_contrast_the_labels_are_less_certain_unless_a_t1w_has_it(scan, images, fit):
    rates = 20 + 137 * images.chi_ppm + noise(scan.white, 1)
    magnitude = scan.brain * torch.exp(-0.005 * rates) * (1 + 0.02 * noise(rates, 2))
    flat = replace(images, r2star_per_s=rates, magnitude=magnitude)
    for poor in (flat, replace(images, r2star_per_s=None)):
        fitted = label_whole_brain(poor, fit[0], None)
        assert "leans on its atlas" in fitted.warning
        is_white = scan.white[scan.brain].numpy() > 0.5
        assert is_white[voxels_of(fitted, "white_matter")].mean() > 0.9
        assert is_white[voxels_of(fitted, "precentral")].mean() < 1 - fitted.certainty[1024]
        assert fitted.certainty[1024] < 0.7 < fit[1].certainty[1024]
    t1w = Volume(scan.brain * (1 + 0.4 * scan.white + 0.03 * noise(scan.white, 3)), scan.affine)
    fitted = label_whole_brain(poor, replace(fit[0], t1w_motion=np.eye(4)), t1w)
    assert dice(*(voxels_of(one, "cerebral_cortex") for one in (fitted, fit[1]))) > 0.85


def test_a_hippocampus_that_turns_to_fluid_loses_volume_and_no_iron(images, fit):
    def wet(scan, where):
        rates = scan.r2star_per_s.masked_fill(where, 2)
        magnitude = scan.magnitude.masked_fill(where, 0.6)
        chi = scan.chi_ppm.masked_fill(where, -0.05)
        return replace(scan, chi_ppm=chi, r2star_per_s=rates, magnitude=magnitude)

    def placed(voxels):
        return torch.zeros_like(images.valid).masked_scatter_(images.valid, torch.tensor(voxels))

    registration, intact = fit[0], wet(images, placed(fit[0].labels >= 21))
    before = placed(voxels_of(label_whole_brain(intact, registration, None), "hippocampus"))
    depth = smooth(before.float(), images.voxel_mm, 3.0)
    shrunk = wet(intact, before & (depth < depth[before].quantile(0.3)))
    after = placed(voxels_of(label_whole_brain(shrunk, registration, None), "hippocampus"))
    assert 0.65 < (1 - after.sum() / before.sum()) / 0.3 < 1.5
    assert abs((shrunk.chi_ppm - intact.chi_ppm)[after].mean()) < 0.0015


def test_a_tube_is_a_vein_and_a_sheet_is_not():
    chi = torch.zeros(24, 24, 24)
    chi[6, 6], chi[16:18] = 0.2, 0.2
    veins = find_veins(Volume(chi, np.eye(4)), torch.ones_like(chi).bool())
    assert veins[6, 6].all()
    assert not veins[12:].any()
