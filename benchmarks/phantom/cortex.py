"""The phantom with true parcels of its cortex: with iron in the motor cortex, or with atrophy."""

from pathlib import Path

import numpy as np
from scipy import ndimage

from benchmarks.files import anat, rows_of, truth, voxels
from benchmarks.phantom.head import FLUID, GREY, TISSUES, WHITE, Head, anatomy
from benchmarks.phantom.protocols import Protocol
from benchmarks.phantom.scan import make_phantom
from benchmarks.phantom.scores import dice

PARCELS = "desc-cortex_dseg"
# Of head_cortex_dseg.nii.gz. The first five are the cerebral cortex, and 8 is the cerebellum's.
CEREBRAL, PRECENTRAL, POSTCENTRAL, HIPPOCAMPUS, AMYGDALA = range(1, 6), 2, 3, 6, 7
IRON_PPM, IRON_R2STAR_PER_S = 0.02, 3.0
HIPPOCAMPUS_LOSS = 0.35
# The app's atlas numbers cortical parcels from 1000, and the white matter below them from 3000.
OUR_CORTEX = range(1000, 3000)
OUR_WHITE_MATTER = ("white", "callosum", "capsule", "radiat")


def _parcels_with_iron(head: Head, parcel: int) -> np.ndarray:
    parcels = anatomy("cortex_dseg") * (head.labels == GREY)
    head.chi_ppm[parcels == parcel] += IRON_PPM
    head.r2star_per_s[parcels == parcel] += IRON_R2STAR_PER_S
    return parcels


def make_motor_iron(dataset: Path, protocol: Protocol, seed: int) -> None:
    """With iron added to the precentral gyrus."""

    def paint(head: Head) -> dict[str, np.ndarray]:
        return {PARCELS: _parcels_with_iron(head, PRECENTRAL)}

    make_phantom(dataset, protocol, seed, with_t1w=True, paint=paint)


def make_atrophy(dataset: Path, protocol: Protocol, seed: int, *, shrunk: bool) -> None:
    """If `shrunk`, the hippocampus and the cortex turn to fluid from their surfaces in."""

    def paint(head: Head) -> dict[str, np.ndarray]:
        parcels = _parcels_with_iron(head, HIPPOCAMPUS)
        if shrunk:
            hippocampus = parcels == HIPPOCAMPUS
            depth = ndimage.gaussian_filter(hippocampus.astype(float), 2)
            gone = hippocampus & (depth < np.quantile(depth[hippocampus], HIPPOCAMPUS_LOSS))
            gone |= np.isin(parcels, CEREBRAL) & ndimage.binary_dilation(head.labels == FLUID)
            head.labels[gone], parcels[gone] = FLUID, 0
            head.fill(gone, TISSUES[FLUID])
        return {PARCELS: parcels}

    make_phantom(dataset, protocol, seed, with_t1w=True, paint=paint)


def score_parcels(phantom: Path, output: Path) -> dict[str, float]:
    """The labels of `--atlas wholebrain`, and how much of the true contrasts they show."""
    chi_ppm = voxels(anat(output, "desc-iqsm_Chimap.nii.gz"))
    ours = voxels(anat(output, "atlas-wholebrain_desc-iqsm_dseg.nii.gz"))
    names = rows_of(anat(output, "atlas-wholebrain_desc-iqsm_dseg.tsv"))
    parcels, labels, true_ppm = (truth(phantom, one) for one in (PARCELS, "dseg", "Chimap"))
    valid, true_cortex = chi_ppm != 0, np.isin(parcels, CEREBRAL)

    def named(*words: str) -> np.ndarray:
        rows = [row for row in names if any(word in row["name"].lower() for word in words)]
        return np.isin(ours, [int(row["index"]) for row in rows])

    def step_ppm(volume_ppm: np.ndarray, first: np.ndarray, second: np.ndarray) -> float:
        return volume_ppm[first & valid].mean() - volume_ppm[second & valid].mean()

    cortex, white = np.isin(ours, OUR_CORTEX), named(*OUR_WHITE_MATTER)
    contrast_ppm = step_ppm(true_ppm, true_cortex, ndimage.binary_erosion(labels == WHITE))
    motor_ppm = step_ppm(true_ppm, parcels == PRECENTRAL, parcels == POSTCENTRAL)
    return {
        "cortex_dice": dice(cortex, true_cortex),
        "cortex_purity": (labels[cortex & valid] == GREY).mean(),
        "cortex_coverage": valid[true_cortex].mean(),
        "white_purity": (labels[white & valid] == WHITE).mean(),
        "contrast_share": step_ppm(chi_ppm, cortex, white) / contrast_ppm,
        "motor_share": step_ppm(chi_ppm, named("precentral"), named("postcentral")) / motor_ppm,
        "hippocampus_dice": dice(named("hippocampus"), parcels == HIPPOCAMPUS),
        "amygdala_dice": dice(named("amygdala"), parcels == AMYGDALA),
    }


def score_atrophy(intact: tuple[Path, Path], shrunk: tuple[Path, Path]) -> dict[str, float]:
    """The share of the true loss that the table shows, and how far its mean drifts.

    Each argument is a phantom with the app's output. The tissue that is left has not changed.
    """

    def measured(phantom: Path, output: Path, region: str, parcels: range) -> np.ndarray:
        table = rows_of(anat(output, "atlas-wholebrain_desc-iqsm_stats.tsv"))
        rows = {row["region"]: row for row in table if row["hemisphere"] == "both"}
        mean_ppm = float(rows[region]["mean_ppm"]) - float(rows["white_matter"]["mean_ppm"])
        true_voxels = np.isin(truth(phantom, PARCELS), parcels).sum()
        return np.array([mean_ppm, float(rows[region]["volume_mm3"]), true_voxels])

    scores = {}
    regions = {"hippocampus": range(HIPPOCAMPUS, HIPPOCAMPUS + 1), "cerebral_cortex": CEREBRAL}
    for region, parcels in regions.items():
        before, after = (measured(*visit, region, parcels) for visit in (intact, shrunk))
        _, our_loss, true_loss = 1 - after / before
        scores[f"{region}_volume_share"] = our_loss / true_loss
        scores[f"{region}_drift_ppb"] = 1000 * (after[0] - before[0])
    return scores
