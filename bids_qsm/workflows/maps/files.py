"""The files that one scan's results become."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import nibabel as nib
import torch
from torch import Tensor

from bids_qsm.anatomy import template
from bids_qsm.anatomy.statistics import COLUMNS, MIN_COVERAGE
from bids_qsm.dataset.derivatives.outputs import ScanOutputs, to_json
from bids_qsm.dataset.derivatives.record import as_content
from bids_qsm.dataset.images import Image, encode_image, new_image
from bids_qsm.dataset.text.tables import format_table
from bids_qsm.methods.swi import Swi
from bids_qsm.physics.grids.geometry import Box
from bids_qsm.workflows.maps.measurement import RegionResult, RegionTable
from bids_qsm.workflows.participant.result import ScanResult

COLUMN_DESCRIPTIONS = {
    "region": {"Description": "The structure"},
    "hemisphere": {"Description": "L, R or both"},
    "n_voxels": {"Description": "Voxels of the region in which the map is valid"},
    "volume_mm3": {"Description": "Their volume", "Units": "mm^3"},
    "coverage": {
        "Description": (
            f"Share of the region in which the map is valid; below {MIN_COVERAGE} the values"
            " are n/a"
        )
    },
    "mean_ppm": {"Description": "Mean susceptibility", "Units": "ppm"},
    "median_ppm": {"Description": "Median susceptibility", "Units": "ppm"},
    "sd_ppm": {"Description": "Standard deviation over the voxels", "Units": "ppm"},
    "r2star_per_s": {"Description": "Mean R2*", "Units": "1/s"},
    "reference": {"Description": "The region whose mean susceptibility is zero"},
}


def table_texts(table: RegionTable) -> dict[str, bytes | str]:
    """The labels' names and the measurements, by the ends of their files' names."""
    names = [{"index": i, "name": name} for i, name in table.segmentation.atlas.label_names.items()]
    return {
        "dseg.tsv": format_table(("index", "name"), names),
        "stats.tsv": format_table(COLUMNS, table.rows),
    }


class ScanFiles:
    """Collects a scan's files in memory, so that nothing is replaced until all of them exist."""

    def __init__(
        self, outputs: ScanOutputs, reference: Image, view: Box, sources: tuple[str, ...]
    ) -> None:
        self._outputs, self._reference, self._view = outputs, reference, view
        self._common = {"SkullStripped": True, "Sources": list(sources)}
        self._images: dict[Path, nib.Nifti1Image] = {}
        self._texts: dict[Path, bytes | str] = {}

    def _add(
        self, suffix: str, image: nib.Nifti1Image, sidecar: dict[str, Any] | None, **entities: str
    ) -> None:
        self._images[self._outputs.path(f"{suffix}.nii.gz", **entities)] = image
        if sidecar is not None:
            self._texts[self._outputs.path(f"{suffix}.json", **entities)] = to_json(
                self._common | sidecar
            )

    def _native(self, volume: Tensor) -> nib.Nifti1Image:
        return self._reference.like(self._view.restore(volume).numpy())

    def add_maps(self, result: RegionResult, local_ppm: Tensor) -> None:
        """The maps and masks on the input's grid. The map's own sidecar comes later."""
        images = result.images
        self._add("Chimap", self._native(images.chi_ppm), None)
        self._add(
            "localfield",
            self._native(local_ppm),
            {"Description": "Field of the tissue inside the mask", "Units": "ppm"},
        )
        self._add(
            "mask",
            self._native(images.valid),
            {"Description": "Where the map is valid", "Type": "ROI"},
        )
        self._add(
            "mask",
            self._native(images.brain),
            {"Description": "The brain", "Type": "Brain"},
            desc="brain",
        )
        if images.r2star_per_s is not None:
            sidecar = {
                "Description": "Log-linear fit weighted by squared magnitude",
                "Units": "1/s",
            }
            self._add("R2starmap", self._native(images.r2star_per_s), sidecar, desc="fit")

    def add_withheld_r2star(self, brain: Tensor) -> None:
        """A map without numbers takes the place of any that an earlier run left."""
        sidecar = {"Description": "Withheld; the map's warnings say why", "Units": "1/s"}
        self._add("R2starmap", self._native(torch.where(brain, torch.nan, 0)), sidecar, desc="fit")

    def add_swi(self, swi: Swi) -> None:
        """The susceptibility-weighted image, and its minimum intensity projection."""
        about = {
            "swi": (swi.image, "The echoes' magnitude without its bias field, darkened by the map"),
            "minIP": (swi.minimum, f"The SWI's minimum over {swi.slices} axial slices"),
        }
        for suffix, (volume, text) in about.items():
            self._add(suffix, self._native(volume), {"Description": text, "Units": "arbitrary"})

    def add_table(self, table: RegionTable, valid: Tensor) -> None:
        """One atlas's labels and measurements."""
        atlas, path = table.segmentation.atlas, self._outputs.path
        description = {"Description": atlas.description} | (
            {} if atlas.is_own else {"Manual": False}
        )
        self._add(
            "dseg", self._native(table.segmentation.volume(valid)), description, atlas=atlas.name
        )
        self._texts |= {
            path(end, atlas=atlas.name): text for end, text in table_texts(table).items()
        }
        self._texts[path("stats.json", atlas=atlas.name)] = to_json(
            COLUMN_DESCRIPTIONS | {"AtlasChecksum": atlas.checksum}
        )
        about = {
            "Name": atlas.name,
            "Description": atlas.description,
            "License": atlas.licence,
        }
        self._texts[self._outputs.root / f"atlas-{atlas.name}_description.json"] = to_json(about)

    def add_template_space(self, result: RegionResult) -> None:
        """The map and its mask on the template's grid."""
        if result.registration is None:
            return
        chi, share = result.registration.in_template(
            [result.images.placed(x) for x in (result.images.chi_ppm, result.images.valid.float())]
        )
        valid = share > 0.5
        volumes: dict[str, tuple[Tensor, dict[str, Any]]] = {
            "Chimap": (
                chi / share.clamp(min=0.5) * valid,
                {"Units": "ppm", "Reference": as_content(result.reference)},
            ),
            "mask": (valid, {"Description": "Where the map is valid", "Type": "ROI"}),
        }
        for suffix, (volume, sidecar) in volumes.items():
            image = new_image(volume.numpy(), template.AFFINE)
            image.set_sform(template.AFFINE, "mni")
            self._add(suffix, image, sidecar, space=template.SPACE)

    def encode(self) -> dict[Path, bytes | str]:
        """Every file's content; the map comes last, so that it is the last to be written."""
        with ThreadPoolExecutor(min(torch.get_num_threads(), 4)) as pool:
            encoded = list(
                zip(self._images, pool.map(encode_image, self._images.values()), strict=True)
            )
        return {**self._texts, **dict(encoded[::-1])}


def encode_files(outputs: ScanOutputs, result: ScanResult) -> dict[Path, bytes | str]:
    """A scan's images and tables, each with its sidecar."""
    files = ScanFiles(outputs, result.inputs.grid, result.view, result.sources)
    files.add_maps(result.regions, result.maps.local_ppm)
    if result.regions.images.r2star_per_s is None and len(result.inputs.scan.echoes) > 1:
        files.add_withheld_r2star(result.regions.images.brain)
    for table in result.regions.tables:
        files.add_table(table, result.regions.images.valid)
    if result.swi:
        files.add_swi(result.swi)
    if result.run.regions.to_template:
        files.add_template_space(result.regions)
    return files.encode()
