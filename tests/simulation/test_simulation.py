import itertools
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
import torch
from scipy import ndimage

from bids_qsm import BidsQsmError
from bids_qsm.anatomy import template
from bids_qsm.physics.grids.filters import dilate, erode, smooth
from bids_qsm.physics.grids.fourier import apply_kernel, frequencies_per_mm, to_kspace
from bids_qsm.physics.grids.geometry import Grid
from bids_qsm.physics.inversion.dipole import dipole_kernel
from bids_qsm.physics.phase.echoes import wrap
from bids_qsm.simulation.calcium import DENSE_CALCIUM_LABEL
from bids_qsm.simulation.head import BLEED_LABEL, CALCIFICATION_LABEL, Person, make_head
from bids_qsm.simulation.layout import person_layout
from bids_qsm.simulation.model_errors import unmodelled_field_ppm
from bids_qsm.simulation.scanner import Protocol, scan_head
from bids_qsm.simulation.shapes import white_noise
from tests.support import dice

# RMS in real brains, in bands up to 0.02, 0.05, 0.1, 0.2, 0.3 and 0.4 cycles a voxel: of COSMOS,
# and of the field less COSMOS's own.
REAL_CHI_PPB = (6.5, 14, 14, 14, 10.5, 8)
REAL_ERROR_PPB = (1.0, 2.0, 1.75, 2.05, 1.95, 1.9)


def test_lesions_have_the_papers_susceptibilities():
    head = make_head(np.random.default_rng(1), Person(bleeds=2, calcifications=2))
    for label, (low, high) in {BLEED_LABEL: (0.4, 1.2), CALCIFICATION_LABEL: (-0.3, -0.1)}.items():
        values = head.tissue_ppm[head.labels == label]
        assert low <= values.min() <= values.max() <= high


def test_an_old_head_has_dense_calcium_sinuses_and_fat():
    person = Person(dense_calcifications=4, sinuses=True, scalp_fat=0.5)
    head = make_head(np.random.default_rng(1), person)
    calcium = head.labels == DENSE_CALCIUM_LABEL
    assert ndimage.label(calcium)[1] == 4
    assert head.outside_ppm[calcium].max() <= -1
    assert head.density[calcium].max() <= 0.2
    x, _, z = template.coordinates_mm()
    midline_top = torch.from_numpy((np.abs(x) < 2) & (z > 60)) & head.brain
    assert (head.vessels[midline_top] > 0.9).sum() > 500
    assert not head.fat[head.brain].any()

    # Half of the scalp's signal is fat's, and at 1.15 ms that opposes the water's.
    protocol = Protocol((4.0, 4.0, 4.0), (0.00115, 0.0023), snr=1e3)
    scan = scan_head(np.random.default_rng(2), head, protocol)
    opposed, aligned = scan.echoes.magnitude
    scalp = ~dilate(scan.brain, (4, 4, 4), 8) & (aligned > 0.5)
    assert (opposed / aligned)[scalp].median() < 0.2


def test_a_coils_patches_are_alike_in_all_echoes(head):
    protocol = Protocol((4.0, 4.0, 4.0), (0.005, 0.01), snr=1e4)
    plain, patchy = (
        scan_head(np.random.default_rng(2), head, replace(protocol, coil_patch_rad=rad))
        for rad in (0.0, 2.0)
    )
    first, second = wrap(patchy.echoes.phase_rad - plain.echoes.phase_rad)[:, plain.brain]
    assert (first - second).abs().quantile(0.99) < 0.01
    assert 0.02 < (first > 1.9).float().mean() < 0.5


def test_a_scan_follows_its_protocol_and_its_seed(head):
    protocol = Protocol((3.0, 3.0, 4.0), (0.01,), tilt_deg=(20, 0, 0), slab_mm=48, model_error=1)
    first, second = (scan_head(np.random.default_rng(2), head, protocol) for _ in range(2))
    assert torch.equal(first.echoes.phase_rad, second.echoes.phase_rad)
    assert first.echoes.grid.tilt_deg == pytest.approx(20)
    assert first.brain.shape[2] == 12


def test_the_background_dwarfs_the_tissues_field(scan):
    echoes, deep = scan.echoes, erode(scan.brain, (2, 2, 2), 4)
    step_rad = torch.polar(echoes.magnitude[0], echoes.phase_rad[1] - echoes.phase_rad[0]).angle()
    total_ppm = step_rad / (echoes.rad_per_ppm[1] - echoes.rad_per_ppm[0])
    assert total_ppm[deep].std() > 5 * scan.local_ppm[deep].std()


def band_rms_ppb(volume, mask):
    """In the bands of `REAL_CHI_PPB`."""
    k = sum(axis**2 for axis in frequencies_per_mm(volume.shape, (1, 1, 1))).sqrt()
    centred = (volume - volume[mask].mean()) * mask
    bands = itertools.pairwise((0, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4))
    return np.array(
        [1000 * apply_kernel(centred, (k >= a) & (k < b))[mask].std() for a, b in bands]
    )


def test_tissue_and_the_fields_errors_have_a_real_brains_spectrum(head):
    window = np.s_[16:176, 18:210, 10:170]
    chi_ppm, mask = smooth(head.tissue_ppm[window], (1, 1, 1), 0.45), head.brain[window]
    tissues, rng = (chi_ppm, head.white[window], head.vessels[window]), np.random.default_rng(0)
    errors_ppm = unmodelled_field_ppm(rng, *tissues, Grid())
    thermal_ppm = 0.003 * white_noise(rng, mask.shape)
    for volume, real_ppb in ((chi_ppm, REAL_CHI_PPB), (errors_ppm + thermal_ppm, REAL_ERROR_PPB)):
        ratios = band_rms_ppb(volume, erode(mask, (1, 1, 1), 4)) / real_ppb
        assert 0.5 < ratios.min() < ratios.max() < 1.8
    size = dipole_kernel(mask.shape, Grid()).abs()
    k = sum(axis**2 for axis in frequencies_per_mm(mask.shape, (1, 1, 1))).sqrt()
    band, power = (k > 0.03) & (k < 0.2), to_kspace(errors_ppm * mask).abs() ** 2
    assert power[band & (size < 0.1)].mean() > 1.5 * power[band & (size > 0.3)].mean()


def test_a_label_map_gives_its_folds_and_no_bone_inside_the_brain(shared):
    layout = person_layout(np.random.default_rng(0), shared / "anatomy" / "training_seg_05.nii.gz")
    atlas, brain = template.load_template(), layout.height_mm < 0
    depth_mm = 2 * ndimage.distance_transform_edt(atlas.brain[::2, ::2, ::2])
    assert brain[::2, ::2, ::2][depth_mm > 14].all()
    assert set(np.unique(layout.labels)) == {0, *template.LABEL_NAMES}
    putamen = template.label_index("putamen", "L")
    assert dice(layout.labels == putamen, atlas.labels == putamen) > 0.3


def test_a_label_map_without_freesurfers_numbers_is_refused(tmp_path):
    nib.save(nib.Nifti1Image(np.ones((8, 8, 8), np.uint8), np.eye(4)), tmp_path / "mine.nii")
    with pytest.raises(BidsQsmError, match=r"mine\.nii: it has no label 7.*FreeSurfer"):
        person_layout(np.random.default_rng(0), tmp_path / "mine.nii")
