"""--microbleeds: a scan's foci, as their files."""

import math

from bids_qsm.anatomy.focus_table import FOCUS_COLUMNS, Foci, tabulate_foci
from bids_qsm.anatomy.registration import Registration
from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.findings import FOCI
from bids_qsm.notices import Notice
from bids_qsm.reports.close_ups import close_ups
from bids_qsm.workflows.scan.files import ScanFiles

# In larger voxels, a microbleed of 2 mm no longer stands out.
COARSEST_MM3 = 4.0


def find_foci(
    images: ScanImages, registration: Registration | None, warnings: list[Notice]
) -> Foci:
    """With what makes their count uncertain."""
    foci, voxel_mm3 = tabulate_foci(images, registration), math.prod(images.voxel_mm)
    doubts = {
        f"In voxels of {voxel_mm3:.0f} mm³, small microbleeds are missed, so counts are low.": (
            voxel_mm3 > COARSEST_MM3
        ),
        "Without a magnitude, no focus is known to be dark, so more are false.": (
            images.magnitude is None
        ),
        "Without a registration the foci have no place, and none is known as normal.": (
            registration is None and bool(foci.rows)
        ),
    }
    warnings += [Notice("foci", text) for text, holds in doubts.items() if holds]
    return foci


def add_foci(files: ScanFiles, images: ScanImages, foci: Foci) -> None:
    """Their table, their image and their close-ups."""
    files.add_findings(FOCI, foci.numbers, foci.rows, FOCUS_COLUMNS)
    files.ready[files.outputs.figure(FOCI.suffix, ".json")] = close_ups(images, FOCI, foci.rows)
