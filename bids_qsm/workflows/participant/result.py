"""All that one scan has given, and the record of it."""

from dataclasses import dataclass, replace

import numpy as np

from bids_qsm.dataset.derivatives.record import Acquisition, Fingerprints, Quality, ScanRecord, Step
from bids_qsm.dataset.scans.reading import Encoding
from bids_qsm.methods.swi import Swi
from bids_qsm.physics.grids.geometry import Box
from bids_qsm.workflows.maps.measurement import RegionResult
from bids_qsm.workflows.participant.inputs import ScanInputs
from bids_qsm.workflows.participant.reconstruction import Reconstruction
from bids_qsm.workflows.participant.run import Run


@dataclass(frozen=True)
class ScanResult:
    """`view` places the volumes in the input's grid."""

    run: Run
    inputs: ScanInputs
    encoding: Encoding
    view: Box
    maps: Reconstruction
    regions: RegionResult
    swi: Swi | None

    @property
    def warnings(self) -> list[str]:
        """With what puts the map in doubt first."""
        serious = [finding.text for finding in self.maps.findings if finding.serious]
        stages = (self.inputs, self.encoding, self.maps, self.regions)
        rest = [warning for stage in stages for warning in stage.warnings]
        return list(dict.fromkeys(serious + rest))

    @property
    def _used_t1w(self) -> bool:
        registration = self.regions.registration
        return registration is not None and registration.t1w_motion is not None

    @property
    def sources(self) -> tuple[str, ...]:
        """The raw files, as BIDS URIs."""
        scan, root = self.inputs.scan, self.run.settings.bids_dir
        paths = [*scan.paths, *scan.t1ws[: self._used_t1w]]
        return tuple(f"bids:raw:{path.relative_to(root).as_posix()}" for path in paths)

    def _steps(self) -> tuple[Step, ...]:
        steps = [Step("slice-alternation")] * self.encoding.slices_alternated + self.maps.steps
        if self.swi:
            steps.append(Step("swi", projected_slices=self.swi.slices))
        if self.regions.registration:
            steps.append(Step("registration", t1w=self._used_t1w))
        return tuple(steps)

    def _acquisition(self) -> Acquisition:
        scan, grid = self.inputs.scan, self.inputs.grid
        return Acquisition(
            round(scan.field_strength_t, 4),
            tuple(round(1000 * echo.time_s, 4) for echo in scan.echoes),
            tuple(np.linalg.norm(grid.affine[:3, :3], axis=0).round(3).tolist()),
            grid.shape,
        ).with_metadata(scan.metadata)

    def _quality(self) -> Quality:
        if (registration := self.regions.registration) is None:
            return replace(
                self.maps.quality, registration_failed=self.run.regions.needs_registration
            )
        return replace(
            self.maps.quality,
            registration_fit=round(registration.tissue_explained, 3),
            nuclei_confirmed=round(registration.verdict.confirmed_share, 2),
        )

    def record(self, seconds: dict[str, float], fingerprints: Fingerprints) -> ScanRecord:
        """The map's sidecar."""
        method = self.run.method
        return ScanRecord(
            software=self.maps.computation.software,
            method=method.name,
            background=None if method.name == "iqsm" else method.background,
            regularisation=method.regularisation,
            steps=self._steps(),
            weights=method.weights_record,
            reference=self.regions.reference,
            warnings=tuple(self.warnings),
            serious_doubts=tuple(f.name for f in self.maps.findings if f.serious),
            sources=self.sources,
            phase_sign=self.maps.phase_sign,
            phase_rad_per_stored_unit=self.encoding.rad_per_stored_unit,
            acquisition=self._acquisition(),
            quality=self._quality(),
            large_sources=self.maps.large_sources,
            own_labels=tuple(labels.atlas.name for labels in self.inputs.labels),
            seconds_per_stage=seconds,
            fingerprints=fingerprints,
        )
