"""An atlas, and the regions that its labels form."""

import functools
import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch

from bids_qsm.anatomy import template
from bids_qsm.anatomy.credits import DEFAULT_ATLAS_LICENCE, UNKNOWN_LICENCE
from bids_qsm.anatomy.surfaces import PALLIDUM
from bids_qsm.anatomy.volume import Volume
from bids_qsm.settings import DEFAULT_ATLAS

_SIDE = r"(left|right|lh|rh|l|r)"
_SIDED_NAME = re.compile(rf"{_SIDE}[ _.-]+(.+)|(.+?)[ _.-]+{_SIDE}", re.IGNORECASE)
# The larger regions that each structure is a part of.
Wholes = dict[str, tuple[str, ...]]


@dataclass(frozen=True)
class Region:
    """One row of a table: the labels that make up a structure on one side, or on both.

    Attributes:
        name: The structure's, without its side.
        hemisphere: L, R or both.
        indices: Its labels' values.
    """

    name: str
    hemisphere: str
    indices: tuple[int, ...]

    @property
    def full_name(self) -> str:
        """Such as caudate for both sides, and caudate_L for one."""
        return self.name if self.hemisphere == "both" else f"{self.name}_{self.hemisphere}"


def split_side(label: str) -> tuple[str, str]:
    """A label's structure, and its side: L, R or nothing. Left-GP and GP_L both give GP and L."""
    match = _SIDED_NAME.fullmatch(label)
    return (match[2] or match[3], (match[1] or match[4])[0].upper()) if match else (label, "")


def _wholes_of(name: str) -> tuple[str, ...]:
    if name in PALLIDUM:
        return ("pallidum",)
    return ("cerebral_cortex",) if name[:4] == "ctx_" else ()


def regions_of(label_names: dict[int, str], wholes: Wholes | None = None) -> list[Region]:
    """Group an atlas's labels into regions.

    Labels whose names differ only in their side are paired, and known parts form a whole, unless a
    label has that whole's name.

    Args:
        label_names: Each label's name, by its value.
        wholes: The larger regions that each structure is a part of. None knows only the pallidum's
            parts and FreeSurfer's cortex.

    Returns:
        Each structure's left, right and both, as far as it has them.
    """
    labels = {index: split_side(label) for index, label in label_names.items()}
    taken = {name for name, _ in labels.values()}
    sides: dict[str, dict[str, list[int]]] = {}
    for index, (name, side) in labels.items():
        larger = _wholes_of(name) if wholes is None else wholes.get(name, ())
        for region in (*(whole for whole in larger if whole not in taken), name):
            sides.setdefault(region, {}).setdefault(side, []).append(index)
    regions = []
    for name, by_side in sides.items():
        regions += [Region(name, side, tuple(by_side[side])) for side in "LR" if side in by_side]
        if len(by_side) > 1 or "" in by_side:
            regions.append(Region(name, "both", tuple(i for own in by_side.values() for i in own)))
    return regions


def find_region(
    label_names: dict[int, str], name: str, wholes: Wholes | None = None
) -> Region | None:
    """Look a region up by name, in upper or lower case.

    Args:
        label_names: As in `regions_of`.
        name: A structure's for both sides, one side's such as caudate_L, or a label's own.
        wholes: As in `regions_of`.

    Returns:
        The first region of that name; None if there is none.
    """
    for region in regions_of(label_names, wholes):
        labels = [label_names[region.indices[0]]] if len(region.indices) == 1 else []
        if name.lower() in [text.lower() for text in (region.full_name, *labels)]:
            return region
    return None


@dataclass(frozen=True)
class Atlas:
    """A label image, with its names and its provenance.

    Attributes:
        name: As in the outputs' names.
        labels: Whole numbers, with 0 for none. In template space, unless it `is_own`.
        label_names: Each label's name, by its value.
        description: What it is, and whose.
        checksum: Tells if it has changed.
        licence: That of its labels.
        is_own: Whether it lies in one person's space.
        file: Set where the user gave the atlas as one.
        wholes: As in `regions_of`.
    """

    name: str
    labels: Volume
    label_names: dict[int, str]
    description: str
    checksum: str = ""
    licence: str = UNKNOWN_LICENCE
    is_own: bool = False
    file: Path | None = None
    wholes: Wholes | None = None

    @property
    def is_default(self) -> bool:
        """Whether its boundaries are fitted to each scan."""
        return self.name == DEFAULT_ATLAS

    @functools.cached_property
    def regions(self) -> list[Region]:
        """The rows of its table."""
        return regions_of(self.label_names, self.wholes)

    def find(self, name: str) -> Region | None:
        """One of its regions by name, as in `find_region`; None if there is none."""
        return find_region(self.label_names, name, self.wholes)

    @functools.cached_property
    def label_samples(self) -> tuple[torch.Tensor, torch.Tensor]:
        """The labelled voxels, thinned if they are many.

        Returns:
            Their world positions as (point, 3) in mm, and their labels as (point,).
        """
        voxels = np.argwhere(self.labels.data.numpy() > 0)
        voxels = voxels[:: 1 + len(voxels) // 300_000]
        points = voxels @ self.labels.affine[:3, :3].T + self.labels.affine[:3, 3]
        return torch.from_numpy(points).float(), self.labels.data[tuple(voxels.T)].long()


@dataclass(frozen=True)
class FittedLabels:
    """An atlas as it was fitted to one scan.

    Attributes:
        labels: (voxel,), for the scan's valid voxels in their order.
        sizes: The number of voxels that each label would have in a whole map.
        warning: Why there are no labels, or why they are in doubt, if so.
        certainty: For each label, the mean probability that its voxels are of its tissue.
    """

    labels: np.ndarray
    sizes: dict[int, int]
    warning: str | None = None
    certainty: dict[int, float] = field(default_factory=dict)


@functools.cache
def default_atlas() -> Atlas:
    """The deep grey matter atlas, mostly from CIT168 (Pauli et al. 2018), in template space."""
    labels = Volume(torch.from_numpy(template.load_template().labels), template.AFFINE)
    description = (
        "Deep grey matter from CIT168 (Pauli et al. 2018) and FreeSurfer's aseg (thalamus), with an"
        " ellipsoid for the dentate and the template's lateral ventricles; boundaries are fitted to"
        " each scan."
    )
    return Atlas(
        DEFAULT_ATLAS, labels, template.LABEL_NAMES, description, licence=DEFAULT_ATLAS_LICENCE
    )
