"""The files that one scan's results become."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import nibabel as nib
import torch
from torch import Tensor

from bids_qsm.anatomy.remarks import remarks
from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.anatomy.statistics import COLUMN_DESCRIPTIONS, Row, columns_of
from bids_qsm.dataset.derivatives.outputs import ScanOutputs, to_json
from bids_qsm.dataset.derivatives.record import Reference, as_content
from bids_qsm.dataset.images import Image, encode_image
from bids_qsm.dataset.text.tables import format_table
from bids_qsm.findings import Findings
from bids_qsm.quantities import Quantity
from bids_qsm.spaces import COARSE_MM, T1W, Space
from bids_qsm.workflows.scan.measurement import RegionTable
from bids_qsm.workflows.scan.resampling import Resampled

_VALID = {"Description": "Where the map is valid", "Type": "ROI"}


def table_texts(table: RegionTable) -> dict[str, bytes | str]:
    """The labels' names and the measurements, by the ends of their files' names."""
    names = [{"index": i, "name": name} for i, name in table.segmentation.atlas.label_names.items()]
    return {
        "dseg.tsv": format_table(("index", "name"), names),
        "stats.tsv": format_table(columns_of(table.rows), table.rows),
    }


def _about(quantity: Quantity) -> dict[str, Any]:
    return {"Description": quantity.description, "Units": quantity.unit}


class ScanFiles:
    """Collects a scan's files in memory, so that nothing is replaced until all of them exist.

    `grid` is the input image whose storage order they take, and `sources` go into each sidecar.
    """

    def __init__(
        self, outputs: ScanOutputs, grid: Image, images: ScanImages, sources: tuple[str, ...]
    ) -> None:
        self.outputs, self._grid, self._scan = outputs, grid, images
        self._common = {"SkullStripped": True, "Sources": list(sources)}
        self._images: dict[Path, nib.Nifti1Image] = {}
        self.ready: dict[Path, bytes | str] = {}

    def _add(self, path: Path, image: nib.Nifti1Image, sidecar: dict[str, Any]) -> None:
        self._images[path] = image
        # The susceptibility map's own sidecar is the record, which is written last.
        if (beside := path.with_suffix("").with_suffix(".json")) != self.outputs.record_path:
            self.ready[beside] = to_json(self._common | sidecar)

    def add_volume(self, path: Path, volume: Tensor, sidecar: dict[str, Any]) -> None:
        """An image on the input's grid."""
        self._add(path, self._grid.like(self._scan.restored(volume)), sidecar)

    def add_map(self, quantity: Quantity, volume: Tensor, **about: Any) -> None:
        """One quantity on the input's grid, with any further keys of its sidecar."""
        self.add_volume(self.outputs.map_path(quantity), volume, _about(quantity) | about)

    def add_mask(self) -> None:
        """Where the map is valid."""
        self.add_volume(self.outputs.mask_path(), self._scan.valid, _VALID)

    def add_table(self, table: RegionTable) -> None:
        """One atlas's labels and measurements."""
        atlas = table.segmentation.atlas

        def path(ending: str) -> Path:
            return self.outputs.path(ending, atlas=atlas.name)

        about = {"Description": atlas.description} | ({} if atlas.is_own else {"Manual": False})
        self.add_volume(path("dseg.nii.gz"), table.segmentation.volume(self._scan.valid), about)
        self.ready |= {path(ending): text for ending, text in table_texts(table).items()}
        columns = {name: COLUMN_DESCRIPTIONS[name] for name in columns_of(table.rows)}
        own = {"AtlasChecksum": atlas.checksum, "Remarks": remarks(table.segmentation, table.rows)}
        self.ready[path("stats.json")] = to_json(columns | own)
        about = {"Name": atlas.name, "Description": atlas.description, "License": atlas.licence}
        self.ready[self.outputs.root / f"atlas-{atlas.name}_description.json"] = to_json(about)

    def add_findings(
        self, kind: Findings, numbers: Tensor, rows: list[Row], columns: dict[str, Any]
    ) -> None:
        """The image of their numbers, and their table. One sidecar describes both."""
        self.add_volume(self.outputs.path(f"{kind.suffix}.nii.gz"), numbers, columns)
        self.ready[self.outputs.path(f"{kind.suffix}.tsv")] = format_table(list(columns), rows)

    def add_space(self, space: Space, resampled: Resampled, reference: Reference, t1w: str) -> None:
        """Every quantity and the mask, in another space. `t1w` is that image's URI."""
        grid = {"Resolution": f"{COARSE_MM} mm"} if space.is_coarse else {}
        grid |= {"SpatialReference": t1w} if space.name == T1W else {}
        for quantity, image in resampled.maps.items():
            zero = {"Reference": as_content(reference)} if quantity.is_referenced else {}
            self._add(self.outputs.map_path(quantity, space), image, _about(quantity) | grid | zero)
        self._add(self.outputs.mask_path(space), resampled.mask, _VALID | grid)
        if resampled.lesions:
            about = {"Description": "Where the user's lesions are"}
            self._add(
                self.outputs.path("lesions.nii.gz", **space.entities),
                resampled.lesions,
                about | grid,
            )

    def encode(self) -> dict[Path, bytes | str]:
        """Compress the images, and return every file's content by its path."""
        with ThreadPoolExecutor(min(torch.get_num_threads(), 4)) as pool:
            encoded = pool.map(encode_image, self._images.values())
            return self.ready | dict(zip(self._images, encoded, strict=True))
