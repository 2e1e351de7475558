"""Blur and distortion, which leave no other trace."""

from dataclasses import replace

import pytest
import torch

from bids_qsm.checks.blur import blurred, distorted
from bids_qsm.checks.evidence import ScanEvidence
from bids_qsm.dataset.derivatives.record import Step
from bids_qsm.physics.phase.phase_corrections import correct_phase
from bids_qsm.physics.phase.sharpness import measure_sharpness

pytestmark = pytest.mark.usefixtures("remembered_stages")


def evidence(scan, echoes, **metadata):
    sharpness = measure_sharpness(echoes, scan.brain)
    corrections = correct_phase(echoes, scan.brain)
    return ScanEvidence(echoes, corrections, scan.brain, Step("user-mask"), 0, sharpness, metadata)


def filtered(echoes, weights):
    """`weights` gives those of k-space, from its frequencies in cycles for each voxel."""
    frequencies = torch.meshgrid(*map(torch.fft.fftfreq, echoes.magnitude.shape[1:]), indexing="ij")
    spectrum = torch.fft.fftn(torch.polar(echoes.magnitude, echoes.phase_rad), dim=(1, 2, 3))
    signal = torch.fft.ifftn(spectrum * weights(*frequencies), dim=(1, 2, 3))
    return replace(echoes, magnitude=signal.abs(), phase_rad=signal.angle())


def test_zero_filled_partial_fourier_is_measured_and_named(scan):
    found = evidence(scan, filtered(scan.echoes, lambda x, y, z: y > -0.25))
    assert found.sharpness.peak == pytest.approx(0.75, abs=0.02)
    assert "partial Fourier" in blurred(found).text
    assert "front to back" in blurred(found).text


def test_a_ramp_of_phase_is_no_partial_fourier(scan):
    ramp_rad = 0.8 * torch.arange(scan.brain.shape[1])[:, None]
    echoes = replace(scan.echoes, phase_rad=scan.echoes.phase_rad + ramp_rad)
    elliptical = filtered(echoes, lambda x, y, z: y**2 + z**2 < 0.25)
    assert measure_sharpness(elliptical, scan.brain).acquired_shares == (1, 1, 1)


def test_a_slow_drift_is_measured_and_named(scan):
    """The head sinks by 2 voxels while the lines along y are acquired."""
    found = evidence(scan, filtered(scan.echoes, lambda x, y, z: (4j * torch.pi * y * z).exp()))
    assert found.sharpness.drift_mm == pytest.approx(4, rel=0.35)
    assert "moved slowly" in blurred(found).text


@pytest.mark.parametrize("weights", [lambda *_: 1, lambda x, y, z: y**2 + z**2 < 0.25])
def test_a_sound_scan_and_an_elliptical_one_are_sharp(scan, weights):
    assert evidence(scan, filtered(scan.echoes, weights)).sharpness.peak == 1


def test_an_epis_distortion_is_told_from_one_voxel_on(scan):
    sound = evidence(scan, scan.echoes)

    def fault(**metadata):
        return distorted(replace(sound, metadata=metadata))

    assert "voxels" in fault(ScanningSequence="GR\\EP", TotalReadoutTime=0.05).text
    assert "Add TotalReadoutTime" in fault(ScanningSequence="EP").text
    assert fault(ScanningSequence="EP", TotalReadoutTime=0.001) is None
    assert fault(ScanningSequence="GR", TotalReadoutTime=0.05) is None
