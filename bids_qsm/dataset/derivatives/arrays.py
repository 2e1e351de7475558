"""Arrays that a rerun starts from, as files that `numpy.load` reads."""

import io
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np


def encode_arrays(arrays: Mapping[str, Any]) -> bytes:
    """An .npz file's content. `savez_compressed` has no quick level, which whole maps need."""
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as npz:
        for name, array in arrays.items():
            with npz.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, np.asarray(array))
    return buffer.getvalue()
