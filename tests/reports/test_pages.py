import pickle
import re
import shutil
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from PIL import ImageColor
from playwright.sync_api import expect

from bids_qsm.anatomy.atlas import Atlas
from bids_qsm.anatomy.remarks import remarks
from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.anatomy.statistics import measure, segment
from bids_qsm.anatomy.volume import Volume
from bids_qsm.anatomy.whole_brain.parcels import whole_brain_atlas
from bids_qsm.dataset.derivatives.record import Step, WeightsUsed, parse_record
from bids_qsm.notices import SERIOUS, TITLES, Notice
from bids_qsm.regression.outcomes import DEFAULT_OUTCOME
from bids_qsm.reports.group_figures import region_figures
from bids_qsm.reports.label_figure import LabelImage
from bids_qsm.reports.methods_text import methods_paragraph
from tests.browsing import follow
from tests.support import ROOT, clone_results, run_app, sidecar

MARKUP = "<img src=x onerror=alert(1)><b>&amp;</b>"


def test_the_participants_page_stands_alone_and_says_so(derivatives, tmp_path, visit):
    path = Path(shutil.copy(derivatives / "sub-01.html", tmp_path))
    page = visit(path)
    assert page.inner_text(".state h3") == "This scan passed every check"
    assert "Every region of DGM was measured" in page.inner_text(".state")
    assert "ppm" not in page.inner_text("main > .views").replace(page.inner_text(".methods"), "")
    assert path.stat().st_size < 6e6
    page.get_by_role("button", name="Reject").click()
    expect(page.locator(".review")).to_contain_text("1 rejected. reports.html is not beside")
    with page.expect_download() as download:
        page.get_by_text("Save the verdicts").click()
    assert download.value.suggested_filename == "verdicts_only_sub-01.tsv"


def test_each_loss_has_its_own_reason():
    labels = torch.zeros(40, 10, 12, dtype=torch.int32)
    for number in range(1, 6):
        labels[8 * number - 8 : 8 * number - 2] = number
    brain = torch.ones(36, 10, 12, dtype=torch.bool)
    valid, lesion = brain.clone(), torch.zeros_like(brain)
    valid[8:14], lesion[16:19] = False, True
    names = dict(enumerate(("whole", "unmapped", "harmed", "sound", "cut", "absent"), 1))
    atlas = Atlas("own", Volume(labels, np.eye(4)), names, "", is_own=True)
    images = ScanImages(np.eye(4), brain, valid, valid.float())
    segmentation = segment(images, atlas, None, lesion)
    found = remarks(segmentation, measure(images, segmentation, "none"))
    assert found.keys().isdisjoint({"whole_both", "sound_both"})
    assert found["unmapped_both"].startswith("Not measured, because most of it lies at the brain's")
    assert found["harmed_both"].startswith("A part lies in or beside a lesion")
    assert found["cut_both"] == "A part lies outside the field of view."
    assert found["absent_both"] == "Not measured, because no voxel has this label."


def test_every_region_is_drawn_by_lobe_and_any_name_without_a_warning():
    regions = [*dict.fromkeys(one.name for one in whole_brain_atlas().regions), "被殻"]
    rows = pd.DataFrame({"region": regions, "hemisphere": "both", "mean_ppm": 0.01, "age": 50})
    rows = rows.assign(scan="sub-1", pipeline="", reference="brain")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        whole, *by_lobe = region_figures(rows, DEFAULT_OUTCOME)
        text = whole.svg().decode()
    assert all(name in text for name in ("被殻", "Rostral anterior cingulate", "Pars opercularis"))
    assert [one.part for one in by_lobe][:2] == ["Frontal", "Parietal"]
    assert sum(len(one.figure.axes) for one in by_lobe) == len(regions)


def test_every_kind_of_notice_has_a_heading():
    source = "".join(path.read_text() for path in (ROOT / "bids_qsm").rglob("*.py"))
    used = set(re.findall(r'(?:Notice|Finding|Check|cohort\.warn)\(\s*"([a-z0-9-]+)",', source))
    assert len(used) > 60
    assert used <= set(TITLES)
    notice = pickle.loads(pickle.dumps(Notice("pole", "A pole.", SERIOUS)))
    assert (notice, notice.kind, notice.severity) == ("A pole.", "pole", SERIOUS)


def test_labels_that_touch_differ_clearly_in_colour():
    labels = np.arange(1, 126).reshape(5, 5, 5).repeat(4, 0).repeat(4, 1).repeat(4, 2)
    whole = torch.ones(labels.shape, dtype=torch.bool)
    names = {number: f"part{number}" for number in range(1, 126)}
    atlas = Atlas("many", Volume(torch.from_numpy(labels), np.eye(4)), names, "", is_own=True)
    images = ScanImages(np.eye(4), whole, whole, whole.float())
    shown = LabelImage(images, segment(images, atlas, None))
    colours = np.array(list(map(ImageColor.getrgb, shown.colours)))[
        shown.numbers[::4, ::4, ::4] - 1
    ]
    for axis in range(3):
        lines = np.moveaxis(colours, axis, 0)
        assert np.linalg.norm(lines[1:] - lines[:-1], axis=-1).min() > 130


def test_the_group_page_sorts_links_and_shows_markup_as_text(derivatives, tmp_path, visit):
    bids, out = tmp_path / "bids", tmp_path / "out"
    bids.mkdir()
    rows = f"sub-01\t30\t{MARKUP}\nsub-02\t100\tb\nsub-03\t9\tc\n"
    (bids / "participants.tsv").write_text(f"participant_id\tage\t<i>note</i>\n{rows}")
    for subject in ("01", "02", "03"):
        clone_results(derivatives, out, subject, template_space=False)
    assert run_app(bids, out, level="group") == 0
    page = visit(out / "group.html", "scans=Participants")
    assert MARKUP in page.inner_text("body")
    assert "<i>note</i>" in page.inner_text("body")
    for expected in (["sub-03", "sub-01", "sub-02"], ["sub-02", "sub-01", "sub-03"]):
        page.locator(".participants").get_by_role("button", name="age").click()
        assert page.locator(".participants tbody a").all_inner_texts() == expected
    follow(page.locator(".participants >> text=sub-03"))
    assert "sub-03.html#" in page.url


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
