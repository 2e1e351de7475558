"""The phantom with its iron and its myelin apart, for the separation of sources.

Both sources are positive, and χ is their difference. R2* is R2 plus a relaxivity times their sum
(Shin et al. 2021). That differs between people and, as the fibres' direction makes it, between
places in white matter. Eight lesions raise χ alike: four have lost myelin, and four gained iron.
"""

from pathlib import Path

import numpy as np
from qsm_ci.qsm_eval import nrmse_challenge, xsim
from scipy import ndimage

from benchmarks.files import anat, load, save, truth, truth_path
from benchmarks.phantom import head as tissues
from benchmarks.phantom.head import GREY, VEIN, WHITE, Head
from benchmarks.phantom.lesions import LESIONS, Painter
from benchmarks.phantom.physics import smooth_noise
from benchmarks.phantom.protocols import Protocol
from benchmarks.phantom.scan import make_phantom
from benchmarks.phantom.scores import scoring_region

# Paramagnetic ppm, diamagnetic ppm, and R2 in 1/s at 3 T. The sources are the means of 106 people
# (Min et al. 2024) where that paper has them. R2 gives each tissue its usual R2*.
SOURCES = {
    tissues.CAUDATE: (0.050, 0.013, 14.0),
    tissues.PALLIDUM: (0.134, 0.018, 21.0),
    tissues.PUTAMEN: (0.075, 0.013, 15.5),
    tissues.RED_NUCLEUS: (0.109, 0.013, 18.0),
    tissues.DENTATE: (0.115, 0.016, 17.0),
    tissues.NIGRA: (0.114, 0.014, 19.0),
    tissues.THALAMUS: (0.035, 0.018, 14.5),
    WHITE: (0.016, 0.038, 14.0),
    GREY: (0.032, 0.017, 11.0),
    tissues.FLUID: (0.000, 0.000, 1.5),
    VEIN: (0.250, 0.000, 25.0),
}
RELAXIVITY_PER_S_PPM = 137.0
LESION_KINDS, LESION_PPM = ("myelin", "iron") * 4, 0.028
R2_NOISE_PER_S = 0.8


def _paint(head: Head, field_strength_t: float, seed: int) -> dict[str, np.ndarray]:
    painter, rng, labels = Painter(head, seed), np.random.default_rng([seed, 3]), head.labels
    table = np.zeros((tissues.LESION + 1, 3), np.float32)
    table[list(SOURCES)] = list(SOURCES.values())
    table[1 : GREY + 1] *= rng.uniform((0.8, 0.85, 0.92), (1.25, 1.15, 1.08), (GREY, 3))
    para_ppm, dia_ppm, r2_per_s = np.moveaxis(table[labels], -1, 0).copy()
    solid, white, brain = labels <= GREY, labels == WHITE, labels <= VEIN
    for source_ppm in (para_ppm, dia_ppm):
        source_ppm *= (1 + 0.2 * solid * smooth_noise(rng, labels.shape, 24)).clip(0.3)
    own_per_s_ppm = RELAXIVITY_PER_S_PPM * rng.uniform(0.9, 1.1) * field_strength_t / 3
    relaxivity = own_per_s_ppm * (1 + 0.15 * white * smooth_noise(rng, labels.shape, 10))
    deep = ndimage.distance_transform_edt(white) > 4.5
    for kind in LESION_KINDS:
        centre = painter.somewhere(deep)
        inside = (painter.radius(centre, 4.5) < 1) & white
        if kind == "iron":
            para_ppm[inside] += LESION_PPM
        else:
            dia_ppm[inside] = (dia_ppm[inside] - LESION_PPM).clip(0)
            r2_per_s[inside] *= 0.75
        painter.add(kind, centre, inside)
    r2_per_s *= (field_strength_t / 3) ** 0.45
    head.chi_ppm[brain] = (para_ppm - dia_ppm)[brain]
    head.r2star_per_s[brain] = (r2_per_s + relaxivity * (para_ppm + dia_ppm))[brain]
    return {
        "desc-paramagnetic_Chimap": para_ppm,
        "desc-diamagnetic_Chimap": dia_ppm,
        "R2map": r2_per_s,
        LESIONS: painter.numbers,
    }


def make_sources(dataset: Path, protocol: Protocol, seed: int) -> None:
    """The scan, and a noisy R2 map as a spin echo would give it."""
    make_phantom(
        dataset, protocol, seed, paint=lambda head: _paint(head, protocol.field_strength_t, seed)
    )
    true = load(truth_path(dataset, "R2map"))
    noise_per_s = np.random.default_rng([seed, 4]).normal(0, R2_NOISE_PER_S, true.shape)
    measured = ((true.get_fdata() + noise_per_s) * (true.get_fdata() != 0)).astype(np.float32)
    save(anat(dataset, "R2map.nii.gz"), measured, true.affine, {"Units": "1/s"})


def score_source(phantom: Path, name: str, source_ppm: np.ndarray) -> dict[str, float]:
    """For `para` or `dia`: its errors, and the share of each kind of lesion that it shows."""
    region, numbers = scoring_region(phantom), truth(phantom, LESIONS)
    labels, true_ppm = (
        truth(phantom, "dseg") * region,
        truth(phantom, f"desc-{name}magnetic_Chimap"),
    )
    around = ndimage.binary_dilation(numbers > 0, iterations=4) & (labels == WHITE)
    nearest = numbers[tuple(ndimage.distance_transform_edt(numbers == 0, return_indices=True)[1])]
    errors_ppm = [(source_ppm - true_ppm)[labels == label].mean() for label in range(1, GREY + 1)]

    def shown(kind: str) -> float:
        changes_ppm = [
            source_ppm[numbers == number].mean() - source_ppm[around & (nearest == number)].mean()
            for number, own in enumerate(LESION_KINDS, 1)
            if own == kind
        ]
        return np.mean(changes_ppm) / (LESION_PPM if name == "para" else -LESION_PPM)

    own, other = ("iron", "myelin") if name == "para" else ("myelin", "iron")
    return {
        "nrmse": nrmse_challenge(source_ppm, true_ppm, region)[0],
        "xsim": xsim(source_ppm * region, true_ppm * region, region),
        "tissue_error_ppb": 1000 * np.abs(errors_ppm).mean(),
        "shows_own_kind": shown(own),
        "shows_other_kind": shown(other),
    }
