import numpy as np
import pytest

from bids_qsm.physics.phase.echoes import wrap
from tests.support import (
    QUICK,
    Stored,
    echoes_of,
    nrmse,
    only,
    run_app,
    sidecar,
    sphere_field,
    voxels,
)

pytestmark = pytest.mark.usefixtures("remembered_stages")


def decided(stored, folder, *options):
    assert run_app(stored.write(folder / "bids"), folder / "out", *QUICK, *options) == 0
    record = sidecar(folder / "out")
    return (
        record["PhaseSign"]["Sign"],
        record["PhaseSign"]["DecidedBy"],
        " ".join(record["Warnings"]),
    )


@pytest.mark.parametrize(
    ("maker", "factor", "sign", "overruled"),
    [("GE", -1, "negative", False), ("GE", 1, "positive", True), ("Siemens", -1, "negative", True)],
)
def test_the_data_overrule_the_vendor(scan, tmp_path, maker, factor, sign, overruled):
    stored = Stored.of(scan)
    stored.phase *= factor
    stored.common["Manufacturer"] = maker
    found, source, warnings = decided(stored, tmp_path)
    assert (found, source, "not the vendor's usual" in warnings) == (sign, "data", overruled)
    chi = voxels(only(tmp_path / "out", "*Chimap.nii.gz"))
    assert nrmse(chi, scan.chi_ppm, chi != 0) < 100


def test_large_calcifications_do_not_flip_the_sign(scan, tmp_path):
    stored = Stored.of(scan)
    field_ppm = sum(
        sphere_field(scan.brain.shape, 8, -1.0, centre, (2, 2, 2))
        for centre in ((22, 30, 20), (-22, -25, 22), (0, -10, 0))
    )
    added_rad = echoes_of(field_ppm, stored.times_s).phase_rad
    stored.phase = wrap(scan.echoes.phase_rad + added_rad).numpy()
    assert decided(stored, tmp_path)[0] == "positive"


@pytest.mark.parametrize(("maker", "sign"), [("GE", "negative"), ("Philips", "positive")])
def test_without_evidence_the_vendor_decides_and_says_so(tmp_path, maker, sign):
    stored = Stored.tiny()
    stored.common["Manufacturer"] = maker
    found, source, warnings = decided(stored, tmp_path)
    assert (found, source) == (sign, "vendor")
    assert "do not show the phase's sign" in warnings
    chi = voxels(only(tmp_path / "out", "*Chimap.nii.gz"))
    assert np.sign(chi[17:22, 17:22, 13:18].mean()) == (1 if sign == "positive" else -1)


def test_the_option_wins_and_a_wrong_one_is_flagged(scan, tmp_path):
    found, source, warnings = decided(Stored.of(scan), tmp_path, "--phase-sign", "negative")
    assert (found, source) == ("negative", "option")
    assert "probably inverted" in warnings
