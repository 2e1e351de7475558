"""The files that only a raw scan gives."""

from dataclasses import astuple
from pathlib import Path
from typing import Any

import numpy as np
import torch

from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.dataset.derivatives.arrays import encode_arrays
from bids_qsm.dataset.derivatives.outputs import ScanOutputs
from bids_qsm.dataset.scans.scan import Scan
from bids_qsm.physics.grids.geometry import Box
from bids_qsm.quantities import R2STAR
from bids_qsm.reports.scan_figures import unexplained_figure
from bids_qsm.reports.viewer import UNEXPLAINED, Mosaic
from bids_qsm.workflows.reconstruction.inversion import Reconstruction
from bids_qsm.workflows.scan.files import ScanFiles

_VOLUMES = ("brain", "valid", "chi_ppm", "magnitude", "r2star_per_s")


def brain_path(outputs: ScanOutputs) -> Path:
    """The brain mask, which all methods share."""
    return outputs.path("mask.nii.gz", desc="brain")


def local_field_path(outputs: ScanOutputs) -> Path:
    """The file of the tissue's own field."""
    return outputs.path("localfield.nii.gz")


def acquired_path(outputs: ScanOutputs) -> Path:
    """For reruns of a scan whose files lack its maps' grid, or its combined magnitude."""
    return outputs.path("acquired.npz")


def _encode_acquired(images: ScanImages, local_ppm: torch.Tensor) -> bytes:
    assert images.view is not None
    volumes = {name: value for name in _VOLUMES if (value := getattr(images, name)) is not None}
    arrays = {"affine": images.affine, "view": np.array(astuple(images.view)), "local": local_ppm}
    return encode_arrays(volumes | arrays)


def read_acquired(path: Path, stored_shape: tuple[int, ...]) -> tuple[ScanImages, torch.Tensor]:
    """The maps in an `acquired_path`, and the local field."""
    with np.load(path) as stored:
        volumes: dict[str, Any] = {n: torch.from_numpy(stored[n]) for n in _VOLUMES if n in stored}
        view = Box(*map(tuple, stored["view"].tolist()))
        shape = None if view.restore(volumes["brain"]).shape == stored_shape else stored_shape
        images = ScanImages(stored["affine"], **volumes, view=view, stored_shape=shape)
        return images, torch.from_numpy(stored["local"])


def add_reconstruction(files: ScanFiles, maps: Reconstruction, scan: Scan) -> None:
    """All of the first stage's files that no reference changes."""
    outputs, images, left_ppm = files.outputs, maps.images, maps.unexplained_ppm
    files.add_mask()
    about = {"Description": "The brain", "Type": "Brain"}
    files.add_volume(brain_path(outputs), images.brain, about)
    about = {"Description": "Field of the tissue inside the mask", "Units": "ppm"}
    files.add_volume(local_field_path(outputs), maps.local_ppm, about)
    if images.r2star_per_s is not None:
        files.add_map(R2STAR, images.r2star_per_s)
    elif len(scan.echoes) > 1:
        # A map without numbers takes the place of any that an earlier run left.
        withheld = torch.where(images.brain, torch.nan, 0)
        files.add_map(R2STAR, withheld, Description="Withheld; the map's warnings say why")
    if images.stored_shape or scan.further_coils:
        files.ready[acquired_path(outputs)] = _encode_acquired(images, maps.local_ppm)
    places = [finding.place for finding in maps.findings if finding.place is not None]
    files.ready[outputs.figure(UNEXPLAINED)] = unexplained_figure(images, left_ppm, places)
    files.ready[outputs.figure(UNEXPLAINED, ".json")] = Mosaic(images).unexplained(left_ppm)
