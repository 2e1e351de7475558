"""One person on each region's normative curve."""

import math
import textwrap
from dataclasses import replace
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bids_qsm.regression.design import Design
from bids_qsm.regression.norms import Norm
from bids_qsm.regression.outcomes import OUTCOMES, SIGNIFICANT
from bids_qsm.regression.saved_norms import Covariate, SavedNorms
from bids_qsm.reports.pictures import STYLE, WIDTH_INCHES, png_of
from bids_qsm.reports.region_names import title_of

MOST_PANELS, PANELS_PER_ROW, CURVE_POINTS, TITLE_LETTERS = 16, 4, 25, 140
Judged = tuple[Norm, dict[str, Any]]


def _draw(panel: Axes, judged: Judged, design: Design, along: Covariate | None) -> None:
    """The curve is that of people who are like this one in all but `along`."""
    (norm, row), scale = judged, OUTCOMES[judged[0].outcome].shown_scale
    x, own = np.linspace(-1, 1, CURVE_POINTS), 0.0
    values = design.values.iloc[[0] * CURVE_POINTS].reset_index(drop=True)
    if along:
        x, own = np.linspace(along.low, along.high, CURVE_POINTS), values[along.name][0]
        values[along.name] = x
    else:
        panel.set_xticks([])
    mean, half = norm.prediction(replace(design, values=values).matrix().to_numpy())
    panel.fill_between(x, scale * (mean - half), scale * (mean + half), alpha=0.2, linewidth=0)
    panel.plot(x, scale * mean)
    panel.plot(own, scale * row["value"], "o", color="C3" if row["p"] < SIGNIFICANT else "black")
    panel.set_title(f"{title_of(norm.region)}: z = {row['z']:+.1f}", fontsize=10)
    panel.tick_params(labelsize=8)


def norms_figure(
    saved: SavedNorms, design: Design, judged: list[Judged], doubts: list[str]
) -> bytes:
    """A PNG file of the first outcome on both sides; of a large atlas, those furthest out."""
    outcome = OUTCOMES[judged[0][0].outcome]
    own = [one for one in judged if one[0].outcome == outcome.column]
    own = [one for one in own if one[0].hemisphere == "both"] or own
    limit = sorted(row["p"] for _, row in own)[:MOST_PANELS][-1]
    shown = [one for one in own if one[1]["p"] <= limit]
    numbers = [one for one in saved.covariates if not one.levels]
    along = min(numbers, key=lambda one: one.column.lower() != "age", default=None)
    lines = math.ceil(len(shown) / PANELS_PER_ROW)
    with matplotlib.rc_context(STYLE):
        figure = Figure((WIDTH_INCHES, 1.9 * lines + 1), layout="constrained")
        for place, one in enumerate(shown, 1):
            _draw(figure.add_subplot(lines, PANELS_PER_ROW, place), one, design, along)
        some = f"; the {len(shown)} of {len(own)} regions furthest out" if own != shown else ""
        doubt = "".join(
            "\n" + textwrap.fill(f"IN DOUBT: {text}.", TITLE_LETTERS) for text in doubts
        )
        title = f"The mean and the 95% range of {shown[0][0].n} controls{some}. For research only."
        figure.suptitle(title + doubt, fontsize=10)
        figure.supxlabel(along.name if along else "", fontsize=10)
        figure.supylabel(f"{outcome.title} ({outcome.shown_unit})", fontsize=10)
        return png_of(figure)
