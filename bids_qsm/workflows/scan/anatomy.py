"""The second stage: where the template and the T1w lie in a scan. And its files, both ways."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np
import torch

from bids_qsm.anatomy.atlas import FittedLabels
from bids_qsm.anatomy.built_in import BUILT_IN
from bids_qsm.anatomy.head_volumes import HeadVolumes
from bids_qsm.anatomy.lesion_filling import filled, filled_scan
from bids_qsm.anatomy.registration import Registration, RegistrationError, register
from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.anatomy.volume import Volume
from bids_qsm.dataset.derivatives.arrays import encode_arrays
from bids_qsm.dataset.derivatives.outputs import ScanOutputs
from bids_qsm.dataset.derivatives.transforms import encode_warp, format_affine, read_warp
from bids_qsm.dataset.inputs.anchors import read_anatomical
from bids_qsm.errors import BidsQsmError
from bids_qsm.notices import Notice
from bids_qsm.reports.alignment_figures import anatomical_figure, template_figure
from bids_qsm.spaces import MNI, T1W
from bids_qsm.workflows.running.fallback import compute_on

_FIELD, _AFFINE = "mode-image_xfm.nii.gz", "mode-image_xfm.txt"


@dataclass(frozen=True)
class Anatomy:
    """`registration` is None if none was needed, or if it failed, as the warnings then say."""

    registration: Registration | None = None
    warnings: tuple[Notice, ...] = ()
    # The built-in atlases that were fitted after the registration, by name.
    fitted: dict[str, FittedLabels] = field(default_factory=dict)

    @property
    def t1w_motion(self) -> np.ndarray | None:
        """The 4 × 4 motion from the T1w's world to the scan's, if one was aligned."""
        return self.registration.t1w_motion if self.registration else None


def find_anatomy(
    images: ScanImages, t1w_path: Path | None, device: torch.device, lesions: Volume | None = None
) -> Anatomy:
    """A T1w only helps, and a failed registration never costs the map; both give a warning."""
    t1w: Volume | None = None
    warnings = []
    try:
        t1w = read_anatomical(t1w_path) if t1w_path else None
    except BidsQsmError as error:
        warnings.append(Notice("file-unused", f"The T1w image was not used. {error}"))
    try:
        registration, _ = compute_on(
            device, lambda on: register(images, t1w, on, lesions), "the regions"
        )
    except RegistrationError as error:
        warnings.append(
            Notice(
                "registration-failed",
                f"Registration to the template failed: {error}. Its regions are n/a. If this is a"
                " whole adult head, the likely cause is its orientation in the header, as when the"
                " patient's position was entered wrongly.",
            )
        )
        return Anatomy(None, tuple(warnings))
    if t1w is not None and registration.t1w_motion is None:
        warnings.append(
            Notice(
                "file-unused", "The T1w image could not be aligned with this scan and was not used."
            )
        )
    return Anatomy(registration, tuple(warnings))


def fit_atlas(
    name: str, images: ScanImages, anatomy: Anatomy, t1w: Path | None, lesions: Volume | None = None
) -> FittedLabels:
    """One of the plan's `to_fit`. Without a registration it is empty."""
    fit, registration = BUILT_IN[name].fit, anatomy.registration
    if fit is None or registration is None:
        return FittedLabels(np.zeros(0, np.int16), {})
    image = None
    if t1w and (motion := registration.t1w_motion) is not None:
        image = read_anatomical(t1w)
        image = filled(image, lesions.moved(np.linalg.inv(motion))) if lesions else image
    return fit(filled_scan(images, lesions) if lesions else images, registration, image)


def fit_path(outputs: ScanOutputs, target: str = MNI) -> Path:
    """The file of an atlas's fit, or that of all the registration but its displacement fields."""
    return outputs.between("fit.npz", outputs.method, target)


def _encode(facts: dict[str, object], arrays: dict[str, np.ndarray]) -> bytes:
    return encode_arrays({"facts": json.dumps(facts), **arrays})


def encode_fitted(fitted: FittedLabels) -> bytes:
    """The content of its `fit_path`."""
    facts: dict[str, object] = {"sizes": list(fitted.sizes.items()), "warning": fitted.warning}
    facts["certainty"] = list(fitted.certainty.items())
    return _encode(facts, {"labels": fitted.labels})


def read_fitted(path: Path) -> FittedLabels:
    """Read the labels that `encode_fitted` wrote."""
    with np.load(path) as stored:
        facts = json.loads(stored["facts"].item())
        sizes, certainty = dict(facts["sizes"]), dict(facts["certainty"])
        return FittedLabels(stored["labels"], sizes, facts["warning"], certainty)


def warp_path(outputs: ScanOutputs) -> Path:
    """The field that takes the scan's maps to the template."""
    return outputs.between(_FIELD, outputs.method, MNI)


def anatomy_files(
    outputs: ScanOutputs, anatomy: Anatomy, images: ScanImages, t1w: Path | None
) -> dict[Path, bytes | str]:
    """The transforms, a figure of each alignment, and what `read_anatomy` needs besides."""
    files: dict[Path, bytes | str] = {}
    facts: dict[str, object] = {"warnings": [one.parts for one in anatomy.warnings]}
    arrays, own = {}, outputs.method
    if fit := anatomy.registration:
        arrays = {"labels": fit.labels, "is_left": fit.is_left, "fine_labels": fit.fine_labels}
        facts["volumes"] = asdict(fit.volumes)
        facts["withheld"] = list(fit.withheld.items())
        facts["shares"] = [fit.confirmed_share, fit.tissue_explained]
        files[warp_path(outputs)] = encode_warp(fit.to_head)
        files[outputs.between(_FIELD, MNI, own)] = encode_warp(fit.to_template)
        files[outputs.alignment_figure(MNI)] = template_figure(images, fit)
        if t1w and (motion := fit.t1w_motion) is not None:
            arrays["t1w_motion"] = motion
            files[outputs.between(_AFFINE, own, T1W)] = format_affine(motion)
            files[outputs.between(_AFFINE, T1W, own)] = format_affine(np.linalg.inv(motion))
            files[outputs.alignment_figure(T1W)] = anatomical_figure(
                images, fit, read_anatomical(t1w).moved(motion)
            )
    return files | {fit_path(outputs): _encode(facts, arrays)}


def read_anatomy(outputs: ScanOutputs) -> Anatomy:
    """Read a scan's registration back from the files that `anatomy_files` gave."""
    with np.load(fit_path(outputs)) as stored:
        arrays = dict(stored)
    facts = json.loads(arrays["facts"].item())
    warnings = tuple(Notice(*parts) for parts in facts["warnings"])
    if "labels" not in arrays:
        return Anatomy(None, warnings)
    confirmed_share, tissue_explained = facts["shares"]
    registration = Registration(
        read_warp(warp_path(outputs)),
        read_warp(outputs.between(_FIELD, MNI, outputs.method)),
        arrays["labels"],
        arrays["is_left"],
        dict(facts["withheld"]),
        confirmed_share,
        tissue_explained,
        arrays.get("t1w_motion"),
        arrays["fine_labels"],
        HeadVolumes(**facts["volumes"]),
    )
    return Anatomy(registration, warnings)
