"""The benchmarks' own data and scorers. The public downloads are imitated from their layouts."""

import argparse
import gzip
import logging
import sys
import zipfile
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from benchmarks import regions
from benchmarks.files import save, truth
from benchmarks.harness import StoredEchoes, print_table, run_sections
from benchmarks.phantom import scan
from benchmarks.phantom.physics import dipole_field
from benchmarks.phantom.protocols import PROTOCOLS
from benchmarks.phantom.scores import score_map
from benchmarks.real.challenge import Challenge
from benchmarks.real.outlines import read_people
from bids_qsm.cli.console import run_command
from tests.support import ROOT, ball, sphere_field


def test_the_phantoms_field_is_a_spheres():
    shape = (48, 48, 48)
    found = dipole_field(ball(shape, 6).float().numpy(), np.ones(3), np.array([0, 0, 1]))
    shell = (ball(shape, 16) & ~ball(shape, 8)).numpy()
    wanted = sphere_field(shape, 6, 1.0).numpy()
    assert np.linalg.norm((found - wanted)[shell]) < 0.08 * np.linalg.norm(wanted[shell])


def test_the_phantom_is_written_with_a_truth_that_scores_as_such(tmp_path, monkeypatch):
    monkeypatch.setattr(scan, "FINE_MM", 4.0)
    protocol = replace(PROTOCOLS["small"], shape=(48, 56, 44), voxel_mm=(4.0, 4.0, 4.0))
    scan.make_phantom(tmp_path, protocol, seed=1)
    assert StoredEchoes(tmp_path).times_s == [0.005, 0.012, 0.019]
    scores = score_map(tmp_path, 0.9 * truth(tmp_path, "Chimap"))
    assert (scores["nrmse"], scores["dgm_error"]) == pytest.approx((10, 10), abs=0.01)


@pytest.mark.parametrize("step", [1, -1])
def test_the_challenges_archive_is_read_facing_forwards(tmp_path, step):
    shape = (40, 48, 40)
    mask = (ball(shape, 13, (0, 0, 3)) | ball(shape, 7, (0, -9, -10))).numpy()
    chi_ppm = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 0.2, shape), 1) * mask
    chi_ppm[18:23, 22:27, 20:25] = 0.2
    volumes = {"phs_tissue": chi_ppm / 4, "magn": mask, "msk": mask, "chi_cosmos": chi_ppm}
    with zipfile.ZipFile(path := tmp_path / "challenge.zip", "w") as archive:
        for stem, volume in volumes.items():
            image = nib.Nifti1Image(volume[:, ::step].astype(np.float32), np.eye(4))
            archive.writestr(f"challenge/data/{stem}.nii.gz", gzip.compress(image.to_bytes()))
    brain = Challenge.read(path)
    np.testing.assert_allclose(brain.field_ppm, chi_ppm / 4, atol=1e-7)
    scores = brain.score(0.8 * chi_ppm)
    assert [scores[key] for key in ("nrmse", "detail", "bright")] == pytest.approx([20, 0.8, 0.8])


def test_another_archive_is_refused_by_what_it_lacks(tmp_path):
    zipfile.ZipFile(path := tmp_path / "other.zip", "w").close()
    with pytest.raises(SystemExit, match=r"other\.zip: it has no data/phs_tissue"):
        Challenge.read(path)


def test_outlines_are_paired_with_their_maps_joined_by_side_and_turned_upright(tmp_path):
    sides = np.zeros((4, 10, 10), np.float32)
    for number in range(1, 11):
        sides[number % 2, 10 - number, 10 - number] = number
    stored = sides[:, ::-1]
    for person in ("N001", "N002"):
        save(tmp_path / f"data/QSM/{person}_QSM.nii.gz", stored / 100, np.eye(4))
    save(tmp_path / "data/Label/N002_Q_QSM_SyNAggro_moved_ROIs.nii.gz", stored, np.eye(4))
    (person,) = read_people(tmp_path)
    np.testing.assert_allclose(person.chi_ppm, sides / 100)
    assert person.outlines[sides > 0].tolist() == [5, 4, 3, 2, 1] * 2


def run(section, monkeypatch, *words):
    monkeypatch.setattr(sys, "argv", ["", *map(str, words)])
    run_sections(argparse.ArgumentParser(), [section])


@pytest.mark.parametrize("length", [0, 8, 2000])
def test_a_damaged_clone_is_refused_in_one_line(length, tmp_path, monkeypatch):
    for name in ("QSM/N001_QSM", "Label/N001_ROIs"):
        path = tmp_path / f"data/{name}.nii.gz"
        save(path, np.random.default_rng(0).random((12, 12, 12)), np.eye(4))
        path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(SystemExit, match=r"cannot be read \(.*\)\. Clone .* again\.$"):
        run(regions.in_vivo, monkeypatch, "--outlines", tmp_path)


def test_a_map_that_has_no_labels_is_refused_in_one_line(tmp_path, monkeypatch):
    save(tmp_path / "map.nii.gz", np.ones((8, 8, 8)), np.eye(4))
    with pytest.raises(SystemExit, match=r"map\.nii\.gz: it has no label"):
        run(regions.anatomy, monkeypatch, "--anatomy", tmp_path)


def test_a_commands_progress_stays_out_of_a_table(monkeypatch, capsys):
    def command():
        logging.getLogger("bids_qsm").info("Wrote a map")
        return 0

    def section(bench):
        print_table(["Code"], ([run_command(command, 0)] for _ in range(2)))

    run(section, monkeypatch)
    assert "| Code |\n|---|\n| 0 |\n| 0 |\n" in capsys.readouterr().out


def test_the_package_knows_nothing_of_the_phantom():
    sources = [*(ROOT / "bids_qsm").rglob("*.py"), *(ROOT / "models").rglob("*.toml")]
    assert [path for path in sources if "benchmarks.phantom" in path.read_text()] == []
    assert "!benchmarks" not in (ROOT / ".dockerignore").read_text()
