"""An atlas in template space, and the regions that its labels form."""

import functools
import re
from dataclasses import dataclass

import numpy as np
import torch

from bids_qsm.anatomy import template
from bids_qsm.anatomy.boundaries import PALLIDUM
from bids_qsm.anatomy.credits import DEFAULT_ATLAS_LICENCE, UNKNOWN_LICENCE
from bids_qsm.anatomy.volume import Volume
from bids_qsm.settings import DEFAULT_ATLAS

_SIDE = r"(left|right|lh|rh|l|r)"
_SIDED_NAME = re.compile(rf"{_SIDE}[ _.-]+(.+)|(.+?)[ _.-]+{_SIDE}", re.IGNORECASE)


@dataclass(frozen=True)
class Region:
    """One row of a table: the labels that make up a structure on one side, or on both."""

    name: str
    hemisphere: str
    indices: tuple[int, ...]


@dataclass(frozen=True)
class Atlas:
    """`checksum` tells a changed atlas from an unchanged one."""

    name: str
    labels: Volume
    label_names: dict[int, str]
    description: str
    checksum: str = ""
    licence: str = UNKNOWN_LICENCE

    @property
    def is_default(self) -> bool:
        """Whether its boundaries are fitted to each scan."""
        return self.name == DEFAULT_ATLAS

    @functools.cached_property
    def regions(self) -> list[Region]:
        """Labels whose names differ only in their side are paired."""
        sides: dict[str, dict[str, list[int]]] = {}
        for index, label in self.label_names.items():
            match = _SIDED_NAME.fullmatch(label)
            name, side = (
                (match[2] or match[3], (match[1] or match[4])[0].upper()) if match else (label, "")
            )
            for region in ("pallidum", name) if self.is_default and name in PALLIDUM else (name,):
                sides.setdefault(region, {}).setdefault(side, []).append(index)
        regions = []
        for name, by_side in sides.items():
            regions += [
                Region(name, side, tuple(by_side[side])) for side in "LR" if side in by_side
            ]
            if len(by_side) > 1 or "" in by_side:
                regions.append(
                    Region(name, "both", tuple(i for indices in by_side.values() for i in indices))
                )
        return regions

    def find(self, name: str) -> Region | None:
        """The region by its name (both sides), or by that of one side such as caudate_L."""
        for region in self.regions:
            own = (
                region.name if region.hemisphere == "both" else f"{region.name}_{region.hemisphere}"
            )
            labels = [self.label_names[region.indices[0]]] if len(region.indices) == 1 else []
            if name.lower() in [text.lower() for text in (own, *labels)]:
                return region
        return None

    @functools.cached_property
    def label_samples(self) -> tuple[torch.Tensor, torch.Tensor]:
        """Template positions of the labelled voxels, thinned if they are many, and their labels."""
        voxels = np.argwhere(self.labels.data.numpy() > 0)
        voxels = voxels[:: 1 + len(voxels) // 300_000]
        points = voxels @ self.labels.affine[:3, :3].T + self.labels.affine[:3, 3]
        return torch.from_numpy(points).float(), self.labels.data[tuple(voxels.T)].long()


@functools.cache
def default_atlas() -> Atlas:
    """The deep grey matter atlas."""
    labels = Volume(torch.from_numpy(template.load_template().labels), template.AFFINE)
    description = (
        "Deep grey matter from CIT168 (Pauli et al. 2018) and FreeSurfer's aseg (thalamus), with an"
        " ellipsoid for the dentate and the template's lateral ventricles; boundaries are fitted to"
        " each scan."
    )
    return Atlas(
        DEFAULT_ATLAS, labels, template.LABEL_NAMES, description, licence=DEFAULT_ATLAS_LICENCE
    )
