"""The group report's plots. Scans of different pipelines are drawn apart, in different colours."""

import math
from collections.abc import Iterator

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bids_qsm.anatomy import template
from bids_qsm.quantities import Quantity
from bids_qsm.reports.drawing import SliceRow
from bids_qsm.reports.pictures import STYLE, WIDTH_INCHES, Picture, plot_people

PANELS_PER_ROW = 5
MAX_PANELS = 40
MIN_SPAN_PPM = 0.02
# Through the left basal ganglia, as indices of the template's grid.
TEMPLATE_PLANES = ((2, 77), (1, 128), (0, 77))


def _distributions(both: pd.DataFrame, regions: list[str]) -> Figure:
    figure = Figure((WIDTH_INCHES, 1.0 + 0.32 * len(regions)), layout="constrained")
    panel, rng = figure.subplots(), np.random.default_rng(0)
    pipelines = list(both.groupby("pipeline", sort=False))
    for number, (name, rows) in enumerate(pipelines):
        height = 0.8 / len(pipelines)
        position = rows["region"].map(regions.index) - 0.4 + height * (number + 0.5)
        spread = rng.uniform(-0.3, 0.3, len(rows)) * height
        people, crowd = rows["participant_id"], len(rows) // len(regions)
        plot_people(panel, rows["mean_ppm"], position + spread, people, number, crowd, str(name))
        for centre, values in rows.groupby(position)["mean_ppm"]:
            panel.boxplot(
                values,
                positions=[centre],
                widths=0.8 * height,
                orientation="horizontal",
                showfliers=False,
                medianprops={"color": "black"},
                manage_ticks=False,
            )
    panel.set_yticks(range(len(regions)), regions)
    panel.set(xlabel="Mean susceptibility (ppm)", ylim=(len(regions) - 0.5, -0.5))
    panel.grid(axis="x", alpha=0.3)
    if len(pipelines) > 1:
        figure.legend(loc="outside upper left", fontsize=8)
    return figure


def _limits_ppm(values: np.ndarray) -> tuple[float, float]:
    """Never so narrow that noise would look like an effect."""
    low, high = float(values.min()), float(values.max())
    half = max(0.58 * (high - low), MIN_SPAN_PPM / 2)
    return (low + high) / 2 - half, (low + high) / 2 + half


def _scatter_panels(
    rows: pd.DataFrame, x: str, y: str, labels: tuple[str, str], pipelines: list[str]
) -> Figure:
    by_region = list(rows.groupby("region", sort=False))[:MAX_PANELS]
    lines = math.ceil(len(by_region) / PANELS_PER_ROW)
    # Fixed margins, since fitting them to the labels would draw every panel twice.
    height_inches = 2.1 * lines + 0.3
    figure = Figure((WIDTH_INCHES, height_inches))
    top, bottom = 1 - 0.3 / height_inches, 0.55 / height_inches
    figure.subplots_adjust(0.08, bottom, 0.985, top, wspace=0.38, hspace=0.38)
    for index, (region, own) in enumerate(by_region, 1):
        panel = figure.add_subplot(lines, PANELS_PER_ROW, index)
        panel.set_title(str(region), fontsize=10, y=1)
        panel.tick_params(labelsize=8)
        for name, points in own.groupby("pipeline"):
            colour = pipelines.index(str(name))
            plot_people(panel, points[x], points[y], points["participant_id"], colour, len(own))
        if x == "L":
            limits = _limits_ppm(own[[x, y]].to_numpy())
            panel.plot(limits, limits, color="grey", linewidth=0.8)
            panel.set_xlim(limits)
        else:
            limits = _limits_ppm(own[y].to_numpy())
        panel.set_ylim(limits)
        panel.locator_params(nbins=3)
    figure.supxlabel(labels[0], fontsize=10)
    figure.supylabel(labels[1], x=0.005, fontsize=10)
    return figure


def region_figures(table: pd.DataFrame) -> Iterator[Picture]:
    """The plots of a cohort's regions, from the long table with its pipeline and age columns."""
    table = table.dropna(subset="mean_ppm")
    table = table[(table["region"] != table["reference"]) & (table["region"] != "brain")]
    both = table[table["hemisphere"] == "both"]
    pipelines = list(dict.fromkeys([*both["pipeline"], *table["pipeline"]]))
    sides = table.pivot_table(
        "mean_ppm", ["region", "participant_id", "scan", "pipeline"], "hemisphere", sort=False
    )
    with matplotlib.rc_context(STYLE):
        if len(both):
            figure = _distributions(both, list(dict.fromkeys(both["region"])))
            yield Picture("regions", "Each region's distribution; every scan is a point", figure)
        if {"L", "R"} <= set(sides.columns) and len(pairs := sides.dropna(subset=["L", "R"])):
            labels = "Left (ppm)", "Right (ppm)"
            figure = _scatter_panels(pairs.reset_index(), "L", "R", labels, pipelines)
            yield Picture("sides", "Left against right", figure)
        if len(aged := both.dropna(subset="age")):
            labels = "Age", "Mean susceptibility (ppm)"
            figure = _scatter_panels(aged, "age", "mean_ppm", labels, pipelines)
            yield Picture("ages", "Susceptibility against age", figure)


def mean_map_figure(quantity: Quantity, volumes: dict[str, np.ndarray], count: int) -> Picture:
    """Three planes of a cohort's mean, on one of the template's grids."""
    mean = np.where(volumes["count"] > 0, volumes["mean"], np.nan)
    voxel_mm = round(template.SHAPE[0] / mean.shape[0])
    planes = [(axis, index // voxel_mm) for axis, index in TEMPLATE_PLANES]
    row = SliceRow(planes, mean.shape, (voxel_mm,) * 3)
    row.show(mean, quantity.window, unit=quantity.unit)
    caption = f"Mean {quantity.title_in_text} of {count} maps"
    return Picture.of_slices(f"mean{quantity.name}", caption, row)
