"""A strong source must neither shade the brain nor move its reference, and must be named."""

import copy

import numpy as np
import pytest
import torch

from bids_qsm.anatomy import template
from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.checks.large_sources import describe_sources, implants_text, sources_text
from bids_qsm.physics.grids.filters import dilate
from bids_qsm.simulation.head import BLEED_LABEL
from bids_qsm.simulation.scanner import scan_head
from bids_qsm.workflows.tools.demo import write_simulated_scan
from tests.support import (
    COARSE,
    QUICK,
    Stored,
    ball,
    coordinates,
    nrmse,
    only,
    region_rows,
    run_app,
    sidecar,
    voxels,
)

CLOT_PPM, RADIUS_MM = 1.2, 16


@pytest.fixture(scope="module")
def patient(head, once):
    def make():
        ill, clot = copy.deepcopy(head), ball(template.SHAPE, RADIUS_MM, (-30, -22, 20))
        ill.tissue_ppm[clot], ill.r2star_per_s[clot], ill.labels[clot] = CLOT_PPM, 120, BLEED_LABEL
        return scan_head(np.random.default_rng(502), ill, COARSE)

    return once("patient", make)


def far_error_percent(out, patient):
    chi_ppm = voxels(only(out, "*_Chimap.nii.gz"))
    far = ~dilate(patient.labels == BLEED_LABEL, (2, 2, 2), 10.0).numpy() & (chi_ppm != 0)
    return nrmse(chi_ppm, patient.chi_ppm, far)


def test_a_haematoma_leaves_the_nuclei_as_they_were(patient, scan, derivatives, tmp_path):
    write_simulated_scan(tmp_path / "bids", "01", patient)
    out = tmp_path / "out"
    assert run_app(tmp_path / "bids", out) == 0
    ill, well = (region_rows(only(f / "sub-01", "*DGM*stats.tsv")) for f in (out, derivatives))
    for row, cells in well.items():
        assert float(ill[row]["mean_ppm"]) == pytest.approx(float(cells["mean_ppm"]), abs=0.008)
    assert float(ill["brain", "both"]["mean_ppm"]) == 0
    healthy_ppm = voxels(derivatives / "sub-01/anat/sub-01_desc-iqsm_Chimap.nii.gz")
    assert far_error_percent(out, patient) < nrmse(healthy_ppm, scan.chi_ppm, healthy_ppm != 0) + 6

    record, clot = sidecar(out), patient.labels == BLEED_LABEL
    (source,) = record["LargeSources"]
    assert source["VolumeML"] == pytest.approx(8 * int(clot.sum()) / 1000, rel=0.15)
    assert source["MeanPPM"] == pytest.approx(float(patient.chi_ppm[clot].mean()), rel=0.08)
    assert "left" in source["Place"]
    assert source["Kind"] == "blood"
    assert (record["SeriousDoubts"], "Caveat" in source) == ([], False)
    page = (out / "sub-01.html").read_text()
    assert f"<td>{source['VolumeML']:g}</td>" in page
    assert "This scan needs a look" in page
    assert sidecar(derivatives)["LargeSources"] == []


def test_the_unwrapping_chain_mends_it_too_with_either_sign(patient, tmp_path):
    stored = Stored.of(patient)
    stored.phase *= -1
    bids, options = stored.write(tmp_path / "bids"), ("--atlas", "none", "--method")
    assert run_app(bids, tmp_path / "xqsm", *options, "xqsm") == 0
    assert sidecar(tmp_path / "xqsm")["LargeSources"][0]["MeanPPM"] > 1
    assert run_app(bids, tmp_path / "tkd", *QUICK) == 0
    assert sidecar(tmp_path / "tkd")["SeriousDoubts"] == ["source-shadow"]
    mended, plain = (far_error_percent(tmp_path / name, patient) for name in ("xqsm", "tkd"))
    assert mended < 0.6 * plain


def run_with(head, silent, chi_ppm, folder):
    changed = copy.deepcopy(head)
    changed.outside_ppm[silent], changed.density[silent] = chi_ppm, 0.02
    scan = scan_head(np.random.default_rng(502), changed, COARSE)
    write_simulated_scan(folder / "bids", "01", scan)
    assert run_app(folder / "bids", folder / "out") == 0
    return sidecar(folder / "out")


def moves_ppm(out, derivatives):
    ill, well = (region_rows(only(f / "sub-01", "*DGM*stats.tsv")) for f in (out, derivatives))
    measured = (row for row in well if row[1] != "both" and ill[row]["mean_ppm"] != "n/a")
    return {
        row: abs(float(ill[row]["mean_ppm"]) - float(well[row]["mean_ppm"])) for row in measured
    }


def template_offsets_mm(origin_mm):
    axes = np.broadcast_arrays(*template.coordinates_mm())
    return torch.from_numpy(np.stack(axes, -1) - origin_mm).float()


def test_a_calcified_pineal_gland_is_listed_and_moves_nothing(head, derivatives, tmp_path):
    record = run_with(head, template_offsets_mm((0, -33, 2)).norm(dim=-1) < 2.8, -3.0, tmp_path)
    assert [source["Kind"] for source in record["LargeSources"]] == ["calcium"]
    assert record["Warnings"] == sidecar(derivatives)["Warnings"]
    assert max(moves_ppm(tmp_path / "out", derivatives).values()) < 0.004
    assert ">Calcium</button>" in (tmp_path / "out" / "sub-01.html").read_text()


def test_a_stimulators_lead_is_named_and_puts_the_map_in_doubt(head, derivatives, tmp_path):
    offsets_mm = template_offsets_mm((12, -13, -4))
    along_mm = offsets_mm @ torch.tensor([0.3, 0.45, 0.841])
    lead = (offsets_mm.square().sum(-1) - along_mm**2 < 0.8**2) & (along_mm > 0) & head.brain
    record = run_with(head, lead, 25.0, tmp_path)
    assert record["SeriousDoubts"] == ["implant"]
    assert [source["Kind"] for source in record["LargeSources"]] == ["implant"]
    assert not any("bleed" in text for text in record["Warnings"])
    assert max(moves_ppm(tmp_path / "out", derivatives).values()) < 0.015


def test_iqsm_searches_no_path(tmp_path, monkeypatch):
    monkeypatch.setattr("bids_qsm.physics.phase.unwrapping.unwrap_phase", None)
    assert run_app(Stored.tiny().write(tmp_path / "bids"), tmp_path / "out", "--atlas", "none") == 0
    assert "not unwrapped" in (tmp_path / "out" / "sub-01.html").read_text()


@pytest.mark.parametrize(
    ("x_mm", "chi_ppm", "signal", "caveat"),
    [(0, -0.8, 0.5, None), (0, 1.5, 0.01, "no signal"), (-26, 1.5, 0.5, "edge")],
)
def test_a_source_that_cannot_be_measured_says_so(x_mm, chi_ppm, signal, caveat):
    brain = ball((64, 64, 64), 28)
    body = ball(brain.shape, 8, (x_mm, 0, 0)) & brain
    volumes = chi_ppm * body, torch.where(body, signal, 1.0)
    (source,) = describe_sources(ScanImages(np.eye(4), brain, brain, *volumes))
    assert source.mean_ppm == pytest.approx(chi_ppm, rel=0.2)
    assert caveat in source.caveat if caveat else source.caveat is None


@pytest.mark.parametrize(
    ("centre_mm", "radius_mm", "chi_ppm", "count"),
    [
        ((0, -34, 0), 7, 0.42, 0),
        ((0, -34, 0), 7, 0.9, 1),
        ((0, -30, 0), 12, 0.42, 1),
        ((30, 12, 12), 7, 0.42, 1),
    ],
)
def test_a_venous_sinus_is_no_bleed(centre_mm, radius_mm, chi_ppm, count):
    brain = ball((88, 88, 88), 40)
    body = ball(brain.shape, radius_mm, centre_mm) & brain
    assert len(describe_sources(ScanImages(np.eye(4), brain, brain, chi_ppm * body))) == count


X, Y, Z = coordinates((88, 88, 88))
HEIGHT_MM = (X**2 + Y**2 + Z**2).sqrt() - 40
SHAPES = {
    "tube along the midline": (X**2 + (HEIGHT_MM + 5) ** 2 < 36) & (Z > 0),
    "sheet low at the back": (HEIGHT_MM > -8) & (Y < -8) & (Z < -8),
    "thin rod": (X - 10) ** 2 + Y**2 < 5,
    "small ball": ball(X.shape, 3),
    "large ball": ball(X.shape, 10),
}


@pytest.mark.parametrize(
    ("shape", "chi_ppm", "signal", "kind", "warns"),
    [
        ("tube along the midline", 0.42, 1.0, "venous sinus", False),
        ("tube along the midline", 0.9, 1.0, "blood", True),
        ("sheet low at the back", 0.42, 1.0, "blood", True),
        ("thin rod", 3.0, 0.02, "implant", True),
        ("small ball", 1.0, 0.5, "blood", False),
        ("small ball", -2.0, 0.02, "calcium", False),
        ("large ball", -1.0, 0.02, "calcium", True),
        ("large ball", 5.0, 0.02, "implant", True),
    ],
)
def test_each_source_is_found_once_and_named(shape, chi_ppm, signal, kind, warns):
    brain = HEIGHT_MM < 0
    body = SHAPES[shape] & brain
    images = ScanImages(np.eye(4), brain, brain, chi_ppm * body, torch.where(body, signal, 1.0))
    assert [source.kind for source in images.strong_sources.sources] == [kind]
    listed = describe_sources(images)
    assert bool(sources_text(listed) + implants_text(listed)) == warns


def test_the_confluence_of_slender_sinuses_is_no_bleed():
    brain, depth_mm = HEIGHT_MM < 0, -HEIGHT_MM
    confluence = (depth_mm < 8) & (Y < 0) & (X.abs() + Z.abs() < 15)
    arms = (depth_mm < 5) & (Y < -5) & (Z.abs() < 2)
    chi_ppm = torch.where(confluence, 0.42, 0.52 * arms) * brain
    sources = ScanImages(np.eye(4), brain, brain, chi_ppm).strong_sources.sources
    assert [source.kind for source in sources] == ["venous sinus"]
