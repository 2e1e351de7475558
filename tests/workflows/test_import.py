"""Other tools' maps: `bids-qsm-tools import`, and what `regions` shares with it."""

import re

import numpy as np
import pytest

from bids_qsm.cli.tools import main
from bids_qsm.physics.grids.filters import interior
from tests.support import (
    only,
    read_tsv,
    region_rows,
    run_app,
    save,
    sidecar,
    validator_errors,
    voxels,
)

pytestmark = pytest.mark.usefixtures("remembered_stages")


def tool(*words):
    return main(list(map(str, words)))


def listed(scan, tmp_path, capsys, names):
    """A dry run's exit code, each role's file and its warnings. A name's end says what it holds."""
    chi, source = scan.chi_ppm.numpy(), (scan.chi_ppm.abs() + 0.001 * scan.brain).numpy()
    kinds = {"mask|dseg": scan.brain.byte(), "mag_|mag$|T1w": scan.echoes.magnitude[0]}
    kinds |= {"para|pos|weights|R2star": source, "field|/a$": scan.local_ppm * scan.brain, "": chi}
    for name in names:
        volume = next(own for pattern, own in kinds.items() if re.search(pattern, name))
        save(tmp_path / "maps" / f"{name}.nii", volume, scan.affine)
    code = tool("import", tmp_path / "maps", tmp_path / "out", "--name", "other", "--dry-run")
    shown = capsys.readouterr()
    return code, dict(re.findall(r"  (\S+ \w+): .*/(.*)\.nii", shown.out)), shown.err


def test_qsmxts_layout(scan, tmp_path, capsys):
    ends = "Chimap desc-singlepass_Chimap desc-paramagnetic_Chimap mask desc-qsm_mask dseg"
    ends += " desc-reliable_mask part-mag_T2starw R2starmap space-MNI152NLin6Asym_Chimap"
    names = [f"sub-1/ses-a/anat/sub-1_ses-a_acq-qsm_{end}" for end in ends.split()]
    others = "workflow/sub-1/sub-1_Chimap", "sub-1/ses-b/anat/sub-1_ses-b_T1w"
    code, files, warnings = listed(scan, tmp_path, capsys, [*names, *others])
    name = "sub-1_ses-a_acq-qsm"
    assert (code, "singlepass" in warnings) == (0, True)
    assert files == {
        f"{name} map": f"{name}_Chimap",
        f"{name} mask": f"{name}_desc-qsm_mask",
        f"{name} magnitude": f"{name}_part-mag_T2starw",
        f"{name} t1w": "sub-1_ses-b_T1w",
    }


def test_other_layouts_and_an_ambiguous_folder(scan, tmp_path, capsys):
    ends = "Chimap mask_QSM mask_brain mask_localfield localfield weights part-mag other"
    names = [f"sub-01/qsm/Sepia_{end}" for end in ends.split()]
    names += ["sub-02/QSM", "sub-02/old/QSM", "sub-03/a", "sub-03/QSM_to_MNI"]
    names += ["sub-04/chi_para", "sub-04/chi_total", "sub-05/result", "sub-05/x_pos"]
    _, files, warnings = listed(scan, tmp_path, capsys, names)
    assert files == {
        "sub-01 map": "Sepia_Chimap",
        "sub-01 mask": "Sepia_mask_QSM",
        "sub-01 magnitude": "Sepia_part-mag",
        "sub-04 map": "chi_total",
        "sub-05 map": "result",
    }
    for text in (
        "02/QSM.nii",
        "02/old/QSM.nii",
        "No map was found for sub-03.",
        "template's space",
    ):
        assert text in warnings


@pytest.mark.parametrize(
    ("kind", "cause"),
    [("para", "one source"), ("dia", "one source"), ("hertz", "in Hz"), ("field", "local field")],
)
def test_what_is_not_the_total_susceptibility_is_refused(scan, tmp_path, capsys, kind, cause):
    source = (scan.chi_ppm + 0.03).clamp(min=0.001)
    volumes = {"para": source, "dia": -source, "hertz": 128 * scan.chi_ppm, "field": scan.local_ppm}
    save(tmp_path / "maps/sub-01_Chimap.nii", volumes[kind] * scan.brain, scan.affine)
    assert tool("import", tmp_path / "maps", tmp_path / "out", "--name", "other") == 65
    assert cause in capsys.readouterr().err


def test_si_units_and_a_scaled_background_give_the_same_values(scan, tmp_path):
    chi = (scan.chi_ppm * interior(scan.brain)).numpy()
    for subject, volume in enumerate((chi, 1e-6 * chi, np.where(chi == 0, 3e-6, chi))):
        save(tmp_path / f"maps/sub-{subject}/QSM.nii", volume, scan.affine)
        save(tmp_path / f"maps/sub-{subject}/mask.nii", scan.brain.byte(), scan.affine)
    words = ("--name", "other", "--atlas", "none")
    assert tool("import", tmp_path / "maps", tmp_path / "out", *words) == 0
    plain, *others = map(voxels, sorted((tmp_path / "out").rglob("*Chimap.nii.gz")))
    np.testing.assert_allclose(others, [plain, plain], atol=1e-6)


def test_a_map_in_cgs_units_and_one_that_was_deleted_reach_no_summary(scan, tmp_path, capsys):
    maps, out = tmp_path / "maps", tmp_path / "out"
    for subject, factor in enumerate((1, 1, 1 / (4 * np.pi))):
        save(maps / f"sub-{subject}_Chimap.nii", factor * scan.chi_ppm * scan.brain, scan.affine)
    assert tool("import", maps, out, "--name", "other", "--atlas", "none") == 0
    assert sidecar(out / "sub-2")["SeriousDoubts"] == ["unlike-a-brain"]
    (maps / "sub-1_Chimap.nii").unlink()
    assert run_app(maps, out, "--dry-run", level="group") == 0
    assert "Would summarise 1 other" in capsys.readouterr().out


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
