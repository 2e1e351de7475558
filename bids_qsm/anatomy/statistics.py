"""Measuring regions."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from bids_qsm.anatomy.atlas import Atlas, FittedLabels, Region
from bids_qsm.anatomy.label_checks import LESIONS, REPLACED_SHARE
from bids_qsm.anatomy.partial_volume import corrected_ppm
from bids_qsm.anatomy.registration import Registration
from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.physics.phase.echo_fit import MEDIAN_TO_SD
from bids_qsm.quantities import QUANTITIES, R2STAR, SUSCEPTIBILITY, Quantity

# A sliver of a region says nothing about the whole.
MIN_COVERAGE = 0.25
TRIM_SDS = 3.0
_MEANS = {q.column: {"Description": f"{q.title}: the mean", "Units": q.unit} for q in QUANTITIES}
COLUMN_DESCRIPTIONS = {
    "region": {"Description": "The structure"},
    "hemisphere": {"Description": "L, R or both"},
    "n_voxels": {"Description": "Voxels of the region in which the map is valid"},
    "volume_mm3": {
        "Description": (
            "Their volume. It follows the atlas more than the scan in the thalamus, accumbens,"
            " subthalamic nucleus, dentate, amygdala and white matter, wherever label_certainty is"
            " below 0.9, and in any atlas that is not fitted to the scan"
        ),
        "Units": "mm^3",
    },
    "coverage": {
        "Description": (
            f"Share of the region in which the map is valid; below {MIN_COVERAGE} the values"
            " are n/a"
        )
    },
    "mean_ppm": _MEANS["mean_ppm"],
    "median_ppm": {"Description": "Median susceptibility", "Units": "ppm"},
    "sd_ppm": {"Description": "Standard deviation over the voxels", "Units": "ppm"},
    "r2star_per_s": _MEANS["r2star_per_s"],
    "reference": {"Description": "The region whose mean susceptibility is zero"},
}
# Every table has these. One of the others follows them where any row has a value of it.
COLUMNS = tuple(COLUMN_DESCRIPTIONS)
COLUMN_DESCRIPTIONS |= _MEANS | {
    "trimmed_ppm": {
        "Description": f"The mean within {TRIM_SDS:g} robust SDs of the median: no veins or foci",
        "Units": "ppm",
    },
    "corrected_ppm": {
        "Description": "Susceptibility, corrected for partial volume",
        "Units": "ppm",
    },
    "label_certainty": {"Description": "The mean probability that its voxels are of its tissue"},
    "n_lesions": {"Description": "Connected lesions in the mask"},
    "n_rims": {"Description": "Those with a paramagnetic rim"},
    "rim_volume_mm3": {"Description": "The volume of those", "Units": "mm^3"},
    "n_rims_judged": {"Description": "The lesions that were large and mapped enough to judge"},
    "n_microbleeds": {"Description": "Candidates for a microbleed"},
    "n_calcifications": {"Description": "Small calcifications, less those at normal sites"},
}
BRAIN = "brain"
Row = dict[str, str | float | None]


def columns_of(rows: Sequence[Mapping[str, object]]) -> list[str]:
    """The columns that a table of these rows needs, in their usual order."""
    return [c for c in COLUMN_DESCRIPTIONS if c in COLUMNS or any(c in row for row in rows)]


@dataclass(frozen=True)
class Segmentation:
    """An atlas on one scan.

    Attributes:
        atlas: Names the labels.
        labels: (voxel,), for the scan's valid voxels in their order; 0 for none.
        covered: For each label, how many of its samples lie in usable voxels, and how many it has.
        is_left: (voxel,), whether each lies in the template's left half; None if that is unknown.
        withheld: The labels that were taken out, each with the reason.
        fine_labels: As `subvoxel_labels` gives them, where those are known.
        certainty: As in `FittedLabels`.
        losses: For each label, its samples that are out of view, outside the map, and left out.
        failure: Why no voxel has a label, if so.
    """

    atlas: Atlas
    labels: np.ndarray
    covered: dict[int, tuple[int, int]]
    is_left: np.ndarray | None
    withheld: dict[int, str]
    fine_labels: Tensor | None = None
    certainty: dict[int, float] = field(default_factory=dict)
    losses: dict[int, tuple[int, ...]] = field(default_factory=dict)
    failure: str | None = None

    @classmethod
    def empty(cls, scan: ScanImages, atlas: Atlas, failure: str) -> "Segmentation":
        """A segmentation in which no voxel has a label."""
        return cls(atlas, np.zeros(int(scan.valid.sum()), np.int16), {}, None, {}, failure=failure)

    def coverage(self, region: Region) -> float:
        """The share of the region that lies in valid voxels."""
        seen, total = np.sum([self.covered.get(index, (0, 0)) for index in region.indices], axis=0)
        return float(seen / max(total, 1))

    def voxels(self, region: Region) -> np.ndarray | None:
        """(voxel,): which valid voxels are the region's; None if none, or below `MIN_COVERAGE`."""
        member = np.zeros(max(self.atlas.label_names) + 1, bool)
        member[list(region.indices)] = True
        inside = member[self.labels] if region.indices[1:] else self.labels == region.indices[0]
        return inside if inside.any() and self.coverage(region) >= MIN_COVERAGE else None

    def volume(self, valid: Tensor) -> Tensor:
        """The labels as an (x, y, z) image, given the scan's `valid` mask. It is 0 outside that."""
        image = torch.zeros(
            valid.shape, dtype=torch.int16 if max(self.atlas.label_names) < 2**15 else torch.int32
        )
        image[valid] = torch.from_numpy(self.labels).to(image.dtype)
        return image


def _fates(
    scan: ScanImages, usable: Tensor, atlas: Atlas, registration: Registration | None
) -> dict[int, tuple[int, ...]]:
    """Each label's samples that are out of view, outside the map, left out, and usable."""
    samples, indices = atlas.label_samples
    points = registration.to_head(samples) if registration else samples
    codes = scan.placed(1 + scan.valid.byte() + usable.byte())
    fates = codes.sample(points, mode="nearest", outside="zeros").long()
    counts = (4 * indices + fates).bincount(minlength=4 * max(atlas.label_names) + 4).view(-1, 4)
    return {index: tuple(counts[index].tolist()) for index in atlas.label_names}


def _under_lesions(labels: Tensor, default: Tensor, registration: Registration) -> dict[int, str]:
    """Another atlas's labels that lie largely where a lesion has replaced a default structure."""
    sizes, withheld = labels.bincount(), dict[int, str]()
    for reason in LESIONS:
        replaced = [index for index, own in registration.withheld.items() if own == reason]
        under = labels[torch.isin(default, torch.tensor(replaced))].bincount(minlength=len(sizes))
        withheld |= {int(i): reason for i in (under > REPLACED_SHARE * sizes).nonzero() if i}
    return withheld


def segment(
    scan: ScanImages,
    atlas: Atlas,
    registration: Registration | None,
    left_out: Tensor | None = None,
    fitted: FittedLabels | None = None,
) -> Segmentation:
    """Propagate an atlas's labels to a scan.

    Labels that were fitted to the scan are taken as they are, and others by the nearest neighbour.
    Those that the registration withholds are taken out, and so are another template atlas's that
    lie largely on such a lesion.

    Args:
        scan: Gives the valid voxels.
        atlas: The user's own labels must be in the scan's world.
        registration: Any other atlas needs one, and without it gives no labels.
        left_out: (x, y, z), the voxels that get no label, and count as not covered.
        fitted: From a built-in atlas's own `fit`, if it has one.

    Returns:
        The valid voxels' labels, and each label's coverage.
    """
    if registration is None and not atlas.is_own:
        return Segmentation.empty(scan, atlas, "the registration to the template failed")
    usable, withheld = scan.valid if left_out is None else scan.valid & ~left_out, dict[int, str]()
    if registration is None or atlas.is_own:
        labels = atlas.labels.sample(scan.valid_points(), mode="nearest", outside="zeros").int()
    elif fitted:
        labels = torch.tensor(fitted.labels).int()
    else:
        labels, withheld = torch.tensor(registration.labels), registration.withheld
        if not atlas.is_default:
            points, default = registration.to_template(scan.valid_points()), labels
            labels = atlas.labels.sample(points, mode="nearest", outside="zeros").int()
            withheld = _under_lesions(labels, default, registration) if withheld else {}
    fates = _fates(scan, usable, atlas, None if atlas.is_own else registration)
    covered = {index: (counts[-1], sum(counts)) for index, counts in fates.items()}
    if fitted:
        seen = labels[usable[scan.valid]].bincount(minlength=max(atlas.label_names) + 1)
        covered = {index: (int(seen[index]), whole) for index, whole in fitted.sizes.items()}
    covered |= {index: (0, covered[index][1]) for index in withheld}
    labels[torch.isin(labels, torch.tensor(list(withheld))) | ~usable[scan.valid]] = 0
    is_left = registration.is_left if registration else None
    fine = torch.from_numpy(registration.fine_labels) if registration and atlas.is_default else None
    certainty = fitted.certainty if fitted else {}
    losses = {index: counts[:-1] for index, counts in fates.items()}
    failure = "the voxels are too thick for this atlas" if fitted and not fitted.sizes else None
    return Segmentation(
        atlas, labels.numpy(), covered, is_left, withheld, fine, certainty, losses, failure
    )


def _regions(
    scan: ScanImages, segmentation: Segmentation
) -> Iterator[tuple[str, str, np.ndarray | None, float]]:
    for region in segmentation.atlas.regions:
        yield (
            region.name,
            region.hemisphere,
            segmentation.voxels(region),
            segmentation.coverage(region),
        )
    if segmentation.atlas.find(BRAIN) is None:
        left, coverage = segmentation.is_left, float(scan.valid.sum() / scan.brain.sum())
        tissue = scan.is_tissue
        for side, is_left in (("L", True), ("R", False)):
            voxels = None if left is None else tissue & (left == is_left)
            found = voxels is not None and voxels.any()
            yield BRAIN, side, voxels if found else None, coverage * found
        yield BRAIN, "both", tissue, coverage


def describe(maps: dict[Quantity, np.ndarray], voxels: np.ndarray, voxel_mm3: float) -> Row:
    """The size and the summary statistics of one region of interest.

    Args:
        maps: Each is (voxel,), in its quantity's unit. Susceptibility must be among them.
        voxels: The region's indices into them, at least one.
        voxel_mm3: One voxel's volume.

    Returns:
        By column: the count and the volume, χ's median, trimmed mean and SD, and each map's mean.
    """
    values = maps[SUSCEPTIBILITY][voxels].astype(np.float64)
    median = float(np.median(values))
    away = np.abs(values - median)
    trimmed = values[away <= TRIM_SDS * MEDIAN_TO_SD * np.median(away)].mean()
    row: Row = {
        "n_voxels": len(values),
        "volume_mm3": round(len(values) * voxel_mm3, 1),
        "median_ppm": round(median, 6) + 0.0,
        "trimmed_ppm": round(float(trimmed), 6) + 0.0,
        "sd_ppm": round(float(values.std(ddof=1)), 6) if len(values) > 1 else None,
        R2STAR.column: None,
    }
    for quantity, volume in maps.items():
        mean = float(volume[voxels].mean(dtype=float))
        row[quantity.column] = round(mean, quantity.decimals) + 0.0
    return row


def _by_label(scan: ScanImages, segmentation: Segmentation) -> dict[str, dict[int, float]]:
    """The columns that are found for each label, and averaged over a region's labels."""
    fine, labels = segmentation.fine_labels, segmentation.volume(scan.valid)
    usable = scan.valid if scan.lesions is None else (scan.valid & ~scan.lesions) | (labels > 0)
    corrected = corrected_ppm(scan.placed(scan.chi_ppm), usable, labels if fine is None else fine)
    return {"corrected_ppm": corrected, "label_certainty": segmentation.certainty}


def _pooled(by_label: dict[str, dict[int, float]], labels: np.ndarray) -> Row:
    """Over a region's voxels. A few of them may lack a value."""
    indices, counts = np.unique(labels, return_counts=True)
    row: Row = {}
    for column, values in by_label.items():
        known = [(values[i], n) for i, n in zip(indices, counts, strict=True) if i in values]
        if (total := sum(n for _, n in known)) > 0.9 * len(labels):
            row[column] = round(float(sum(value * n for value, n in known) / total), 6) + 0.0
    return row


def measure(scan: ScanImages, segmentation: Segmentation, reference: str) -> list[Row]:
    """Region-of-interest statistics of each of a scan's maps.

    Args:
        scan: Its map is referenced already.
        segmentation: Of that scan.
        reference: The reference region's name, which is only written into the rows.

    Returns:
        One row for each region and side, and then the whole brain's unless the atlas has a region
        of that name. What could not be measured is left out of its row.
    """
    maps = {quantity: v[scan.valid].numpy() for quantity, v in scan.quantities.items()}
    rows, voxel_mm3 = [], float(np.prod(scan.voxel_mm))
    by_label, regions = _by_label(scan, segmentation), segmentation.atlas.regions
    # One side's mean may stand for both, but its volume would pass for atrophy.
    halved = {(r.name, r.hemisphere) for r in regions if segmentation.withheld.keys() & r.indices}
    for name, hemisphere, voxels, coverage in _regions(scan, segmentation):
        row: Row = {
            "region": name,
            "hemisphere": hemisphere,
            "coverage": round(coverage, 3) or None,
            "reference": reference,
        }
        if voxels is not None:
            row |= describe(maps, np.flatnonzero(voxels), voxel_mm3)
            row |= _pooled(by_label, segmentation.labels[voxels]) if name != BRAIN else {}
        if (name, hemisphere) in halved:
            row["volume_mm3"] = None
        rows.append(row)
    return rows
