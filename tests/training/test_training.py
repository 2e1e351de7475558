import json
from dataclasses import replace

import numpy as np
import pytest
import torch

from bids_qsm import BidsQsmError
from bids_qsm.cli.tools import main
from bids_qsm.networks.checkpoints import load_tensors
from bids_qsm.release import bundled
from bids_qsm.training.examples import head_example
from bids_qsm.training.loop import train
from bids_qsm.training.population import random_protocol
from bids_qsm.training.recipe import read_recipe
from bids_qsm.training.sources import Volumes
from tests.support import Stored, nrmse, run_app, sidecar, write_maps

CPU = torch.device("cpu")
MODELS = bundled("models")
SMALL = """
[network]
method = "deepqsm"
widths = {widths}
[data]
patch = 32
[optimisation]
steps = {steps}
batch = 2
learning_rate = {rate}
average_steps = {average}
"""


@pytest.fixture(scope="module")
def own_data(tmp_path_factory):
    return write_maps(tmp_path_factory.mktemp("maps"), 3, side=32)


def shortened(name):
    recipe = read_recipe(MODELS / f"{name}.toml")
    adversarial = recipe.adversarial and replace(
        recipe.adversarial, critic_steps=1, joint_steps=1, critic_updates=1, critic_width=4
    )
    sizes = {"patch": 32, "scored_patch": 24} if recipe.data.scored_patch else {"patch": 16}
    data = replace(recipe.data, **sizes)
    optimisation = replace(recipe.optimisation, steps=2, batch=2)
    return replace(recipe, data=data, optimisation=optimisation, adversarial=adversarial)


@pytest.mark.parametrize(
    "name", sorted(path.relative_to(MODELS).as_posix()[:-5] for path in MODELS.rglob("*.toml"))
)
def test_every_recipe_trains_and_its_result_loads(own_data, tmp_path, name):
    recipe, folder = shortened(name), tmp_path / "weights"
    weights = train(recipe, Volumes(recipe, tmp_path / "cache", own_data), folder, CPU)
    phases = [score["phase"] for score in load_tensors(weights)[1]["training"]["scores"]]
    assert phases == ["supervised", "joint"][: 1 + bool(recipe.adversarial)]
    if name == "published/iqfm":
        partner = shortened("published/iqsm")
        train(partner, Volumes(partner, tmp_path / "cache", own_data), tmp_path / "other", CPU)
        (tmp_path / "other" / "iqsm.safetensors").rename(folder / "iqsm.safetensors")
    options = ("--method", recipe.network.method, "--weights", folder, "--atlas", "none")
    bids = Stored.tiny(shape=(29, 31, 30)).write(tmp_path / "bids")
    assert run_app(bids, tmp_path / "out", *options) == 0
    assert weights.name in sidecar(tmp_path / "out")["Weights"]["SHA256"]


def run_train(folder, own_data, *options, widths=(8,), steps=4, rate=0.01, average=3):
    recipe = folder.with_suffix(".toml")
    recipe.write_text(SMALL.format(widths=list(widths), steps=steps, rate=rate, average=average))
    code = main(["train", *map(str, (recipe, folder, "--data", own_data, *options))])
    return code or json.loads((folder / "training.json").read_text())


def test_a_time_boxed_training_resumes_to_the_same_weights(own_data, tmp_path, capsys):
    whole, parts = tmp_path / "whole", tmp_path / "parts"
    assert run_train(whole, own_data)["step"] == 4
    assert "unfinished" not in capsys.readouterr().err
    assert run_train(parts, own_data, "--minutes", 0)["step"] == 1
    assert "unfinished" in capsys.readouterr().err
    assert run_train(parts, own_data)["step"] == 4
    first, second = (load_tensors(f / "deepqsm.safetensors")[0] for f in (whole, parts))
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    assert run_train(parts, own_data, steps=9) == 64


def test_unfinished_weights_resume_without_their_checkpoint(own_data, tmp_path):
    folder = tmp_path / "moved"
    for step in (1, 2):
        assert run_train(folder, own_data, "--minutes", 0)["step"] == step
        (folder / "checkpoint.safetensors").unlink()
    assert run_train(folder, own_data, "--minutes", 0, steps=9)["step"] == 1


def test_the_saved_weights_are_the_mean_of_the_last_steps(own_data, tmp_path):
    run_train(tmp_path / "mean", own_data)
    saved, state = (
        load_tensors(tmp_path / "mean" / f"{name}.safetensors")[0]
        for name in ("deepqsm", "checkpoint")
    )
    name = "trunk.head.bias"
    assert torch.equal(saved[name], state[f"average.{name}"])
    assert not torch.equal(saved[name], state[f"network.{name}"])
    assert (saved[name] - state[f"network.{name}"]).norm() < saved[name].norm()


def test_training_meets_thick_slices_fine_voxels_two_echoes_and_patchy_coils():
    protocols = [random_protocol(np.random.default_rng(seed)) for seed in range(300)]
    sides_mm = [mm for protocol in protocols for mm in protocol.voxel_mm]
    assert min(sides_mm) < 0.45
    assert max(sides_mm) > 3.8
    assert {len(p.echo_times_s) for p in protocols if p.coil_patch_rad} == {2, 3, 4, 5}


def test_training_on_measured_pairs_learns_their_systematic_error(tmp_path):
    maps = write_maps(tmp_path, 8, measured=8, gain=0.4)
    start, end = (
        run_train(tmp_path / f"s{n}", maps, steps=n, rate=0.005)["scores"] for n in (1, 100)
    )
    assert end[-1]["nrmse_percent"] < 0.9 * start[-1]["nrmse_percent"]


def test_fine_tuning_starts_from_the_shipped_weights(own_data, tmp_path):
    options = ("--fine-tune", "deepqsm")
    assert run_train(tmp_path / "narrow", own_data, *options) == 64
    run_train(tmp_path / "tuned", own_data, *options, widths=(32, 64), steps=1, rate=1e-5)
    tuned, shipped = (
        load_tensors(f / "deepqsm.safetensors")[0] for f in (tmp_path / "tuned", MODELS)
    )
    del shipped["conditioning.weight"]  # This recipe has no data step.
    torch.testing.assert_close(tuned, shipped, rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (("batch", "batsh"), "optimisation.batsh is not a setting"),
        (("patch = 32", "patch = 30"), "multiple of 16"),
        (("steps = 4", 'steps = "4"'), "optimisation.steps must be of type int"),
    ],
)
def test_a_wrong_configuration_names_its_key(tmp_path, change, cause):
    (tmp_path / "x.toml").write_text(
        SMALL.format(widths=[8], steps=4, rate=0.1, average=1).replace(*change)
    )
    with pytest.raises(BidsQsmError, match=rf"x\.toml.*{cause}"):
        read_recipe(tmp_path / "x.toml")


def test_a_simulated_example_pairs_a_measured_field_with_its_truth():
    volumes = head_example(np.random.default_rng([0, 3])).volumes
    assert nrmse(volumes["local"].float(), volumes["true_field"].float(), volumes["mask"]) < 90
    assert float(volumes["chi"].float()[volumes["mask"]].mean()) == pytest.approx(0, abs=1e-4)
