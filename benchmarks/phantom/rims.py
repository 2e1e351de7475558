"""A person with multiple sclerosis at two visits, with lesion masks as rough as real ones.

Plaques are plain, bright throughout, or have a central vein. Only `rim`, and `arc`, which is two
thirds of one, are paramagnetic rim lesions. Each mask is drawn on that visit's FLAIR, between which
and the gradient echo the head has moved.
"""

import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from benchmarks.files import TRUTH, anat, describe, load, rows_of, save, truth, truth_path
from benchmarks.phantom import head as tissues
from benchmarks.phantom.head import WHITE, Head, Tissue
from benchmarks.phantom.lesions import LESIONS, Painter, place_mm, true_centres_mm
from benchmarks.phantom.patients import RIM_THICKNESS_MM
from benchmarks.phantom.protocols import Protocol
from benchmarks.phantom.scan import Paint, make_phantom, rotation

MASKS = Path("derivatives", "lesions")
KINDS = ("plain", "rim", "bright", "arc", "vein", "rim") * 4
# By the lesions' numbers: what differs at the second visit.
NEW, GROWN, LATER_KINDS = (23, 24), (1, 8), {2: "plain", 7: "rim"}
GROWTH = 1.35
CENTRAL_VEIN = Tissue(0.2, 50, 0.85)
FLAIR = dict.fromkeys(range(tissues.CAUDATE, WHITE), 330) | {
    WHITE: 280,
    tissues.GREY: 370,
    tissues.FLUID: 40,
    tissues.VEIN: 100,
    tissues.BONE: 20,
    tissues.SCALP: 400,
    tissues.LESION: 620,
}


def _kind(visit: int, number: int) -> str:
    first = KINDS[number - 1]
    return LATER_KINDS.get(number, first) if visit == 2 else first


def _plaque(painter: Painter, white: np.ndarray, visit: int, number: int) -> None:
    rng, kind, centre = painter.rng, _kind(visit, number), painter.somewhere(white)
    size_mm = rng.uniform(3.3, 5.5) * (GROWTH if visit == 2 and number in GROWN else 1)
    radius = painter.radius(centre, size_mm * rng.uniform(0.85, 1.2, 3), lumpiness=0.08)
    core_ppm, iron_ppm = rng.uniform(-0.02, 0.01), rng.uniform(0.025, 0.06)
    heading = rng.standard_normal(3)
    # A lesion that is still to come keeps its number and its place.
    if visit == 1 and number in NEW:
        radius = np.full_like(radius, np.inf)
    axes = np.ix_(*map(np.arange, radius.shape))
    terms = zip(heading / np.linalg.norm(heading), axes, centre, strict=True)
    along_mm = sum(share * (axis - at) for share, axis, at in terms)
    core = Tissue(iron_ppm, 20, 0.98) if kind == "bright" else Tissue(core_ppm, 11, 0.98)
    painter.fill(radius < 1, core)
    shell = (radius < 1) & (radius > 1 - RIM_THICKNESS_MM / size_mm)
    if kind == "rim":
        painter.fill(shell, Tissue(iron_ppm, 24, 0.95))
    elif kind == "arc":
        painter.fill(shell & (along_mm < size_mm / 3), Tissue(iron_ppm, 24, 0.95))
    elif kind == "vein":
        on_axis = painter.radius(centre, 1) ** 2 - along_mm**2 < 0.5
        painter.fill((radius < 1.5) & on_axis, CENTRAL_VEIN)
    painter.add(kind, centre, radius < 1)


def _plaques(seed: int, visit: int) -> Paint:
    def paint(head: Head) -> dict[str, np.ndarray]:
        painter = Painter(head, seed)
        white = ndimage.distance_transform_edt(head.labels == WHITE) > 4
        for number in range(1, len(KINDS) + 1):
            _plaque(painter, white, visit, number)
        return {LESIONS: painter.numbers}

    return paint


def _rough_mask(rng: np.random.Generator, numbers: np.ndarray, voxel_mm: np.ndarray) -> np.ndarray:
    """Each outline is smoothed, moved, and up to a millimetre or so too wide or too narrow."""
    mask = np.zeros(numbers.shape, np.uint8)
    for number, tight in enumerate(ndimage.find_objects(numbers), 1):
        if tight is None:
            continue
        box = tuple(slice(max(side.start - 4, 0), side.stop + 4) for side in tight)
        own = numbers[box] == number
        outside_mm, inside_mm = (ndimage.distance_transform_edt(m, voxel_mm) for m in (~own, own))
        smooth_mm = ndimage.gaussian_filter(outside_mm - inside_mm, 0.7)
        shift = rng.normal(0, 0.4, 3) / voxel_mm
        mask[box] |= ndimage.shift(smooth_mm, shift, order=1, mode="nearest") < rng.uniform(
            -0.7, 1.5
        )
    return mask


def _file_as_visit(scan: Path, dataset: Path, visit: int) -> None:
    # A turn about the main field and a shift change no physics.
    later = visit - 1
    placed = nib.affines.from_matvec(rotation((0, 0, 4 * later)), np.array([3, -5, 4]) * later)
    for folder in (Path(), TRUTH):
        anat(dataset / folder, "", visit).parent.mkdir(parents=True, exist_ok=True)
        for path in (scan / folder).glob("sub-01/anat/*"):
            target = anat(dataset / folder, path.name.removeprefix("sub-01_"), visit)
            if path.suffix == ".json":
                shutil.copy(path, target)
            else:
                image = load(path)
                save(target, np.asarray(image.dataobj), placed @ image.affine)


def _write_flair_and_mask(
    rng: np.random.Generator, dataset: Path, protocol: Protocol, visit: int
) -> None:
    labels, brightness = load(truth_path(dataset, "dseg", visit)), np.zeros(tissues.LESION + 1)
    brightness[list(FLAIR)] = list(FLAIR.values())
    clean = ndimage.gaussian_filter(brightness[np.asarray(labels.dataobj)], 0.5)
    flair = np.abs(clean + rng.normal(0, 12, labels.shape)).astype(np.int16)
    moved = nib.affines.from_matvec(rotation(rng.uniform(-3, 3, 3)), rng.uniform(-3, 3, 3))
    mask = _rough_mask(rng, truth(dataset, LESIONS, visit), np.array(protocol.voxel_mm))
    save(anat(dataset, "FLAIR.nii.gz", visit), flair, moved @ labels.affine)
    mask_path = anat(dataset / MASKS, "space-FLAIR_label-lesion_mask.nii.gz", visit)
    save(mask_path, mask, moved @ labels.affine)


def make_rims(dataset: Path, protocol: Protocol, seed: int) -> None:
    """Both visits. The second is tilted and moved."""
    rng, (nod_deg, *others_deg) = np.random.default_rng([seed, 4]), protocol.tilt_deg
    for visit in (1, 2):
        tilted = replace(
            protocol, tilt_deg=(nod_deg + 5 * (visit - 1), others_deg[0], others_deg[1])
        )
        with tempfile.TemporaryDirectory() as scan:
            make_phantom(Path(scan), tilted, seed, paint=_plaques(seed, visit), visit=visit)
            _file_as_visit(Path(scan), dataset, visit)
        _write_flair_and_mask(rng, dataset, protocol, visit)
    describe(dataset, "Simulated head phantom")


def score_rims(dataset: Path, output: Path) -> dict[str, float]:
    """Each true lesion is judged by the row that lies nearest to it."""
    rows, offsets_mm = {}, []
    for visit in (1, 2):
        table = rows_of(anat(output, "desc-iqsm_lesions.tsv", visit))
        places_mm = np.array([place_mm(row) for row in table])
        for number, centre_mm in true_centres_mm(dataset, visit).items():
            away_mm = np.linalg.norm(places_mm - centre_mm, axis=1)
            rows[visit, number] = table[away_mm.argmin()]
            offsets_mm.append(away_mm.min())
    rims = {key for key in rows if _kind(*key) in ("rim", "arc")}
    followed = [(rows[1, number], rows[2, number]) for visit, number in rows if visit == 1]
    return {
        "rims_found": np.mean([rows[key]["rim"] == "yes" for key in rims]),
        "others_cleared": np.mean([rows[key]["rim"] == "no" for key in rows.keys() - rims]),
        "offset_mm": float(np.mean(offsets_mm)),
        "identities_kept": np.mean([a["lesion_id"] == b["lesion_id"] for a, b in followed]),
        "new_found": np.mean([rows[2, number]["change"] == "new" for number in NEW]),
        "wrongly_new": sum(later["change"] == "new" for _, later in followed),
    }
