"""What a reader must know of a result: a text, with its kind and its severity."""

from typing import Self

# The result is absent; is probably wrong; needs a look; or is only explained.
SEVERITIES = FAILURE, SERIOUS, WARNING, NOTE = "failure", "serious", "warning", "note"
# Releases before 0.4.0 gave their warnings no kind.
OTHER = "other"

# Each kind's title on the pages.
_OF_SCANS = {
    "failed": "Failed",
    "lossy-compression": "Lossy compression",
    "echo-order": "The echoes are in reverse order",
    "mask-misfit": "The mask does not fit",
    "filtered-phase": "Filtered phase",
    "interpolated-phase": "Interpolated phase",
    "gross-motion": "Gross motion",
    "mixed-runs": "Magnitude and phase of different runs",
    "field-direction": "The main field's direction",
    "slice-jitter": "Phase jumps between slices",
    "pole": "Phase singularity",
    "echoes-disagree": "The echoes disagree",
    "implant": "Implant",
    "inverted": "Inverted map",
    "source-shadow": "Shadow of a bleed or calcification",
    "gross-stripes": "Gross stripes",
    "poor-echo-fit": "Poor fit of the echoes",
    "unlike-a-brain": "The map is unlike a brain's",
    "unexplained-field": "Much of the field is unexplained",
    "pole-removed": "Phase singularity, removed",
    "echo-left-out": "An echo was left out",
    "coil-left-out": "A coil was left out",
    "scaled-magnitudes": "R2* is withheld",
    "saturated": "Clipped magnitude",
    "phase-sign": "The phase's sign",
    "stripes": "Stripes",
    "large-source": "Possible bleed or large calcification",
    "motion": "Motion",
    "blur": "Blur",
    "distortion": "Echo-planar distortion",
    "low-coverage": "Low coverage",
    "deep-loss": "Deep tissue is missing",
    "no-head": "No head was recognised",
    "one-echo": "Only one echo",
    "low-snr": "Low signal-to-noise ratio",
    "large-tilt": "Large tilt",
    "coarse-voxels": "Coarse voxels",
    "thin-slab": "Thin slab",
    "2d-acquisition": "2D acquisition",
    "metadata": "Doubtful names or metadata",
    "out-of-range": "Beyond the method's range",
    "file-guessed": "An input file was guessed",
    "file-unused": "An input file was not used",
    "other-visit": "A file of another visit",
    "alignment": "Uncertain alignment",
    "registration-failed": "Registration failed",
    "region-withheld": "Regions are withheld",
    "partial-regions": "Regions are partly missing",
    "uncertain-labels": "Uncertain labels",
    "reference": "Another reference was used",
    "lesions": "Lesions were not all measured",
    "foci": "Counts of foci are uncertain",
    "separation": "The separated sources are uncertain",
    "norms": "The norms may not apply",
    "not-written": "An output was not written",
    OTHER: "Other warnings",
}
_OF_COHORTS = {
    "missing": "Missing results",
    "in-doubt": "Scans in serious doubt",
    "left-out": "Scans were left out",
    "outlier": "Outlier in quality",
    "unusual": "Unusual quality measures",
    "mixed": "Results differ in how they were made",
    "dataset": "The dataset and the results differ",
    "table": "A table was read with doubts",
    "verdicts": "Verdicts were not used as given",
    "timing": "The visits' timing",
    "coding": "Check the model's variables",
    "confounded": "Confounded variables",
    "fragile": "An effect rests on few people",
    "untested": "Not all was tested",
}
_NOTES = {
    "slice-offsets-removed": "Slice offsets were removed",
    "file-absent": "An optional input is absent",
    "file-passed-over": "A file was passed over",
    "units": "Units were converted",
    "computation": "How it was computed",
    "rejected": "Scans were rejected on inspection",
    "summaries": "What the summaries hold",
    "model": "How the model was set up",
    "option-unused": "An option was not used",
}
TITLES = _OF_SCANS | _OF_COHORTS | _NOTES


class Notice(str):
    """The text itself, so that logs and Python's users can take it as one."""

    kind: str
    severity: str

    def __new__(cls, kind: str, text: str, severity: str | None = None) -> Self:
        """Without a `severity`, it is a note or a warning as its kind is."""
        notice = super().__new__(cls, text)
        notice.kind, notice.severity = kind, severity or (NOTE if kind in _NOTES else WARNING)
        return notice

    def __reduce__(self) -> tuple[type[Self], tuple[str, str, str]]:
        return type(self), self.parts

    @property
    def parts(self) -> tuple[str, str, str]:
        """All that it is made from."""
        return self.kind, str(self), self.severity

    @property
    def heading(self) -> str:
        """Its kind in a few words."""
        return TITLES.get(self.kind, self.kind)

    @property
    def rank(self) -> int:
        """0 for the gravest."""
        return SEVERITIES.index(self.severity)
