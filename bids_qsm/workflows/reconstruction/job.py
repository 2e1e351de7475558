"""The first stage for a raw scan: its reconstruction, or the files that an earlier one left."""

import functools
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor

from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.anatomy.volume import Volume
from bids_qsm.checks.catalogue import SIDECAR_CHECKS, run_checks
from bids_qsm.dataset.derivatives.record import Reference, ScanRecord, Step, as_content
from bids_qsm.dataset.images import Image, open_image
from bids_qsm.dataset.labels.masks import find_mask
from bids_qsm.dataset.names import labelled_folders
from bids_qsm.dataset.scans.orientation import from_slices, from_voxel_axes
from bids_qsm.dataset.scans.reading import Encoding, open_scan, read_echoes, read_magnitude
from bids_qsm.dataset.scans.scan import Scan
from bids_qsm.dataset.scans.sidecars import Sidecars, vendor_phase_sign
from bids_qsm.methods.base import MethodOptions
from bids_qsm.physics.phase.echoes import Echoes
from bids_qsm.quantities import R2STAR, SUSCEPTIBILITY
from bids_qsm.settings import Settings
from bids_qsm.workflows.reconstruction.direction import StatedDirection
from bids_qsm.workflows.reconstruction.field import check_echoes, fit_head_field
from bids_qsm.workflows.reconstruction.files import (
    acquired_path,
    add_reconstruction,
    add_swi,
    brain_path,
    local_field_path,
    read_acquired,
)
from bids_qsm.workflows.reconstruction.head import head_view, isolate_head
from bids_qsm.workflows.reconstruction.inversion import Reconstruction, reconstruct_maps
from bids_qsm.workflows.reconstruction.phase_sign import SignChoice
from bids_qsm.workflows.running.resources import require_memory
from bids_qsm.workflows.running.stages import Stages
from bids_qsm.workflows.scan.alignment import Origin, bring_mask
from bids_qsm.workflows.scan.files import ScanFiles
from bids_qsm.workflows.scan.job import Additions, FinishedMaps, Job, checksums
from bids_qsm.workflows.scan.plan import NO_REFERENCE
from bids_qsm.workflows.scan.separation import add_sources

# These are added to the record anew by every run.
LATER_STEPS = ("swi", "registration")


def _read(path: Path) -> Tensor:
    return torch.from_numpy(open_image(path).read())


@dataclass(frozen=True)
class ScanJob(Job):
    """One scan of a BIDS dataset, by one method."""

    scan: Scan
    settings: Settings
    method: MethodOptions

    def describe(self) -> str:
        """The scan's name and its protocol, for the log."""
        scan = self.scan
        times = ", ".join(f"{1000 * echo.time_s:g}" for echo in scan.echoes)
        parts = " and ".join(part for part in scan.echoes[0].parts if part != "mag")
        count = f"{len(scan.echoes)} echo{'es' * (len(scan.echoes) > 1)}"
        return f"{scan.name}: {count} at {times} ms, {scan.field_strength_t:.2f} T, from {parts}"

    @property
    def known_warnings(self) -> tuple[str, ...]:
        """The warnings that the scan's file names and sidecars give."""
        return self.scan.warnings

    @property
    def anatomicals(self) -> tuple[Path, ...]:
        """The dataset's T1w, FLAIR and T2w images of the person."""
        return (*self.t1ws, *self.scan.other_anatomicals)

    @property
    def has_other_visits(self) -> bool:
        """Whether the dataset has a folder for another session of this person."""
        folder = self.settings.bids_dir / f"sub-{self.scan.entities['sub']}"
        return len(labelled_folders(folder, "ses")) > 1

    def source_of(self, path: Path) -> str:
        """The BIDS URI of an input file, for a sidecar's Sources."""
        return f"bids:raw:{path.relative_to(self.settings.bids_dir).as_posix()}"

    @functools.cached_property
    def _mask(self) -> Path | None:
        return find_mask(self.settings.masks, self.scan) if self.settings.masks else None

    def inputs(self) -> object:
        """The images, their sidecars, a mask with the T1w that it may follow, and the method."""
        scan, method = self.scan, self.method
        return [
            checksums(*scan.paths, self._mask, *(self.anatomicals if self._mask else ())),
            [[echo.time_s for echo in scan.echoes], scan.field_strength_t, scan.metadata],
            [method.name, method.background, method.regularisation, self.settings.phase_sign],
            [as_content(method.weights_record), self.settings.b0_direction],
        ]

    def further_inputs(self) -> object:
        """Whether an SWI is wanted; and the sources' setting and spin echoes, if they are."""
        settings, files = self.settings, self.scan.spin_echo * self.settings.separate_sources
        sidecars = Sidecars(settings.bids_dir)
        spin_echo = [
            [checksums(f.path) if f.path.exists() else None, sidecars.of(f)] for f in files
        ]
        return [settings.swi, settings.separate_sources, settings.relaxivity, spin_echo]

    def open_grid(self) -> Image:
        """Open the first echo's phase, whose grid the outputs take."""
        grid = next(iter(open_scan(self.scan)[0].values()))
        require_memory(grid, len(self.scan.echoes), self.settings.mem_gb)
        return grid

    def _read_echoes(self) -> tuple[Echoes, Encoding]:
        scan = self.scan
        times_s, units = tuple(echo.time_s for echo in scan.echoes), scan.metadata.get("Units")
        return read_echoes(open_scan(scan), times_s, scan.field_strength_t, units=units)

    def _direction(self, grid: Image) -> StatedDirection:
        metadata = self.scan.metadata
        given = self.settings.b0_direction or metadata.get("B0_dir")
        return StatedDirection(from_voxel_axes(given, grid), from_slices(metadata, grid))

    def _record(
        self, grid: Image, maps: Reconstruction, encoding: Encoding, notes: list[str]
    ) -> ScanRecord:
        method, serious = self.method, [finding for finding in maps.findings if finding.serious]
        warnings = [*self.scan.warnings, *notes, *encoding.warnings, *maps.warnings]
        return ScanRecord(
            software=maps.computation.software,
            method=method.name,
            background=None if method.kind.from_echoes else method.background,
            regularisation=method.regularisation,
            steps=(*[Step("slice-alternation")] * encoding.slices_alternated, *maps.steps),
            weights=method.weights_record,
            reference=Reference(NO_REFERENCE),
            warnings=tuple(dict.fromkeys([finding.text for finding in serious] + warnings)),
            serious_doubts=tuple(finding.name for finding in serious),
            sources=tuple(map(self.source_of, self.scan.paths)),
            source_sha256=checksums(self.scan.paths[0])[0],
            phase_sign=maps.phase_sign,
            phase_rad_per_stored_unit=encoding.rad_per_stored_unit,
            acquisition=self.scan.acquisition(grid),
            quality=maps.quality,
            large_sources=maps.large_sources,
            seconds_per_stage={},
            fingerprints=self.fingerprints,
        )

    def make_maps(self, grid: Image, stages: Stages) -> FinishedMaps:
        """Read the echoes, find the brain, fit the field, and reconstruct the maps."""
        method, device, brain, notes = self.method, self.device, None, list[str]()
        mask = open_image(self._mask) if self._mask else None
        origin = mask and Origin.of(mask, grid, self.anatomicals)
        with stages("reading"):
            echoes, encoding = self._read_echoes()
        with stages("brain mask"):
            if mask and origin:
                brain, notes = bring_mask(
                    mask, origin, Volume(echoes.magnitude[0], encoding.affine)
                )
            crop = not method.takes_raw_phase
            head, echoes = isolate_head(
                echoes,
                encoding.affine,
                brain,
                grid.source,
                device,
                crop=crop,
                stored_shape=grid.shape,
            )
        checked = check_echoes(head, echoes, method, device, stages)
        del echoes
        field = fit_head_field(checked, method, device, stages, self._direction(grid))
        del checked
        findings = run_checks(SIDECAR_CHECKS, self.scan.metadata, field.findings)
        field = replace(field, findings=findings)
        sign = SignChoice(self.settings.phase_sign, vendor_phase_sign(self.scan.metadata))
        maps = reconstruct_maps(head, field, method, device, stages, sign)
        del field
        record = self._record(grid, maps, encoding, notes)
        files = ScanFiles(self.outputs, grid, maps.images, record.sources)
        with stages("figures"):
            add_reconstruction(files, maps, len(self.scan.echoes))
        return FinishedMaps(maps.images, record, files, maps.local_ppm)

    @property
    def restart_paths(self) -> list[Path]:
        """The brain and the valid mask, the map, the local field and R2*."""
        own = self.outputs
        maps = own.map_path(SUSCEPTIBILITY), local_field_path(own), own.map_path(R2STAR)
        return [brain_path(own), own.mask_path(), *maps, acquired_path(own)]

    def _read_images(self, grid: Image, earlier: ScanRecord) -> tuple[ScanImages, Tensor]:
        """From `restart_paths` and the first magnitude; and the local field."""
        assert earlier.restart is not None
        written = [path for path in self.restart_paths if path.name in earlier.restart.sha256]
        if acquired_path(self.outputs) in written:
            return read_acquired(written[-1], grid.shape)
        brain, *others = map(_read, written)
        whole = Volume(brain > 0, grid.affine)
        view, _ = head_view(whole, crop=not self.method.takes_raw_phase)
        valid, chi_ppm, local_ppm, *r2star = map(view.crop, others)
        images = ScanImages(
            whole.window(view.window).affine,
            view.crop(whole.data),
            valid > 0,
            (chi_ppm + (earlier.reference.offset_ppm or 0)) * valid,
            view.crop(read_magnitude(open_scan(self.scan)[0])),
            next((rates for rates in r2star if not rates.isnan().any()), None),
            view=view,
        )
        return images, local_ppm

    def read_maps(self, grid: Image, earlier: ScanRecord, stages: Stages) -> FinishedMaps:
        """Read the maps of an earlier run back from its files, without reconstructing."""
        assert earlier.restart is not None
        with stages("reading"):
            images, local_ppm = self._read_images(grid, earlier)
        times_s, tesla = tuple(echo.time_s for echo in self.scan.echoes), self.scan.field_strength_t
        images = replace(images, echo_times_s=times_s, field_strength_t=tesla)
        record = replace(
            earlier,
            steps=tuple(step for step in earlier.steps if step.name not in LATER_STEPS),
            warnings=earlier.warnings[: earlier.restart.warning_count],
            sources=tuple(map(self.source_of, self.scan.paths)),
        )
        files = ScanFiles(self.outputs, grid, images, record.sources)
        return FinishedMaps(images, record, files, local_ppm)

    def add_to(self, maps: FinishedMaps, stages: Stages) -> Additions:
        """The two sources, and the SWI, for which the echoes are read again."""
        added, settings = Additions(maps.images), self.settings
        if settings.separate_sources:
            with stages("sources"):
                sidecars = Sidecars(settings.bids_dir)
                added = add_sources(maps, self.scan.spin_echo, sidecars, settings.relaxivity)
        if self.settings.swi:
            with stages("SWI"):
                added.steps.append(add_swi(maps.files, maps.images, self._read_echoes()[0]))
        return added
