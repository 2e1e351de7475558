"""Transforms as ITK and ANTs store them.

A file "from A to B" resamples A's images into B, so it takes B's positions to A's. ITK's world is
LPS, where ours is RAS.
"""

from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import torch
from isal import igzip

from bids_qsm.anatomy.volume import Volume
from bids_qsm.anatomy.warp import Warp
from bids_qsm.dataset.images import new_image

_TO_LPS = np.array([-1, -1, 1], np.float32)


def encode_warp(warp: Warp) -> bytes:
    """A displacement field, as a .nii.gz file."""
    vectors_mm = np.stack([axis.data.numpy() for axis in warp.displacement_mm], -1) * _TO_LPS
    image = new_image(vectors_mm[:, :, :, None], affine := warp.displacement_mm[0].affine)
    image.header.set_intent("vector")
    image.set_qform(affine, "scanner")
    image.set_sform(affine, "scanner")
    return igzip.compress(image.to_bytes(), compresslevel=3, mtime=0)


def read_warp(path: Path) -> Warp:
    """Read a displacement field that `encode_warp` wrote."""
    image: Any = nib.load(path)
    vectors_mm = torch.from_numpy(image.get_fdata(dtype=np.float32)[:, :, :, 0] * _TO_LPS)
    return Warp(tuple(Volume(axis.contiguous(), image.affine) for axis in vectors_mm.unbind(-1)))


def format_affine(matrix: np.ndarray) -> str:
    """A 4 x 4 matrix that takes B's world to A's, as a .txt file."""
    flip = np.diag([*_TO_LPS, 1])
    lps = flip @ matrix @ flip
    numbers = " ".join(map(repr, [*lps[:3, :3].ravel().tolist(), *lps[:3, 3].tolist()]))
    return (
        "#Insight Transform File V1.0\n#Transform 0\nTransform: AffineTransform_double_3_3\n"
        f"Parameters: {numbers}\nFixedParameters: 0 0 0\n"
    )
