"""Quality control of the labels, structure by structure.

A nucleus is confirmed when it is clearly brighter than its surroundings. One that is not may simply
hold little iron, so it is withheld only when something speaks against it: fluid or blood in its
place, or a contralateral nucleus that is plain to see.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from bids_qsm.anatomy.surfaces import Shape

LANDMARKS = ("caudate", "putamen", "pallidum", "substantia_nigra", "red_nucleus", "dentate")
MIDBRAIN = ("substantia_nigra", "red_nucleus", "subthalamic_nucleus")
# The AUC is the chance that a point inside is brighter than one just outside. Noise reaches the
# lower value.
CONFIRMED_AUC, ABSENT_AUC = 0.85, 0.75
LEAST_SHARE_OF_CONTRALATERAL = 0.35
# A brain whose pallidum stands out by this much has iron in its nigra too.
ADULT_PALLIDUM_PPM = 0.05
# Fluid, oedema and most tumours relax more slowly than this share of brain tissue, or of a sound
# contralateral nucleus. What relaxes as fast as the brain is never watery, however much iron the
# other side holds.
WATERY_R2STAR = 0.5
REPLACED_SHARE = 0.4
# Even a small share of blood or calcium would rule a mean.
BLEED_SHARE = 0.05
LEAST_POINTS, LEAST_SEEN = 20, 0.5

WATERY = "fluid, or a lesion that is rich in water, lies in its place"
BLEED = "a bleed or a calcification lies in its place"
IMPLANT = "it lies beside an implant"
UNLIKE_CONTRALATERAL = "it lacks the contrast of the other side, as under a tumour or an infarct"
NOT_FOUND = "it was not found where the template puts it"
LESIONS = (WATERY, BLEED, IMPLANT, UNLIKE_CONTRALATERAL)

Key = tuple[str, str]


@dataclass(frozen=True)
class Samples:
    """The images at points in one label, and just around it.

    Attributes:
        shape: The structure.
        inside: (image, point): χ in ppm and, if there is one, R2* as a share of the brain's median.
        around: The same in a shell of unlabelled tissue.
        lesion_share: The share of the label that is beyond the range of tissue.
        expected_lesion_share: The same for the atlas's own outline.
        implant_share: The share of that outline in the tissue that an implant spoils.
        seen: The share of that outline in which the map is valid.
    """

    shape: Shape
    inside: Tensor
    around: Tensor
    lesion_share: float
    expected_lesion_share: float
    implant_share: float
    seen: float

    @property
    def in_view(self) -> bool:
        """Whether there is enough to judge."""
        enough = min(self.inside.shape[1], self.around.shape[1]) >= LEAST_POINTS
        return enough and self.seen >= LEAST_SEEN

    @property
    def auc(self) -> float:
        """The area under the ROC curve for inside against around, in the better image."""
        ranks = torch.searchsorted(self.around.sort().values, self.inside.contiguous())
        return float(ranks.float().mean(1).max()) / self.around.shape[1]

    @property
    def contrast_ppm(self) -> float:
        """How far the median of χ inside the label lies above that around it, in ppm."""
        return float(self.inside[0].median() - self.around[0].median())


def _lesion(own: Samples, contralateral: Samples | None) -> str | None:
    if own.implant_share > BLEED_SHARE:
        return IMPLANT
    if len(own.inside) > 1:
        sound = contralateral is not None and contralateral.lesion_share <= BLEED_SHARE
        usual = (
            max(1.0, float(contralateral.inside[1].median())) if contralateral and sound else 1.0
        )
        if (own.inside[1] < min(WATERY_R2STAR * usual, 1.0)).float().mean() > REPLACED_SHARE:
            return WATERY
    # What both sides share is the nucleus's own disease, and is what the user wants measured.
    shared = 2 * contralateral.lesion_share if contralateral else 0
    if own.lesion_share > max(BLEED_SHARE, shared):
        return BLEED
    return BLEED if own.expected_lesion_share > max(REPLACED_SHARE, shared) else None


def _doubt(own: Samples, others: Mapping[Key, Samples]) -> str | None:
    name, side = own.shape.name, own.shape.side
    contralateral = others.get((name, "L" if side == "R" else "R"))
    if name != "csf" and (lesion := _lesion(own, contralateral)):
        return lesion
    if (
        name in LANDMARKS
        and contralateral
        and contralateral.auc >= CONFIRMED_AUC
        and not _lesion(contralateral, own)
    ):
        faint = own.contrast_ppm < LEAST_SHARE_OF_CONTRALATERAL * contralateral.contrast_ppm
        if faint and own.auc < ABSENT_AUC:
            return UNLIKE_CONTRALATERAL
    nigra, pallidum = (others.get((n, side)) for n in ("substantia_nigra", "pallidum"))
    if name in MIDBRAIN and nigra and pallidum and pallidum.contrast_ppm > ADULT_PALLIDUM_PPM:
        return NOT_FOUND if max(own.auc, nigra.auc) < ABSENT_AUC else None
    return None


@dataclass(frozen=True)
class Verdict:
    """The quality control of the default atlas's labels, by structure and side.

    Attributes:
        auc: `Samples.auc` of each of the `LANDMARKS` in view.
        withheld: Why each doubtful structure is withheld.
    """

    auc: dict[Key, float]
    withheld: dict[Key, str]

    @property
    def confirmed_share(self) -> float:
        """The share of the iron-rich nuclei in view that were found in their places.

        Where fewer than four labels are in view, it is taken out of four.
        """
        clear = [value >= CONFIRMED_AUC for value in self.auc.values()]
        return sum(clear) / max(len(clear), len(LANDMARKS) - 2)


def judge(samples: list[Samples]) -> Verdict:
    """Check each label for a lesion, a lack of the contralateral contrast, and a wrong place.

    Args:
        samples: One for each structure and side. Those out of view are left to their coverage.

    Returns:
        The landmarks' AUCs, and the structures to withhold.
    """
    in_view = {(s.shape.name, s.shape.side): s for s in samples if s.in_view}
    doubts = {key: _doubt(own, in_view) for key, own in in_view.items()}
    return Verdict(
        {key: own.auc for key, own in in_view.items() if key[0] in LANDMARKS},
        {key: doubt for key, doubt in doubts.items() if doubt},
    )
