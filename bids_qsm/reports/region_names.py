"""Regions as pages and figures name and order them. Tables in files keep the atlas's own names."""

import itertools
from collections.abc import Iterable, Sequence

from bids_qsm.anatomy import lesions, template
from bids_qsm.anatomy.statistics import BRAIN
from bids_qsm.anatomy.whole_brain.parcels import LOBES, names_and_wholes

_WORDS = (
    *("superior", "inferior", "rostral", "caudal", "middle", "lateral", "medial", "anterior"),
    *("posterior", "isthmus", "transverse", "pars"),
)
_TITLES = {
    "pallidum": "Globus pallidus",
    "pallidum_external": "Globus pallidus, external",
    "pallidum_internal": "Globus pallidus, internal",
    "accumbens": "Nucleus accumbens",
    "dentate": "Dentate nucleus",
    "csf": "Lateral ventricles (CSF)",
    BRAIN: "Whole brain",
    "bankssts": "Banks of the superior temporal sulcus",
    "frontalpole": "Frontal pole",
    "temporalpole": "Temporal pole",
    "cerebellum_cortex": "Cerebellar cortex",
    "cingulate_lobe": "Cingulate cortex",
    lesions.NAMES[2]: "Normal-appearing white matter",
}
_LOBE_OF = {
    name: lobe.capitalize()
    for lobe, parcels in LOBES.items()
    for name in (f"{lobe}_lobe", *parcels.values())
}
_OURS = {*template.STRUCTURES, *_LOBE_OF, *lesions.NAMES.values()} | {
    name.removesuffix("_L")
    for name in itertools.chain(names_and_wholes()[0].values(), *names_and_wholes()[1].values())
}
OTHER = "Other"
_ORDER = (*dict.fromkeys(_LOBE_OF.values()), OTHER)


def _parcel(region: str) -> str:
    """FreeSurfer's own segmentations mark their cortex."""
    return own if (own := region.removeprefix("ctx_")) in _LOBE_OF else region


def title_of(region: str, side: str = "both") -> str:
    """Such as "Superior frontal, left". A name of the user's stays as it is."""
    title = name = _parcel(region)
    if name in _TITLES:
        title = _TITLES[name]
    elif name in _OURS:
        words = []
        while word := next((w for w in _WORDS if name.startswith(w) and name != w), None):
            words.append(word)
            name = name.removeprefix(word)
        title = " ".join([*words, *name.split("_")]).capitalize()
    return title + {"L": ", left", "R": ", right"}.get(side, "")


def lobe_of(region: str) -> str:
    """That of a parcel of the cortex, or else `OTHER`."""
    return _LOBE_OF.get(_parcel(region), OTHER)


def place_of(region: str) -> tuple[int, bool]:
    """A key that sorts the cortex by lobe, each led by its whole, and leaves other orders alone."""
    lobe = lobe_of(region)
    return _ORDER.index(lobe), lobe != OTHER and not region.endswith("_lobe")


def in_parts(regions: Sequence[str], most: int) -> dict[str, list[int]]:
    """The regions' places, by the name of the figure that shows them: a lobe, or a range."""
    if len(regions) <= most:
        return {"": list(range(len(regions)))}
    parts = {}
    for lobe in _ORDER:
        own = [place for place, region in enumerate(regions) if lobe_of(region) == lobe]
        for start in range(0, len(own), most):
            some = own[start : start + most]
            span = f"{title_of(regions[some[0]])} to {title_of(regions[some[-1]])}"
            parts[lobe if len(own) <= most else span] = some
    return parts


def has_lobes(regions: Iterable[str]) -> bool:
    """Whether any is a part of the cortex."""
    return any(lobe_of(region) != OTHER for region in regions)
