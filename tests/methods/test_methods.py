import json

import nibabel as nib
import numpy as np
import pytest

from bids_qsm import BidsQsmError, reconstruct
from bids_qsm.cli.tools import main
from bids_qsm.methods import iqsm
from bids_qsm.networks.checkpoints import load_tensors, save_tensors
from bids_qsm.release import bundled
from bids_qsm.simulation.scanner import Protocol, scan_head
from bids_qsm.simulation.shapes import white_noise
from tests.support import (
    Stored,
    as_images,
    ball,
    nrmse,
    only,
    reconstruct_scan,
    run_app,
    sidecar,
    sphere_field,
    voxels,
)

pytestmark = pytest.mark.usefixtures("remembered_stages")

SHAPE = (48, 48, 48)


@pytest.mark.parametrize(
    ("method", "background", "mark"),
    [
        ("xqsm", None, 60),
        ("xqsm", "iqfm", 60),
        ("xqsm", "resharp", 60),
        ("xqsm", "vsharp", 65),
        ("deepqsm", None, 70),
        ("qsmgan", None, 70),
        ("tv", None, 70),
    ],
)
def test_each_method_and_background_recovers_a_head(scan, method, background, mark):
    (mask,) = as_images([scan.brain.byte()], scan.affine)
    result = reconstruct_scan(scan, method=method, background=background, mask=mask, atlas="none")
    valid = result.mask.get_fdata() > 0
    assert valid.sum() > 0.7 * scan.brain.sum()
    assert nrmse(result.chi.get_fdata(), scan.chi_ppm, valid) < mark


def test_skipping_slight_echoes_is_reported_and_leaves_the_map_as_it_is(tmp_path, monkeypatch):
    bids, outs = Stored.tiny().write(tmp_path / "bids"), [tmp_path / "fewer", tmp_path / "all"]
    assert run_app(bids, outs[0], "--atlas", "none") == 0
    monkeypatch.setattr(iqsm, "count_low_weight_echoes", lambda _: 0)
    assert run_app(bids, outs[1], "--atlas", "none") == 0
    fewer, every = (voxels(only(out, "*Chimap.nii.gz")) for out in outs)
    assert 0 < nrmse(fewer, every, every != 0) < 2
    steps = ({step["Name"]: step for step in sidecar(out)["Steps"]} for out in outs)
    assert [one["iqsm"].get("EarlyEchoesSkipped") for one in steps] == [1, None]
    assert "starting at echo 2 of 3" in (outs[0] / "sub-01.html").read_text()


def test_a_network_of_one_pass_skips_no_echo(tmp_path):
    tensors, facts = load_tensors(bundled("models") / "iqsm.safetensors")
    spec = facts["network"] | {"passes": 1}
    save_tensors(weights := tmp_path / "iqsm.safetensors", tensors, {"network": spec})
    bids, out = Stored.tiny().write(tmp_path / "bids"), tmp_path / "out"
    assert run_app(bids, out, "--atlas", "none", "--weights", weights) == 0
    (step,) = (step for step in sidecar(out)["Steps"] if step["Name"] == "iqsm")
    assert "EarlyEchoesSkipped" not in step


def invert(folder, field_ppm, method, mask=None, affine=None, options=()):
    affine = np.eye(4) if affine is None else affine
    mask = ball(SHAPE, 22) if mask is None else mask
    paths = [folder / name for name in ("field.nii", "mask.nii", "chi.nii.gz")]
    for path, image in zip(paths, as_images([field_ppm, mask.byte()], affine), strict=False):
        nib.save(image, path)
    code = main(["invert", *map(str, paths), "--method", method, *options])
    return (voxels(paths[2]), json.loads((folder / "chi.json").read_text())) if code == 0 else code


def contrast(chi):
    return chi[ball(SHAPE, 4)].mean() - chi[ball(SHAPE, 16) & ~ball(SHAPE, 9)].mean()


@pytest.mark.parametrize(
    ("method", "error"),
    [("xqsm", 0.15), ("tv", 0.15), ("tkd", 0.15), ("deepqsm", 0.2), ("qsmgan", 0.2)],
)
def test_invert_takes_b0_from_a_sagittal_header(tmp_path, method, error):
    sagittal = np.eye(4)[[2, 1, 0, 3]]
    field_ppm = sphere_field(SHAPE, 6, 0.1, b0=(1, 0, 0))
    chi, record = invert(tmp_path, field_ppm, method, affine=sagittal)
    assert contrast(chi) == pytest.approx(0.1, rel=error)
    assert record["Warnings"] == []
    axial, _ = invert(tmp_path, sphere_field(SHAPE, 6, 0.1), method)
    assert contrast(chi) == pytest.approx(contrast(axial), rel=0.01)


@pytest.mark.parametrize("method", ["tv", "tkd"])
def test_a_constant_in_the_field_leaves_the_map_alone(tmp_path, method):
    plain, shifted = (
        invert(tmp_path, sphere_field(SHAPE, 6, 0.1) + ppm, method)[0] for ppm in (0, 0.02)
    )
    assert np.abs(shifted - plain).max() < 1e-3


def test_the_map_scales_with_the_field(tmp_path):
    weak, strong = (invert(tmp_path, sphere_field(SHAPE, 6, chi), "xqsm")[0] for chi in (0.03, 0.3))
    assert contrast(strong) == pytest.approx(10 * contrast(weak), rel=0.01)


@pytest.mark.parametrize("method", ["xqsm", "tv"])
def test_more_regularisation_lets_less_noise_into_the_map(tmp_path, method):
    noise_ppm = 0.003 * white_noise(np.random.default_rng(0), SHAPE)
    field_ppm, quiet = sphere_field(SHAPE, 6, 0.1) + noise_ppm, ball(SHAPE, 20) & ~ball(SHAPE, 10)
    (weak, _), (strong, record) = (
        invert(tmp_path, field_ppm, method, options=("--regularisation", factor))
        for factor in ("0.2", "4")
    )
    assert strong[quiet].std() < 0.7 * weak[quiet].std()
    assert record["Regularisation"] == 4


@pytest.mark.parametrize(
    ("method", "factor", "cause"), [("tkd", "2", "nothing to scale"), ("tv", "0", "out of range")]
)
def test_a_regularisation_that_cannot_apply_is_refused(tmp_path, capsys, method, factor, cause):
    options = ("--regularisation", factor)
    assert invert(tmp_path, sphere_field(SHAPE, 6, 0.1), method, options=options) == 64
    assert cause in capsys.readouterr().err


def test_nothing_wraps_around_a_slab(tmp_path):
    field_ppm = sphere_field(SHAPE, 4, 0.3, (0, 0, 11))[..., 8:40]
    chi, record = invert(tmp_path, field_ppm, "xqsm", ball(SHAPE, 24)[..., 8:40])
    assert np.abs(chi[16:32, 16:32, :4]).max() < 0.03
    assert "32 mm thick" in record["Warnings"][0]


def test_qsmgan_warns_of_a_bleed_beyond_its_range(tmp_path):
    _, record = invert(tmp_path, sphere_field(SHAPE, 6, 1.0), "qsmgan")
    assert "tanh" in " ".join(record["Warnings"])


def test_a_field_in_hertz_is_refused(tmp_path, capsys):
    assert invert(tmp_path, 128 * sphere_field(SHAPE, 6, 0.1), "tv") == 65
    assert "field.nii: a typical value" in capsys.readouterr().err


@pytest.mark.parametrize(("times_s", "cause"), [([5, 12, 19], "in seconds"), ([0.005], "as many")])
def test_the_python_api_refuses_wrong_echo_times(scan, times_s, cause):
    images = [as_images(x, scan.affine) for x in (scan.echoes.phase_rad, scan.echoes.magnitude)]
    with pytest.raises(BidsQsmError, match=cause):
        reconstruct(*images, echo_times_s=times_s, field_strength_t=3)


def test_invert_checks_the_sign_and_the_direction_of_a_brains_field(tmp_path, head):
    protocol = Protocol(voxel_mm=(2.0, 2.0, 2.0), echo_times_s=(0.01,), tilt_deg=(25, 0, 0))
    scan = scan_head(np.random.default_rng(0), head, protocol)

    def notices(field_ppm, affine):
        _, record = invert(tmp_path, field_ppm, "tv", scan.brain, affine)
        return {notice["Kind"]: notice["Severity"] for notice in record["Notices"]}

    assert notices(scan.local_ppm, scan.affine) == {}
    assert notices(-scan.local_ppm, scan.affine) == {"inverted": "serious"}
    assert notices(scan.local_ppm, np.diag([2, 2, 2, 1])) == {"field-direction": "warning"}
