import numpy as np
from scipy import ndimage

from tests.support import only, read_tsv, region_rows, run_app, sidecar, voxels


def test_a_real_head_gets_a_mask_of_a_brains_size_and_all_its_regions(shared, tmp_path):
    assert run_app(shared / "real" / "philips-head", tmp_path) == 0
    record = sidecar(tmp_path)
    assert 1000 < record["Quality"]["BrainVolumeML"] < 1800
    assert [text.split()[0] for text in record["Warnings"]] == ["Voxels"]
    assert not record["Quality"]["RegistrationFailed"]
    assert np.isfinite(voxels(only(tmp_path, "*Chimap.nii.gz"))).all()
    rows = {(r["region"], r["hemisphere"]): r for r in read_tsv(only(tmp_path, "*stats.tsv"))}
    for side in "LR":
        assert 2000 < float(rows["putamen", side]["volume_mm3"]) < 7000
        assert float(rows["pallidum", side]["mean_ppm"]) > float(rows["thalamus", side]["mean_ppm"])


def test_a_crop_with_a_stray_scale_gets_bright_veins_and_no_regions(shared, tmp_path):
    assert run_app(shared / "real" / "cortex-crop", tmp_path) == 0
    chi = voxels(only(tmp_path, "*Chimap.nii.gz"))
    low, high = np.percentile(chi[chi != 0], (0.5, 99.5))
    assert 0.05 < high < 1
    assert high > -low
    rows = read_tsv(only(tmp_path, "*stats.tsv"))
    assert {row["mean_ppm"] for row in rows if row["region"] != "brain"} == {"n/a"}


def test_two_frames_of_raw_phase_get_the_same_verdicts_and_nearly_the_same_map(shared, tmp_path):
    assert run_app(shared / "real" / "epi-head", tmp_path, "--separate-sources") == 0
    first, second = (sidecar(tmp_path, f"*run-{run}_*Chimap.json") for run in (1, 2))
    assert [one["Kind"] for one in first["Notices"]] == [one["Kind"] for one in second["Notices"]]
    assert first["SeriousDoubts"] == second["SeriousDoubts"] == []
    tables = [region_rows(path) for path in sorted(tmp_path.rglob("*stats.tsv"))]
    withheld = [{row for row in table if table[row]["mean_ppm"] == "n/a"} for table in tables]
    assert withheld[0] == withheld[1]
    maps = [voxels(path) for path in sorted(tmp_path.rglob("*iqsm_Chimap.nii.gz"))]
    inner = ndimage.binary_erosion((maps[0] != 0) & (maps[1] != 0))
    assert (maps[0] - maps[1])[inner].std() < 0.0065
