"""Other tools' maps: `bids-qsm-tools import`, and what `regions` shares with it."""

import numpy as np
import pytest

from bids_qsm.cli.tools import main
from bids_qsm.dataset.inputs.other_maps import find_maps
from tests.support import only, read_tsv, region_rows, run_app, save, sidecar, validator_errors

pytestmark = pytest.mark.usefixtures("remembered_stages")


def tool(*words):
    return main(list(map(str, words)))


def found_among(tmp_path, *names):
    for name in names:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    found = find_maps(tmp_path, tmp_path / "out")
    paths = [(e, [f.map, f.mask, f.magnitude, f.t1w]) for e, f in found.scans]
    return [(entities, *(path and path.name for path in own)) for entities, own in paths], found


def test_qsmxts_layout(tmp_path):
    ends = "Chimap desc-singlepass_Chimap desc-paramagnetic_Chimap mask desc-qsm_mask dseg"
    ends += " desc-reliable_mask part-mag_T2starw R2starmap space-MNI152NLin6Asym_Chimap"
    names = [f"sub-1/ses-a/anat/sub-1_ses-a_acq-qsm_{end}.nii" for end in ends.split()]
    others = "workflow/sub-1/sub-1_Chimap.nii", "sub-1/ses-b/anat/sub-1_ses-b_T1w.nii"
    (scan,), found = found_among(tmp_path, *names, *others)
    own = (
        f"sub-1_ses-a_acq-qsm_{end}.nii" for end in ("Chimap", "desc-qsm_mask", "part-mag_T2starw")
    )
    assert scan == ({"sub": "1", "ses": "a", "acq": "qsm"}, *own, "sub-1_ses-b_T1w.nii")
    assert "singlepass" in " ".join(found.notes)


def test_sepias_layout_and_an_ambiguous_folder(tmp_path):
    ends = "Chimap mask_QSM mask_brain mask_localfield localfield weights part-mag".split()  # noqa: SIM905
    names = [f"sub-01/Sepia_{end}.nii.gz" for end in ends]
    (scan,), found = found_among(
        tmp_path, *names, "sub-02/QSM.nii", "sub-02/old/QSM.nii", "sub-03/a.nii"
    )
    assert scan[1:] == (
        "Sepia_Chimap.nii.gz",
        "Sepia_mask_QSM.nii.gz",
        "Sepia_part-mag.nii.gz",
        None,
    )
    assert all(name in str(found.refusals[0].error) for name in ("02/QSM.nii", "02/old/QSM.nii"))
    assert found.notes == ["No map was found for sub-03."]


def test_a_cohort_reaches_the_model_and_resumes(scan, tmp_path, capsys):
    maps, out, bids = tmp_path / "maps", tmp_path / "out", tmp_path / "bids"
    rows = ["participant_id,path"]
    for number, factor in enumerate((1, -1000, 1.02, 1.25, 1.27), 1):
        save(maps / f"{number}" / "QSM.nii", factor * scan.chi_ppm, scan.affine)
        rows.append(f"0{number},{number}/QSM.nii")
    (maps / "maps.csv").write_text("\n".join([*rows, "06,absent.nii"]))
    words = ("import", maps / "maps.csv", out, "--name", "other")
    assert tool(*words) == 65
    assert "absent.nii: no such file" in capsys.readouterr().err
    first, second = (
        region_rows(only(out / f"sub-0{n}", "*stats.tsv"))["pallidum", "both"] for n in (1, 2)
    )
    assert float(second["mean_ppm"]) == pytest.approx(float(first["mean_ppm"]), rel=0.01)
    assert float(first["mean_ppm"]) > 0.15
    assert "opposite sign" in " ".join(sidecar(out / "sub-02")["Warnings"])
    assert sidecar(out / "sub-01")["Warnings"] == []
    assert "made by other software (other)" in (out / "sub-01.html").read_text()
    assert tool(*words) == 65
    assert "0 processed, 5 up to date, 1 failed" in capsys.readouterr().out

    bids.mkdir()
    people = "".join(f"sub-0{n}\t{'patient' if n > 3 else 'control'}\n" for n in range(1, 6))
    (bids / "participants.tsv").write_text(f"participant_id\tgroup\n{people}")
    assert run_app(bids, out, "--method", "other", "--model", "group", level="group") == 0
    effect = region_rows(out / "group" / "atlas-DGM_desc-other_model.tsv")["pallidum", "both"]
    assert float(effect["estimate"]) == pytest.approx(0.25 * float(first["mean_ppm"]), rel=0.2)
    assert len(read_tsv(out / "group" / "desc-other_qc.tsv")) == 6


def test_a_folder_with_a_mask_and_echoes_in_one_file_gives_valid_derivatives(scan, tmp_path):
    volumes = {"Chimap": scan.chi_ppm + 0.01, "mask_brain": scan.brain.byte()}
    for name, volume in (
        volumes | {"mag": np.moveaxis(scan.echoes.magnitude.numpy(), 0, 3)}
    ).items():
        save(tmp_path / "maps" / "sub-01" / f"sepia_{name}.nii.gz", volume, scan.affine)
    assert tool("import", tmp_path / "maps", tmp_path / "out", "--name", "sepia") == 0
    assert (len(sidecar(tmp_path / "out")["Sources"]), sidecar(tmp_path / "out")["Warnings"]) == (
        3,
        [],
    )
    assert validator_errors(tmp_path / "out") == []
    assert tool("import", tmp_path / "maps", tmp_path / "out", "--name", "iQSM") == 64


def test_regions_keeps_another_maps_results_and_sees_the_opposite_sign(scan, tmp_path, capsys):
    first, second = (
        save(tmp_path / f"{s}" / "QSM.nii.gz", s * scan.chi_ppm, scan.affine) for s in (1, -1)
    )
    assert [tool("regions", path, tmp_path / "out") for path in (first, first, second)] == [
        0,
        0,
        73,
    ]
    assert str(first) in capsys.readouterr().err
    assert tool("regions", second, tmp_path / "out", "--overwrite") == 0
    assert "opposite sign" in capsys.readouterr().err
