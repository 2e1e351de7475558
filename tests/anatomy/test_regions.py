from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from bids_qsm.anatomy import template
from bids_qsm.anatomy.atlas import default_atlas
from bids_qsm.anatomy.registration import RegistrationError, register
from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.anatomy.statistics import measure, segment
from bids_qsm.anatomy.volume import Volume
from bids_qsm.physics.grids.filters import dilate, smooth
from bids_qsm.simulation.head import Person, make_head
from bids_qsm.simulation.scanner import Protocol, scan_head
from bids_qsm.workflows.scan.measurement import analyse_regions
from bids_qsm.workflows.scan.plan import RegionPlan
from tests.support import COARSE, dice, reconstruct_scan, truth_images

MARKS = {
    "caudate": 0.85,
    "putamen": 0.85,
    "pallidum": 0.85,
    "red_nucleus": 0.75,
    "substantia_nigra": 0.75,
}


def test_nuclei_smaller_than_the_atlas_and_off_their_place_are_found():
    rng = np.random.default_rng(503)
    head = make_head(rng, Person(nuclei_volume_ratio=2 / 3, nuclei_shift_mm=1.5))
    scan = scan_head(rng, head, Protocol(echo_times_s=COARSE.echo_times_s))
    result = reconstruct_scan(scan)
    labels, chi = np.asarray(result.labels.dataobj), result.chi.get_fdata()
    table = {row["region"]: row for row in result.regions if row["hemisphere"] == "both"}
    for name, mark in MARKS.items():
        found, true = (
            np.isin(volume, default_atlas().find(name).indices) for volume in (labels, scan.labels)
        )
        assert dice(found, true) >= mark, name
        assert table[name]["mean_ppm"] == pytest.approx(chi[true].mean(), rel=0.1), name


@pytest.mark.usefixtures("remembered_stages")
def test_left_and_right_survive_flipped_storage(head):
    left = head.labels == template.label_index("putamen", "L")
    uneven = replace(head, tissue_ppm=head.tissue_ppm + 0.08 * left)
    scan = scan_head(np.random.default_rng(504), uneven, COARSE)
    plain, flipped = (
        reconstruct_scan(scan),
        reconstruct_scan(scan, order=((2, -1), (0, -1), (1, 1))),
    )
    putamen = {
        row["hemisphere"]: row["mean_ppm"] for row in flipped.regions if row["region"] == "putamen"
    }
    assert putamen["L"] > putamen["R"] + 0.04
    assert flipped.regions == plain.regions
    voxels = np.argwhere(np.asarray(flipped.labels.dataobj) == template.label_index("putamen", "L"))
    assert nib.affines.apply_affine(flipped.labels.affine, voxels)[:, 0].max() < 0


def test_a_region_outside_a_slab_has_no_values(scan):
    centre = int(
        torch.isin(scan.labels, torch.tensor(default_atlas().find("pallidum").indices))
        .nonzero()[:, 2]
        .float()
        .mean()
    )
    window, whole = np.s_[:, :, centre - 6 : centre + 12], truth_images(scan)
    volumes = (whole.brain, whole.valid, whole.chi_ppm, whole.magnitude)
    slab = ScanImages(whole.placed(scan.brain).window(window).affine, *(v[window] for v in volumes))
    rows = {
        r["region"]: r
        for r in measure(slab, segment(slab, default_atlas(), register(slab)), "none")
        if r["hemisphere"] == "both"
    }
    assert "mean_ppm" not in rows["dentate"]
    assert rows["pallidum"]["coverage"] > 0.95
    assert rows["pallidum"]["mean_ppm"] > 0.05


@pytest.mark.parametrize("has_magnitude", [True, False])
@pytest.mark.parametrize("fault", ["upside down", "back to front", "no anatomy", "twice the size"])
def test_what_is_no_upright_brain_fails_to_register(scan, fault, has_magnitude):
    images = truth_images(scan)
    if fault == "no anatomy":
        torch.manual_seed(0)
        noise = [smooth(torch.randn(scan.brain.shape), (1, 1, 1), 2) for _ in range(2)]
        images = replace(
            images,
            magnitude=scan.brain * (1 + noise[0]),
            chi_ppm=noise[1],
        )
    else:
        scales = {
            "upside down": [1, 1, -1],
            "back to front": [1, -1, 1],
            "twice the size": [2, 2, 2],
        }[fault]
        images = replace(images, affine=np.diag([*scales, 1]) @ scan.affine)
    with pytest.raises(RegistrationError):
        register(images if has_magnitude else replace(images, magnitude=None))


def test_a_moved_t1w_is_aligned_and_an_unrelated_one_is_not_used(scan):
    magnitude = scan.echoes.magnitude[0]
    t1w = magnitude**2 * (1 - 4 * scan.chi_ppm.clamp(-0.05, 0.03))
    motion = nib.affines.from_matvec(
        Rotation.from_euler("xyz", (8, -3, 4), degrees=True).as_matrix(), (6, -22, 15)
    )
    registration = register(truth_images(scan), Volume(t1w, motion @ scan.affine))
    corners = [[20, 20, 20], [60, 80, 70]]
    found, true = (
        nib.affines.apply_affine(a, corners)
        for a in (registration.t1w_motion @ motion @ scan.affine, scan.affine)
    )
    assert np.abs(found - true).max() < 0.5
    torch.manual_seed(0)
    unrelated = Volume(torch.rand(t1w.shape), scan.affine)
    assert register(truth_images(scan), unrelated).t1w_motion is None


def test_the_nigra_stays_clear_of_the_tegmentum_and_small_nuclei_have_their_size():
    labels, (x, _, _) = template.load_template().labels, template.coordinates_mm()
    sizes_mm3 = {"substantia_nigra": (450, 700), "subthalamic_nucleus": (100, 180)}
    for name, (least, most) in (sizes_mm3 | {"accumbens": (400, 700)}).items():
        for side, sign in (("L", -1), ("R", 1)):
            inside = labels == template.label_index(name, side)
            assert least < inside.sum() < most
            assert np.broadcast_to(sign * x, labels.shape)[inside].min() > 0
    nigra = np.isin(labels, default_atlas().find("substantia_nigra").indices)
    assert not (nigra & (abs(x) < 3)).any()


@pytest.mark.parametrize(
    ("chi_ppm", "r2star_per_s", "cause"), [(0.0, 2.0, "fluid"), (0.9, 120.0, "bleed")]
)
def test_a_replaced_putamen_is_not_measured_nor_averaged_in(scan, chi_ppm, r2star_per_s, cause):
    left = scan.labels == template.label_index("putamen", "L")
    lesion, images = dilate(left, (2, 2, 2), 2.0), truth_images(scan)
    images = replace(
        images,
        chi_ppm=images.chi_ppm.masked_fill(lesion, chi_ppm),
        r2star_per_s=(20 + 100 * scan.chi_ppm).masked_fill(lesion, r2star_per_s),
    )
    result = analyse_regions(images, RegionPlan((default_atlas(),), "none"))
    rows = {(row["region"], row["hemisphere"]): row for row in result.tables[0].rows}
    assert "mean_ppm" not in rows["putamen", "L"]
    assert rows["putamen", "both"]["mean_ppm"] == rows["putamen", "R"]["mean_ppm"]
    assert cause in next(text for text in result.warnings if "putamen_L" in text)
    assert all("mean_ppm" in row for (_, side), row in rows.items() if side == "R")


def test_a_thalamus_without_contrast_keeps_its_size(scan):
    thalamus = torch.isin(scan.labels, torch.tensor(default_atlas().find("thalamus").indices))
    images = truth_images(scan)
    images = replace(images, chi_ppm=images.chi_ppm.masked_fill(thalamus, -0.01), magnitude=None)
    labels = segment(images, default_atlas(), register(images)).volume(images.valid)
    found = np.isin(labels, default_atlas().find("thalamus").indices)
    assert found.sum() == pytest.approx(int(thalamus.sum()), rel=0.15)
    assert dice(found, thalamus.numpy()) > 0.8
