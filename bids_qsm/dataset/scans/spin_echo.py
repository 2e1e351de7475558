"""R2 from a session's R2map, T2map or multi-echo spin echoes."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from bids_qsm.anatomy.volume import Volume
from bids_qsm.dataset.images import open_image
from bids_qsm.dataset.names import BidsFile
from bids_qsm.dataset.scans.sidecars import Sidecars
from bids_qsm.dataset.text.tables import parse_number
from bids_qsm.errors import DataError
from bids_qsm.physics.relaxation import line_fit

SUFFIXES = ("R2map", "T2map", "MESE")
# A brain's typical R2 at any field strength. Its units lie a factor of 1000 apart.
USUAL_R2_PER_S = (3.0, 60.0)
FASTEST_R2_PER_S = 150.0
# No spin echo comes later than this, so a larger EchoTime is in milliseconds.
LONGEST_ECHO_S = 1.0
# A train's first echo has no stimulated echo in it, and so lies below the others' curve.
LEAST_ECHOES_TO_SKIP_ONE = 4


@dataclass(frozen=True)
class SpinEcho:
    """`r2_per_s` is NaN where it is unknown. `contrast` is an image to align it by."""

    r2_per_s: Volume
    contrast: Volume


def choose_spin_echo(files: list[BidsFile], entities: dict[str, str]) -> tuple[BidsFile, ...]:
    """One map of the scan's session, or else the magnitudes of one train."""
    own = [
        file
        for file in files
        if file.suffix in SUFFIXES
        and file.entities.get("ses") == entities.get("ses")
        and file.entities.get("part", "mag") == "mag"
    ]

    def series(file: BidsFile) -> tuple[int, list[tuple[str, str]]]:
        return SUFFIXES.index(file.suffix), [p for p in file.entities.items() if p[0] != "echo"]

    return tuple(file for file in own if series(file) == min(map(series, own)))


def _read(path: Path) -> Volume:
    image = open_image(path)
    return Volume(torch.from_numpy(image.read()).nan_to_num_(0, 0, 0), image.affine)


def _from_map(file: BidsFile) -> SpinEcho:
    """Its values tell its unit more surely than its sidecar does."""
    stored = _read(file.path)
    known = stored.data > 0
    rates = torch.where(
        known, 1 / stored.data if file.suffix == "T2map" else stored.data, torch.nan
    )
    # The middle of the image is brain, whatever lies around it.
    typical = float(rates[tuple(slice(n // 3, n - n // 3) for n in rates.shape)].nanmedian())
    factor = next(
        (f for f in (1, 1000) if USUAL_R2_PER_S[0] < f * typical < USUAL_R2_PER_S[1]), None
    )
    if factor is None:
        raise DataError(file.path, "its values are no brain's, in s or in ms", "Check the file.")
    rates = (factor * rates).clamp_(max=FASTEST_R2_PER_S)
    return SpinEcho(
        stored.with_data(rates),
        stored.with_data(rates.nan_to_num().clamp_(max=3 * factor * typical)),
    )


def echo_time_s(metadata: dict[str, Any]) -> float | None:
    """A spin echo's EchoTime in seconds, whether its sidecar gives s or ms."""
    value = parse_number(metadata.get("EchoTime"))
    return value / 1000 if value and value > LONGEST_ECHO_S else value


def _from_echoes(files: tuple[BidsFile, ...], sidecars: Sidecars) -> SpinEcho:
    paths = {echo_time_s(sidecars.of(file)) or 0: file.path for file in files}
    if len(paths) < max(len(files), 2) or 0 in paths:
        remedy = "Give two echoes or more, each with its own EchoTime."
        raise DataError(files[0].path, "these spin echoes' times give no R2", remedy)
    times_s = sorted(paths)[len(paths) >= LEAST_ECHOES_TO_SKIP_ONE :]
    for time_s in times_s:
        open_image(paths[time_s]).require_grid_of(open_image(paths[times_s[0]]))
    first, *later = (_read(paths[time_s]) for time_s in times_s)
    known = first.data > 0.1 * float(np.percentile(first.data[::2, ::2], 98))
    ratios = torch.stack([one.data[known] / first.data[known] for one in (first, *later)]).clamp_(
        min=1e-3
    )
    slope = line_fit(ratios.log(), ratios**2, torch.tensor(times_s)[:, None])[1][0]
    rates = torch.full_like(first.data, torch.nan).masked_scatter_(known, -slope)
    # Tissues differ most at a later echo.
    return SpinEcho(first.with_data(rates.clamp_(0, FASTEST_R2_PER_S)), later[len(later) // 2])


def read_spin_echo(files: tuple[BidsFile, ...], sidecars: Sidecars) -> SpinEcho:
    """Read R2, in 1/s, from the files that `choose_spin_echo` gave."""
    return _from_echoes(files, sidecars) if files[0].suffix == "MESE" else _from_map(files[0])
