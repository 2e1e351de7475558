"""The atlases that come with bids-qsm. A new one needs a row here."""

from collections.abc import Callable
from dataclasses import dataclass

from bids_qsm.anatomy.atlas import Atlas, FittedLabels, default_atlas
from bids_qsm.anatomy.registration import Registration
from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.anatomy.volume import Volume
from bids_qsm.anatomy.whole_brain import parcels
from bids_qsm.anatomy.whole_brain.labelling import label_whole_brain
from bids_qsm.settings import DEFAULT_ATLAS


@dataclass(frozen=True)
class BuiltIn:
    """An atlas that comes with bids-qsm.

    Attributes:
        name: As --atlas takes it.
        load: Gives the atlas in template space.
        sentence: The methods paragraph's.
        fit: Labels a scan, given its registration and any T1w. None if the registration's own
            labels or transform will do.
    """

    name: str
    load: Callable[[], Atlas]
    sentence: str
    fit: Callable[[ScanImages, Registration, Volume | None], FittedLabels] | None = None


BUILT_IN = {
    atlas.name: atlas
    for atlas in (
        BuiltIn(
            DEFAULT_ATLAS,
            default_atlas,
            "The deep grey matter atlas (DGM) came from CIT168 (Pauli 2018), FreeSurfer's aseg for"
            " the thalamus (Fischl 2002) and an ellipsoid for the dentate; their boundaries were"
            " fitted to the images as smooth surfaces, and means were taken inside them.",
        ),
        BuiltIn(
            parcels.NAME,
            parcels.whole_brain_atlas,
            "For the whole-brain atlas (wholebrain), grey and white matter were classified by a"
            " Gaussian mixture (Van Leemput 1999) in images that iron does not change. Cortical"
            " parcels (Desikan 2006) and other structures (Fischl 2002) were registered to those"
            " tissues and kept within them, less any veins.",
            label_whole_brain,
        ),
    )
}


def built_in(name: str) -> BuiltIn | None:
    """The built-in atlas of this name, in upper or lower case; None if there is none."""
    return next((one for own, one in BUILT_IN.items() if own.lower() == name.lower()), None)
