"""What tells atrophy and coarse voxels from iron."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from bids_qsm.anatomy import template
from bids_qsm.anatomy.partial_volume import corrected_ppm, subvoxel_labels
from bids_qsm.anatomy.registration import register
from bids_qsm.anatomy.statistics import describe
from bids_qsm.anatomy.volume import Volume, grid_points
from bids_qsm.dataset import fsl_space
from bids_qsm.dataset.inputs.anchors import read_anatomical
from bids_qsm.physics.grids.filters import dilate, smooth
from bids_qsm.physics.grids.zero_filling import resampled
from bids_qsm.quantities import SUSCEPTIBILITY
from tests.support import truth_images


def two_nuclei(points_mm, growth_mm=0.0):
    """Two that nearly touch, with radii of 4 and 5 mm."""
    first, second = ((points_mm - torch.tensor([x, 24, 24])).norm(dim=-1) for x in (19, 29.0))
    return torch.where(first < 4 + growth_mm, 1, 2 * (second < 5 + growth_mm)).short()


@pytest.mark.parametrize("voxel_mm", [(1, 1, 1), (2, 2, 2), (0.8, 0.8, 3)])
@pytest.mark.parametrize("growth_mm", [0, 0.4])
def test_the_correction_undoes_most_of_the_loss_even_in_a_generous_label(voxel_mm, growth_mm):
    truth = two_nuclei(grid_points((96,) * 3, np.diag([0.5, 0.5, 0.5, 1])))
    soft = smooth(torch.tensor([-0.02, 0.15, 0.08])[truth.long()], (0.5,) * 3, 0.4)
    shape = tuple(round(48 / mm) for mm in voxel_mm)
    chi = Volume(resampled(soft, shape), np.diag([*voxel_mm, 1]))
    labels = chi.with_data(two_nuclei(chi.points(), growth_mm))
    fine = subvoxel_labels(labels, lambda points: two_nuclei(points, growth_mm))
    found = corrected_ppm(chi, torch.ones(shape, dtype=torch.bool), fine)
    from_coarse = corrected_ppm(chi, torch.ones(shape, dtype=torch.bool), labels.data)
    for index, true_ppm in ((1, 0.15), (2, 0.08)):
        loss_ppm = true_ppm - float(chi.data[labels.data == index].mean())
        assert found[index] == pytest.approx(true_ppm, abs=max(loss_ppm / 2, 0.005))
        assert abs(from_coarse[index] - true_ppm) < loss_ppm


def test_a_vein_moves_the_mean_and_not_the_trimmed_one():
    values = np.random.default_rng(0).normal(0.05, 0.015, 400)
    values[:20] += np.linspace(0.08, 0.4, 20)
    row = describe({SUSCEPTIBILITY: values}, np.arange(400), 1.0)
    assert row["mean_ppm"] > 0.06
    assert row["trimmed_ppm"] == pytest.approx(0.05, abs=0.002)


def test_wide_ventricles_are_measured_and_kept_out_of_the_thalamus(scan):
    images = truth_images(scan)
    fluid = dilate(scan.labels >= template.FIRST_CSF_LABEL, images.voxel_mm, 4.0)
    noise = torch.randn((2, *fluid.shape), generator=torch.Generator().manual_seed(0))
    chi = images.chi_ppm.masked_fill(fluid, 0)
    rates = (18 + 137 * chi).masked_fill(fluid, 2) + noise[0]
    magnitude = scan.brain * (1 - 0.3 * fluid + 0.02 * noise[1]) * (-0.005 * rates).exp()
    protocol = {"echo_times_s": (0.005, 0.01), "field_strength_t": 3.0}
    wide = replace(images, chi_ppm=chi, r2star_per_s=rates, magnitude=magnitude, **protocol)
    fit, voxel_ml = register(wide), np.prod(images.voxel_mm) / 1000
    assert fit.volumes.ventricles_ml == pytest.approx(voxel_ml * int(fluid.sum()), rel=0.1)
    assert fit.volumes.mask_ml - fit.volumes.parenchyma_ml == pytest.approx(
        voxel_ml * int(fluid.sum()), rel=0.1
    )
    thalamus = np.isin(fit.labels, [template.label_index("thalamus", side) for side in "LR"])
    assert fluid[wide.valid][thalamus].float().mean() < 0.02


def test_fsls_template_is_brought_onto_ours():
    path = template.data_path("t1w")
    theirs, ours = map(read_anatomical, (path.with_name("MNI152_T1_1mm_brain.nii.gz"), path))
    points = theirs.points()[theirs.data > 0][::20]

    def likeness(places):
        return torch.stack([theirs.sample(points), ours.sample(places)]).corrcoef()[0, 1]

    assert likeness(points) < 0.77 < 0.86 < likeness(fsl_space.fsl_to_template()(points))
