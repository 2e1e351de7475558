"""Faults that a scan's sidecars admit to."""

from typing import Any

from bids_qsm.checks.evidence import Fault


def lossy(metadata: dict[str, Any]) -> Fault | None:
    """Compression smears the wraps, and its noise is not the scanner's."""
    if str(metadata.get("LossyImageCompression")).lower() not in ("true", "1", "01"):
        return None
    return Fault(
        "These images went through lossy compression, which changes the phase. Export the original"
        " ones from the scanner or the archive."
    )
