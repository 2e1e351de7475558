"""The one table of how BIDS and the common tools name their files."""

import functools
import re
from dataclasses import dataclass

from bids_qsm.anatomy.built_in import BUILT_IN
from bids_qsm.anatomy.template import LABEL_NAMES
from bids_qsm.dataset.inputs.roles import (
    LABELS,
    LESIONS,
    MAGNITUDE,
    MAP,
    MAP_MASK,
    MASK,
    R2_MAP,
    T1W,
    Role,
)
from bids_qsm.dataset.labels.freesurfer import freesurfer_names


@dataclass(frozen=True)
class Layout:
    """One way of naming a file.

    Attributes:
        what: What such a file is, for a message.
        pattern: Ends its path, less the extension and the labels of person, visit and scan.
        roles: Those that it may serve in. A tool's other products have none.
        is_exclusive: Whether the name also rules out every other role.
        atlas: What its labels are called in the outputs.
        contrast: That of the image on which the tool works, whatever the file's name says.
        is_of_the_scan: Whether it belongs to one scan, as our own labels do.
        has_own_world: Whether the tool has moved it, so that the dataset's images do not lie there.
    """

    what: str
    pattern: str
    roles: tuple[Role, ...] = ()
    is_exclusive: bool = True
    atlas: str | None = None
    contrast: str | None = None
    is_of_the_scan: bool = False
    has_own_world: bool = False


def _hint(what: str, pattern: str, *roles: Role) -> Layout:
    """A name that many kinds of file have, so that their content decides."""
    return Layout(what, pattern, roles, is_exclusive=False)


def _word(words: str) -> str:
    """One of these anywhere in a file's name."""
    return rf"(?<![a-z0-9])({words})(?![a-z0-9])[^/]*"


def _without(parts: str) -> str:
    """The start of a file's name, if that has none of these."""
    return rf"(^|/)(?![^/]*({parts}))[^/]*"


def _freesurfer(atlas: str, *files: str) -> list[Layout]:
    """A time point of the longitudinal stream comes before its cross-sectional run."""
    what, names = f"FreeSurfer's {atlas}", [f"mri/{re.escape(name)}" for name in files]
    moved = (rf"\.long\.[^/]*/{name}" for name in names)
    return [
        *(Layout(what, one, (LABELS,), atlas=atlas, has_own_world=True) for one in moved),
        *(Layout(what, one, (LABELS,), atlas=atlas) for one in names),
    ]


def _healthy_structures() -> str:
    """Those that the atlases know."""
    sided = (*LABEL_NAMES.values(), *freesurfer_names().values())
    names = (re.sub("_[LR]$", "", name) for name in sided)
    own = {name.replace("_", "_?") for name in names if not re.search("lesion|hypoint|^ctx", name)}
    return "|".join(sorted(own))


_LESION_WORDS = "lesion|plaque|wmh|infarct|stroke|tumou?r|bleed"
_TISSUES = "wm|gm|csf|cgm|sgm|bs|cbm|head|skull|scalp|ribbon|cortex|cerebellum|ventricles?"
_NEGATIONS = "non|no|peri|extra|contra|without|minus|excl[a-z]*"
_DKT = "aparc.DKTatlas+aseg"
_NO_IMAGE = "mask|seg"
_MAP_WORDS = "chimap|chi|qsm|susceptibility"
# These are written beside the main map, which is the one to take.
_SIDE_MAPS = "singlepass|unreferenced|total"


@functools.cache
def layouts() -> tuple[Layout, ...]:
    """The first that matches says what a file is. Of two files in one role, the earlier wins."""
    return (
        Layout("of another modality", r"(^|/)(func|dwi|fmap|perf|pet|figures)/.*"),
        Layout("a working file of QSMxT's", r"(^|/)([^/]*workflow[^/]*|extra_data)/.*"),
        Layout("in QSMxT's template", r"(^|/)(qsms_transformed|qsm_template)/.*"),
        Layout("one of SAMSEG's posteriors", r"(^|/)posteriors/.*"),
        Layout("BIANCA's search area", r"_(bianca_mask|ventmask)"),
        Layout(
            "one source of a separation",
            _word("paramagnetic|diamagnetic|chi_?(para|dia|pos|neg)|desc-[a-z0-9]+(?-i:Para|Dia)"),
        ),
        Layout(
            "a by-product of SEPIA or QSMxT",
            _word(
                "localfield|fieldmap|weights|noisesd|smwi|minip|[rt]2starmap|r2primemap|s0map"
                "|mask_(reliable|refine|referenceregion)|(reliable|motioncoverage)_mask"
            ),
        ),
        _hint("a map", _without("desc-") + "Chimap", MAP),
        _hint("UK Biobank's map", "QSM_CSFref", MAP),
        _hint("a map", _without(f"{_NO_IMAGE}|{_SIDE_MAPS}") + _word(_MAP_WORDS), MAP),
        _hint("a second map", _without(_NO_IMAGE) + _word(f"{_MAP_WORDS}|chitot"), MAP),
        _hint("a magnitude", _without(_NO_IMAGE) + _word("mag|magn|magnitude"), MAGNITUDE),
        _hint("a T1w", _without(f"{_NO_IMAGE}|chimap|phase") + _word("t1w"), T1W),
        _hint("an R2 map", r"(^|[_/])R2_?map", R2_MAP),
        _hint("a T2 map", r"(^|[_/])T2_?map", R2_MAP),
        Layout(
            "our own labels",
            rf"_atlas-({'|'.join(BUILT_IN)})_[^/]*dseg",
            (LABELS,),
            is_of_the_scan=True,
        ),
        Layout("our own measured lesions", r"_atlas-lesions_[^/]*dseg"),
        Layout("our own foci", r"_desc-[^_/]*_foci"),
        *_freesurfer("aseg", "aseg", "aseg.auto", "aseg.auto_noCCseg"),
        *_freesurfer("aparcaseg", "aparc+aseg"),
        *_freesurfer("aparcDKTaseg", _DKT, f"{_DKT}.mapped", f"{_DKT}.deep"),
        Layout("FreeSurfer's brain", r"\.long\.[^/]*/mri/brainmask", (MASK,), has_own_world=True),
        Layout("FreeSurfer's brain", "mri/(brainmask|mask)", (MASK,)),
        Layout(
            "tissue apart from the lesions",
            rf"(?<![a-z])(({_NEGATIONS})[-_]?({_LESION_WORDS})|nawm|lesion[-_]?free)[^/]*",
            (LABELS,),
        ),
        Layout("a mask of lesions", r"_label-lesions?_mask", (LESIONS, LABELS)),
        Layout("LST-AI's mask", r"(?<!annotated_)seg-lst", (LESIONS,), contrast="FLAIR"),
        Layout("LST-AI's annotated mask", r"desc-annotated_seg-lst", (LESIONS,), contrast="FLAIR"),
        Layout("LST-LGA's mask", r"(^|[_/])bles_[^/]*lga[^/]*", (LESIONS,), contrast="T1w"),
        Layout("LST-LPA's mask", r"(^|[_/])bles(_[^/]*)?", (LESIONS,)),
        Layout("LST-LGA's probability", r"(^|[_/])ples_lga[^/]*", (LESIONS,), contrast="T1w"),
        Layout("LST-LPA's probability", r"(^|[_/])ples(_[^/]*)?", (LESIONS,)),
        Layout("TrUE-Net's result", r"Predicted_probmap_truenet_[^/]*", (LESIONS,)),
        Layout("UK Biobank's lesions", r"T2_FLAIR/lesions/final_mask", (LESIONS,)),
        Layout(
            "a mask of lesions", _without(_healthy_structures()) + "_label-L(_[^/]*)?", (LESIONS,)
        ),
        Layout("named for lesions", rf"({_LESION_WORDS})[^/]*", (LESIONS, LABELS)),
        Layout("SAMSEG's labels", r"(^|/)seg", (LESIONS, LABELS)),
        _hint("SynthSeg's labels", r"synthseg(_robust|_parc)*", LABELS),
        Layout("another of FreeSurfer's volumes", r"mri/(?!synthseg)[^/]*"),
        Layout("FreeSurfer's labels", r"(desc-|[_.])(aparc[a-z0-9.+]*)?aseg(_dseg)?", (LABELS,)),
        Layout("a healthy structure", _word(f"{_TISSUES}|{_healthy_structures()}"), (LABELS,)),
        _hint("labels", r"(dseg|[_.]seg|aseg)", LABELS),
        _hint("the map's own mask", r"(mask_QSM|desc-qsm_mask)", MAP_MASK),
        Layout("a brain mask", r"((desc|label)-brain_mask|mask_brain)", (MASK, MAP_MASK)),
        _hint("a brain mask", r"(brain[^/]*mask|mask[^/]*brain)[^/]*", MASK, MAP_MASK),
        _hint("a mask", _without("desc-") + "_mask", MASK, MAP_MASK),
        _hint("a mask", _word("mask"), MASK, MAP_MASK),
    )


def layout_of(text: str, role: Role) -> Layout | None:
    """The layout that gives a path this role, or that rules it out, if there is one."""
    own = (layout for layout in layouts() if layout.is_exclusive or role in layout.roles)
    return next((one for one in own if re.search(f"(?:{one.pattern})$", text, re.I)), None)
