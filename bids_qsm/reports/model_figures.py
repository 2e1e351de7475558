"""The plots of a study's model."""

import math
import textwrap
from collections.abc import Callable, Iterator
from dataclasses import replace

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from bids_qsm.regression.contrasts import Contrast, is_in_ppm, plain_level
from bids_qsm.regression.design import Design
from bids_qsm.regression.fit import Untestable
from bids_qsm.regression.outcomes import PPB_PER_PPM, Outcome
from bids_qsm.regression.regions import SIGNIFICANT, RegionModel
from bids_qsm.reports.drawing import BLUE_TO_RED, SliceRow
from bids_qsm.reports.group_figures import MAX_PANELS
from bids_qsm.reports.model_text import shown_size, shown_unit
from bids_qsm.reports.pictures import STYLE, WIDTH_INCHES, Picture, plot_people
from bids_qsm.spaces import COARSE_MM

PANELS_PER_ROW, TITLE_LETTERS = 4, 30
LINE_POINTS = 9
MOST_PEOPLE_AS_LINES = 60


def _title(region: str, side: str) -> str:
    return region.replace("_", " ") + {"L": ", left", "R": ", right"}.get(side, "")


def _forest(effects: pd.DataFrame, outcome: Outcome, contrasts: list[Contrast]) -> Figure:
    names = pd.Series(map(_title, effects["region"], effects["hemisphere"]), effects.index)
    regions, lines = list(dict.fromkeys(names)), math.ceil(len(contrasts) / PANELS_PER_ROW)
    figure = Figure((WIDTH_INCHES, lines * (1.3 + 0.27 * len(regions))), layout="constrained")
    panels = figure.subplots(lines, min(len(contrasts), PANELS_PER_ROW), sharey=True, squeeze=False)
    for panel in panels.flat[len(contrasts) :]:
        panel.set_axis_off()
    for panel, contrast in zip(panels.flat, contrasts, strict=False):
        rows = effects[effects["term"] == contrast.term]
        height, significant = names[rows.index].map(regions.index), rows["q"] < SIGNIFICANT
        estimate, low, high = (
            shown_size(outcome, contrast, rows[c]) for c in ("estimate", "ci_low", "ci_high")
        )
        panel.set_xscale("log" if outcome.is_ratio else "linear")
        panel.axvline(int(outcome.is_ratio), color="grey", linewidth=0.8)
        panel.hlines(height, low, high, np.where(significant, "C3", "C0").tolist())
        panel.plot(estimate[significant], height[significant], "o", color="C3")
        panel.plot(
            estimate[~significant], height[~significant], "o", color="C0", markerfacecolor="white"
        )
        panel.set_title(textwrap.fill(contrast.words, TITLE_LETTERS), fontsize=10)
        panel.set(xlabel=shown_unit(outcome, contrast), ylim=(len(regions) - 0.5, -0.5))
        panel.set_yticks(range(len(regions)), regions)
        panel.grid(axis="y", alpha=0.2)
    return figure


def _panels(
    models: list[RegionModel],
    draw: Callable[[Axes, RegionModel], None],
    label: str,
    outcome: Outcome,
) -> Figure:
    lines, across = math.ceil(len(models) / PANELS_PER_ROW), min(len(models), PANELS_PER_ROW)
    figure = Figure(
        (WIDTH_INCHES * max(across, 2) / PANELS_PER_ROW, 2.1 * lines + 0.8), layout="constrained"
    )
    for index, model in enumerate(models, 1):
        panel = figure.add_subplot(lines, across, index)
        panel.set_title(_title(model.region, model.hemisphere), fontsize=10)
        panel.tick_params(labelsize=8)
        draw(panel, model)
    handles, names = panel.get_legend_handles_labels()
    if names:
        figure.legend(handles, names, loc="outside upper left", ncols=6)
    figure.supxlabel(label, fontsize=10)
    unit = f" ({outcome.shown_unit})" if outcome.unit else ""
    figure.supylabel(outcome.title + unit, fontsize=10)
    return figure


def _predicted(model: RegionModel, rows: np.ndarray, outcome: Outcome) -> np.ndarray:
    """The means for these rows of a design, and their CIs' two ends; NaN where untestable."""
    assert model.fit is not None
    found = np.full((3, len(rows)), np.nan)
    for place, row in enumerate(rows):
        try:
            test = model.fit.test(row[None])
        except Untestable:
            continue
        found[:, place] = test.estimate + test.ci_half_width * np.array([0, -1, 1])
    return outcome.shown_scale * model.fit.mean(found)


def _groups(design: Design, name: str) -> list[tuple[str, dict[str, str], pd.Series]]:
    """The groups that a plot against `name` tells apart: each one's label, values and visits."""
    factor = next(
        (f for f in design.levels if f != name and not design.changes_within_people(f)), None
    )
    if factor is None:
        return [("", {}, design.people.notna())]
    return [(v, {factor: v}, design.values[factor] == v) for v in design.levels[factor]]


def _by_level(models: list[RegionModel], design: Design, name: str) -> Figure:
    levels, outcome = design.levels[name], design.formula.outcome

    def draw(panel: Axes, model: RegionModel) -> None:
        for number, level in enumerate(levels):
            own = model.values[design.values[name] == level].groupby(design.people).mean()
            spread = np.random.default_rng(number).uniform(-0.2, 0.1, len(own))
            plot_people(
                panel,
                number + spread,
                outcome.shown_scale * own,
                "sub-" + own.index,
                number,
                len(own),
            )
        rows = np.array([model.design.matrix(**{name: level}).mean() for level in levels])
        means, low, high = _predicted(model, rows, outcome)
        places = np.arange(len(levels)) + 0.25
        panel.errorbar(places, means, (means - low, high - means), fmt="_", color="black")
        panel.set_xticks(range(len(levels)), levels, rotation=30 if len(levels) > 3 else 0)
        panel.set_xlim(-0.5, len(levels) - 0.4)

    return _panels(models, draw, name, outcome)


def _people_as_lines(
    panel: Axes, x: pd.Series, y: pd.Series, people: pd.Series, number: int
) -> None:
    if people.nunique() <= MOST_PEOPLE_AS_LINES:
        for _, own in x.sort_values().groupby(people):
            panel.plot(own, y[own.index], color=f"C{number}", alpha=0.25, linewidth=0.7)


def _over_time(
    models: list[RegionModel], design: Design, name: str, *, from_baseline: bool = False
) -> Figure:
    levels, outcome, groups = design.levels[name], design.formula.outcome, _groups(design, name)
    places = design.values[name].map(levels.index)

    def draw(panel: Axes, model: RegionModel) -> None:
        values = outcome.shown_scale * model.values
        if from_baseline:
            values -= design.people.map(values[places == 0].groupby(design.people).mean())
            panel.axhline(0, color="grey", linewidth=0.8)
        for number, (label, _, members) in enumerate(groups):
            _people_as_lines(panel, places[members], values, design.people[members], number)
            by_visit = values[members].groupby(places)
            ci_half_width = by_visit.sem() * stats.t.ppf(0.975, by_visit.count() - 1)
            x = ci_half_width.index + 0.06 * (number - (len(groups) - 1) / 2)
            panel.errorbar(
                x, by_visit.mean(), ci_half_width, fmt="o-", color=f"C{number}", label=label or None
            )
        panel.set_xticks(
            range(len(levels)), map(plain_level, levels), rotation=30 if len(levels) > 3 else 0
        )

    change = replace(outcome, title="Change from baseline")
    return _panels(models, draw, name, change if from_baseline else outcome)


def _mean_rows(design: Design, name: str, x: np.ndarray, fixed: dict[str, str]) -> np.ndarray:
    """The design's mean row at each of a covariate's values, as (value, coefficient)."""
    many = design.values.iloc[np.tile(np.arange(len(design.values)), len(x))].reset_index(drop=True)
    many[name] = np.repeat(x, len(design.values))
    rows = replace(design, values=many).matrix(**fixed)
    return rows.groupby(rows.index // len(design.values)).mean().to_numpy()


def _by_covariate(models: list[RegionModel], design: Design, name: str) -> Figure:
    outcome, variable = design.formula.outcome, design.formula.variables[name]
    scale = PPB_PER_PPM if variable.is_regional and is_in_ppm(variable) else 1

    def draw(panel: Axes, model: RegionModel) -> None:
        values, covariate = outcome.shown_scale * model.values, model.design.values[name]
        for number, (label, fixed, members) in enumerate(_groups(design, name)):
            own = covariate[members]
            x = np.linspace(own.min(), own.max(), LINE_POINTS)
            means, low, high = _predicted(model, _mean_rows(model.design, name, x, fixed), outcome)
            panel.fill_between(scale * x, low, high, color=f"C{number}", alpha=0.2, lw=0)
            panel.plot(scale * x, means, color=f"C{number}", label=label or None)
            people = "sub-" + design.people[members]
            plot_people(panel, scale * own, values[members], people, number, len(members))
            if design.changes_within_people(name):
                _people_as_lines(panel, scale * own, values, design.people[members], number)

    return _panels(models, draw, f"{name}, in ppb" if scale > 1 else name, outcome)


def _changes_from_baseline(models: list[RegionModel], design: Design) -> Iterator[Picture]:
    """Of an analysis of covariance, whose first visits are a covariate."""
    baseline = f"baseline({design.formula.response.name})"
    groups, outcome = _groups(design, baseline), design.formula.outcome

    def draw(panel: Axes, model: RegionModel) -> None:
        changes = outcome.shown_scale * (model.values - model.design.values[baseline])
        panel.axhline(0, color="grey", linewidth=0.8)
        for number, (_, _, members) in enumerate(groups):
            own = changes[members].groupby(design.people).mean().dropna()
            spread = np.random.default_rng(number).uniform(-0.2, 0.1, len(own))
            plot_people(panel, number + spread, own, "sub-" + own.index, number, len(own))
            half_width = own.sem() * stats.t.ppf(0.975, len(own) - 1)
            panel.errorbar(number + 0.25, own.mean(), half_width, fmt="_", color="black")
        panel.set_xticks(range(len(groups)), [label for label, *_ in groups])

    if baseline in design.centres:
        figure = _panels(models, draw, "", replace(outcome, title="Change from baseline"))
        yield Picture("change", "Each person's change, and the mean with its 95% interval", figure)


def model_figures(
    models: list[RegionModel], effects: pd.DataFrame, design: Design, contrasts: list[Contrast]
) -> Iterator[Picture]:
    """For both sides together, where there are such rows; of a large atlas, the clearest."""
    paired = {model.region for model in models if model.hemisphere == "both"}
    least_p = effects.groupby(["region", "hemisphere"])["p"].min().dropna()
    fitted = [m for m in models if (m.region, m.hemisphere) in least_p]
    fitted = [m for m in fitted if m.hemisphere == "both" or m.region not in paired]
    keys = set(least_p[[(m.region, m.hemisphere) for m in fitted]].nsmallest(MAX_PANELS).index)
    if not (shown := [model for model in fitted if (model.region, model.hemisphere) in keys]):
        return
    rows = effects[
        [key in keys for key in zip(effects["region"], effects["hemisphere"], strict=True)]
    ]
    some = f", for the {len(shown)} regions with the least p" if len(shown) < len(fitted) else ""
    with matplotlib.rc_context(STYLE):
        if single := [contrast for contrast in contrasts if len(contrast.weights) == 1]:
            caption = f"Effects with 95% intervals{some}; red where q is below {SIGNIFICANT}"
            yield Picture("effects", caption, _forest(rows, design.formula.outcome, single))
        for name in design.levels:
            if design.changes_within_people(name):
                caption = f"The groups over time, by {name}: each one's mean with its 95% interval"
                yield Picture(f"time{name}", caption, _over_time(shown, design, name))
                caption = (
                    f"Each person's change from {plain_level(design.levels[name][0])}, likewise"
                )
                figure = _over_time(shown, design, name, from_baseline=True)
                yield Picture(f"change{name}", caption, figure)
            else:
                caption = f"By {name}: every person, and the model's mean with its 95% interval"
                yield Picture(f"by{name}", caption, _by_level(shown, design, name))
        if design.formula.adjusts_for_own_baseline and design.formula.response.is_regional:
            yield from _changes_from_baseline(shown, design)
        for name in design.centres:
            caption = f"Against {name}: every visit, and the model's line with its 95% band"
            yield Picture(f"by{name}", caption, _by_covariate(shown, design, name))


def voxel_figure(
    outcome: Outcome, contrast: Contrast, mean: np.ndarray, maps: tuple[np.ndarray, ...]
) -> Picture:
    """The effect over the mean map, fading with its t (Allen et al. 2012); `maps` end in p."""
    assert outcome.quantity is not None
    effect, t, p = maps
    found = p < SIGNIFICANT
    peak = np.unravel_index((np.abs(t) * (p == p.min())).argmax(), t.shape)
    row = SliceRow([(axis, int(peak[axis])) for axis in (2, 1, 0)], t.shape, (COARSE_MM,) * 3)
    row.show(np.where(mean != 0, mean, np.nan), outcome.quantity.window)
    caption = f"{contrast.words}, voxel by voxel: no cluster is significant (least p {p.min():.3g})"
    # Where no cluster is significant, colour would only draw the eye to noise.
    if found.any():
        opacity = np.square(t / abs(t[peak])).clip(0, 1) * np.where(found, 1, 0.4)
        limit = outcome.shown_scale * float(np.abs(effect[found]).max())
        row.show(
            outcome.shown_scale * effect,
            (-limit, limit),
            unit=outcome.shown_unit,
            colours=BLUE_TO_RED,
            opacity=opacity,
        )
        # From outside, so that a small cluster keeps its colour.
        row.outline(~found, "lime")
        caption = (
            f"{contrast.words}, voxel by voxel, in {outcome.shown_unit}{contrast.per}: clusters of"
            f" {found.sum() * COARSE_MM**3} mm³ in all have a corrected p below {SIGNIFICANT}"
            f" (green). The planes pass through the clearest, whose p is {p.min():.3g}"
        )
    return Picture.of_slices(f"voxels{contrast.term}", caption, row)
