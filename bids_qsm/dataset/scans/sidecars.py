"""Acquisition parameters from JSON sidecars, with inheritance and the units that people use."""

import re
from pathlib import Path
from typing import Any

from bids_qsm.dataset.names import NIFTI_EXTENSIONS, BidsFile, list_files
from bids_qsm.dataset.text.tables import parse_number, read_json
from bids_qsm.errors import DataError
from bids_qsm.notices import Notice
from bids_qsm.physics.constants import GAMMA_MHZ_PER_T
from bids_qsm.settings import FIELD_RANGE_T

# No gradient echo comes later than this, so a larger EchoTime is in milliseconds.
LONGEST_ECHO_S = 0.2
SHORTEST_ECHO_S = 1e-5
_FILTERED = re.compile(
    r"FILT_PHA|FILTERED[ _-]?PHA|HIGH[ _-]?PASS|HOMODYNE|(^|_)SW_P(_|$)", re.IGNORECASE
)
_DESCRIPTIONS = ("SeriesDescription", "ImageType", "ImageTypeText", "ImageComments")


def _has_own_image(sidecar: BidsFile) -> bool:
    return any(sidecar.path.with_suffix(extension).exists() for extension in NIFTI_EXTENSIONS)


class Sidecars:
    """Looks up a dataset's metadata; each folder is listed once."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._listings: dict[Path, list[BidsFile]] = {}

    def of(self, image: BidsFile) -> dict[str, Any]:
        """Nearer and more specific sidecars prevail. No image inherits another's description."""
        merged: dict[str, Any] = {}
        for relative in reversed(image.path.relative_to(self._root).parents):
            folder = self._root / relative
            if folder not in self._listings:
                self._listings[folder] = list_files(folder, (".json",))
            found = [
                f
                for f in self._listings[folder]
                if f.suffix == image.suffix and f.applies_to(image.entities)
            ]
            for file in sorted(found, key=lambda file: len(file.entities)):
                content = read_json(file.path)
                if file.entities != image.entities and _has_own_image(file):
                    content = {k: v for k, v in content.items() if k not in _DESCRIPTIONS}
                merged |= {k.strip(): v for k, v in content.items() if v not in (None, "", "n/a")}
        return merged


def _quantity(
    path: Path, metadata: dict[str, Any], key: str, units: dict[str, float]
) -> tuple[float, bool] | None:
    """The value, scaled by its unit if one is written after it, and whether one was."""
    if key not in metadata:
        return None
    value = metadata[key]
    if isinstance(value, list) and len(value) == 1:
        value = value[0]
    text = str(value).strip().lower()
    unit = max((unit for unit in units if text.endswith(unit)), key=len, default="")
    number = parse_number(text.removesuffix(unit))
    if number is None or number <= 0:
        cause = f"{key} is {str(value)[:40]!r}, which is not one positive number"
        raise DataError(path, cause, "Correct it in the JSON sidecar.")
    return number * units.get(unit, 1.0), bool(unit)


def echo_time_s(path: Path, metadata: dict[str, Any], warnings: list[Notice]) -> float | None:
    """EchoTime in seconds, or None where it is not given."""
    found = _quantity(path, metadata, "EchoTime", {"s": 1.0, "sec": 1.0, "ms": 1e-3, "msec": 1e-3})
    if found is None:
        return None
    seconds, has_unit = found
    if seconds > LONGEST_ECHO_S and not has_unit:
        seconds /= 1000
        warnings.append(
            Notice(
                "units",
                "EchoTime is too long to be in seconds, as BIDS asks; it was read as milliseconds.",
            )
        )
    if not SHORTEST_ECHO_S <= seconds <= LONGEST_ECHO_S:
        cause = f"EchoTime {metadata['EchoTime']} is not that of a gradient echo"
        raise DataError(path, cause, "Give it in seconds in the JSON sidecar.")
    return round(seconds, 9)


def echo_times_s(path: Path, metadata: dict[str, Any], warnings: list[Notice]) -> tuple[float, ...]:
    """The time of each of a file's volumes, if EchoTime is a list; none where it is not given."""
    given = metadata.get("EchoTime")
    each = [{"EchoTime": one} for one in given] if isinstance(given, list) else [metadata]
    return tuple(filter(None, (echo_time_s(path, one, warnings) for one in each)))


def field_strength_t(
    path: Path, metadata: dict[str, Any], given_t: float | None, warnings: list[Notice]
) -> float:
    """The main field in tesla; from ImagingFrequency if present, since 3 T can mean 2.89 T."""

    def plausible(candidates: list[float]) -> float | None:
        return next((t for t in candidates if FIELD_RANGE_T[0] <= t <= FIELD_RANGE_T[1]), None)

    stated = _quantity(
        path, metadata, "MagneticFieldStrength", {"t": 1.0, "tesla": 1.0, "mt": 1e-3}
    )
    nominal = plausible([stated[0]]) if stated else None
    exact = None
    # Anonymisers blank the frequency with a zero.
    if parse_number(metadata.get("ImagingFrequency")) != 0:
        frequency = _quantity(path, metadata, "ImagingFrequency", {"mhz": 1.0, "hz": 1e-6})
        if frequency:
            exact = plausible([frequency[0] / per_mhz / GAMMA_MHZ_PER_T for per_mhz in (1, 1e6)])
    if exact and nominal and abs(exact / nominal - 1) > 0.1:
        cause = f"ImagingFrequency means {exact:.2f} T but MagneticFieldStrength is {nominal:g} T"
        raise DataError(path, cause, "Correct the wrong one in the JSON sidecar.")
    tesla = exact or nominal or given_t
    if tesla is None:
        cause = "the sidecars give no MagneticFieldStrength in tesla and no ImagingFrequency"
        raise DataError(path, cause, "Add one of them, or use --field-strength.")
    if given_t and abs(tesla / given_t - 1) > 0.1:
        warnings.append(
            Notice(
                "metadata",
                f"--field-strength {given_t:g} was not used: the sidecars say {tesla:.2f} T.",
            )
        )
    return tesla


def vendor_phase_sign(metadata: dict[str, Any]) -> int:
    """GE's phase falls as the field rises; Siemens' and Philips' rises."""
    maker = str(metadata.get("Manufacturer", "")).strip()
    return (
        -1
        if re.match(
            r"(GE|GEHC|GEMS|GE[ _-]?(Health|Medical).*|General Electric)(\b|_)",
            maker,
            re.IGNORECASE,
        )
        else 1
    )


def is_filtered(metadata: dict[str, Any]) -> bool:
    """Whether the scanner says that it high-pass filtered this phase, as for SWI."""
    # dcm2niix splits the values of ImageType at their underscores.
    texts = (metadata.get(key, "") for key in _DESCRIPTIONS)
    joined = ("_".join(map(str, text)) if isinstance(text, list) else str(text) for text in texts)
    return any(map(_FILTERED.search, joined))


def is_echo_planar(metadata: dict[str, Any]) -> bool:
    """By the sequence's name; where there is none, by the readout time that only EPI is given."""
    words = " ".join(
        str(metadata.get(key, "")) for key in ("ScanningSequence", "PulseSequenceType")
    )
    if not words.strip():
        return readout_time_s(metadata) is not None
    return bool(re.search(r"(?<![A-Z])EPI?(?![A-Z])|PLANAR", words.upper()))


def readout_time_s(metadata: dict[str, Any]) -> float | None:
    """The effective duration of an echo-planar readout: a voxel's shift for each hertz."""
    total_s, spacing_s, lines = (
        parse_number(metadata.get(key))
        for key in ("TotalReadoutTime", "EffectiveEchoSpacing", "ReconMatrixPE")
    )
    return total_s or (spacing_s * lines if spacing_s and lines else None)
