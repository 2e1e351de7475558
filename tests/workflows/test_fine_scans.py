"""Fine scans go part by part. Here the limits are moved, so that voxels of 2 mm count as fine."""

import math

import numpy as np
import pytest
import torch
from scipy import ndimage

from bids_qsm.physics.grids.geometry import Box
from bids_qsm.workflows.reconstruction import fine_scans, head
from bids_qsm.workflows.running.resources import PART_VOXELS, scan_bytes
from tests.support import only, run_app, sidecar, voxels


@pytest.mark.parametrize(
    ("shape", "voxel_mm"),
    [((300, 380, 310), (0.47,) * 3), ((350, 440, 70), (0.4, 0.4, 2)), ((90, 90, 90), (0.5,) * 3)],
)
def test_the_parts_tile_the_brain_once_and_each_is_small(shape, voxel_mm):
    region = Box((4, 8, 0), shape, tuple(size + 12 for size in shape))
    counts = torch.zeros(region.full_shape, dtype=torch.uint8)
    for window, box in fine_scans.split(region, voxel_mm):
        counts[window] += 1
        assert math.prod(box.shape) < 1.02 * PART_VOXELS
        for own, wider in zip(window, box.window, strict=True):
            assert wider.start <= own.start < own.stop <= wider.stop
    assert counts.max() == 1
    assert region.crop(counts).all()


def test_the_parts_give_back_the_detail_without_seams(dataset, derivatives, tmp_path, monkeypatch):
    monkeypatch.setattr(head, "FINE_MM", 2.5)
    limits = {"FINE_MM": 2.5, "COARSE_MM": 3.0, "DETAIL_SIGMA_MM": 5.0, "PART_MARGIN_MM": 16.0}
    for name, value in (limits | {"PART_VOXELS": 200_000}).items():
        monkeypatch.setattr(fine_scans, name, value)
    assert run_app(dataset, tmp_path) == 0
    assert {"Name": "fine-detail", "SigmaMM": 5} in sidecar(tmp_path)["Steps"]
    for name in ("desc-iqsm_Chimap", "desc-iqsm_localfield", "desc-fit_R2starmap"):
        parts, whole = (voxels(only(f, f"sub-01_{name}.nii.gz")) for f in (tmp_path, derivatives))
        inner = ndimage.binary_erosion((parts != 0) & (whole != 0), iterations=2)
        assert np.corrcoef(parts[inner], whole[inner])[0, 1] > 0.95
        # The coarse map alone has less than half of this.
        ours, wanted = (ndimage.laplace(volume)[inner] for volume in (parts, whole))
        assert ours @ wanted / (wanted @ wanted) == pytest.approx(1, abs=0.12)


def test_a_scan_of_half_a_millimetre_is_planned_within_five_gigabytes():
    assert 4.5e9 < scan_bytes((408, 476, 374), (0.47,) * 3, 5) < 5.1e9
