"""A table as a page shows it."""

import math
import string
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from bids_qsm.dataset.text.tables import NOT_AVAILABLE
from bids_qsm.reports.region_names import has_lobes, lobe_of, title_of

# What a row does not have by its nature, such as the sides of the brainstem.
NONE = "–"


@dataclass(frozen=True)
class Column:
    """Numbers are multiplied by `scale` and take the `format`. Without one, it is of text."""

    key: str
    heading: str
    format: str = ""
    scale: float = 1.0
    hint: str = ""

    def text(self, cells: Mapping[str, Any]) -> str:
        """Its cell in one row."""
        value = cells.get(self.key)
        if value is None or (isinstance(value, float) and math.isnan(value)):
            return NOT_AVAILABLE
        if isinstance(value, str):
            return value
        text = format(self.scale * value, self.format or "g")
        return text.removeprefix("-") if float(text) == 0 else text


@dataclass(frozen=True)
class Row:
    """One line of a table, and where it leads.

    Attributes:
        cells: By their columns' keys.
        scan: It links to this scan's page.
        region: A click takes the viewer to this region.
        side: On this side, left or right.
        at: Or to these x, y and z in mm.
        finding: The name of the rim or the focus that its buttons judge.
        note: Is given below the table.
        is_flagged: Whether it is shaded.
        unusual: The keys of the cells to mark.
    """

    cells: Mapping[str, Any]
    scan: str = ""
    region: str = ""
    side: str = ""
    at: str = ""
    finding: str = ""
    note: str = ""
    is_flagged: bool = False
    unusual: Collection[str] = ()


@dataclass(frozen=True)
class ShownTable:
    """`name` is its class on the page. `remarks` concern no single row."""

    name: str
    columns: Sequence[Column]
    rows: Sequence[Row]
    remarks: Sequence[str] = field(default_factory=list)

    @property
    def notes(self) -> dict[str, str]:
        """The letter of each of its rows' notes."""
        texts = dict.fromkeys(row.note for row in self.rows if row.note)
        return {
            text: string.ascii_lowercase[n % 26] * (1 + n // 26) for n, text in enumerate(texts)
        }


def region_columns(regions: Collection[str]) -> list[Column]:
    """Those that `region_cells` fills."""
    return [Column("title", "Region"), Column("lobe", "Lobe")][: 1 + has_lobes(regions)]


def region_cells(region: str, side: str = "both") -> dict[str, str]:
    """A region's name and its lobe."""
    return {"title": title_of(region, side), "lobe": lobe_of(region)}
