"""--separate-sources, from the scan to the group."""

import json

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bids_qsm.dataset.names import list_files
from bids_qsm.dataset.scans.sidecars import Sidecars
from bids_qsm.dataset.scans.spin_echo import choose_spin_echo, read_spin_echo
from bids_qsm.simulation.scanner import scan_head
from bids_qsm.simulation.sources import with_sources
from bids_qsm.spaces import MNI
from bids_qsm.workflows.tools.demo import write_simulated_scan
from tests.support import (
    COARSE,
    QUICK,
    Stored,
    clone_results,
    only,
    read_tsv,
    run_app,
    save,
    sidecar,
    validator_errors,
    voxels,
)

OPTIONS = ("--separate-sources", "--output-spaces", f"{MNI}:res-2")


def maps(out):
    return [voxels(only(out, f"sub-01_desc-iqsm{k}_Chimap.nii.gz")) for k in ("", "Para", "Dia")]


def test_the_sources_from_a_scan_to_the_group(head, tmp_path, capsys):
    bids, out = tmp_path / "bids", tmp_path / "out"
    scan = scan_head(np.random.default_rng(502), with_sources(head), COARSE)
    write_simulated_scan(bids, "01", scan)
    assert run_app(bids, out, *OPTIONS) == 0
    _, *alone = maps(out)
    valid, dia = voxels(only(out, "sub-01_desc-iqsm_mask.nii.gz")) > 0, scan.diamagnetic_ppm.numpy()
    for ours, true in zip(alone, (scan.chi_ppm.numpy() + dia, dia), strict=True):
        assert ours.min() >= 0
        assert np.corrcoef(ours[valid], true[valid])[0, 1] > 0.75
        assert ours[valid].mean() == pytest.approx(true[valid].mean(), abs=0.008)
    assert "the gradient echo alone" in (out / "sub-01.html").read_text()
    assert {1, 3} <= set(np.unique(voxels(only(out, "*_unmodelled.nii.gz"))))
    assert validator_errors(out) == []

    assert run_app(bids, out, *OPTIONS, "--reference", "pallidum") == 0
    chi, *again = maps(out)
    np.testing.assert_array_equal(again, alone)
    offset_ppm = json.loads(only(out, "sub-01_desc-iqsmPara_Chimap.json").read_text())["OffsetPPM"]
    np.testing.assert_allclose((again[0] - again[1] - chi)[valid], offset_ppm, atol=1e-6)
    clone_results(out, cohort := tmp_path / "cohort", "01")
    assert run_app(bids, cohort, level="group") == 0
    assert [path.name for path in (cohort / "group").glob("*qc.tsv")] == ["desc-iqsm_qc.tsv"]
    assert only(cohort / "group", "*iqsmDia_stat-mean_Chimap.nii.gz")
    assert "para_ppm" in {
        row["outcome"] for row in read_tsv(only(cohort / "group", "*descriptives.tsv"))
    }

    r2 = (
        10 + 3 * scan.white + 70 * (scan.chi_ppm + scan.diamagnetic_ppm)
    ).numpy() * scan.brain.numpy()
    motion = nib.affines.from_matvec(
        Rotation.from_euler("z", 5, degrees=True).as_matrix(), (3, -4, 2)
    )
    t2_ms = np.divide(1000, r2, where=r2 > 0, out=np.zeros_like(r2))
    save(bids / "sub-01/anat/sub-01_T2map.nii", t2_ms, motion @ scan.affine)
    assert run_app(bids, out, *OPTIONS, "--reference", "pallidum") == 0
    record = sidecar(out)
    assert (record["Separation"]["Route"], record["Warnings"]) == ("spin-echo", [])
    assert "iqsm" not in record["SecondsPerStage"]
    assert np.corrcoef(maps(out)[2][valid], dia[valid])[0, 1] > 0.7
    clone_results(out, cohort, "02")
    assert run_app(bids, cohort, level="group") == 0
    assert "Mixed ways of separating" in capsys.readouterr().err
    assert not list((cohort / "group").glob("*iqsmDia*"))
    assert run_app(bids, cohort, "--model", "dia_ppm ~ protocol", level="group") == 65
    assert "not pooled" in capsys.readouterr().err

    r2star, folder = voxels(only(out, "*fit_R2starmap.nii.gz")), tmp_path / "r2"
    for volume, said in ((r2star, "R2* or T2*"), (r2star - r2, "R2′"), (r2[..., :40], "covers")):
        save(folder / "sub-01/anat/sub-01_R2map.nii", volume, scan.affine)
        assert run_app(bids, out, "--separate-sources", "--r2-maps", folder) == 0
        assert said in " ".join(sidecar(out)["Warnings"])
        assert ("R2Coverage" in sidecar(out)["Separation"]) == (said == "covers")

    assert run_app(bids, out) == 0
    assert not [p for p in (out / "sub-01").rglob("*") if "ara" in p.name or "unmodelled" in p.name]
    assert "para_ppm" not in only(out, "*stats.tsv").read_text()


@pytest.mark.parametrize("kind", ["R2map", "R2map in 1/ms", "T2map", "T2map in ms", "MESE"])
def test_r2_is_read_in_any_unit(tmp_path, kind):
    r2 = np.linspace(10, 20, 12, dtype="f4") * np.ones((12, 12, 1), "f4")
    stored = {"R2map": r2, "R2map in 1/ms": r2 / 1000, "T2map": 1 / r2, "T2map in ms": 1000 / r2}
    if kind in stored:
        save(tmp_path / f"sub-01_{kind[:5]}.nii", stored[kind], np.eye(4))
    for echo, time_s in enumerate((0.015, 0.03, 0.045, 0.06) * (kind == "MESE"), 1):
        stimulated = 1 if echo == 1 else 1.15
        save(
            tmp_path / f"sub-01_echo-{echo}_MESE.nii", stimulated * np.exp(-r2 * time_s), np.eye(4)
        )
        (tmp_path / f"sub-01_echo-{echo}_MESE.json").write_text(json.dumps({"EchoTime": time_s}))
    files = choose_spin_echo(list_files(tmp_path, (".nii",)), {"sub": "01"}, Sidecars(tmp_path))
    read = read_spin_echo(files)
    np.testing.assert_allclose(read.r2_per_s.data, r2, rtol=1e-4)
    assert ("hold stimulated echoes" in "".join(read.warnings)) == (kind == "MESE")


def test_one_echo_gives_the_map_and_says_why_it_has_no_sources(tmp_path):
    bids = Stored.tiny().write(tmp_path / "bids")
    for path in [*bids.rglob("*echo-1*"), *bids.rglob("*echo-2*")]:
        path.unlink()
    assert run_app(bids, tmp_path / "out", *QUICK, "--separate-sources") == 0
    assert "one echo gives no R2*" in " ".join(sidecar(tmp_path / "out")["Warnings"])
    assert run_app(bids, tmp_path / "out", *QUICK, "--relaxivity", 100) == 64
