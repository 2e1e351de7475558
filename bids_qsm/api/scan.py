"""One scan's maps from its images, in memory."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import nibabel as nib
from torch import Tensor

from bids_qsm.api.images import (
    ImageOrPath,
    Series,
    existing_file,
    open_echoes,
    open_mask,
    read_lesions,
)
from bids_qsm.api.options import converted, settings_of
from bids_qsm.dataset.labels.atlases import NO_ATLAS, load_atlases
from bids_qsm.dataset.labels.masks import read_mask
from bids_qsm.dataset.scans.orientation import from_voxel_axes
from bids_qsm.dataset.scans.reading import read_echoes
from bids_qsm.dataset.scans.spin_echo import R2Files
from bids_qsm.errors import UsageError
from bids_qsm.method_table import DEFAULT_METHOD
from bids_qsm.methods.catalogue import prepare_method
from bids_qsm.methods.swi import combined_magnitude, susceptibility_weighted
from bids_qsm.networks.device import choose_device
from bids_qsm.notices import Notice
from bids_qsm.settings import DEFAULT_ATLAS, DEFAULT_REFERENCE, Settings
from bids_qsm.workflows.reconstruction.direction import StatedDirection
from bids_qsm.workflows.reconstruction.field import check_echoes, fit_head_field
from bids_qsm.workflows.reconstruction.fine_scans import set_detail_aside
from bids_qsm.workflows.reconstruction.head import isolate_head
from bids_qsm.workflows.reconstruction.inversion import reconstruct_maps
from bids_qsm.workflows.reconstruction.phase_sign import SignChoice
from bids_qsm.workflows.running.resources import network_memory_bytes
from bids_qsm.workflows.running.stages import Stages
from bids_qsm.workflows.scan import separation
from bids_qsm.workflows.scan.foci import find_foci
from bids_qsm.workflows.scan.job import SeparationInput
from bids_qsm.workflows.scan.measurement import analyse_regions
from bids_qsm.workflows.scan.plan import RegionPlan

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class QsmImages:
    """What `reconstruct` gives. Every image has the input's shape and affine.

    Attributes:
        chi: Susceptibility in ppm, less that of the reference region. It is zero outside `mask`.
        local_field: The tissue's own field, in ppm of the main field.
        mask: 1 where the map is valid.
        brain_mask: 1 in the brain, which is a little more.
        r2star: The magnitude's rate of decay in 1/s; None for one echo, or if it is withheld.
        labels: The atlas's regions as whole numbers; None without an atlas.
        regions: The region table's rows by column name, and then those of the atlas of any
            `lesions`. A row lacks the values that are n/a.
        warnings: One text for each, with any serious doubts first.
        paramagnetic: With `separate_sources`, that source in ppm.
        diamagnetic: The size of the other, likewise.
        swi: With `swi`, the susceptibility-weighted image.
        foci: With `microbleeds`, the rows of the table of microbleeds and calcifications.
        lesions: With `lesions`, the rows of their table.
        large_sources: A row for each bleed, calcification or implant.
        quality: The quality measures by their columns' names.
        serious_doubts: The names of the checks that put the map in serious doubt.
        unmodelled: With the sources, where they do not hold: 1 vessel, 2 bleed or calcification,
            3 fluid.
        minip: With `swi`, its minimum intensity projection.
    """

    chi: nib.Nifti1Image
    local_field: nib.Nifti1Image
    mask: nib.Nifti1Image
    brain_mask: nib.Nifti1Image
    r2star: nib.Nifti1Image | None
    labels: nib.Nifti1Image | None
    regions: list[dict[str, Any]]
    warnings: list[str]
    paramagnetic: nib.Nifti1Image | None = None
    diamagnetic: nib.Nifti1Image | None = None
    swi: nib.Nifti1Image | None = None
    foci: list[dict[str, Any]] = field(default_factory=list)
    lesions: list[dict[str, Any]] = field(default_factory=list)
    large_sources: list[dict[str, Any]] = field(default_factory=list)
    quality: dict[str, Any] = field(default_factory=dict)
    serious_doubts: list[str] = field(default_factory=list)
    unmodelled: nib.Nifti1Image | None = None
    minip: nib.Nifti1Image | None = None


def _plan(settings: Settings) -> RegionPlan:
    # A result has one image of labels, and its rows do not name their atlas.
    if len(settings.atlas) > 1:
        cause = f"reconstruct takes one, and {len(settings.atlas)} were given"
        raise UsageError("atlas", cause, "Choose one, or use run_participant for several.")
    plan = RegionPlan(load_atlases(settings.atlas), finds_foci=settings.microbleeds)
    return plan.referenced_to(settings.reference or DEFAULT_REFERENCE)


def reconstruct(
    phase: Series,
    magnitude: Series,
    *,
    echo_times_s: Sequence[float],
    field_strength_t: float,
    mask: ImageOrPath | None = None,
    method: str = DEFAULT_METHOD,
    background: str | None = None,
    regularisation: float = 1.0,
    weights: str | Path | None = None,
    atlas: str | Path | None = DEFAULT_ATLAS,
    reference: str = "brain",
    phase_sign: str = "auto",
    device: str = "auto",
    b0_direction: Sequence[float] | None = None,
    t1w: str | Path | None = None,
    lesions: str | Path | None = None,
    microbleeds: bool = False,
    separate_sources: bool = False,
    relaxivity: float | None = None,
    r2_map: str | Path | None = None,
    swi: bool = False,
    lesion_label: int | Sequence[int] | None = None,
) -> QsmImages:
    """Reconstruct one scan in memory. Nothing is written.

    An option that is None keeps its default, but `atlas=None` is no atlas.

    Args:
        phase: In radians or in the scanner's own units: one 3D image for each echo, or one 4D
            image with the echoes last. Each image may be a path.
        magnitude: The same echoes' magnitudes, on the same grid and all on one scale.
        echo_times_s: Each echo's time in seconds, in the images' order.
        field_strength_t: The main field in tesla. A scanner's nominal 3 T may be 2.89 T.
        mask: A 3D brain mask on the same grid, in place of ours.
        method: iqsm, xqsm, deepqsm, qsmgan, tv or tkd.
        background: lbv (the default), resharp, vsharp or iqfm, for every method but iqsm.
        regularisation: From 0.1 to 10. Above 1 the map is smoother, and below it sharper.
        weights: A file or a folder of checkpoints, in place of the shipped ones.
        atlas: DGM, wholebrain, a TemplateFlow atlas, a label file in MNI space, or none.
        reference: What reads zero: brain, csf, none, or a region's name.
        phase_sign: positive if phase rises with the field, negative if it falls, or auto.
        device: auto, cpu, cuda or cuda:N.
        b0_direction: The main field's, along the images' own axes. By default it is the affine's z.
        t1w: A T1w of this person, which guides the labels.
        lesions: A mask of lesions. It lies in the scan's world, or in that of a `t1w` on its grid.
        microbleeds: Whether to look for microbleeds and small calcifications.
        separate_sources: Whether to separate the paramagnetic and the diamagnetic source.
        relaxivity: For that, in 1/s for each ppm.
        r2_map: For that too, a spin echo's map of R2 or T2.
        swi: Whether to make a susceptibility-weighted image.
        lesion_label: The values that lesions have in `lesions`, if that holds other labels too.

    Raises:
        BidsQsmError: If an image or an option cannot be used. It says why, and what to do.
    """
    t1w, lesions = existing_file(t1w, "t1w"), existing_file(lesions, "lesions")
    field_strength_t = converted("field_strength_t", field_strength_t, float)
    times_s = converted("echo_times_s", echo_times_s, tuple[float, ...])
    settings = settings_of(
        Path(),
        Path(),
        method=method,
        background=background,
        regularisation=regularisation,
        weights=None if weights == "" else weights,
        atlas=NO_ATLAS if atlas is None else atlas,
        reference=reference,
        phase_sign=phase_sign,
        field_strength=field_strength_t,
        device=device,
        b0_direction=b0_direction,
        lesion_label=lesion_label,
        microbleeds=microbleeds,
        separate_sources=separate_sources,
        relaxivity=relaxivity,
        r2_maps=existing_file(r2_map, "r2_map"),
        swi=swi,
    )
    if settings.lesion_label and not lesions:
        raise UsageError("lesion_label", "nothing uses it", "Give lesions with it.")
    images = open_echoes(phase, magnitude, times_s)
    grid = images[0]["phase"]
    brain = None if mask is None else read_mask(open_mask(mask, "mask"), grid)
    options = prepare_method(
        settings.method or DEFAULT_METHOD,
        settings.background,
        settings.weights,
        network_memory_bytes(None),
        settings.regularisation,
    )
    plan = _plan(settings)
    own_lesions = read_lesions(lesions, settings.lesion_label, grid, t1w) if lesions else None

    echoes, encoding = read_echoes([images], tuple(sorted(times_s)), field_strength_t)
    chosen, stages, raw = choose_device(settings.device), Stages("scan"), options.takes_raw_phase
    combined = combined_magnitude(echoes) if swi else None
    head, echoes = isolate_head(
        echoes, encoding.affine, brain, grid.source, chosen, crop=not raw, stored_shape=grid.shape
    )
    stated = StatedDirection(from_voxel_axes(settings.b0_direction, grid))
    fine, head, echoes = set_detail_aside(head, echoes)
    checked = check_echoes(head, echoes, options, chosen, stages)
    del echoes
    fitted = fit_head_field(checked, options, chosen, stages, stated)
    del checked
    maps = reconstruct_maps(head, fitted, options, chosen, stages, SignChoice(settings.phase_sign))
    del fitted
    if fine:
        maps, fine = fine.with_detail(maps, options, chosen, stages), None
    separated = separation.Separated(maps.images)
    if separate_sources:
        r2_files = R2Files((settings.r2_maps,)) if settings.r2_maps else None
        wanted = SeparationInput(r2_files, settings.relaxivity)
        separated = separation.separate_sources(maps.images, wanted)
    regions = analyse_regions(separated.images, plan, t1w, (), chosen, own_lesions)
    result = regions.images
    warnings = [*maps.warnings, *encoding.warnings, *separated.warnings, *regions.warnings]
    foci = find_foci(maps.images, regions.registration, warnings).rows if microbleeds else []
    weighted = None
    if combined is not None:
        weighted = susceptibility_weighted(head.view.crop(combined), maps.images)
    if t1w and not (plan.needs_registration or lesions):
        text = f"{t1w.name} was not used: a T1w only guides labels. Leave it out, or give an atlas."
        warnings.append(Notice("file-unused", text))
    for warning in warnings:
        logger.warning("%s", warning)

    def image(volume: Tensor) -> nib.Nifti1Image:
        return grid.like(result.restored(volume))

    def optional(volume: Tensor | None) -> nib.Nifti1Image | None:
        return None if volume is None else image(volume)

    return QsmImages(
        chi=image(result.chi_ppm),
        local_field=image(maps.local_ppm),
        mask=image(result.valid),
        brain_mask=image(result.brain),
        r2star=optional(result.r2star_per_s),
        labels=next((image(t.segmentation.volume(result.valid)) for t in regions.tables), None),
        regions=[row for table in regions.tables for row in table.rows],
        warnings=list(map(str, warnings)),
        paramagnetic=optional(result.para_ppm),
        diamagnetic=optional(result.dia_ppm),
        swi=image(weighted.image) if weighted else None,
        foci=foci,
        lesions=regions.lesion_rows,
        large_sources=list(map(vars, maps.large_sources)),
        quality={name: own for name, own in vars(maps.quality).items() if isinstance(own, float)},
        serious_doubts=[finding.name for finding in maps.findings if finding.serious],
        unmodelled=optional(separated.unmodelled),
        minip=image(weighted.minimum) if weighted else None,
    )
