import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import bids_qsm
from bids_qsm.cli import tools
from tests.support import COARSE, ROOT, ball, only, sphere_field, voxels


def test_dir_shows_the_public_names():
    assert {"reconstruct", "run_participant", "run_group"} <= set(dir(bids_qsm))


def test_the_example_goes_from_arrays_to_a_figure(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["", str(tmp_path / "map.png")])
    runpy.run_path(ROOT / "examples" / "arrays_to_figure.py")
    assert float(re.search(r"[\d.]+ ppm", capsys.readouterr().out)[0][:-4]) == pytest.approx(
        0.2, abs=0.03
    )
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("wrong", "remedy"),
    [
        ({"phase": np.zeros((8, 8, 8))}, r"Nifti1Image\(array, affine\)"),
        ({"phase": nib.Nifti1Image(np.zeros((8, 8, 8)), None)}, r"Nifti1Image\(array, affine\)"),
        ({"t1w": nib.Nifti1Image(np.zeros((8, 8, 8)), np.eye(4))}, "t1w: .* give its path"),
    ],
)
def test_an_object_of_the_wrong_kind_gets_a_remedy_for_python(wrong, remedy):
    given = {"phase": "a.nii", "magnitude": "b.nii", "echo_times_s": [0.02], "field_strength_t": 3}
    with pytest.raises(bids_qsm.BidsQsmError, match=remedy):
        bids_qsm.reconstruct(**given | wrong)


@pytest.mark.usefixtures("remembered_stages")
def test_reconstruct_gives_the_commands_map_with_sources_foci_and_lesions(
    dataset, derivatives, scan, tmp_path
):
    phase, magnitude = (sorted(dataset.rglob(f"*part-{part}*.gz")) for part in ("phase", "mag"))
    centre = np.argwhere(scan.white.numpy() > 0.99)[5000]
    mask = np.zeros(scan.brain.shape, np.uint8)
    mask[tuple(slice(at - 1, at + 2) for at in centre)] = 1
    nib.save(nib.Nifti1Image(mask, nib.load(phase[0]).affine), tmp_path / "lesions.nii")
    result = bids_qsm.reconstruct(
        phase,
        magnitude,
        echo_times_s=(0.005, 0.012, 0.019),
        field_strength_t=3,
        lesions=tmp_path / "lesions.nii",
        **dict.fromkeys(("microbleeds", "separate_sources", "swi"), True),
    )
    inside, chi = result.mask.get_fdata() > 0, result.chi.get_fdata()
    assert (chi - voxels(only(derivatives, "sub-01_desc-iqsm_Chimap.nii.gz")))[inside].std() < 1e-4
    net = result.paramagnetic.get_fdata() - result.diamagnetic.get_fdata()
    assert (net - chi)[inside].std() < 1e-4
    assert np.median(result.swi.get_fdata()[inside]) == pytest.approx(1, abs=0.2)
    assert [row["volume_mm3"] for row in result.lesions] == [27 * np.prod(COARSE.voxel_mm)]
    assert any("microbleeds are missed" in text for text in result.warnings)
    assert (result.serious_doubts, result.quality["snr"] > 20) == ([], True)


def test_the_groups_result_is_its_pages_path_and_has_its_tables(dataset, derivatives, tmp_path):
    out = shutil.copytree(derivatives, tmp_path / "out")
    report = bids_qsm.run_group(dataset, out)
    assert isinstance(report, Path)
    assert report == out / "group.html"
    assert report.tables["desc-iqsm_qc"]["scan"].tolist() == ["sub-01"]
    assert report.tables["atlas-DGM_desc-iqsm_summary"]["sd_ppm"].isna().all()


@pytest.mark.parametrize("entry", ["bids-qsm", "bids-qsm-dipole"])
def test_qsm_cis_runner_takes_each_entry_with_a_direction_of_its_own(entry, tmp_path, monkeypatch):
    shape, times_s = (48, 48, 48), np.array([0.005, 0.012])
    field = sphere_field(shape, 6, 0.2, (0, 0, 0)).permute(2, 1, 0).numpy()
    volumes, words = {"mask": ball(shape, 21).numpy()}, ["--b0-dir", "1", "0", "0"]
    if entry.endswith("dipole"):
        volumes["localfield"] = field
    else:
        signal = np.exp(times_s * (2j * np.pi * 42.577 * 3 * field[..., None] - 20))
        signal += np.random.default_rng(0).normal(0, 0.005, (*signal.shape, 2)) @ [1, 1j]
        volumes |= {"phase": np.angle(signal), "magnitude": np.abs(signal)}
        words += ["--te", *map(str, times_s), "--field-strength", "3"]
    for name, volume in volumes.items():
        nib.save(nib.Nifti1Image(volume.astype("f4"), np.eye(4)), tmp_path / f"{name}.nii.gz")
        words += [f"--{name}", f"{name}.nii.gz"]
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
    command = ["qsm-ci", "run", ROOT / "qsm-ci" / entry, *words, "--runner", "local"]
    subprocess.run(command, cwd=tmp_path, check=True)
    chi = voxels(tmp_path / "chimap.nii.gz")
    assert chi[ball(shape, 4)].mean() == pytest.approx(0.2, abs=0.03)


def test_a_direction_of_zero_is_refused():
    assert tools.main(["invert", *"abc", "--b0-direction", *"000"]) == 64
