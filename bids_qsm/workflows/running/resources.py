"""How much memory a run may use, and whether a scan can fit in it."""

import math

from bids_qsm.dataset.images import Image
from bids_qsm.errors import DataError
from bids_qsm.limits import available_memory_bytes

GIB = 2**30
# The rest is for the echoes and the physics, which cannot be tiled.
NETWORK_SHARE = 0.15
# Larger tiles than this would save little time.
LARGEST_NETWORK_BYTES = 2.2 * GIB
# A scan's magnitude and phase in float32, and the copy that is cut to the brain.
LEAST_BYTES_PER_VOXEL_AND_ECHO = 12


def memory_budget_bytes(mem_gb: float | None) -> float:
    """--mem-gb, or else what this process was given."""
    return available_memory_bytes() if mem_gb is None else mem_gb * GIB


def network_memory_bytes(mem_gb: float | None) -> float:
    """What one pass of a network may use before it is split into tiles."""
    return min(NETWORK_SHARE * memory_budget_bytes(mem_gb), LARGEST_NETWORK_BYTES)


def require_memory(image: Image, echoes: int, mem_gb: float | None) -> None:
    """Refuse, from the header, a scan that could not even be held."""
    needed, budget = (
        math.prod(image.shape) * echoes * LEAST_BYTES_PER_VOXEL_AND_ECHO,
        memory_budget_bytes(mem_gb),
    )
    if needed > budget:
        cause = (
            f"its {echoes} echoes need more than {needed / GIB:.1f} GB, and {budget / GIB:.1f} GB"
            " are allowed"
        )
        raise DataError(image.source, cause, "Raise --mem-gb, or use a machine with more memory.")
