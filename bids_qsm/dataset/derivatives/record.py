"""The map's sidecar: what was done to one scan, and how it went.

This file alone knows the sidecar's keys, its format's version and what earlier releases wrote. A
key is its field's name in CamelCase. A field that a release lacked has a default which says what
that release did, and that is all the migration there has been need of.
"""

import dataclasses
import functools
import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bids_qsm.dataset.scans.preparation import has_magnetisation_transfer, stated_agent
from bids_qsm.errors import DataError
from bids_qsm.notices import OTHER, SERIOUS, SEVERITIES, Notice
from bids_qsm.records import from_table
from bids_qsm.release import __version__

APP_NAME = "bids-qsm"
FORMAT_VERSION = 1
_NOTICE = ("Kind", "Text", "Severity")
_SPELLINGS = {
    **{word: word.upper() for word in ("mm", "ms", "ml", "ppm", "snr", "sha256", "mr")},
    "pytorch": "PyTorch",
}


class LaterFormatError(DataError):
    """A later release wrote this sidecar."""


class _Sparse:
    """Fields that are None are left out of the file."""


@dataclass(frozen=True)
class Step(_Sparse):
    """One step of the processing, with those parameters that it has."""

    name: str
    template_guided: bool | None = None
    factor: float | None = None
    echo_time_ms: float | None = None
    sigma_mm: float | None = None
    radius_mm: float | None = None
    radii_mm: tuple[float, ...] | None = None
    erosion_mm: float | None = None
    weight: float | None = None
    threshold: float | None = None
    iterations: int | None = None
    network: str | None = None
    echoes: int | None = None
    early_echoes_skipped: int | None = None
    passes: int | None = None
    data_step: bool | None = None
    noise_to_signal: tuple[float, ...] | None = None
    resampled: bool | None = None
    coils: int | None = None
    projected_slices: int | None = None
    t1w: bool | None = None
    source: str | None = None
    angle_deg: float | None = None
    voxel_size_mm: tuple[float, ...] | None = None


@dataclass(frozen=True)
class Software(_Sparse):
    """The release, and where and how its networks ran."""

    name: str = APP_NAME
    version: str = __version__
    device: str = "cpu"
    precision: str | None = None
    tiles: int | None = None
    pytorch: str | None = None


@dataclass(frozen=True)
class WeightsUsed:
    """Which weights made a map. `origin` is shipped, user or published; `sha256` is by file."""

    origin: str | None
    sha256: dict[str, str]


@dataclass(frozen=True)
class PhaseSign:
    """The sign, whether the data, the vendor or the option decided it, and the data's votes."""

    sign: str
    decided_by: str
    vendor_sign: str
    blocks_for_positive: int
    blocks_for_negative: int


@dataclass(frozen=True)
class Reference(_Sparse):
    """The region that reads zero, and what was subtracted for that."""

    region: str
    offset_ppm: float | None = None


@dataclass(frozen=True)
class Acquisition(_Sparse):
    """The last fields are the input's own BIDS metadata, as text. An import has only its grid."""

    voxel_size_mm: tuple[float, ...]
    matrix: tuple[int, ...]
    field_strength_t: float | None = None
    echo_times_ms: tuple[float, ...] = ()
    manufacturer: str | None = None
    manufacturers_model_name: str | None = None
    mr_acquisition_type: str | None = None
    repetition_time: str | None = None
    flip_angle: str | None = None
    pixel_bandwidth: str | None = None
    receive_coil_name: str | None = None
    contrast_bolus_ingredient: str | None = None
    magnetisation_transfer: bool | None = None

    @property
    def protocol(self) -> str:
        """In a few words."""
        times = "/".join(f"{t:.1f}" for t in self.echo_times_ms)
        voxel = "x".join(f"{mm:.2g}" for mm in self.voxel_size_mm)
        if self.field_strength_t is None:
            return f"{voxel} mm"
        scanner = f"{self.manufacturer or ''} {self.field_strength_t:.1f} T".strip()
        return f"{scanner}, TE {times} ms, {voxel} mm"

    def with_metadata(self, metadata: dict[str, Any]) -> "Acquisition":
        """The optional fields from a BIDS sidecar."""
        optional = (f.name for f in dataclasses.fields(self) if f.type == str | None)
        given: dict[str, Any] = {n: str(metadata[_key(n)]) for n in optional if _key(n) in metadata}
        given["contrast_bolus_ingredient"] = stated_agent(metadata)
        given["magnetisation_transfer"] = has_magnetisation_transfer(metadata) or None
        return dataclasses.replace(self, **given)


@dataclass(frozen=True, kw_only=True)
class Quality:
    """docs/checks.md says what each measures. An imported map lacks those of the echoes."""

    snr: float | None = None
    echo_fit_residual_rad: float | None = None
    phase_uniformity: float | None = None
    tilt_deg: float
    coverage: float
    brain_volume_ml: float
    deep_loss_ml: float | None = None
    slab_thickness_mm: float | None = None
    unexplained_share: float | None = None
    contrast_ppm: float | None = None
    motion_percent: float | None = None
    stripes_ppm: float | None = None
    sharpness: float | None = None
    intracranial_volume_ml: float | None = None
    parenchyma_volume_ml: float | None = None
    ventricle_volume_ml: float | None = None
    registration_fit: float | None = None
    nuclei_confirmed: float | None = None
    registration_failed: bool = False


@dataclass(frozen=True)
class LargeSource(_Sparse):
    """A bleed, a calcification or an implant. Its mean is against the rest of the brain.

    `centre_mm` is in the scan's world. A `caveat` says why it cannot be measured. Releases before
    0.4.0 gave no `kind`.
    """

    volume_ml: float
    mean_ppm: float
    place: str
    centre_mm: tuple[float, ...]
    caveat: str | None = None
    kind: str | None = None


@dataclass(frozen=True)
class Separation(_Sparse):
    """How the sources were separated. Their difference is the map plus `offset_ppm`.

    `r2_model` has R₀ in 1/s, and what a ppm of each source adds to it where R2 is unknown.
    """

    route: str
    relaxivity_per_s_ppm: float
    offset_ppm: float
    r2_model: tuple[float, ...]
    r2_source: str | None = None
    # The share of the map that a measured R2 covers, if it leaves out much of it.
    r2_coverage: float | None = None


@dataclass(frozen=True)
class InputFile:
    """One input, by its URI, with the column of --inputs or the part of an echo that it is."""

    role: str
    path: str
    sha256: str | None
    size_bytes: int | None = None


@dataclass(frozen=True)
class StageRecord:
    """The hash of a stage's whole input, its files' checksums, and what it said."""

    name: str
    fingerprint: str
    outputs: dict[str, str]
    steps: tuple[Step, ...] = ()
    warnings: tuple[Notice, ...] = ()


@dataclass(frozen=True, kw_only=True)
class MapRecord:
    """What every map's sidecar has; `invert` writes no more than this."""

    units: str = "ppm"
    software: Software
    method: str
    regularisation: float = 1.0
    steps: tuple[Step, ...]
    weights: WeightsUsed
    reference: Reference
    warnings: tuple[Notice, ...]
    # The names of the checks that put the map in serious doubt.
    serious_doubts: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class ScanRecord(MapRecord):
    """The map's sidecar. `outputs` are the scan's other files, relative to the output folder."""

    skull_stripped: bool = True
    sources: tuple[str, ...]
    # Of the first source, so that a map can be traced to its very images.
    source_sha256: str | None = None
    background: str | None = None
    phase_sign: PhaseSign | None = None
    phase_rad_per_stored_unit: float | None = None
    acquisition: Acquisition
    quality: Quality
    large_sources: tuple[LargeSource, ...] = ()
    separation: Separation | None = None
    # The names of the atlases that are the user's labels of this person.
    own_labels: tuple[str, ...] = ()
    lesion_labels: tuple[int, ...] = ()
    # The tables that the last run's options made. Releases before 0.3.0 did not tell them apart.
    atlases: tuple[str, ...] | None = None
    seconds_per_stage: dict[str, float]
    # Releases before 0.4.0 had none of these three, and a rerun redoes their results.
    inputs: tuple[InputFile, ...] = ()
    series_echo_times_ms: tuple[float, ...] | None = None
    stages: tuple[StageRecord, ...] = ()
    format_version: int = FORMAT_VERSION
    outputs: tuple[str, ...] = ()

    @property
    def map_id(self) -> str:
        """Differs between scans, options and releases, but not with the reference."""
        made = [stage.fingerprint for stage in self.stages if stage.name == "reconstruction"]
        told = self.source_sha256, self.pipeline | {"reference": None}, self.quality.coverage
        return hashlib.sha256(repr(made or told).encode()).hexdigest()[:10]

    @property
    def pipeline(self) -> dict[str, str | None]:
        """Results that differ in any of these cannot be compared."""
        joint = "".join(checksums := sorted(self.weights.sha256.values()))
        joint = hashlib.sha256(joint.encode()).hexdigest() if len(checksums) > 1 else joint
        return {
            "reference": self.reference.region,
            "background": self.background,
            "weights": joint[:12] or None,
            "regularisation": f"{self.regularisation:g}",
            "bids_qsm_version": self.software.version,
        }


@functools.cache
def _key(name: str) -> str:
    return "".join(_SPELLINGS.get(word, word.capitalize()) for word in name.split("_"))


def as_content(value: Any) -> Any:
    """A record, or any part of one, as JSON holds it."""
    if isinstance(value, tuple | list):
        return [as_content(item) for item in value]
    if not dataclasses.is_dataclass(value):
        return value
    fields = {_key(f.name): as_content(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if "Warnings" in fields:
        fields["Notices"] = [
            dict(zip(_NOTICE, one.parts, strict=True)) for one in fields["Warnings"]
        ]
    return {k: v for k, v in fields.items() if v is not None or not isinstance(value, _Sparse)}


def _with_notices(content: dict[str, Any]) -> dict[str, Any]:
    """Releases before 0.4.0 told only the kinds of the serious warnings, which came first."""
    texts = content.get("Warnings", ())
    known = {
        text: (kind, text, SERIOUS)
        for kind, text in zip(content.get("SeriousDoubts", ()), texts, strict=False)
    }
    for one in content.get("Notices", ()):
        if one["Severity"] in SEVERITIES:
            known[one["Text"]] = tuple(one[key] for key in _NOTICE)
    return content | {"Warnings": [Notice(*known.get(text, (OTHER, text))) for text in texts]}


def parse_record(content: dict[str, Any], path: Path) -> ScanRecord:
    """Read a map's sidecar of any release. Raises ValueError or TypeError if it is damaged."""
    if content.get("FormatVersion", FORMAT_VERSION) > FORMAT_VERSION:
        raise LaterFormatError(path, "a later release wrote this result", "Upgrade bids-qsm.")
    try:
        stages = list(map(_with_notices, content.get("Stages", ())))
        return from_table(ScanRecord, _with_notices(content) | {"Stages": stages}, key=_key)
    except (KeyError, AttributeError) as error:
        raise ValueError(f"its notices are damaged: {error}") from error
