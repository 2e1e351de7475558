"""--separate-sources for one scan: choose the route, separate, and say where it does not hold."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.anatomy.strong_sources import LESIONS, SINUS
from bids_qsm.anatomy.vessels import find_veins
from bids_qsm.anatomy.volume import sample_together
from bids_qsm.dataset.derivatives.record import Reference, Separation
from bids_qsm.dataset.scans.spin_echo import R2Files, read_spin_echo
from bids_qsm.errors import BidsQsmError, DataError
from bids_qsm.notices import Notice
from bids_qsm.physics.constants import RELAXIVITY_PER_S_PPM_T
from bids_qsm.physics.grids.filters import dilate
from bids_qsm.physics.phase.echo_fit import R2STAR_PER_S_PER_T
from bids_qsm.physics.separation import R2Model, Sources, separate
from bids_qsm.reports.scan_figures import unmodelled_figure
from bids_qsm.workflows.scan.alignment import NOTICEABLE_MM, Aligner, shift_mm
from bids_qsm.workflows.scan.files import ScanFiles
from bids_qsm.workflows.scan.job import SeparationInput

ALONE, WITH_R2 = "gradient-echo", "spin-echo"
# Over the echo train, a brain's usual signal should fall by this share at the least.
LEAST_DECAY = 0.2
LEAST_MEASURED_SHARE, USUAL_MEASURED_SHARE = 0.25, 0.9
# R2 is this share of a brain's R2*, from 1.5 to 7 T. Iron adds more to R2′ than to R2.
R2_SHARES, IRON_QUANTILE = (0.42, 0.93), 0.98
UNMODELLED = {"vessel": 1, "bleed or calcification": 2, "fluid": 3}
# No tissue has this much myelin.
MOST_MYELIN_PPM = 0.15


@dataclass(frozen=True)
class Separated:
    """The maps, with both sources where `record` says how they were had."""

    images: ScanImages
    warnings: list[Notice] = field(default_factory=list)
    record: Separation | None = None
    unmodelled: Tensor | None = None

    def record_after(self, reference: Reference) -> Separation | None:
        """With its offset from the map as that is referenced."""
        own, shift_ppm = self.record, reference.offset_ppm or 0
        return own and replace(own, offset_ppm=round(own.offset_ppm + shift_ppm, 7))


def _require_r2(r2_per_s: Tensor, r2star_per_s: Tensor, path: Path) -> None:
    """Refuse a map of R2′ or R2*. Both are the values of the voxels that it covers."""
    iron_rich = r2star_per_s > r2star_per_s[:: 1 + len(r2star_per_s) // 100_000].quantile(
        IRON_QUANTILE
    )
    share = float(r2_per_s.median() / r2star_per_s.median())
    share_in_iron = float(r2_per_s[iron_rich].median() / r2star_per_s[iron_rich].median())
    if share > R2_SHARES[1]:
        cause = "it looks like a map of R2* or T2*, and not of R2 or T2"
    elif share < R2_SHARES[0] or share_in_iron > share:
        cause = "it looks like a map of R2′, and not of R2"
    else:
        return
    cause += f": it is {share:.0%} of this scan's R2*, and {share_in_iron:.0%} where iron is rich"
    raise DataError(path, cause, "Give the R2 or T2 of a spin echo.")


def _measured_r2(images: ScanImages, files: R2Files, warnings: list[Notice]) -> Tensor:
    """On the scan's grid, and NaN where it is unknown."""
    assert images.r2star_per_s is not None
    spin_echo, name = read_spin_echo(files), files.paths[0].name
    rates, motion = spin_echo.r2_per_s, Aligner.to(images).motion_of(spin_echo.contrast)
    if motion is None:
        warnings.append(
            Notice(
                "alignment",
                f"{name} could not be aligned with this scan, so its header was trusted. The"
                " sources are wrong if the head moved in between.",
            )
        )
    elif shift_mm(motion, np.eye(4)) > NOTICEABLE_MM:
        rates = rates.moved(motion)
    volumes = map(rates.with_data, (rates.data.nan_to_num(), rates.data.isfinite().float()))
    total, share = sample_together(list(volumes), images.valid_points(), outside="zeros")
    covered = float((share > 0.5).float().mean())
    if covered < LEAST_MEASURED_SHARE:
        raise DataError(
            files.paths[0], f"it covers only {covered:.0%} of the map", "Check the file."
        )
    known = torch.where(share > 0.5, total / share, torch.nan)
    _require_r2(known[share > 0.5], images.r2star_per_s[images.valid][share > 0.5], files.paths[0])
    warnings += spin_echo.warnings
    return torch.full_like(images.chi_ppm, torch.nan).masked_scatter_(images.valid, known)


def _unmodelled(images: ScanImages, sources: Sources) -> Tensor:
    chi_ppm, strong = images.contrast_ppm(), images.strong_sources
    bleeds = dilate(strong.mask(*LESIONS), images.voxel_mm, 1.0)
    # A sinus is too wide for a vein, but its blood decays faster than any myelin would explain.
    too_fast = sources.diamagnetic_ppm > MOST_MYELIN_PPM
    marks = torch.zeros(bleeds.shape, dtype=torch.uint8)
    for kind, where in (
        ("fluid", sources.fluid),
        ("vessel", find_veins(chi_ppm, images.valid) | strong.mask(SINUS) | too_fast),
        ("bleed or calcification", bleeds),
    ):
        marks[where & images.valid] = UNMODELLED[kind]
    return marks


def separate_sources(images: ScanImages, given: SeparationInput) -> Separated:
    """The maps with both sources, if they have an R2*. A bad spin echo costs only its route."""
    warnings, r2_per_s, relaxivity = list[Notice](), None, given.relaxivity_per_s_ppm
    times_s, tesla = images.echo_times_s, images.field_strength_t or 0
    if images.r2star_per_s is None:
        why = "one echo gives no R2*" if len(times_s) == 1 else "R2* is withheld"
        text = f"The sources were not separated, because {why}."
        return Separated(images, [Notice("not-written", text)])
    if (span_s := times_s[-1] - times_s[0]) * R2STAR_PER_S_PER_T * tesla < LEAST_DECAY:
        warnings.append(
            Notice(
                "separation",
                f"The echo train spans only {1000 * span_s:.1f} ms, too short for a useful R2*, so"
                " the separated sources are unreliable.",
            )
        )
    try:
        r2_per_s = _measured_r2(images, given.r2, warnings) if given.r2 else None
    except BidsQsmError as error:
        warnings.append(
            Notice("file-unused", f"The sources are from the gradient echo alone. {error}")
        )
    model, relaxivity = R2Model.at(tesla), relaxivity or round(RELAXIVITY_PER_S_PPM_T * tesla, 2)
    sources = separate(
        images.chi_ppm,
        images.r2star_per_s,
        r2_per_s,
        images.valid,
        images.voxel_mm,
        relaxivity,
        model,
    )
    if not sources.has_ventricles:
        warnings.append(
            Notice(
                "separation",
                "No ventricles were found, so the brain's median was taken as free of net"
                " susceptibility. Each source may be off by some 5 ppb.",
            )
        )
    images = replace(images, para_ppm=sources.paramagnetic_ppm, dia_ppm=sources.diamagnetic_ppm)
    separation = Separation(
        ALONE, relaxivity, -sources.zero_ppm, (model.plain, model.iron, model.myelin)
    )
    if given.r2 and r2_per_s is not None:
        name, covered = (
            given.r2.paths[0].name,
            float(r2_per_s[images.valid].isfinite().float().mean()),
        )
        separation = replace(separation, route=WITH_R2, r2_source=name)
        if covered < USUAL_MEASURED_SHARE:
            separation = replace(separation, r2_coverage=round(covered, 2))
            warnings.append(
                Notice(
                    "separation",
                    f"{name} covers only {covered:.0%} of the map; elsewhere R2 was modelled.",
                )
            )
    return Separated(images, warnings, separation, _unmodelled(images, sources))


def add_unmodelled(files: ScanFiles, separated: Separated) -> None:
    """The image and the figure of where the sources are not to be trusted."""
    if (marks := separated.unmodelled) is not None:
        about = {"Description": "Where the model of the two sources does not hold"}
        files.add_volume(
            files.outputs.path("unmodelled.nii.gz"), marks, about | {"Values": UNMODELLED}
        )
        figure = unmodelled_figure(separated.images, marks.numpy())
        files.ready[files.outputs.figure("unmodelled")] = figure
