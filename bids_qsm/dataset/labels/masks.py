"""The user's own brain masks."""

import numpy as np
import torch
from torch import Tensor

from bids_qsm.dataset.images import Image
from bids_qsm.errors import DataError


def read_mask(mask: Image, reference: Image | None = None) -> Tensor:
    """Any positive label counts; probabilities count from one half."""
    mask.require_grid_of(reference or mask)
    values = np.nan_to_num(mask.read(), posinf=0, neginf=0)
    inside = values > (0.5 * values.max() if values.max() <= 1.001 else 0.5)
    if not inside.any():
        raise DataError(
            mask.source, "the mask is empty", "Give a mask that is 1 in the brain and 0 outside."
        )
    return torch.from_numpy(inside)
