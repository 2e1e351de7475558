import importlib.util
import os
import re

import nibabel as nib
import numpy as np
import pytest
import torch

from bids_qsm import BidsQsmError, reconstruct
from bids_qsm.networks import checkpoints
from bids_qsm.networks.inference import predict
from bids_qsm.networks.model import Inputs
from bids_qsm.networks.weights import load_weights
from bids_qsm.physics.phase.echoes import wrap
from bids_qsm.release import bundled
from bids_qsm.training.recipe import read_recipe
from tests.support import Stored, ball, echoes_of, nrmse, only, run_app, sidecar, voxels


@pytest.mark.parametrize("method", ["iqsm", "xqsm", "deepqsm", "qsmgan"])
def test_shipped_weights_are_small_finished_and_documented(method):
    path = bundled("models") / f"{method}.safetensors"
    recipe, weights = read_recipe(path.with_suffix(".toml")), load_weights(method)
    assert path.stat().st_size <= 15e6
    assert weights.chi.spec == recipe.network
    assert checkpoints.load_tensors(path)[1]["training"]["step"] == recipe.total_steps
    assert weights.sha256[path.name][:12] in path.with_suffix(".md").read_text()


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda data: data[: len(data) // 2], "damaged"),
        (lambda data: data[:-9] + bytes([data[-9] ^ 1]) + data[-8:], "checksum"),
        (lambda data: b"", "damaged"),
        (
            lambda data: re.sub(rb'(format_version\\": )\d', rb"\g<1>9", data),
            "later release",
        ),
    ],
)
def test_damaged_weights_are_an_error(tmp_path, damage, cause):
    path = tmp_path / "mine.safetensors"
    path.write_bytes(damage((bundled("models") / "deepqsm.safetensors").read_bytes()))
    with pytest.raises(BidsQsmError, match=rf"mine\.safetensors.*{cause}"):
        load_weights("deepqsm", path)


def test_missing_weights_and_another_methods_are_errors(tmp_path):
    with pytest.raises(BidsQsmError, match="do not exist"):
        load_weights("iqsm", tmp_path / "absent")
    with pytest.raises(BidsQsmError, match=r"LPLayer_chi_50_v2\.pth.*missing"):
        load_weights("iqsm", tmp_path)
    with pytest.raises(BidsQsmError, match="Use --method xqsm"):
        load_weights("iqsm", bundled("models") / "xqsm.safetensors")


def test_code_in_a_checkpoint_is_not_run(tmp_path):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    torch.save({"weight": Payload()}, tmp_path / "x.pth")
    with pytest.raises(BidsQsmError, match="never run"):
        load_weights("xqsm", tmp_path / "x.pth")
    assert not (tmp_path / "ran").exists()


@pytest.fixture
def stand_ins(shared, tmp_path):
    spec = importlib.util.spec_from_file_location("fill", shared / "published-networks" / "fill.py")
    fill = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(fill)
    for name in fill.LAYOUTS:
        torch.save(fill.stand_in(name), tmp_path / name)
    expected = np.load(shared / "published-networks" / "expected.npz")
    return tmp_path, {name: torch.from_numpy(volume).float() for name, volume in expected.items()}


def test_published_networks_give_their_authors_outputs(stand_ins):
    folder, expected = stand_ins
    inputs = Inputs(expected["field"][None, None], expected["mask"][None, None])
    gain = echoes_of(torch.zeros(1, 1, 1), (0.012,)).rad_per_ppm[0]
    lot, inputs = load_weights("iqsm", folder), inputs.with_echo(-expected["phase"], gain)
    networks = {
        "iqsm": lot.chi,
        "iqfm": lot.field,
        "xqsm": load_weights("xqsm", folder / "xQSM_invivo.pth").chi,
    }
    for name, network in networks.items():
        torch.testing.assert_close(predict(network, inputs)[0], expected[name], atol=1e-4, rtol=0)


def test_published_iqsm_gets_raw_negated_phase_in_an_eroded_mask(stand_ins):
    from scipy import ndimage

    folder, _ = stand_ins
    stored = Stored.tiny()
    phase, magnitude = (volume[1, :32, :32, :30] for volume in (stored.phase, stored.magnitude))
    brain = ball(stored.phase.shape[1:], 14).numpy()[:32, :32, :30]
    images = [
        nib.Nifti1Image(volume.astype("f4"), np.eye(4)) for volume in (phase, magnitude, brain)
    ]
    options = {"weights": folder, "atlas": "none", "reference": "none", "phase_sign": "positive"}
    result = reconstruct(
        *images[:2], echo_times_s=[0.009], field_strength_t=3, mask=images[2], **options
    )
    eroded = ndimage.binary_erosion(brain, ball((7, 7, 7), 3).numpy())
    padded = [
        torch.from_numpy(np.pad(volume, ((0, 0), (0, 0), (1, 1)))).float()
        for volume in (phase, eroded)
    ]
    gain = echoes_of(torch.zeros(1, 1, 1), (0.009,)).rad_per_ppm[0]
    inputs = Inputs(*[padded[1][None, None]] * 2).with_echo(wrap(padded[0]), gain)
    direct = predict(load_weights("iqsm", folder).chi, inputs)[0, ..., 1:-1].numpy()
    assert np.array_equal(result.mask.get_fdata() > 0, eroded)
    assert nrmse(result.chi.get_fdata(), direct, eroded) < 0.01


@pytest.mark.parametrize("method", ["iqsm", "xqsm"])
def test_published_networks_return_to_the_inputs_own_grid(stand_ins, tmp_path, method):
    stored = Stored.tiny()
    stored.affine = stored.affine @ np.diag([1.2, 1.2, 1.5, 1])
    options = ("--method", method, "--weights", stand_ins[0], "--atlas", "none")
    assert run_app(stored.write(tmp_path / "bids"), tmp_path / "out", *options) == 0
    chi = voxels(only(tmp_path / "out", "*Chimap.nii.gz"))
    assert chi.shape == stored.phase.shape[1:]
    assert np.count_nonzero(chi) > 3000
    assert sidecar(tmp_path / "out")["Weights"]["Origin"] == "published"
