import shutil
from dataclasses import replace

import numpy as np
import torch

from bids_qsm.anatomy.atlas import Atlas
from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.anatomy.statistics import segment
from bids_qsm.anatomy.volume import Volume
from bids_qsm.dataset.derivatives.record import Step, WeightsUsed, parse_record
from bids_qsm.reports.label_figure import LabelImage
from bids_qsm.reports.methods_text import methods_paragraph
from tests.support import clone_results, run_app, sidecar

MARKUP = "<img src=x onerror=alert(1)><b>&amp;</b>"


def test_the_participants_page_stands_alone(derivatives, tmp_path, visit):
    shutil.copy(derivatives / "sub-01.html", tmp_path)
    text = visit(tmp_path / "sub-01.html", 7).inner_text("body")
    order = ("No warnings", "Susceptibility", "R2*", "pallidum", "Echo-fit residual", "Gao Y et al")
    assert sorted(order, key=text.index) == list(order)
    assert (tmp_path / "sub-01.html").stat().st_size < 6e6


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
