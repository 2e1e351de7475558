"""Dense calcifications, which most adults have: in the pineal gland, the plexuses and the falx."""

import numpy as np
from torch import Tensor

from bids_qsm.anatomy import template
from bids_qsm.simulation.shapes import solid
from bids_qsm.simulation.tissue import Head, random_points

DENSE_CALCIUM_LABEL = 103
DENSE_CALCIUM_PPM = (-3.5, -1.0)
RADIUS_MM, STRETCH = (1.2, 3.5), (0.75, 1.25)
# In template mm: the pineal gland, and the plexus in each lateral ventricle's atrium.
USUAL_PLACES_MM = ((0, -33, 2), (-27, -40, 12), (27, -40, 12))
FALX_SHARE = 0.6


def add_dense_calcium(rng: np.random.Generator, head: Head, height_mm: Tensor, count: int) -> None:
    """The usual places come first, then the falx or anywhere. Like bone, it is no tissue."""
    centres = random_points(rng, height_mm < -5, count).astype(float)
    centres[rng.random(count) < FALX_SHARE, 0] = -template.ORIGIN_MM[0]
    usual = np.array(USUAL_PLACES_MM)[:count] - template.ORIGIN_MM
    centres[: len(usual)] = usual + rng.normal(0, 1.5, usual.shape)
    for centre in centres:
        radii = rng.uniform(*RADIUS_MM) * rng.uniform(*STRETCH, 3)
        window, inside = solid(template.SHAPE, centre.tolist(), radii.tolist())
        head.outside_ppm[window][inside] = rng.uniform(*DENSE_CALCIUM_PPM)
        head.r2star_per_s[window][inside] = 300
        head.density[window][inside] = rng.uniform(0.02, 0.2)
        head.labels[window][inside] = DENSE_CALCIUM_LABEL
