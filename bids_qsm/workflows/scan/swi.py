"""The stage of --swi."""

from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.dataset.derivatives.record import Step
from bids_qsm.methods.swi import combined_magnitude, susceptibility_weighted
from bids_qsm.physics.phase.echoes import Echoes
from bids_qsm.reports.scan_figures import swi_figures
from bids_qsm.workflows.scan.files import ScanFiles


def add_swi(files: ScanFiles, images: ScanImages, echoes: Echoes) -> Step:
    """The susceptibility-weighted image, its minimum intensity projection, and their figures."""
    assert images.view is not None
    swi = susceptibility_weighted(images.view.crop(combined_magnitude(echoes)), images)
    about = {
        "swi": (swi.image, "The echoes' magnitude without its bias field, darkened by the map"),
        "minIP": (swi.minimum, f"The SWI's minimum over {swi.slices} axial slices"),
    }
    for suffix, (volume, text) in about.items():
        path = files.outputs.path(f"{suffix}.nii.gz")
        files.add_volume(path, volume, {"Description": text, "Units": "arbitrary"})
    for name, jpeg in swi_figures(images, swi.image, swi.minimum).items():
        files.ready[files.outputs.figure(name)] = jpeg
    return Step("swi", projected_slices=swi.slices)
