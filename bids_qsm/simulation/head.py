"""A random head on the template's grid."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from torch import Tensor

from bids_qsm.anatomy import template
from bids_qsm.simulation.calcium import add_dense_calcium
from bids_qsm.simulation.layout import person_layout, template_layout
from bids_qsm.simulation.nuclei import add_nuclei
from bids_qsm.simulation.parenchyma import make_parenchyma
from bids_qsm.simulation.shapes import lesion_shape, solid
from bids_qsm.simulation.skull import add_skull_and_air
from bids_qsm.simulation.tissue import Head, random_points
from bids_qsm.simulation.veins import add_sinuses, add_veins

BLEED_LABEL, CALCIFICATION_LABEL = 101, 102
BLEED_PPM = (0.4, 1.2)
CALCIFICATION_PPM = (-0.3, -0.1)
LESION_R2STAR_PER_S = (40, 140)
LESION_DENSITY = (0.5, 1)
SHAPE_LOG_RADIUS_MM = (0.4, 2.6)
SHAPE_STRETCH = (0.6, 1.4)


@dataclass(frozen=True)
class Person:
    """What sets one simulated head apart, besides chance.

    `detail` scales the layers, tracts, texture and faint veins; 1 is a real brain's.
    `label_map` gives a real person's folds and ventricles, in place of the template's.
    `nuclei_ppm` sets the level of some nuclei, which is otherwise drawn by chance.
    `calcifications` are faint and part of the tissue. `dense_calcifications` have no signal, and
    like bone they are not in the true map. `scalp_fat` is a share of the scalp's signal.
    """

    bleeds: int = 0
    calcifications: int = 0
    dense_calcifications: int = 0
    sinuses: bool = False
    scalp_fat: float = 0.0
    random_shapes: int = 0
    nuclei_volume_ratio: float = 1.0
    nuclei_shift_mm: float = 0.0
    chi_scale: float = 1.0
    scalp_brightness: float = 1.0
    detail: float = 1.0
    label_map: Path | None = None
    nuclei_ppm: dict[str, float] = field(default_factory=dict)


def _add_shapes_and_lesions(
    rng: np.random.Generator, head: Head, person: Person, height_mm: Tensor
) -> None:
    for centre in random_points(rng, head.brain, person.random_shapes):
        radii = np.exp(rng.uniform(*SHAPE_LOG_RADIUS_MM)) * rng.uniform(*SHAPE_STRETCH, 3)
        window, inside = solid(
            template.SHAPE, centre.tolist(), radii.tolist(), box=rng.random() < 0.4
        )
        head.tissue_ppm[window] += inside * rng.normal(0, 0.05)
    kinds = [BLEED_LABEL] * person.bleeds + [CALCIFICATION_LABEL] * person.calcifications
    for label, centre in zip(
        kinds, random_points(rng, (height_mm < -10) & (head.labels == 0), len(kinds)), strict=True
    ):
        shape = lesion_shape(rng)
        starts = (centre - len(shape) // 2).clip(0).tolist()
        window = tuple(slice(start, start + len(shape)) for start in starts)
        chi_ppm = (
            rng.uniform(*BLEED_PPM) if label == BLEED_LABEL else rng.uniform(*CALCIFICATION_PPM)
        )
        head.tissue_ppm[window][shape] = chi_ppm
        head.r2star_per_s[window][shape] = rng.uniform(*LESION_R2STAR_PER_S)
        head.density[window][shape] = rng.uniform(*LESION_DENSITY)
        head.white[window][shape] = 0
        head.labels[window][shape] = label


def make_head(rng: np.random.Generator, person: Person) -> Head:
    """One random head. Each part draws by itself, so that a change of one leaves the others."""
    folds, tissue, nuclei, veins, lesions, skull, sinuses, calcium = rng.spawn(8)
    layout = person_layout(folds, person.label_map) if person.label_map else template_layout(folds)
    head = make_parenchyma(tissue, layout, person.detail)
    add_nuclei(
        nuclei,
        head,
        layout.labels,
        person.nuclei_volume_ratio,
        person.nuclei_shift_mm,
        person.nuclei_ppm,
    )
    add_veins(veins, head, layout, person.detail)
    head.tissue_ppm *= person.chi_scale
    _add_shapes_and_lesions(lesions, head, person, layout.height_mm)
    add_skull_and_air(skull, head, layout.height_mm, person.scalp_brightness, person.scalp_fat)
    if person.sinuses:
        add_sinuses(sinuses, head, layout.height_mm)
    add_dense_calcium(calcium, head, layout.height_mm, person.dense_calcifications)
    return head
