"""The atlases that come with bids-qsm. A new one needs a row here."""

from collections.abc import Callable
from dataclasses import dataclass

from bids_qsm.anatomy.atlas import Atlas, default_atlas
from bids_qsm.settings import DEFAULT_ATLAS


@dataclass(frozen=True)
class BuiltIn:
    """`sentence` is the methods paragraph's."""

    name: str
    load: Callable[[], Atlas]
    sentence: str


BUILT_IN = {
    atlas.name: atlas
    for atlas in (
        BuiltIn(
            DEFAULT_ATLAS,
            default_atlas,
            "Regions came from CIT168 (Pauli 2018), FreeSurfer's aseg for the thalamus (Fischl"
            " 2002) and an ellipsoid for the dentate; their boundaries were fitted to the images as"
            " smooth surfaces, and means were taken inside them.",
        ),
    )
}


def built_in(name: str) -> BuiltIn | None:
    """By its name, in any case."""
    return next((one for own, one in BUILT_IN.items() if own.lower() == name.lower()), None)
