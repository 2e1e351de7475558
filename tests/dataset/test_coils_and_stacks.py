"""Single coils, and echoes along a fourth axis."""

import json
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
import torch

from bids_qsm import reconstruct
from bids_qsm.errors import DataError
from bids_qsm.physics.phase.echoes import wrap
from tests.support import NAME, Stored, ball, coordinates, read_dataset, run_app, save, sidecar

SHAPE = Stored.tiny().phase.shape[1:]
INSIDE = ball(SHAPE, 12)


def write_coils(root, count, stored=None):
    """Each has a phase singularity inside the object, and their plain sum cancels in its middle."""
    stored, (x, y, z) = stored or Stored.tiny(), coordinates(SHAPE).numpy()
    rng = np.random.default_rng(1)
    for number in range(count):
        turn = np.exp(2j * np.pi * number / count)
        pole = (x + 1j * y - 9 * turn) / 10
        signal = stored.magnitude * np.exp(1j * (stored.phase + z / 9)) * turn
        signal = signal * pole / np.hypot(1, np.abs(pole))
        signal = signal + rng.normal(0, 0.005, (*signal.shape, 2)) @ [1, 1j]
        parts = {"phase": np.angle(signal).astype("f4"), "mag": np.abs(signal).astype("f4")}
        stored.write(root, name=NAME.replace("_echo", f"_coil-H{number}_echo"), parts=parts)
    return root


def test_coils_combine_to_the_fields_phase_without_singularities(tmp_path):
    echoes, stored = read_dataset(write_coils(tmp_path, 6)), Stored.tiny()
    error_rad = wrap(echoes.phase_rad - torch.from_numpy(stored.phase))[:, INSIDE]
    assert error_rad.std() < 0.05
    assert error_rad.abs().max() < 0.4
    decay = (echoes.magnitude[2] / echoes.magnitude[0])[INSIDE].median()
    assert decay == pytest.approx(np.exp(-20 * 0.012), rel=0.01)


def test_the_coils_give_one_map_whose_record_has_them_all(tmp_path):
    """One coil is dead, and the scanner's filtered phase lies beside them."""
    bids, out, stored = write_coils(tmp_path / "bids", 4), tmp_path / "out", Stored.tiny()
    for path in bids.rglob("*coil-H2*mag*.nii.gz"):
        save(path, np.zeros(SHAPE, "f4"), stored.affine)
    replace(stored, common=stored.common | {"ImageType": ["FILT_PHA"]}).write(bids)
    assert run_app(bids, out, "--method", "tkd", "--atlas", "none") == 0
    record = sidecar(out, "sub-01_desc-tkd_Chimap.json")
    assert {"Name": "coil-combination", "Coils": 4} in record["Steps"]
    assert len(record["Inputs"]) == 4 * 3 * 2
    assert "H2_echo-1_part-mag_MEGRE.nii.gz is empty" in " ".join(record["Warnings"])


@pytest.mark.parametrize(
    ("count", "removed", "cause"),
    [
        (1, "nothing", "only single-coil image"),
        (3, "*echo-[23]*", "of one echo"),
        (3, "*H1_echo-3*", "not those of coil"),
        (3, "*H1*phase*", "has no phase"),
    ],
)
def test_coils_that_cannot_be_combined_are_refused(tmp_path, count, removed, cause):
    for path in list(write_coils(tmp_path, count).rglob(removed)):
        path.unlink()
    with pytest.raises(DataError, match=cause):
        read_dataset(tmp_path)


def write_stacked(root, stored, times_s, further_axes=(-1,)):
    for part, volumes in (("phase", stored.phase), ("mag", stored.magnitude)):
        stem = root / "sub-01" / "anat" / f"sub-01_part-{part}_MEGRE"
        stacked = np.moveaxis(volumes, 0, -1).reshape(*SHAPE, *further_axes)
        save(stem.with_suffix(".nii.gz"), stacked, stored.affine)
        stem.with_suffix(".json").write_text(json.dumps({"EchoTime": times_s} | stored.common))
    return root


@pytest.mark.parametrize("axes", [(3,), (1, 3)])
def test_a_fourth_axis_is_the_echoes_that_echo_time_lists(tmp_path, axes):
    stored, order = Stored.tiny(), [2, 0, 1]
    shuffled = replace(stored, phase=stored.phase[order], magnitude=stored.magnitude[order])
    times_s = [stored.times_s[echo] for echo in order]
    stacked = read_dataset(write_stacked(tmp_path / "stacked", shuffled, times_s, axes))
    plain = read_dataset(stored.write(tmp_path / "plain"))
    assert stacked.times_s == plain.times_s
    assert torch.equal(stacked.phase_rad, plain.phase_rad)
    assert torch.equal(stacked.magnitude, plain.magnitude)


@pytest.mark.parametrize("times_s", [0.004, [0.004, 0.009], [0.004, 0.009, 0.016, 0.02]])
def test_a_fourth_axis_of_another_length_is_refused(tmp_path, times_s):
    with pytest.raises(DataError, match="EchoTime"):
        read_dataset(write_stacked(tmp_path, Stored.tiny(), times_s))


def test_reconstruct_takes_paths_and_stacked_images(tmp_path):
    stored = Stored.tiny()
    options = {"echo_times_s": stored.times_s, "field_strength_t": 3, "method": "tkd"}
    options["atlas"] = "none"
    plain, stacked = stored.write(tmp_path / "a"), write_stacked(tmp_path / "b", stored, [])
    lists = (sorted(plain.rglob(f"*{part}*.nii.gz")) for part in ("phase", "mag"))
    expected = reconstruct(*lists, **options).chi.get_fdata()
    phase, magnitude = (next(stacked.rglob(f"*{part}*.nii.gz")) for part in ("phase", "mag"))
    found = reconstruct(str(phase), nib.load(magnitude), **options).chi.get_fdata()
    assert expected.any()
    assert np.array_equal(found, expected)
