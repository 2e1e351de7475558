"""FreeSurfer's label numbers, and the files of a FreeSurfer or FastSurfer subject."""

import functools
import re

from bids_qsm.anatomy.template import data_path
from bids_qsm.dataset.text.tables import read_table

# Each kind of labels by its atlas name, with its files in mri/, the best first.
SUBJECT_FILES = {
    "aseg": ("aseg.mgz", "aseg.auto.mgz", "aseg.auto_noCCseg.mgz"),
    "aparcaseg": ("aparc+aseg.mgz",),
    "aparcDKTaseg": tuple(f"aparc.DKTatlas+aseg{end}.mgz" for end in ("", ".mapped", ".deep")),
}
SUBJECT_T1WS = ("orig.mgz", "nu.mgz", "T1.mgz", "rawavg.mgz", "norm.mgz", "brain.mgz")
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
