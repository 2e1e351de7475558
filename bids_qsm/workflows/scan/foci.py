"""--microbleeds: a scan's foci, as their files."""

import math

from bids_qsm.anatomy.focus_table import FOCUS_COLUMNS, tabulate_foci
from bids_qsm.anatomy.registration import Registration
from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.findings import FOCI
from bids_qsm.notices import Notice
from bids_qsm.reports.close_ups import close_ups
from bids_qsm.workflows.scan.files import ScanFiles

# In larger voxels, a microbleed of 2 mm no longer stands out.
COARSEST_MM3 = 4.0


def add_foci(
    files: ScanFiles, images: ScanImages, registration: Registration | None, warnings: list[Notice]
) -> None:
    """Their table, their image and their close-ups."""
    foci = tabulate_foci(images, registration)
    files.add_findings(FOCI, foci.numbers, foci.rows, FOCUS_COLUMNS)
    files.ready[files.outputs.figure(FOCI.suffix, ".json")] = close_ups(images, FOCI, foci.rows)
    if (voxel_mm3 := math.prod(images.voxel_mm)) > COARSEST_MM3:
        warnings.append(
            Notice(
                "foci",
                f"In voxels of {voxel_mm3:.0f} mm³, small microbleeds are missed, so counts are"
                " low.",
            )
        )
    if images.magnitude is None:
        warnings.append(
            Notice("foci", "Without a magnitude, no focus is known to be dark, so more are false.")
        )
    if registration is None and foci.rows:
        warnings.append(
            Notice(
                "foci",
                "Without a registration the foci have no place, and none is known as normal.",
            )
        )
