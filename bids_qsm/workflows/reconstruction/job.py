"""The first stage for a raw scan: its reconstruction, or the files that an earlier one left."""

from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor

from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.anatomy.volume import Volume
from bids_qsm.checks.catalogue import SIDECAR_CHECKS, run_checks
from bids_qsm.dataset.derivatives.record import Reference, ScanRecord, Step
from bids_qsm.dataset.images import Image, open_image
from bids_qsm.dataset.inputs.anchors import Placed
from bids_qsm.dataset.scans.orientation import from_slices, from_voxel_axes
from bids_qsm.dataset.scans.reading import Encoding, open_scan, read_echoes, read_magnitude
from bids_qsm.dataset.scans.scan import Scan
from bids_qsm.dataset.scans.sidecars import vendor_phase_sign
from bids_qsm.methods.base import MethodOptions
from bids_qsm.notices import Notice
from bids_qsm.physics.phase.echoes import Echoes
from bids_qsm.quantities import R2STAR, SUSCEPTIBILITY
from bids_qsm.workflows.reconstruction.direction import StatedDirection
from bids_qsm.workflows.reconstruction.field import check_echoes, fit_head_field
from bids_qsm.workflows.reconstruction.files import (
    acquired_path,
    add_reconstruction,
    brain_path,
    local_field_path,
    read_acquired,
)
from bids_qsm.workflows.reconstruction.fine_scans import set_detail_aside
from bids_qsm.workflows.reconstruction.head import head_view, isolate_head
from bids_qsm.workflows.reconstruction.inversion import Reconstruction, reconstruct_maps
from bids_qsm.workflows.reconstruction.phase_sign import SignChoice
from bids_qsm.workflows.running.resources import (
    reading_bytes,
    require_memory,
)
from bids_qsm.workflows.running.stages import Stages
from bids_qsm.workflows.scan.alignment import bring_mask
from bids_qsm.workflows.scan.files import ScanFiles
from bids_qsm.workflows.scan.job import RECONSTRUCTION, FinishedMaps, Job, MapSource
from bids_qsm.workflows.scan.plan import NO_REFERENCE


def _read(path: Path) -> Tensor:
    return torch.from_numpy(open_image(path).read())


@dataclass(frozen=True)
class ReconstructionInput(MapSource):
    """One scan of a BIDS dataset, with all that decides its maps."""

    scan: Scan
    mask: Placed | None
    method: MethodOptions
    phase_sign: str
    b0_direction: tuple[float, ...]

    def describe(self) -> str:
        """The scan's name and its protocol, for the log."""
        scan = self.scan
        times = ", ".join(f"{1000 * echo.time_s:g}" for echo in scan.echoes)
        parts = " and ".join(part for part in scan.echoes[0].parts if part != "mag")
        count = f"{len(scan.echoes)} {'echoes' if scan.echoes[1:] else 'echo'}"
        if scan.further_coils:
            parts += f" of {len(scan.coils)} single coils"
        return f"{scan.name}: {count} at {times} ms, {scan.field_strength_t:.2f} T, from {parts}"

    @property
    def known_warnings(self) -> tuple[Notice, ...]:
        """The warnings that the scan's file names and sidecars give."""
        return self.scan.warnings

    @property
    def echo_files(self) -> list[tuple[str, Path]]:
        """Each raw image, with its part."""
        return [(part, path) for path, part in self.scan.files.items()]

    def open_grid(self) -> Image:
        """Open the first echo's phase, whose grid the outputs take."""
        grid = next(iter(open_scan(self.scan)[0][0].values()))
        require_memory(grid.source, reading_bytes(grid.shape, len(self.scan.echoes)), None)
        return grid

    def size_facts(self) -> tuple[Path, int]:
        """The first echo's file, and the number of echoes."""
        return self.scan.paths[0], len(self.scan.echoes)

    def read_echoes(self) -> tuple[Echoes, Encoding]:
        """The scan's echoes, and how they were stored."""
        scan = self.scan
        times_s, units = tuple(echo.time_s for echo in scan.echoes), scan.metadata.get("Units")
        return read_echoes(open_scan(scan), times_s, scan.field_strength_t, units=units)

    def _direction(self, grid: Image) -> StatedDirection:
        metadata = self.scan.metadata
        given = self.b0_direction or metadata.get("B0_dir")
        return StatedDirection(from_voxel_axes(given, grid), from_slices(metadata, grid))

    def _record(
        self, job: Job, grid: Image, maps: Reconstruction, encoding: Encoding, notes: list[Notice]
    ) -> ScanRecord:
        method, serious = self.method, [finding for finding in maps.findings if finding.serious]
        warnings = [*self.scan.warnings, *notes, *encoding.warnings, *maps.warnings]
        coils = len(self.scan.coils)
        reading = [Step("coil-combination", coils=coils)] if coils > 1 else []
        if encoding.slices_alternated:
            reading.append(Step("slice-alternation"))
        return ScanRecord(
            software=maps.computation.software,
            method=method.name,
            background=None if method.kind.from_echoes else method.background,
            regularisation=method.regularisation,
            steps=(*reading, *maps.steps),
            weights=method.weights_record,
            reference=Reference(NO_REFERENCE),
            warnings=tuple(dict.fromkeys([finding.notice for finding in serious] + warnings)),
            serious_doubts=tuple(finding.name for finding in serious),
            sources=tuple(map(job.uri, self.scan.paths)),
            source_sha256=job.fingerprint.checksum(self.scan.paths[0]),
            series_echo_times_ms=self.scan.series_echo_times_ms,
            phase_sign=maps.phase_sign,
            phase_rad_per_stored_unit=encoding.rad_per_stored_unit,
            acquisition=self.scan.acquisition(grid),
            quality=maps.quality,
            large_sources=maps.large_sources,
            seconds_per_stage={},
        )

    def make_maps(self, job: Job, grid: Image, stages: Stages) -> tuple[FinishedMaps, ScanFiles]:
        """Read the echoes, find the brain, fit the field, and reconstruct the maps."""
        method, device, brain, notes = self.method, job.device, None, list[Notice]()
        with stages("reading"):
            echoes, encoding = self.read_echoes()
        with stages("brain mask"):
            if self.mask:
                brain, notes = bring_mask(self.mask, Volume(echoes.magnitude[0], encoding.affine))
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
            fine, head, echoes = set_detail_aside(head, echoes)
        checked = check_echoes(head, echoes, method, device, stages, self.scan.metadata)
        del echoes
        fitted = fit_head_field(checked, method, device, stages, self._direction(grid))
        del checked
        findings = run_checks(SIDECAR_CHECKS, self.scan.metadata, fitted.findings)
        fitted = replace(fitted, findings=findings)
        sign = SignChoice(self.phase_sign, vendor_phase_sign(self.scan.metadata))
        maps = reconstruct_maps(head, fitted, method, device, stages, sign)
        del fitted
        if fine:
            maps, fine = fine.with_detail(maps, method, device, stages), None
        record = self._record(job, grid, maps, encoding, notes)
        files = ScanFiles(job.outputs, grid, maps.images, record.sources)
        with stages("figures"):
            add_reconstruction(files, maps, self.scan)
        return FinishedMaps(maps.images, record, maps.local_ppm), files

    def _read_images(self, job: Job, grid: Image) -> tuple[ScanImages, Tensor]:
        """From the earlier run's files and the first magnitude; and the local field."""
        assert job.earlier is not None
        own, listed = job.outputs, job.current[RECONSTRUCTION].outputs
        if own.relative(acquired_path(own)) in listed:
            return read_acquired(acquired_path(own), grid.shape)
        shared = (brain_path(own), own.map_path(R2STAR))
        paths = (path for one in shared for path in (one, own.unshared_path(one)))
        brain, *r2star = (_read(path) for path in paths if own.relative(path) in listed)
        whole = Volume(brain > 0, grid.affine)
        view, _ = head_view(whole, crop=not self.method.takes_raw_phase)
        maps = own.mask_path(), own.map_path(SUSCEPTIBILITY), local_field_path(own)
        valid, chi_ppm, local_ppm = (view.crop(_read(path)) for path in maps)
        images = ScanImages(
            whole.window(view.window).affine,
            view.crop(whole.data),
            valid > 0,
            (chi_ppm + (job.earlier.reference.offset_ppm or 0)) * valid,
            view.crop(read_magnitude(open_scan(self.scan)[0][0])),
            next((rates for rates in map(view.crop, r2star) if not rates.isnan().any()), None),
            view=view,
        )
        return images, local_ppm

    def read_maps(self, job: Job, grid: Image, stages: Stages) -> FinishedMaps:
        """Read the maps of an earlier run back from its files, without reconstructing."""
        assert job.earlier is not None
        with stages("reading"):
            images, local_ppm = self._read_images(job, grid)
        times_s, tesla = tuple(echo.time_s for echo in self.scan.echoes), self.scan.field_strength_t
        images = replace(images, echo_times_s=times_s, field_strength_t=tesla)
        record = replace(job.earlier, sources=tuple(map(job.uri, self.scan.paths)))
        return FinishedMaps(images, record, local_ppm)
