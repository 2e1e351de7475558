"""Checking a cohort in a browser, as a researcher does."""

import base64
import json
import re
import shutil
from xml.etree import ElementTree

import numpy as np
import pytest
from marionette_driver import Wait
from playwright.sync_api import expect

from bids_qsm.reports import thumbnails
from bids_qsm.reports.participant import write_participant_report
from tests.browsing import follow, settle
from tests.support import (
    NAME,
    QUICK,
    ROOT,
    Stored,
    clone_results,
    only,
    page_text,
    read_tsv,
    run_app,
)

MODEL = ("--model", "group * age", "--permutations", 0)
FITS = "all => all.map(table => table.getBoundingClientRect().right <= innerWidth)"
BLEED = {"Kind": "large-source", "Severity": "warning", "Text": "A bleed."}
NO_MASK = {"Kind": "file-absent", "Severity": "note", "Text": "No lesions."}
COARSE = {"Kind": "coarse-voxels", "Severity": "warning", "Text": "Coarse."}


def tell(*notices, **quality):
    def change(record):
        own = [*notices, COARSE]
        record.update(Warnings=[one["Text"] for one in own], Notices=own)
        record["Quality"].update(quality)

    return change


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
    (out / f"{name}.html").write_text("")


def list_people(bids, count):
    bids.mkdir(exist_ok=True)
    rows = (
        f"sub-{n:02d}\t{('control', 'patient')[n % 2]}\t{20 + n * 7 % 50}\n"
        for n in range(1, count + 1)
    )
    (bids / "participants.tsv").write_text("participant_id\tgroup\tage\n" + "".join(rows))
    return bids


@pytest.fixture(scope="module")
def cohort(derivatives, once, tmp_path_factory):
    def make():
        folder = tmp_path_factory.mktemp("cohort")
        changes = dict.fromkeys(range(1, 15), tell()) | {
            2: tell(BLEED),
            3: tell(NO_MASK),
            4: tell(TiltDeg=40),
            7: lambda record: record.update(
                SeriousDoubts=["pole"], Warnings=["A pole.", "Coarse."], Notices=[COARSE]
            ),
        }
        for number, change in changes.items():
            light_copy(derivatives, folder / "out", number, change)
        for number in (1, 2, 4):
            clone_results(derivatives, folder / "out", f"{number:02d}", changes[number], False)
            write_participant_report(folder / "out", f"{number:02d}")
        assert run_app(list_people(folder / "bids", 14), folder / "out", *MODEL, level="group") == 0
        return folder / "out"

    return once("cohort_pages", make)


def pick(page, *names):
    for name in names:
        page.locator(".tabs").get_by_role("button", name=name, exact=True).first.click()


def save(page, path):
    with page.expect_download() as download:
        page.get_by_text("Save the verdicts").click()
    download.value.save_as(path)
    return {(row["scan"], row["verdict"]) for row in read_tsv(path)}


def test_the_first_screen_names_what_is_wrong_by_weight_and_what_was_found(cohort, visit):
    page = visit(cohort / "group.html")
    assert page.inner_text(".state h3") == "3 of 14 scans need a look"
    assert [
        text.split("\n")[0] for text in page.locator(".notice:visible summary").all_inner_texts()
    ][:5] == [
        "SERIOUS Phase singularity: sub-07",
        "SERIOUS Scans in serious doubt",
        "WARNING Coarse voxels: all 14 scans",
        "WARNING Possible bleed or large calcification: sub-02",
        "WARNING Unusual quality measures: sub-04",
    ]
    assert page.locator(".notice.note").first.is_hidden()
    assert page.locator(".thumbnails figcaption a").all_inner_texts()[:5] == [
        f"sub-0{number}" for number in (7, 2, 4, 3, 1)
    ]
    assert "of group × age in DGM" in page.inner_text(".found")
    assert page.evaluate("document.documentElement.scrollHeight") < 5000
    page.locator(".contents").get_by_text("Methods").click()
    expect(page.locator(".methods")).to_be_in_viewport()
    for always in (".contents", ".review button"):
        expect(page.locator(always)).to_be_in_viewport()
    for words in (
        "included 13 scans of 13 people",
        "1 further scan was excluded",
        "atlas DGM",
        "Gao 2022",
    ):
        assert words in page.inner_text(".methods")
    follow(page.locator(".state").get_by_role("link", name="sub-02").first)
    assert page.inner_text(".state h3") == "This scan needs a look"
    assert "A bleed." in page.inner_text(".notice.warning")


def test_next_follows_the_need_and_back_finds_the_same_place_of_the_same_model(
    cohort, tmp_path, visit
):
    out = shutil.copytree(cohort, tmp_path / "out")
    plain = "--model", "group", "--regions", "putamen", "--permutations", 0, "--model-name", "plain"
    assert run_app(cohort.parent / "bids", out, *plain, level="group") == 0
    page = visit(out / "group.html")
    pick(page, "R2*", "Quality measures")
    assert page.locator(".quality .unusual").all_inner_texts() == ["40"]
    (link := page.locator(".quality").get_by_text("sub-02")).scroll_into_view_if_needed()
    place = link.bounding_box()
    follow(link)
    follow(page.locator("[rel=next]"))
    page.wait_for_url("**/sub-04.html#*")
    assert "Tilt from the main field (°) is 40 (usual: up to 30)" in page.inner_text(".state")
    expect(page.locator(".route")).to_contain_text("3 of 14")
    follow(page.get_by_text("Back to the group"))
    page.wait_for_url(f"{(out / 'group.html').as_uri()}#*quantity=R2*")
    assert link.bounding_box() == pytest.approx(place, abs=1)
    follow(visit(out / "sub-04.html").get_by_text("Back to the group"))
    page.wait_for_url("**/model-plain/group.html#*")


def test_a_point_leads_to_its_person_and_back_keeps_the_order(cohort, visit):
    page = visit(cohort / "group.html", "values=Against age&scans=Participants")
    page.locator(".participants").get_by_role("button", name="age").click()
    order = page.locator(".participants tbody a").all_inner_texts()
    picture = page.get_by_alt_text("Mean susceptibility against age")
    points = np.frombuffer(base64.b64decode(picture.get_attribute("data-points")), "<u2")
    points = points.reshape(-1, 3)[:, :2]
    first_panel = points[(points < 290).all(1)]
    scale = picture.bounding_box()["width"] / int(picture.get_attribute("width"))
    x, y = (scale * first_panel[first_panel[:, 0].argmin()]).tolist()
    follow(picture, position={"x": x, "y": y})
    page.wait_for_url(f"**/{order[0]}.html#*")
    page.go_back()
    settle(page)
    assert page.locator(".participants tbody a").all_inner_texts() == order != sorted(order)


def test_tables_filter_sort_intervals_as_numbers_and_keep_their_names_in_view(cohort, visit):
    page = visit(cohort / "group.html")
    table = page.locator(".table", has=page.locator(".effects"))
    table.get_by_role("button", name="95% CI").click()
    intervals = table.locator("td:nth-child(5)").all_inner_texts()
    lows = [float(text.split()[0]) for text in intervals if text != "n/a"]
    assert lows == sorted(lows)
    assert lows[0] < 0 < lows[-1]
    table.locator(".scroll").evaluate("box => { box.scrollTo(0, 1e4); box.scrollIntoView() }")
    expect(table.locator("tbody tr").last).to_be_in_viewport()
    expect(table.get_by_role("button", name="Region")).to_be_in_viewport()
    table.get_by_label("Filter").fill("red_nucleus left")
    assert set(table.locator("tbody th:visible").all_inner_texts()) == {"Red nucleus, left"}


def test_the_figures_have_a_key_q_and_real_text(cohort):
    def texts(name):
        root = ElementTree.parse(only(cohort / "group", f"*figure-{name}.svg")).getroot()
        return {"".join(text.itertext()) for text in root.findall(".//{*}text")}

    assert {"q", "q < 0.05", "Globus pallidus", "ppb"} <= texts("effects")
    key = {"The model's mean and 95% CI", "q: patient − control (at the mean age)"}
    assert key <= texts("bygroup")
    assert {"L", "R", "ppb"} <= texts("braingrouppatient")
    assert "Mean R2* (1/s)" in texts("regionsr2starpers")


def test_saved_verdicts_go_through_exclude_and_back_to_every_page(cohort, tmp_path, visit):
    out, table = shutil.copytree(cohort, tmp_path / "out"), tmp_path / "verdicts.tsv"
    visit(out / "sub-02.html").get_by_role("button", name="Reject").click()
    page = visit(out / "group.html")
    for scan, verdict in (("01", "Accept"), ("03", "Reject"), ("05", "Reject"), ("05", "Reject")):
        page.locator(f"[data-result='sub-{scan} iqsm']").get_by_text(verdict).click()
    expect(page.locator(".review")).to_contain_text("1 accepted and 2 rejected. 2 not yet in")
    given = save(page, table)
    assert run_app(cohort.parent / "bids", out, *MODEL, "--exclude", table, level="group") == 0
    assert {row["n"] for row in read_tsv(only(out / "group", "*model.tsv"))} == {"11"}
    page.evaluate("localStorage.clear()")
    assert "rejected on inspection (2)" in visit(out / "group.html").inner_text(".methods")
    expect(page.locator(".review span")).to_have_text("1 accepted and 2 rejected.")
    visit(out / "sub-04.html").get_by_role("button", name="Reject").click()
    expect(page.locator(".review")).to_contain_text("1 accepted and 3 rejected")
    assert save(page, table) == given | {("sub-04", "reject")}


def test_a_verdict_ends_with_its_map(cohort, derivatives, tmp_path, visit, capsys):
    def remade(record):
        for stage in record["Stages"]:
            stage["Fingerprint"] = "another"

    out, table = shutil.copytree(cohort, tmp_path / "out"), tmp_path / "verdicts.tsv"
    for name in ("sub-02", "sub-04"):
        (page := visit(out / f"{name}.html")).get_by_role("button", name="Reject").click()
    expect(page.locator(".review")).to_contain_text("2 rejected")
    save(page, table)
    clone_results(derivatives, out, "02", remade, False)
    write_participant_report(out, "02")
    for name in ("sub-02", "sub-04", "group"):
        expect(visit(out / f"{name}.html").locator(".review")).to_contain_text("1 rejected")
    assert "newer than this page" in page.inner_text(".review")
    assert run_app(cohort.parent / "bids", out, "--exclude", table, level="group") == 0
    assert re.search("NOT used.*: sub-02.\n", capsys.readouterr().err)
    rows = read_tsv(only(out / "group", "*qc.tsv"))
    assert [row["scan"] for row in rows if "rejected" in row["left_out"]] == ["sub-04"]


def test_in_firefox_local_pages_share_their_verdicts(cohort, tmp_path, firefox):
    def click(selector):
        firefox.find_element("css selector", selector).click()

    def wait_for(selector, text):
        Wait(firefox, 20).until(
            lambda _: text in firefox.find_element("css selector", selector).text
        )

    firefox.navigate((cohort / "group.html").as_uri())
    click(".state summary a[href^=sub-02]")
    for place in ("2 of 14", "3 of 14"):
        wait_for(".route", place)
        firefox.find_element("css selector", ".viewer[aria-busy=false]")
        click(".scan [value=reject]")
        click("[rel=next]" if place.startswith("2") else ".review button")
    wait_for("output", "ppb")
    for _ in range(2):
        firefox.go_back()
    wait_for(".review", "2 rejected. 2 not yet")
    Wait(firefox, 20).until(lambda _: any(p.stat().st_size for p in tmp_path.glob("verdicts.tsv")))
    assert [row["scan"] for row in read_tsv(tmp_path / "verdicts.tsv")] == ["sub-02", "sub-04"]


@pytest.mark.parametrize("name", ["group", "sub-02"])
def test_in_print_no_column_is_cut_off_and_each_figure_fits_a_sheet(cohort, visit, name):
    page = visit(cohort / f"{name}.html")
    page.get_by_label("Show every view").check()
    page.set_viewport_size({"width": 800, "height": 900})
    assert page.evaluate("document.documentElement.scrollWidth") <= 800
    page.set_viewport_size({"width": 700, "height": 900})
    page.emulate_media(media="print")
    assert set(page.eval_on_selector_all("table", FITS)) == {True}
    assert page.evaluate("getComputedStyle(document.body).printColorAdjust") == "exact"
    whole = "one => one.offsetHeight < 950 && getComputedStyle(one).breakInside == 'avoid'"
    assert page.eval_on_selector_all("figure", f"all => all.every({whole})")
    assert page.locator("figure:visible figcaption").count() == page.locator("img").count()


def test_a_link_opens_its_own_visit_and_method_even_if_that_failed(tmp_path, visit):
    bids, out = tmp_path / "bids", tmp_path / "out"
    for session in "abc":
        name = NAME.replace("/anat/sub-{subject}", f"/ses-{session}/anat/sub-2_ses-{session}")
        Stored.tiny().write(bids, "2", name)
    days = "session_id\tdays_since_first_visit\nses-b\t0\nses-a\t9\nses-c\t20\n"
    (bids / "sub-2" / "sub-2_sessions.tsv").write_text(days)
    only(bids / "sub-2" / "ses-c", "*echo-1_part-mag*.gz").write_text("damaged")
    for method in ("tkd", "tv"):
        assert run_app(bids, out, *QUICK, "--method", method) == 65
    assert run_app(bids, out, level="group") == 0
    page = visit(out / "group.html", "method=tv")
    follow(page.locator(".thumbnails").get_by_role("link", name="sub-2_ses-a").last)
    assert page.locator(".scans > .tabs button").all_inner_texts()[:3] == [
        "sub-2_ses-b, tkd",
        "sub-2_ses-b, tv",
        "sub-2_ses-a, tkd",
    ]
    assert page.locator(".verdict:visible").get_attribute("data-result") == "sub-2_ses-a tv"
    page.wait_for_selector(".viewer[aria-busy=false]:visible")
    page.click("[rel=prev]")
    expect(page.locator(".state:visible")).to_contain_text("sub-2_ses-c, tv failed")
    assert page.locator(".verdict:visible").count() == 0


def test_an_earlier_releases_viewer_opens_without_a_false_readout(tmp_path, visit):
    out = shutil.copytree(
        ROOT / "tests" / "fixtures" / "release-0.2.0" / "derivatives", tmp_path / "out"
    )
    page = visit(write_participant_report(out, "01"))
    page.wait_for_selector(".viewer[aria-busy=false]")
    assert "ppb" not in page.inner_text("output")


def test_the_page_of_500_people_works(derivatives, tmp_path, visit):
    for number in range(1, 501):
        light_copy(derivatives, tmp_path / "out", number)
    assert run_app(list_people(tmp_path / "bids", 500), tmp_path / "out", level="group") == 0
    page = visit(path := tmp_path / "out" / "group.html")
    assert page.locator(".thumbnails a img").count() == 500
    pick(page, "Quality measures")
    page.locator(".quality").get_by_role("button", name="Scan", exact=True).dblclick()
    assert page.inner_text(".quality tbody th") == "sub-500"
    assert page.evaluate("document.documentElement.scrollHeight") < 4000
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


def test_a_scan_that_lacks_the_tested_side_is_named_and_counted(cohort, tmp_path):
    out = shutil.copytree(cohort, tmp_path / "out")
    path = only(out / "sub-05", "*stats.tsv")
    path.write_text(re.sub(r"(putamen\tL(\t[^\t]*){3})\t[^\t]*", r"\1\tn/a", path.read_text()))
    options = "--model", "group", "--regions", "putamen_L", "--permutations", 0
    assert run_app(cohort.parent / "bids", out, *options, level="group") == 0
    text = page_text(out / "group.html")
    for words in ("putamen_L (sub-05)", "the least number was 12", "(putamen, left)"):
        assert words in text
