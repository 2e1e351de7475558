"""R2 from a session's R2map, T2map or multi-echo spin echoes."""

import contextlib
import re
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
from bids_qsm.errors import BidsQsmError, DataError
from bids_qsm.notices import Notice
from bids_qsm.physics.relaxation import line_fit

SUFFIXES = ("R2map", "T2map", "MESE")
# A brain's typical R2 at any field strength. Its units lie a factor of 1000 apart.
USUAL_R2_PER_S = (3.0, 60.0)
FASTEST_R2_PER_S = 150.0
# No spin echo comes later than this, so a larger EchoTime is in milliseconds.
LONGEST_ECHO_S = 1.0
# A train's first echo has no stimulated echo in it, and so lies below the others' curve.
LEAST_ECHOES_TO_SKIP_ONE = 4
# By this much, with refocusing at about 165°. The sources are then some 3 ppb too high.
STIMULATED_SHARE = 0.015


@dataclass(frozen=True)
class R2Files:
    """One map of R2 or T2, or the magnitudes of a spin-echo train with their times."""

    paths: tuple[Path, ...]
    echo_times_s: tuple[float | None, ...] = ()


@dataclass(frozen=True)
class SpinEcho:
    """`r2_per_s` is NaN where it is unknown. `contrast` is an image to align it by."""

    r2_per_s: Volume
    contrast: Volume
    warnings: tuple[Notice, ...] = ()


def choose_spin_echo(
    files: list[BidsFile], entities: dict[str, str], sidecars: Sidecars
) -> R2Files | None:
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

    def time_s(file: BidsFile) -> float | None:
        with contextlib.suppress(BidsQsmError):
            return echo_time_s(sidecars.of(file))
        return None

    chosen = [file for file in own if series(file) == min(map(series, own))]
    times_s = tuple(time_s(file) for file in chosen if file.suffix == "MESE")
    return R2Files(tuple(file.path for file in chosen), times_s) if chosen else None


def _read(path: Path) -> Volume:
    image = open_image(path)
    return Volume(torch.from_numpy(image.read()).nan_to_num_(0, 0, 0), image.affine)


def _from_map(path: Path) -> SpinEcho:
    """Its values tell its unit more surely than its sidecar does."""
    stored = _read(path)
    known = stored.data > 0
    is_time = re.search(r"(?<![a-z0-9])t2", path.name, re.I) and "R2map" not in path.name
    rates = torch.where(known, 1 / stored.data if is_time else stored.data, torch.nan)
    # The middle of the image is brain, whatever lies around it.
    typical = float(rates[tuple(slice(n // 3, n - n // 3) for n in rates.shape)].nanmedian())
    factor = next(
        (f for f in (1, 1000) if USUAL_R2_PER_S[0] < f * typical < USUAL_R2_PER_S[1]), None
    )
    if factor is None:
        raise DataError(
            path, "its values are no brain's R2 or T2, in s or in ms", "Check the file."
        )
    rates = (factor * rates).clamp_(max=FASTEST_R2_PER_S)
    return SpinEcho(
        stored.with_data(rates),
        stored.with_data(rates.nan_to_num().clamp_(max=3 * factor * typical)),
    )


def echo_time_s(metadata: dict[str, Any]) -> float | None:
    """A spin echo's EchoTime in seconds, whether its sidecar gives s or ms."""
    value = parse_number(metadata.get("EchoTime"))
    return value / 1000 if value and value > LONGEST_ECHO_S else value


def _stimulated_warnings(
    times_s: list[float], typical: list[float], name: str
) -> tuple[Notice, ...]:
    """From the tissue's typical signal in each echo. Only a train's very first echo can tell."""
    harm = "R2 reads too low, and both sources too high, by up to 20 ppb"
    remedy = "Give an R2map that allows for them, as a fit by extended phase graphs does."
    if len(times_s) < 3 or times_s[0] > 1.5 * (times_s[1] - times_s[0]):
        cause = f"{name}'s train cannot show stimulated echoes"
        return (Notice("separation", f"{cause}. If it has any, {harm}. {remedy}"),)
    slope, level = np.polyfit(times_s[1:4], np.log(typical[1:4]), 1)
    if (share := 1 - typical[0] / np.exp(level + slope * times_s[0])) < STIMULATED_SHARE:
        return ()
    cause = (
        f"{name} is {share:.0%} weaker than the later echoes imply, so these hold stimulated echoes"
    )
    return (Notice("separation", f"{cause}: {harm}. {remedy}"),)


def _from_echoes(files: R2Files) -> SpinEcho:
    pairs = zip(files.echo_times_s, files.paths, strict=True)
    paths = {time_s or 0: path for time_s, path in pairs}
    if len(paths) < max(len(files.paths), 2) or 0 in paths:
        remedy = "Give two echoes or more, each with its own EchoTime."
        raise DataError(files.paths[0], "these spin echoes' times give no R2", remedy)
    times_s = sorted(paths)
    for time_s in times_s:
        open_image(paths[time_s]).require_grid_of(open_image(paths[times_s[0]]))
    echoes = [_read(paths[time_s]) for time_s in times_s]
    skipped = int(len(paths) >= LEAST_ECHOES_TO_SKIP_ONE)
    first = echoes[skipped]
    known = first.data > 0.1 * float(np.percentile(first.data[::2, ::2], 98))
    ratios = torch.stack([one.data[known] / first.data[known] for one in echoes]).clamp_(min=1e-3)
    fitted, fitted_s = ratios[skipped:], torch.tensor(times_s[skipped:])[:, None]
    slope = line_fit(fitted.log(), fitted**2, fitted_s)[1][0]
    rates = torch.full_like(first.data, torch.nan).masked_scatter_(known, -slope)
    warnings = _stimulated_warnings(
        times_s, ratios.median(1).values.tolist(), paths[times_s[0]].name
    )
    # Tissues differ most at a later echo.
    contrast = echoes[(len(echoes) + skipped + 1) // 2]
    return SpinEcho(first.with_data(rates.clamp_(0, FASTEST_R2_PER_S)), contrast, warnings)


def read_spin_echo(files: R2Files) -> SpinEcho:
    """Read R2, in 1/s."""
    return _from_echoes(files) if files.echo_times_s else _from_map(files.paths[0])
