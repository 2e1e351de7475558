import copy
import pickle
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
from bids_qsm.api.options import settings_of
from bids_qsm.cli import tools
from bids_qsm.cli.parser import build_parser, settings_from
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


def image(*shape):
    return nib.Nifti1Image(np.ones(shape), np.eye(4))


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"phase": np.zeros((8, 8, 8))}, r"Nifti1Image\(array, affine\)"),
        ({"phase": nib.Nifti1Image(np.zeros((8, 8, 8)), None)}, r"Nifti1Image\(array, affine\)"),
        ({"t1w": image(8, 8, 8)}, "t1w: .* give its path"),
        ({"t1w": "absent.nii", "atlas": "none"}, "absent.nii: no such file"),
        ({"r2_map": "absent.nii", "separate_sources": True}, "absent.nii: no such file"),
        ({"lesions": "absent.nii"}, "absent.nii: no such file"),
        ({"lesion_label": 3}, "lesion_label: nothing uses it"),
        ({"echo_times_s": [0.01, np.nan]}, "echo_times_s: nan .* finite number"),
        ({"echo_times_s": [0.01, 0.01]}, "echo_times_s: .* twice"),
        ({"echo_times_s": 0.01}, "echo_times_s: .* is 1, .* is 2"),
        ({"field_strength_t": None}, "field_strength_t: None .* number"),
        ({"b0_direction": "z"}, "b0_direction: 'z' .* number"),
        ({"swi": "no"}, "swi: 'no' .* True or False"),
        ({"atlas": ["DGM", "wholebrain"]}, "atlas: .* run_participant"),
        ({"magnitude": image(8, 8, 8)}, "phase and magnitude: .* 2 and 1"),
        ({"phase": image(2, 8, 8, 8)}, "phase: .* echoes on the first axis"),
        ({"mask": image(8, 8, 8, 2)}, "mask: it holds 2 volumes"),
    ],
)
def test_reconstruct_names_what_it_cannot_use(wrong, message):
    given = dict.fromkeys(("phase", "magnitude"), image(8, 8, 8, 2))
    given |= {"echo_times_s": [0.01, 0.02], "field_strength_t": 3, "method": "tkd"}
    with pytest.raises(bids_qsm.BidsQsmError, match=message):
        bids_qsm.reconstruct(**given | wrong)


def ball_of_gel(times_s, direction=(0, 0, 1), voxel_mm=(1, 1, 1), shape=(48, 48, 48)):
    """Its core has 0.2 ppm."""
    field = sphere_field(shape, 6, 0.2, voxel_mm=voxel_mm, b0=direction).numpy()
    signal = np.exp(np.array(times_s) * (2j * np.pi * 42.577 * 3 * field[..., None] - 20))
    signal += np.random.default_rng(0).normal(0, 0.005, (*signal.shape, 2)) @ [1, 1j]
    volumes = {"localfield": field, "phase": np.angle(signal), "magnitude": np.abs(signal)}
    volumes["mask"] = ball(shape, 21, voxel_mm=voxel_mm).numpy()
    return {name: nib.Nifti1Image(one.astype("f4"), np.eye(4)) for name, one in volumes.items()}


def test_reconstruct_takes_none_and_numbers_as_text_and_warns_of_an_idle_t1w(tmp_path):
    images = ball_of_gel([0.005, 0.012])
    nib.save(images.pop("localfield"), tmp_path / "t1w.nii")
    result = bids_qsm.reconstruct(
        **images,
        echo_times_s=["0.005", "0.012"],
        field_strength_t="3",
        method="tkd",
        t1w=tmp_path / "t1w.nii",
        **dict.fromkeys(("atlas", "reference", "b0_direction", "phase_sign", "device")),
    )
    assert (result.labels, result.regions) == (None, [])
    assert any(text.startswith("t1w.nii was not used") for text in result.warnings)


def test_options_mean_what_the_command_lines_do():
    words = "in out group --mem-mb 4000 --n-cpus 2 -w work --regularisation 2 --participant-label 7"
    wanted = settings_from(build_parser().parse_args(words.split()))
    given = {"mem_mb": 4000, "n_cpus": np.int64(2), "work_dir": "work", "regularisation": "2"}
    unset = dict.fromkeys(vars(wanted).keys() - {"bids_dir", "output_dir"})
    assert settings_of("in", "out", **unset | given | {"participant_label": 7}) == wanted


@pytest.mark.parametrize("level", ["run_participant", "run_group"])
@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"modle": "age"}, "modle: .* nearest is model;"),
        ({"verbose": True}, "verbose: .* logger"),
        ({"mem_gb": 4, "mem_mb": 4000}, "mem_mb: .* mem_gb"),
        ({"nprocs": 1.5}, "nprocs: .* whole number"),
        ({"reference_level": {"group": "control"}}, "reference_level: this dict"),
    ],
)
def test_a_level_names_an_option_that_it_cannot_use(level, wrong, message, tmp_path):
    with pytest.raises(bids_qsm.BidsQsmError, match=message):
        getattr(bids_qsm, level)(tmp_path / "in", tmp_path / "out", **wrong)


@pytest.mark.usefixtures("remembered_stages")
def test_reconstruct_gives_the_commands_map_with_sources_foci_and_lesions(
    dataset, derivatives, scan, tmp_path
):
    phase, magnitude = (sorted(dataset.rglob(f"*part-{part}*.gz")) for part in ("phase", "mag"))
    centre = np.argwhere(scan.white.numpy() > 0.99)[5000]
    mask = np.zeros(scan.brain.shape, np.uint8)
    mask[tuple(slice(at - 1, at + 2) for at in centre)] = 5
    mask[tuple(centre + 4)] = 9
    nib.save(nib.Nifti1Image(mask, nib.load(phase[0]).affine), tmp_path / "lesions.nii")
    result = bids_qsm.reconstruct(
        phase,
        magnitude,
        echo_times_s=(0.005, 0.012, 0.019),
        field_strength_t=3,
        lesions=tmp_path / "lesions.nii",
        lesion_label=5,
        **dict.fromkeys(("microbleeds", "separate_sources", "swi"), True),
    )
    inside, chi = result.mask.get_fdata() > 0, result.chi.get_fdata()
    assert (chi - voxels(only(derivatives, "sub-01_desc-iqsm_Chimap.nii.gz")))[inside].std() < 1e-4
    net = result.paramagnetic.get_fdata() - result.diamagnetic.get_fdata()
    assert (net - chi)[inside].std() < 1e-4
    assert np.median(result.swi.get_fdata()[inside]) == pytest.approx(1, abs=0.2)
    assert (result.minip.get_fdata() - result.swi.get_fdata())[inside].mean() < 0
    assert set(np.unique(result.unmodelled.dataobj)) >= {0, 1, 3}
    assert result.regions[-2]["n_lesions"] == 1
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
    for again in (pickle.loads(pickle.dumps(report)), copy.deepcopy(report)):
        assert (again, again.tables.keys()) == (report, report.tables.keys())


@pytest.mark.parametrize("entry", ["bids-qsm", "bids-qsm-dipole"])
def test_qsm_cis_runner_takes_each_entry_with_a_geometry_of_its_own(entry, tmp_path, monkeypatch):
    shape, voxel_mm = (48, 48, 24), (1, 1, 2)
    images = ball_of_gel([0.005, 0.012], (1, 0, 0), voxel_mm, shape)
    words = ["--b0-dir", "1", "0", "0", "--voxel-size", *map(str, voxel_mm)]
    words += ["--te", "0.005", "0.012", "--field-strength", "3"]
    for name in ("mask", *(["localfield"] if "dipole" in entry else ["phase", "magnitude"])):
        nib.save(images[name], tmp_path / f"{name}.nii.gz")
        words += [f"--{name}", f"{name}.nii.gz"]
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
    command = ["qsm-ci", "run", ROOT / "qsm-ci" / entry, *words, "--runner", "local"]
    subprocess.run(command, cwd=tmp_path, check=True)
    chi = nib.load(tmp_path / "chimap.nii.gz")
    assert np.array_equal(chi.affine, np.eye(4))
    core = ball(shape, 4, voxel_mm=voxel_mm)
    assert chi.get_fdata()[core].mean() == pytest.approx(0.2, abs=0.03)


def test_a_direction_of_zero_is_refused():
    assert tools.main(["invert", *"abc", "--b0-direction", *"000"]) == 64
