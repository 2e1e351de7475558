import itertools
import re

import pytest

from tests.support import ROOT

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("models/*.md")])
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_tables_have_one_header_and_rows_as_wide(page):
    blocks = itertools.groupby(page.read_text().splitlines(), lambda line: line.startswith("|"))
    for header, rule, *rows in (list(lines) for is_table, lines in blocks if is_table):
        width = rule.count("|")
        assert set(rule) == set("|-"), header
        assert [row for row in rows if set(row) == set("|-")] == []
        assert [row for row in (header, *rows) if row.replace(r"\|", "").count("|") != width] == []


@each_page
def test_links_lead_to_a_file_and_its_heading(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text()):
        name, _, heading = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not heading or heading in anchors(target), link


@each_page
def test_options_can_be_pasted(page):
    assert re.findall(r"(?:[−–—]-|-[−–—])\w+", page.read_text()) == []
