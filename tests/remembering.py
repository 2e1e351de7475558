"""Many tests give a costly stage the very same input. These compute it once for them all."""

import hashlib
import io
import pickle
import pkgutil
from collections.abc import Iterator

import numpy as np
import torch

# Where each is looked up. All depend on their arguments alone, and change none of them.
STAGES = (
    "bids_qsm.checks.magnitude.extract_brain",
    "bids_qsm.workflows.reconstruction.head.extract_brain",
    "bids_qsm.workflows.reconstruction.field.fit_step_field",
    "bids_qsm.workflows.reconstruction.field.fit_unwrapped_field",
    "bids_qsm.workflows.scan.anatomy.register",
    "bids_qsm.workflows.scan.pictures.map_figures",
    "bids_qsm.workflows.reconstruction.files.unexplained_figure",
)


class _ByContent(pickle.Pickler):
    """A tensor's own pickle holds its address."""

    def reducer_override(self, value):
        if isinstance(value, torch.Tensor):
            return np.asarray, (value.contiguous().numpy(),)
        return NotImplemented


def digest(value):
    pickler = _ByContent(buffer := io.BytesIO(), pickle.HIGHEST_PROTOCOL)
    pickler.fast = True
    pickler.dump(value)
    return hashlib.sha256(buffer.getbuffer()).hexdigest()


def remembering(name, once):
    """The stage of this name, which runs only for arguments that it has not yet seen."""
    stage = pkgutil.resolve_name(name)

    def remembered(*arguments):
        def compute():
            result = stage(*arguments)
            return list(result) if isinstance(result, Iterator) else result

        return once(f"{stage.__name__}-{digest(arguments)}", compute)

    return remembered
