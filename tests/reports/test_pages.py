import os
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
from playwright.sync_api import sync_playwright
from scipy import ndimage

from bids_qsm.anatomy.atlas import Atlas
from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.anatomy.statistics import segment
from bids_qsm.anatomy.volume import Volume
from bids_qsm.dataset.derivatives.record import Step, WeightsUsed, parse_record
from bids_qsm.physics.grids.geometry import Box
from bids_qsm.reports.label_figure import LabelImage
from bids_qsm.reports.methods_text import methods_paragraph
from tests.support import clone_results, only, run_app, sidecar, voxels

MARKUP = "<img src=x onerror=alert(1)><b>&amp;</b>"


@pytest.fixture(scope="module")
def browser():
    names = ("chromium", "chromium-browser", "google-chrome")
    path = next(filter(None, map(shutil.which, names)), None)
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def visit(browser):
    """Opens a page, which must ask for nothing, log nothing and draw all its pictures."""
    page, faults = browser.new_page(offline=True), []
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(error))
    page.on("dialog", lambda dialog: faults.append(dialog.dismiss()))
    page.on("request", lambda r: r.is_navigation_request() or faults.append(r.url))

    def open_page(path, pictures, thumbnails=0):
        page.goto(path.as_uri())
        widths = page.eval_on_selector_all("img", "all => all.map(image => image.naturalWidth)")
        assert len(widths) == pictures + thumbnails
        assert sum(width > 500 for width in widths) == pictures
        assert min(widths) > 300
        return page

    yield open_page
    page.close()
    assert faults == []


def test_the_participants_page_stands_alone(derivatives, tmp_path, visit):
    shutil.copy(derivatives / "sub-01.html", tmp_path)
    text = visit(tmp_path / "sub-01.html", 7).inner_text("body")
    order = ("No warnings", "Susceptibility", "R2*", "pallidum", "Echo-fit residual", "Gao Y et al")
    assert sorted(order, key=text.index) == list(order)
    assert (tmp_path / "sub-01.html").stat().st_size < 6e6


def test_the_viewer_scrolls_switches_and_changes_its_window(derivatives, visit):
    page = visit(derivatives / "sub-01.html", 7)

    def planes():
        page.wait_for_selector(".viewer[aria-busy=false]")
        return page.eval_on_selector_all("canvas", "all => all.map(c => c.toDataURL())")

    seen = [planes()]
    actions = [
        *(lambda n=n: page.get_by_label(f"{n} slice").fill("30") for n in ("Axial", "Coronal")),
        lambda: page.get_by_label("Sagittal plane").dispatch_event("wheel", {"deltaY": 100}),
        lambda: page.get_by_label("Masks").check(),
        lambda: page.locator("[name=high]").fill("0.05"),
        *(
            lambda n=n: page.locator("[name=layer]").select_option(n)
            for n in ("Magnitude", "Local field", "R2*")
        ),
        lambda: page.locator("[name=labels]").uncheck(),
    ]
    assert "red_nucleus" in page.inner_text(".legend")
    for act in actions:
        act()
        seen.append(planes())
        assert seen[-1] not in seen[:-1]
    assert page.locator(".legend").is_hidden()
    page.emulate_media(media="print")
    assert page.locator(".viewer").is_hidden()


def test_the_viewer_has_the_left_pallidum_on_the_left_with_its_value(derivatives, visit):
    chi, labels, brain = (
        voxels(only(derivatives / "sub-01", f"sub-01_{name}.nii.gz"))
        for name in ("desc-iqsm_Chimap", "atlas*dseg", "desc-brain_mask")
    )
    voxel = np.argwhere(labels == 5)[
        np.argmax(ndimage.distance_transform_edt(labels == 5)[labels == 5])
    ]
    corner = [side.start for side in Box.within(torch.from_numpy(brain > 0), (2,) * 3, 6).window]
    page = visit(derivatives / "sub-01.html", 7)
    for plane, index in zip(("Sagittal", "Coronal", "Axial"), voxel - corner, strict=True):
        page.get_by_label(f"{plane} slice").fill(str(index))
    page.wait_for_selector(".viewer[aria-busy=false]")
    *_, value, _, region = page.inner_text("output").split()
    assert (float(value), region) == (pytest.approx(chi[*voxel], abs=0.02), "pallidum_external")


def test_labels_that_touch_never_share_a_colour():
    labels = np.arange(1, 126).reshape(5, 5, 5).repeat(4, 0).repeat(4, 1).repeat(4, 2)
    whole = torch.ones(labels.shape, dtype=torch.bool)
    names = {number: f"part{number}" for number in range(1, 126)}
    atlas = Atlas("many", Volume(torch.from_numpy(labels), np.eye(4)), names, "", is_own=True)
    images = ScanImages(np.eye(4), whole, whole, whole.float())
    shown = LabelImage(images, segment(images, atlas, None))
    colours = np.array(shown.colours)[shown.numbers[::4, ::4, ::4] - 1]
    for axis in range(3):
        lines = np.moveaxis(colours, axis, 0)
        assert (lines[1:] != lines[:-1]).all()


def test_the_group_page_sorts_links_and_shows_markup_as_text(derivatives, tmp_path, visit):
    bids, out = tmp_path / "bids", tmp_path / "out"
    bids.mkdir()
    rows = f"sub-01\t30\t{MARKUP}\nsub-02\t100\tb\nsub-03\t9\tc\n"
    (bids / "participants.tsv").write_text(f"participant_id\tage\t<i>note</i>\n{rows}")
    for subject in ("01", "02", "03"):
        clone_results(derivatives, out, subject, template_space=False)
    assert run_app(bids, out, level="group") == 0
    page = visit(out / "group.html", 3, thumbnails=3)
    assert MARKUP in page.inner_text("body")
    assert "<i>note</i>" in page.inner_text("body")
    for expected in (["sub-03", "sub-01", "sub-02"], ["sub-02", "sub-01", "sub-03"]):
        page.get_by_role("button", name="age").last.click()
        assert page.locator(".participants td a").all_inner_texts() == expected
    assert page.eval_on_selector(".quality", "t => t.offsetWidth <= t.parentNode.clientWidth")
    page.click(".thumbnails >> text=sub-03")
    assert page.url.endswith("sub-03.html")


def test_the_methods_paragraph_tells_what_ran_and_nothing_else(derivatives):
    record = parse_record(sidecar(derivatives / "sub-01"), derivatives)
    paragraph, references = methods_paragraph(record, ["DGM"])
    for fact in ("TE 5, 12, 19 ms", "3.00 T", "iQSM", "not the published ones", "whole map"):
        assert fact in paragraph
    assert any(reference.startswith("Pauli") for reference in references)
    steps = (Step("user-mask"), Step("tkd", threshold=0.15))
    record = replace(record, steps=steps, weights=WeightsUsed(None, {}))
    paragraph, references = methods_paragraph(record, [])
    assert "iQSM" not in paragraph
    assert "threshold of 0.15" in paragraph
    assert [reference.split()[0] for reference in references] == ["Shmueli"]
