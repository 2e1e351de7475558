import nibabel as nib
import numpy as np
import pytest
import torch

from bids_qsm.anatomy.volume import transform_points


@pytest.mark.parametrize("shape", [(0,), (5,), (8000,), (21, 21, 21)])
def test_points_move_as_nibabel_moves_them(shape):
    rng = np.random.default_rng(0)
    matrix, points = rng.normal(size=(4, 4)), rng.normal(size=(*shape, 3))
    moved = transform_points(matrix, torch.from_numpy(points).float())
    assert moved.numpy() == pytest.approx(nib.affines.apply_affine(matrix, points), abs=1e-5)
