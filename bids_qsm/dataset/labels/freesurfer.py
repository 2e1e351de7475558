"""FreeSurfer's label numbers, and the files of a FreeSurfer or FastSurfer subject."""

import functools
import re
from collections.abc import Collection

from bids_qsm.anatomy.template import data_path
from bids_qsm.dataset.text.tables import read_table

SUBJECT_T1WS = ("orig.mgz", "nu.mgz", "T1.mgz", "rawavg.mgz", "norm.mgz", "brain.mgz")
TISSUE_LABELS = (2, 41, 3, 42)
# SAMSEG's lesions; or else white matter's hypointensities, which WMH-SynthSeg's lesions are too.
LESION_LABELS = ((99,), (77, 78, 79, 25, 57))
# FreeSurfer's white matter or deep nuclei, on both sides: other numberings do not reach so far.
_PAIRS = ((2, 41), (10, 49), (11, 50), (12, 51), (13, 52), (17, 53))
# FreeSurfer's own spellings that a reader would not guess. `csf` stays the lateral ventricles.
_PLAINER = {
    "thalamus_proper": "thalamus",
    "accumbens_area": "accumbens",
    "inf_lat_vent": "inferior_lateral_ventricle",
    "ventraldc": "ventral_diencephalon",
    "brain_stem": "brainstem",
    "csf": "extraventricular_csf",
}
_NOT_IN_THE_TABLES = {
    3: "Left-Cerebral-Cortex",
    42: "Right-Cerebral-Cortex",
    25: "Left-Lesion",
    57: "Right-Lesion",
    72: "5th-Ventricle",
    78: "Left-WM-hypointensities",
    79: "Right-WM-hypointensities",
    1004: "ctx-lh-corpuscallosum",
    2004: "ctx-rh-corpuscallosum",
}
_SIDED = re.compile(r"(ctx_)?(left|right|lh|rh)_(.+)")


def are_freesurfer_numbers(present: Collection[int]) -> bool:
    """Whether an image with these labels may follow FreeSurfer's numbering."""
    return any(left in present and right in present for left, right in _PAIRS)


def _plain_name(name: str) -> str:
    name = name.lower().replace("-", "_")
    if match := _SIDED.fullmatch(name):
        return f"{match[1] or ''}{_PLAINER.get(match[3], match[3])}_{match[2][0].upper()}"
    return _PLAINER.get(name, name)


@functools.cache
def freesurfer_names() -> dict[int, str]:
    """The aseg's structures, and the cortical parcels of Desikan-Killiany and Destrieux."""
    rows = [
        row for n in ("destrieux", "aparc") for row in read_table(data_path(n), ("index", "name"))
    ]
    names = {int(row["index"]): row["name"] for row in rows} | _NOT_IN_THE_TABLES
    return {index: _plain_name(name) for index, name in sorted(names.items()) if index}
