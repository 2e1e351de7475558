"""Checking a cohort in a browser, as a researcher does."""

import base64
import json
import shutil

import numpy as np
import pytest

from bids_qsm.reports import thumbnails
from bids_qsm.reports.participant import write_participant_report
from tests.support import NAME, QUICK, ROOT, Stored, clone_results, only, read_tsv, run_app

MODEL = ("--model", "group * age", "--permutations", 0)
FITS = "all => all.map(table => table.getBoundingClientRect().right <= innerWidth)"


def light_copy(derivatives, out, number, change=None):
    """Enough of a person for the group level: their record, table, figure and an empty page."""
    name = f"sub-{number:02d}"
    for pattern in ("*/sub-01_desc-iqsm_Chimap.json", "*/*stats.*", "*/*_chi.jpg"):
        for path in (derivatives / "sub-01").glob(pattern):
            copy = out / str(path.relative_to(derivatives)).replace("sub-01", name)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(path, copy)
    record = json.loads(
        (path := only(out / name, "*Chimap.json")).read_text().replace("sub-01", name)
    )
    record["Outputs"] = [one for one in record["Outputs"] if (out / one).exists()]
    if change:
        change(record)
    path.write_text(json.dumps(record))
    path = only(out / name, "*stats.tsv")
    lines = [line.split("\t") for line in path.read_text().splitlines()]
    column, rng = lines[0].index("mean_ppm"), np.random.default_rng(number)
    for cells in lines[1:]:
        cells[column] = f"{float(cells[column]) + rng.normal(0, 0.005) + 0.03 * (number % 2):.6f}"
    path.write_text("".join("\t".join(cells) + "\n" for cells in lines))
    (out / f"{name}.html").write_text('<nav class="route"></nav>')


def list_people(bids, count):
    bids.mkdir(exist_ok=True)
    rows = (
        f"sub-{n:02d}\t{('control', 'patient')[n % 2]}\t{20 + n * 7 % 50}\n"
        for n in range(1, count + 1)
    )
    (bids / "participants.tsv").write_text("participant_id\tgroup\tage\n" + "".join(rows))
    return bids


@pytest.fixture(scope="module")
def cohort(derivatives, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cohort")
    changes = {
        4: lambda record: record["Quality"].update(TiltDeg=40),
        7: lambda record: record.update(SeriousDoubts=["pole"], Warnings=["A pole."]),
    }
    for number in range(1, 11):
        light_copy(derivatives, folder / "out", number, changes.get(number))
    for number in (2, 4):
        clone_results(derivatives, folder / "out", f"{number:02d}", changes.get(number), False)
        write_participant_report(folder / "out", f"{number:02d}")
    assert run_app(list_people(folder / "bids", 10), folder / "out", *MODEL, level="group") == 0
    return folder / "out"


def test_the_route_goes_from_the_neediest_scan_to_its_neighbours_and_back(cohort, visit):
    page = visit(cohort / "group.html")
    assert page.locator(".thumbnails figcaption a").all_inner_texts()[:3] == [
        "sub-07",
        "sub-04",
        "sub-01",
    ]
    assert page.locator(".quality .unusual").all_inner_texts() == ["40"]
    for link in page.locator(".contents a").all():
        assert page.locator(link.get_attribute("href")).count() == 1
    page.get_by_alt_text("sub-04").click()
    assert page.locator(".unusual").all_inner_texts() == ["40"]
    for link, name in (
        ("[rel=next]", "sub-05"),
        ("[rel=prev]", "sub-04"),
        ("text=The group", "group"),
    ):
        page.click(f".route >> {link}")
        page.wait_for_url(f"**/{name}.html")


def test_a_point_leads_to_its_person_and_back_keeps_the_order(cohort, visit):
    page = visit(cohort / "group.html")
    page.locator(".participants").get_by_role("button", name="age").click()
    order = page.locator(".participants td a").all_inner_texts()
    picture = page.get_by_alt_text("Susceptibility against age")
    points = np.frombuffer(base64.b64decode(picture.get_attribute("data-points")), "<u2").reshape(
        -1, 3
    )
    first_panel = points[(points[:, 0] < 260) & (points[:, 1] < 230)]
    x, y, _ = first_panel[first_panel[:, 0].argmin()].tolist()
    picture.click(position={"x": x, "y": y})
    page.wait_for_url(f"**/{order[0]}.html")
    page.go_back()
    assert page.locator(".participants td a").all_inner_texts() == order != sorted(order)
    assert all(one.get_attribute("data-points") for one in page.get_by_alt_text("By group").all())


def test_verdicts_from_both_pages_reach_the_model_and_its_methods(cohort, tmp_path, visit):
    out = shutil.copytree(cohort, tmp_path / "out")
    visit(out / "sub-02.html").get_by_role("button", name="Reject").click()
    page = visit(out / "group.html")
    for scan, verdict in (("01", "Accept"), ("03", "Reject"), ("05", "Reject"), ("05", "Reject")):
        page.locator(f"[data-scan=sub-{scan}]").get_by_text(verdict).click()
    assert "1 accepted and 2 rejected" in page.inner_text(".review")
    with page.expect_download() as download:
        page.get_by_text("Save the verdicts").click()
    download.value.save_as(table := tmp_path / "verdicts.tsv")
    assert run_app(cohort.parent / "bids", out, *MODEL, "--exclude", table, level="group") == 0
    assert {row["n"] for row in read_tsv(only(out / "group", "*model.tsv"))} == {"7"}
    page.evaluate("localStorage.clear()")
    page = visit(out / "group.html")
    assert "rejected on inspection (2)" in page.inner_text(".methods")
    assert "0 accepted and 2 rejected" in page.inner_text(".review")


@pytest.mark.parametrize(("media", "width"), [("screen", 800), ("print", 700)])
@pytest.mark.parametrize("name", ["group", "sub-02"])
def test_no_column_is_cut_off(cohort, visit, name, media, width):
    page = visit(cohort / f"{name}.html")
    page.set_viewport_size({"width": width, "height": 900})
    page.emulate_media(media=media)
    assert set(page.eval_on_selector_all("table", FITS)) == {True}
    if media == "print":
        assert page.evaluate("getComputedStyle(document.body).printColorAdjust") == "exact"
        assert page.locator("th").first.is_visible()


def test_failures_warnings_sessions_and_methods_are_all_shown(tmp_path, visit):
    bids, out = tmp_path / "bids", tmp_path / "out"
    for subject, session in (("2", "a"), ("2", "b"), ("10", "a")):
        Stored.tiny().write(
            bids,
            subject,
            NAME.replace("/anat/sub-{subject}", f"/ses-{session}/anat/sub-{subject}_ses-{session}"),
        )
    only(bids / "sub-10", "*echo-1_part-mag*.gz").write_text("damaged")
    for method in ("tkd", "tv"):
        assert run_app(bids, out, *QUICK, "--method", method) == 65
    page = visit(out / "sub-2.html")
    assert page.locator("h2").all_inner_texts() == [
        f"sub-2_ses-{session}, {method}" for session in "ab" for method in ("tkd", "tv")
    ]
    page.wait_for_function("document.querySelectorAll('.viewer[aria-busy=false]').length == 4")
    assert page.locator(".notice.warning").count() >= 4
    page.click("[rel=next]")
    assert "sub-10_ses-a, tkd failed" in page.inner_text("#warnings")
    assert run_app(bids, out, level="group") == 0
    page = visit(out / "group.html")
    assert page.locator(".verdict").count() == 4
    assert page.inner_text(".thumbnails figcaption").startswith("sub-10_ses-a: failed")


def test_an_earlier_releases_viewer_opens_without_a_false_readout(tmp_path, visit):
    out = shutil.copytree(
        ROOT / "tests" / "fixtures" / "release-0.2.0" / "derivatives", tmp_path / "out"
    )
    page = visit(write_participant_report(out, "01"))
    page.wait_for_selector(".viewer[aria-busy=false]")
    assert "ppm" not in page.inner_text("output")


def test_the_page_of_500_people_works(derivatives, tmp_path, visit):
    for number in range(1, 501):
        light_copy(derivatives, tmp_path / "out", number)
    assert run_app(list_people(tmp_path / "bids", 500), tmp_path / "out", level="group") == 0
    page = visit(path := tmp_path / "out" / "group.html")
    assert page.locator(".thumbnails a img").count() == 500
    page.locator(".quality").get_by_role("button", name="scan").dblclick()
    assert page.inner_text(".quality td") == "sub-500"
    # Four times the people add to all but the thumbnails, whose room is fixed.
    pictures = sum(page.eval_on_selector_all("img", "all => all.map(one => one.src.length)"))
    small = sum(page.eval_on_selector_all("a img", "all => all.map(one => one.src.length)"))
    assert (
        4 * (path.stat().st_size - pictures)
        + 2 * (pictures - small)
        + 4 / 3 * thumbnails.TOTAL_BYTES
        < 10e6
    )


def test_thumbnails_share_a_fixed_room_and_the_first_get_more(derivatives, tmp_path):
    figure = only(derivatives / "sub-01", "*_chi.jpg")
    pictures = thumbnails.thumbnails([figure] * 100, 100 / 2000)
    assert all(pictures)
    assert sum(map(len, pictures)) <= thumbnails.TOTAL_BYTES / 20
    assert len(pictures[0]) > 2 * len(pictures[-1])
