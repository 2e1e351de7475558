import numpy as np
import pytest

from bids_qsm.anatomy import template
from bids_qsm.anatomy.atlas import default_atlas
from bids_qsm.dataset.labels.atlases import load_atlas
from tests.support import TABLE, dice, only, read_tsv, run_app, sidecar, voxels, write_atlas

pytestmark = pytest.mark.usefixtures("remembered_stages")


def means(folder, atlas):
    rows = read_tsv(only(folder, f"sub-*atlas-{atlas}_*stats.tsv"))
    return {(row["region"], row["hemisphere"]): float(row["mean_ppm"]) for row in rows}


def test_a_users_atlas_is_measured_and_the_default_one_gives_the_reference(scan, dataset, tmp_path):
    atlas, out = write_atlas(tmp_path / "atlas-mine_dseg"), tmp_path / "out"
    options = ("--method", "tkd", "--reference", "CSF")
    assert run_app(dataset, out, *options, "--atlas", atlas) == 0
    assert run_app(dataset, out, *options) == 0
    own, default = means(out, "mine"), means(out, "DGM")
    chi, labels = (voxels(only(out, f"*{end}.nii.gz")) for end in ("Chimap", "mine*dseg"))
    for side, value in (("L", 7), ("R", 40000)):
        true = np.isin(scan.labels, default_atlas().find(f"pallidum_{side}").indices)
        assert dice(labels == value, true) > 0.75
        assert own["GP", side] == pytest.approx(chi[labels == value].mean(), abs=1e-6)
    assert default["csf", "both"] == pytest.approx(0, abs=1e-6)
    assert sidecar(out)["Reference"]["Region"] == "csf"
    assert set(np.unique(labels)) == {0, 7, 40000}


def test_no_reference_and_one_side_of_a_region_as_reference(dataset, tmp_path):
    tables = {}
    for reference in ("none", "thalamus_L"):
        assert run_app(dataset, tmp_path, "--method", "tkd", "--reference", reference) == 0
        tables[reference] = means(tmp_path, "DGM")
    offset = tables["none"]["thalamus", "L"]
    assert sidecar(tmp_path)["Reference"]["OffsetPPM"] == pytest.approx(offset, abs=2e-6)
    shifted = {key: value - offset for key, value in tables["none"].items()}
    assert tables["thalamus_L"] == pytest.approx(shifted, abs=3e-6)


@pytest.mark.parametrize(
    ("name", "image", "table"),
    [
        ("MASSP20", "res-01_atlas-MASSP20_dseg", "MNI152NLin2009cAsym"),
        ("HOSPA", "res-01_atlas-HOSPA_desc-th25_dseg", "MNI152NLin6Asym"),
    ],
)
def test_templateflow_atlases_come_from_a_local_folder(tmp_path, monkeypatch, name, image, table):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path))
    folder = tmp_path / f"tpl-{template.SPACE}"
    write_atlas(folder / f"tpl-{template.SPACE}_{image}", None)
    (folder / f"tpl-{template.SPACE}_res-01_atlas-{name}_desc-th0_dseg.nii.gz").touch()
    (tmp_path / f"tpl-{table}").mkdir(exist_ok=True)
    (tmp_path / f"tpl-{table}" / f"tpl-{table}_atlas-{name}_dseg.tsv").write_text(TABLE)
    atlas = load_atlas(name)
    assert (atlas.name, atlas.find("GP").indices) == (name, (7, 40000))


@pytest.mark.parametrize(
    ("table", "encoding"),
    [
        (TABLE.replace("\n", "\r\n"), "utf-16"),
        ("Index;Name;Hemisphere\n7,0;GP;left\n40000;GP;R\n;;\n", "utf-8-sig"),
    ],
)
def test_an_atlas_table_from_a_spreadsheet(tmp_path, table, encoding):
    atlas = load_atlas(write_atlas(tmp_path / "x_dseg", table, encoding=encoding))
    assert (atlas.find("GP_L").indices, atlas.find("GP_R").indices) == ((7,), (40000,))


@pytest.mark.parametrize(
    ("fault", "code", "cause"),
    [
        ({"table": None}, 66, "x_dseg.tsv: the atlas's table is missing"),
        ({"table": "index\tname\n7\tGP\n"}, 65, "no row for label 40000"),
        ({"scale": 0.5}, 65, "not whole label numbers"),
        ({"shift_mm": 96}, 65, "do not lie in the template's brain"),
    ],
)
def test_an_unusable_atlas_is_refused_before_any_work(
    dataset, tmp_path, capsys, fault, code, cause
):
    atlas = write_atlas(tmp_path / "x_dseg", **fault)
    assert run_app(dataset, tmp_path / "out", "--atlas", atlas) == code
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_missing_atlas_is_reported_before_any_work(dataset, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path))
    for atlas in ("MASSP20", tmp_path / "absent_dseg.nii.gz"):
        assert run_app(dataset, tmp_path / "out", "--atlas", atlas) == 66
        assert str(atlas) in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
