"""The group report's plots. Scans of different pipelines are drawn apart, in different colours."""

import itertools
import math
import textwrap
from collections.abc import Iterator

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bids_qsm.anatomy import template
from bids_qsm.anatomy.statistics import BRAIN
from bids_qsm.quantities import Quantity
from bids_qsm.regression.outcomes import DEFAULT_OUTCOME, Outcome
from bids_qsm.reports.drawing import SliceRow
from bids_qsm.reports.pictures import STYLE, WIDTH_INCHES, Picture, add_key, dot, plot_people
from bids_qsm.reports.region_names import has_lobes, in_parts, lobe_of, place_of, title_of
from bids_qsm.spaces import MNI

PANELS_PER_ROW, TITLE_LETTERS = 4, 28
# A figure has at most this many panels or rows, and an atlas at most this many panels of a kind.
PANELS_A_FIGURE, ROWS_A_FIGURE, MOST_PANELS = 16, 60, 64
ROW_INCHES = 0.22
# Through the left basal ganglia, as indices of the template's grid.
TEMPLATE_PLANES = ((2, 77), (1, 128), (0, 77))
LEAST_SPAN = {"ppb": 20, "1/s": 4}


def name_rows(panel: Axes, regions: list[str], titles: list[str]) -> None:
    """Label a plot that has a row for each region, and mark off the lobes."""
    panel.set_yticks(range(len(titles)), titles, fontsize=9)
    panel.set_ylim(len(titles) - 0.5, -0.5)
    start = 0
    for lobe, own in itertools.groupby(map(lobe_of, regions)) if has_lobes(regions) else ():
        panel.axhline(start - 0.5, color="0.75", linewidth=0.8)
        place = panel.get_yaxis_transform()
        panel.text(0.005, start - 0.4, lobe, transform=place, va="top", size=8, color="0.4")
        start += len(list(own))


def _key(pipelines: list[str]) -> dict[str, Artist]:
    names = pipelines if pipelines[1:] else ["A scan"]
    return {name: dot(f"C{number}") for number, name in enumerate(names)}


def _distributions(both: pd.DataFrame, label: str, pipelines: list[str]) -> Figure:
    regions, rng = list(dict.fromkeys(both["region"])), np.random.default_rng(0)
    inches = ROW_INCHES * len(regions) * max(len(pipelines), 1.4 if len(regions) < 20 else 1)
    figure = Figure((WIDTH_INCHES, 1.0 + inches), layout="constrained")
    panel, height = figure.subplots(), 0.8 / len(pipelines)
    for name, rows in both.groupby("pipeline", sort=False):
        number = pipelines.index(str(name))
        position = rows["region"].map(regions.index) - 0.4 + height * (number + 0.5)
        spread = rng.uniform(-0.3, 0.3, len(rows)) * height
        crowd = len(rows) // len(regions)
        plot_people(panel, rows["value"], position + spread, rows["scan"], number, crowd)
        low, median, high = (rows.groupby(position)["value"].quantile(q) for q in (0.25, 0.5, 0.75))
        panel.hlines(median.index, low, high, "black", linewidth=1.2, zorder=3)
        panel.plot(median, median.index, "|", color="black", markersize=11, markeredgewidth=2)
    name_rows(panel, regions, list(map(title_of, regions)))
    panel.set_xlabel(label)
    panel.grid(axis="x", alpha=0.3)
    add_key(figure, _key(pipelines) | {"Median and quartiles": dot("k", marker="|", linestyle="-")})
    return figure


def _limits(values: np.ndarray, unit: str) -> tuple[float, float]:
    """Never so narrow that noise would look like an effect."""
    low, high = float(values.min()), float(values.max())
    half = max(0.58 * (high - low), LEAST_SPAN[unit] / 2)
    return (low + high) / 2 - half, (low + high) / 2 + half


def panel_grid(titles: list[str], labels: tuple[str, str]) -> tuple[Figure, list[Axes]]:
    """With fixed margins, since fitting them to the labels would draw every panel twice."""
    lines, across = math.ceil(len(titles) / PANELS_PER_ROW), min(len(titles), PANELS_PER_ROW)
    width, height = WIDTH_INCHES * max(across, 3) / PANELS_PER_ROW, 2.15 * lines + 1.1
    figure = Figure((width, height))
    margins = 0.85 / width, 0.7 / height, 0.985, 1 - 1.0 / height
    figure.subplots_adjust(*margins, wspace=0.28, hspace=0.55)
    panels = [figure.add_subplot(lines, max(across, 2), n + 1) for n in range(len(titles))]
    for panel, title in zip(panels, titles, strict=True):
        panel.set_title(textwrap.fill(title, TITLE_LETTERS), fontsize=9.5, y=1)
        panel.tick_params(labelsize=8)
        panel.locator_params(nbins=4)
    figure.supxlabel(labels[0], fontsize=10)
    figure.supylabel(labels[1], x=0.005, fontsize=10)
    return figure, panels


def _scatter_panels(
    rows: pd.DataFrame, x: str, y: str, labels: tuple[str, str], unit: str, pipelines: list[str]
) -> Figure:
    by_region = dict(list(rows.groupby("region", sort=False)))
    figure, panels = panel_grid([title_of(str(region)) for region in by_region], labels)
    for panel, own in zip(panels, by_region.values(), strict=True):
        for name, points in own.groupby("pipeline"):
            colour = pipelines.index(str(name))
            plot_people(panel, points[x], points[y], points["scan"], colour, len(own))
        limits = _limits(own[[x, y] if x == "L" else [y]].to_numpy(), unit)
        if x == "L":
            panel.plot(limits, limits, color="grey", linewidth=0.8)
            panel.set_xlim(limits)
        panel.set_ylim(limits)
    equal = {"Left equals right": dot("grey", marker="", linestyle="-")} if x == "L" else {}
    add_key(figure, _key(pipelines) | equal)
    return figure


def _in_parts(
    rows: pd.DataFrame, most: int, in_all: int | None = None
) -> Iterator[tuple[str, str, str, pd.DataFrame]]:
    """Each figure's ending of its name and of its caption, its part, and its rows."""
    regions = list(dict.fromkeys(rows["region"]))
    shown = regions[:in_all]
    some = f"; the first {len(shown)} of {len(regions)} regions" if shown != regions else ""
    for number, (part, places) in enumerate(in_parts(shown, most).items() if shown else (), 1):
        own = rows[rows["region"].isin([shown[place] for place in places])]
        yield f"{number}" if number > 1 else "", some, part, own


def region_figures(table: pd.DataFrame, outcome: Outcome) -> Iterator[Picture]:
    """The plots of one quantity, from the long table with its pipeline and age columns."""
    table = table.assign(value=outcome.shown_scale * table[outcome.column]).dropna(subset="value")
    is_main, unit = outcome == DEFAULT_OUTCOME, outcome.shown_unit
    if is_main:
        table = table[(table["region"] != table["reference"]) & (table["region"] != BRAIN)]
    table = table.iloc[sorted(range(len(table)), key=[*map(place_of, table["region"])].__getitem__)]
    both, pipelines = both_sides(table), list(dict.fromkeys(table["pipeline"]))
    label, own = f"{outcome.title} ({unit})", "" if is_main else outcome.column
    sides = table.pivot_table("value", ["region", "scan", "pipeline"], "hemisphere", sort=False)
    pairs = sides.reindex(columns=["L", "R"]).dropna().reset_index()
    with matplotlib.rc_context(STYLE):
        for number, _, part, rows in _in_parts(both, ROWS_A_FIGURE):
            caption = f"{outcome.title} in each region; every scan is a point"
            figure = _distributions(rows, label, pipelines)
            yield Picture(f"regions{own}{number}", "Distribution", caption, figure, part)
        aged = both.dropna(subset="age")
        for number, some, part, rows in _in_parts(aged, PANELS_A_FIGURE, MOST_PANELS):
            figure = _scatter_panels(rows, "age", "value", ("Age", label), unit, pipelines)
            caption = f"{outcome.title} against age{some}"
            yield Picture(f"ages{own}{number}", "Against age", caption, figure, part)
        for number, some, part, rows in _in_parts(pairs, PANELS_A_FIGURE, MOST_PANELS * is_main):
            labels = f"Left ({unit})", f"Right ({unit})"
            figure = _scatter_panels(rows, "L", "R", labels, unit, pipelines)
            caption = f"Left against right{some}"
            yield Picture(f"sides{number}", "Left against right", caption, figure, part)


def both_sides(rows: pd.DataFrame) -> pd.DataFrame:
    """Those of both sides together, and of regions that have only one."""
    is_both = rows["hemisphere"] == "both"
    return rows[is_both | ~rows["region"].isin(rows["region"][is_both])]


def mean_map_figure(quantity: Quantity, volumes: dict[str, np.ndarray], count: int) -> Picture:
    """Three planes of a cohort's mean, on one of the template's grids."""
    mean = np.where(volumes["count"] > 0, volumes["mean"], np.nan)
    voxel_mm = round(template.SHAPE[0] / mean.shape[0])
    planes = [(axis, index // voxel_mm) for axis, index in TEMPLATE_PLANES]
    row = SliceRow(planes, mean.shape, (voxel_mm,) * 3)
    row.show(mean, quantity.window, unit=quantity.unit)
    caption = f"Mean {quantity.title_in_text} of {count} maps, in {MNI} space"
    return Picture.of_slices(f"mean{quantity.name}", "Mean map", caption, row, caption)
