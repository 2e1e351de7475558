"""Opening and reading all that one scan is made from."""

from dataclasses import dataclass

from torch import Tensor

from bids_qsm.anatomy.volume import Volume
from bids_qsm.dataset.images import Image, open_image
from bids_qsm.dataset.labels.atlases import is_atlas_file, require_other_grid
from bids_qsm.dataset.scans.reading import Encoding, open_scan, read_echoes
from bids_qsm.dataset.scans.scan import Scan
from bids_qsm.physics.phase.echoes import Echoes
from bids_qsm.workflows.maps.alignment import Origin, OwnLabels, bring_mask
from bids_qsm.workflows.participant.run import Run, label_files
from bids_qsm.workflows.running.resources import require_memory


@dataclass(frozen=True)
class ScanInputs:
    """A scan's files, with their headers checked. `mask` is the user's."""

    scan: Scan
    images: list[dict[str, Image]]
    mask: tuple[Image, Origin] | None
    labels: list[OwnLabels]
    warnings: list[str]

    @property
    def grid(self) -> Image:
        """The image whose storage order and affine the outputs take."""
        return next(iter(self.images[0].values()))

    def read(self) -> tuple[Echoes, Encoding]:
        """The echoes, and how they were stored."""
        scan = self.scan
        times_s, units = tuple(echo.time_s for echo in scan.echoes), scan.metadata.get("Units")
        return read_echoes(self.images, times_s, scan.field_strength_t, units=units)

    def given_brain(self, echoes: Echoes) -> Tensor | None:
        """The user's mask on the scan's grid."""
        if self.mask is None:
            return None
        brain, notes = bring_mask(*self.mask, Volume(echoes.magnitude[0], self.grid.affine))
        self.warnings.extend(notes)
        return brain


def _own_labels(scan: Scan, run: Run, grid: Image, warnings: list[str]) -> list[OwnLabels]:
    settings, atlas = run.settings, run.regions.atlas
    if atlas and settings.atlas and is_atlas_file(settings.atlas):
        require_other_grid(atlas, settings.atlas, grid, scan.t1ws)
    files = label_files(settings, scan)
    if settings.labels and not files:
        warnings.append(
            f"The folder of --labels holds none for {scan.name}, so it has no such table."
        )
    return [OwnLabels.read(file, grid, scan.t1ws) for file in files]


def open_inputs(scan: Scan, run: Run) -> ScanInputs:
    """All that can be wrong with a header shows here, before any echo is read."""
    images, warnings = open_scan(scan), list(scan.warnings)
    grid = next(iter(images[0].values()))
    require_memory(grid, len(images), run.settings.mem_gb)
    mask = open_image(path) if (path := run.mask_path(scan)) else None
    placed = (mask, Origin.of(mask, grid, scan.t1ws)) if mask else None
    return ScanInputs(scan, images, placed, _own_labels(scan, run, grid, warnings), warnings)
