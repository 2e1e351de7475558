"""A head whose χ is the difference of two sources, and whose R2* follows their sum."""

from dataclasses import replace

import torch

from bids_qsm.physics.constants import RELAXIVITY_PER_S_PPM_T
from bids_qsm.simulation.parenchyma import FLUID_R2STAR_PER_S
from bids_qsm.simulation.tissue import Head

# Iron that white matter has at the least, and myelin that grey matter has.
LEAST_SOURCE_PPM = 0.015
GREY_R2_PER_S, WHITE_R2_PER_S, R2_PER_S_PER_PPM = 10.0, 13.0, 70.0


def with_sources(head: Head) -> Head:
    """χ stays as it is. White matter is the darker for its myelin, and all else for its iron."""
    solid = (head.r2star_per_s / FLUID_R2STAR_PER_S[1] - 1).clamp(0, 1) * head.brain
    diamagnetic = (-head.tissue_ppm).clamp(min=0) + LEAST_SOURCE_PPM * solid
    paramagnetic = head.tissue_ppm + diamagnetic
    r2_per_s = GREY_R2_PER_S + (WHITE_R2_PER_S - GREY_R2_PER_S) * head.white
    r2_per_s += R2_PER_S_PER_PPM * paramagnetic
    rates = r2_per_s + 3 * RELAXIVITY_PER_S_PPM_T * (paramagnetic + diamagnetic)
    rates = torch.lerp(head.r2star_per_s, rates, solid)
    return replace(head, r2star_per_s=rates, diamagnetic_ppm=diamagnetic * head.brain)
