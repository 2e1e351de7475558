"""The cache starts as TemplateFlow's client makes it: real tables, and empty files for images."""

import importlib.util
import zipfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from bids_qsm import BidsQsmError
from bids_qsm.anatomy.template import SPACE
from bids_qsm.dataset.derivatives.record import parse_record
from bids_qsm.dataset.labels import templateflow
from bids_qsm.dataset.labels.atlases import load_atlas
from bids_qsm.dataset.labels.templateflow import fetch_from_templateflow
from bids_qsm.reports.methods_text import methods_paragraph
from containers.keep_atlases import fetch_atlases
from tests.support import ROOT, sidecar


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path))
    package = Path(importlib.util.find_spec("templateflow").origin).parent
    with zipfile.ZipFile(package / "conf" / "templateflow-skel.zip") as skeleton:
        wanted = (f"tpl-{SPACE}/", "tpl-MNI152NLin6Asym/")
        skeleton.extractall(tmp_path, [n for n in skeleton.namelist() if n.startswith(wanted)])
    return tmp_path


def fetched(home, entities, left, right):
    """An image with one label on either side of the brain's centre."""
    labels = np.zeros((8, 8, 8), np.int16)
    labels[:3], labels[5:] = left, right
    affine = nib.affines.from_matvec(2 * np.eye(3), (-7, -7, -7))
    name = f"tpl-{SPACE}/tpl-{SPACE}_res-01_atlas-{entities}_dseg.nii.gz"
    nib.save(nib.Nifti1Image(labels, affine), home / name)


def test_a_variant_is_named_from_its_own_table(home, caplog):
    fetched(home, "Schaefer2018_desc-400Parcels7Networks", 1, 400)
    atlas = load_atlas("Schaefer2018:400Parcels7Networks")
    assert (atlas.name, len(atlas.label_names)) == ("Schaefer2018400Parcels7Networks", 400)
    assert "_RH_" in atlas.label_names[400]
    with pytest.raises(BidsQsmError, match=r"no such variant.*400Parcels7Networks"):
        load_atlas("Schaefer2018:400")
    fetched(home, "Schaefer2018_desc-1000Parcels17Networks", 1, 1000)
    assert len(load_atlas("Schaefer2018").label_names) == 1000
    assert "1000Parcels17Networks is used" in caplog.text


def test_another_threshold_never_stands_in_for_the_usual_one(home):
    fetched(home, "HOSPA_desc-th50", 3, 14)
    with pytest.raises(BidsQsmError, match="could not be fetched"):
        load_atlas("HOSPA")
    atlas = load_atlas("HOSPA:th50")
    assert atlas.find("Lateral Ventricle").indices == (3, 14)
    assert atlas.licence == "CC-BY-SA-4.0"
    assert templateflow.cached_atlases() == ["HOSPA:th50"]


def test_the_lateralised_cortex_has_all_its_names_on_the_right_sides(home):
    fetched(home, "HOCPAL_desc-th25", 9, 10)
    names = load_atlas("HOCPAL").label_names
    assert (len(names), names[1], names[96]) == (96, "Left Frontal Pole", "Right Occipital Pole")
    fetched(home, "HOCPAL_desc-th25", 8, 9)
    with pytest.raises(BidsQsmError, match="calls left lie on the right"):
        load_atlas("HOCPAL")


def test_an_older_cache_learns_of_newer_atlases(home, monkeypatch):
    from templateflow import TemplateFlowClient

    asked = []
    monkeypatch.setattr(TemplateFlowClient, "get", lambda _, space, **query: asked.append(query))
    for path in home.rglob("*MASSP20*"):
        path.unlink()
    fetch_from_templateflow("MASSP20", None)
    assert [(query["atlas"], query["desc"]) for query in asked] == [("MASSP20", None)]


def test_the_cache_is_where_the_client_keeps_it(tmp_path, monkeypatch):
    monkeypatch.delenv("TEMPLATEFLOW_HOME", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert templateflow.templateflow_home() == tmp_path / "templateflow"


def test_the_report_credits_the_atlas():
    released = ROOT / "tests" / "fixtures" / "release-0.1.0" / "derivatives"
    record = parse_record(sidecar(released), released)
    paragraph, references = methods_paragraph(record, ["MASSP20", "HOSPAth50"])
    assert "CC-BY-SA-4.0" in paragraph
    assert {"Bazin", "Makris", "Desikan"} <= {text.split()[0] for text in references}


def test_only_an_atlas_that_the_user_named_fails_an_images_build(home, capsys):
    fetch_atlases(["default"])
    assert capsys.readouterr().err.count("the image will lack") == 2
    with pytest.raises(SystemExit, match="HOSPA"):
        fetch_atlases(["default", "HOSPA"])


def test_apptainers_defaults_need_no_quotes_which_it_would_keep():
    section = (ROOT / "apptainer.def").read_text().split("%arguments")[1].split("%")[0]
    assert len(section.split()) == section.count("=") == 3
    assert not {'"', "'"} & set(section)
