import numpy as np
import pytest
import torch

from bids_qsm.physics.grids.geometry import Grid
from bids_qsm.physics.inversion.dipole import dipole_field
from tests.support import QUICK, Stored, ball, coordinates, echoes_of, only, run_app, voxels

SHAPE = (48, 48, 48)


@pytest.mark.parametrize(("maker", "sign"), [("Siemens", 1), ("GE", -1)])
def test_a_vein_is_dark_for_either_sign_and_tissue_is_even_to_its_edge(tmp_path, maker, sign):
    x, y, z = coordinates(SHAPE)
    vein = (y.abs() < 1) & (z.abs() < 1) & (x.abs() < 12)
    echoes = echoes_of(sign * (dipole_field(0.3 * vein, Grid()) + 0.03 * x), (0.004, 0.009, 0.016))
    magnitude = echoes.magnitude * ball(SHAPE, 21) * torch.exp(y / 100)
    common = {"MagneticFieldStrength": 3, "Manufacturer": maker}
    stored = Stored(echoes.phase_rad.numpy(), magnitude.numpy(), np.eye(4), echoes.times_s, common)
    out = tmp_path / "out"
    assert run_app(stored.write(tmp_path / "bids"), out, *QUICK, "--swi") == 0
    swi, minimum, brain = (
        voxels(only(out, f"*_{name}.nii.gz")) for name in ("swi", "minIP", "desc-brain_mask")
    )
    assert swi[vein].mean() < 0.4
    assert np.median(minimum[vein.roll(3, 2)]) < 0.4 < 0.7 < np.median(swi[vein.roll(3, 2)])
    sides = [np.median(swi[ball(SHAPE, 4, (0, end, 0))]) for end in (-14, 14)]
    assert sides == pytest.approx([1, 1], abs=0.15)
    assert (minimum[ball(SHAPE, 20) & ~ball(SHAPE, 14) & (torch.from_numpy(brain) > 0)] > 0).all()
    assert "minimum intensity projection" in (out / "sub-01.html").read_text()
