"""The plots of a study's model."""

import itertools
import textwrap
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from bids_qsm.quantities import PPB_PER_PPM
from bids_qsm.regression.contrasts import Contrast, is_in_ppm, plain_level
from bids_qsm.regression.design import Design
from bids_qsm.regression.fit import Untestable
from bids_qsm.regression.outcomes import SIGNIFICANT, Outcome
from bids_qsm.regression.regions import RegionModel
from bids_qsm.reports.drawing import BLUE_TO_RED, SliceRow
from bids_qsm.reports.group_figures import (
    MOST_PANELS,
    PANELS_A_FIGURE,
    ROW_INCHES,
    ROWS_A_FIGURE,
    both_sides,
    name_rows,
    panel_grid,
)
from bids_qsm.reports.model_text import shown_size, shown_unit
from bids_qsm.reports.pictures import STYLE, WIDTH_INCHES, Picture, add_key, dot, plot_people
from bids_qsm.reports.region_names import in_parts, place_of, title_of
from bids_qsm.spaces import COARSE_MM

TITLE_LETTERS = 34
FORESTS_A_FIGURE = 3
LINE_POINTS = 9
MOST_PEOPLE_AS_LINES = 60
_MEAN = "mean and 95% CI"


@dataclass(frozen=True)
class _Plot:
    """One kind of panel, which each region gets. Its title gives the q of `contrast`."""

    name: str
    view: str
    caption: str
    draw: Callable[[Axes, RegionModel], None]
    labels: tuple[str, str]
    key: dict[str, Artist]
    contrast: Contrast | None


def _label(outcome: Outcome, title: str = "") -> str:
    return (title or outcome.title) + (f" ({outcome.shown_unit})" if outcome.unit else "")


def _forest(effects: pd.DataFrame, outcome: Outcome, contrasts: list[Contrast]) -> Figure:
    keys = pd.Series(zip(effects["region"], effects["hemisphere"], strict=True), effects.index)
    regions = list(dict.fromkeys(keys))
    inches = 1.6 + ROW_INCHES * len(regions) * (1.2 if len(regions) < 20 else 1)
    figure = Figure((WIDTH_INCHES, inches), layout="constrained")
    panels = figure.subplots(1, len(contrasts), sharey=True, squeeze=False)[0]
    for panel, contrast in zip(panels, contrasts, strict=True):
        rows = effects[(effects["term"] == contrast.term) & effects["q"].notna()]
        height, significant = keys[rows.index].map(regions.index), rows["q"] < SIGNIFICANT
        estimate, low, high = (
            shown_size(outcome, contrast, rows[c]) for c in ("estimate", "ci_low", "ci_high")
        )
        panel.set_xscale("log" if outcome.is_ratio else "linear")
        panel.axvline(int(outcome.is_ratio), color="grey", linewidth=0.8)
        colours = np.where(significant, "C3", "C0").tolist()
        panel.hlines(height, low, high, colours)
        panel.plot(estimate[significant], height[significant], "o", color="C3")
        panel.plot(estimate[~significant], height[~significant], "o", color="C0", mfc="white")
        beside = panel.get_yaxis_transform()
        for y, q in zip(height, rows["q"], strict=True):
            colour = "C3" if q < SIGNIFICANT else "0.35"
            panel.text(1.02, y, f"{q:.2g}", transform=beside, va="center", size=8, color=colour)
        panel.text(1.02, 1, "q", transform=panel.transAxes, va="bottom", size=9, style="italic")
        panel.set_title(textwrap.fill(contrast.words, TITLE_LETTERS), fontsize=10)
        panel.set_xlabel(shown_unit(outcome, contrast))
        panel.grid(axis="y", alpha=0.2)
    name_rows(panels[0], [region for region, _ in regions], [title_of(*key) for key in regions])
    key = {
        f"q < {SIGNIFICANT}": dot("C3", linestyle="-"),
        "Not significant": dot("C0", linestyle="-", mfc="white"),
    }
    add_key(figure, key, "Lines are 95% CIs; q is the false discovery rate")
    return figure


def _panels(models: list[RegionModel], plot: _Plot, effects: pd.DataFrame) -> Figure:
    titles = [title_of(model.region, model.hemisphere) for model in models]
    figure, panels = panel_grid(titles, plot.labels)
    own = effects[effects["term"] == (plot.contrast and plot.contrast.term)].dropna(subset="q")
    qs = dict(zip(zip(own["region"], own["hemisphere"], strict=True), own["q"], strict=True))
    for panel, model in zip(panels, models, strict=True):
        plot.draw(panel, model)
        if (q := qs.get((model.region, model.hemisphere))) is not None:
            title, colour = f"{panel.get_title()}\nq = {q:.2g}", "C3" if q < SIGNIFICANT else "k"
            panel.set_title(title, fontsize=9.5, y=1, color=colour)
    add_key(figure, plot.key, f"q: {plot.contrast.words}" if plot.contrast and qs else "")
    return figure


def _tested(contrasts: list[Contrast], *choices: Collection[str]) -> Contrast | None:
    """The one test of a whole term, for the first of these sets of variables that has one."""
    for variables in choices:
        own = [one for one in contrasts if set(one.variables) == set(variables)]
        if own:
            return max(own, key=lambda one: len(one.weights))
    return None


def _group_key(groups: list[tuple[str, dict[str, str], pd.Series]]) -> dict[str, Artist]:
    return {label or "A person": dot(f"C{n}") for n, (label, *_) in enumerate(groups)}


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


def _by_level(design: Design, name: str, contrasts: list[Contrast]) -> _Plot:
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

    caption = f"By {name}: every person, and the model's mean with its 95% interval"
    key = {"A person": dot("grey"), f"The model's {_MEAN}": dot("k", marker="_", linestyle="-")}
    labels, contrast = (name, _label(outcome)), _tested(contrasts, [name])
    partners = {other for term in design.formula.terms if name in term for other in term} - {name}
    if pooled := sorted(partners & design.levels.keys()):
        # The term's own q is of one level of its partner, and so not of what is drawn.
        caption, contrast = f"{caption}, over all levels of {' and '.join(pooled)}", None
    return _Plot(f"by{name}", f"By {name}", caption, draw, labels, key, contrast)


def _people_as_lines(
    panel: Axes, x: pd.Series, y: pd.Series, people: pd.Series, number: int
) -> None:
    if people.nunique() <= MOST_PEOPLE_AS_LINES:
        for _, own in x.sort_values().groupby(people):
            panel.plot(own, y[own.index], color=f"C{number}", alpha=0.25, linewidth=0.7)


def _over_time(
    design: Design, name: str, contrasts: list[Contrast], *, from_baseline: bool = False
) -> _Plot:
    levels, outcome, groups = design.levels[name], design.formula.outcome, _groups(design, name)
    places = design.values[name].map(levels.index)

    def draw(panel: Axes, model: RegionModel) -> None:
        values = outcome.shown_scale * model.values
        if from_baseline:
            values -= design.people.map(values[places == 0].groupby(design.people).mean())
            panel.axhline(0, color="grey", linewidth=0.8)
        for number, (_, _, members) in enumerate(groups):
            _people_as_lines(panel, places[members], values, design.people[members], number)
            by_visit = values[members].groupby(places)
            ci_half_width = by_visit.sem() * stats.t.ppf(0.975, by_visit.count() - 1)
            x = ci_half_width.index + 0.06 * (number - (len(groups) - 1) / 2)
            panel.errorbar(x, by_visit.mean(), ci_half_width, fmt="o-", color=f"C{number}")
        panel.set_xticks(
            range(len(levels)), map(plain_level, levels), rotation=30 if len(levels) > 3 else 0
        )

    key: dict[str, Artist] = {
        f"{label}: {_MEAN}".removeprefix(": "): dot(f"C{number}", linestyle="-")
        for number, (label, *_) in enumerate(groups)
    }
    contrast = _tested(contrasts, [name, *groups[0][1]], [name])
    if from_baseline:
        caption = f"Each person's change from {plain_level(levels[0])}, and each group's mean"
        labels = name, _label(outcome, "Change from baseline")
        return _Plot(f"change{name}", f"Change by {name}", caption, draw, labels, key, contrast)
    caption = f"The groups over time, by {name}: each one's mean with its 95% interval"
    labels = name, _label(outcome)
    return _Plot(f"time{name}", f"By {name}", caption, draw, labels, key, contrast)


def _mean_rows(design: Design, name: str, x: np.ndarray, fixed: dict[str, str]) -> np.ndarray:
    """The design's mean row at each of a covariate's values, as (value, coefficient)."""
    many = design.values.iloc[np.tile(np.arange(len(design.values)), len(x))].reset_index(drop=True)
    many[name] = np.repeat(x, len(design.values))
    rows = replace(design, values=many).matrix(**fixed)
    return rows.groupby(rows.index // len(design.values)).mean().to_numpy()


def _by_covariate(design: Design, name: str, contrasts: list[Contrast]) -> _Plot:
    outcome, variable = design.formula.outcome, design.formula.variables[name]
    scale = PPB_PER_PPM if variable.is_regional and is_in_ppm(variable) else 1
    groups = _groups(design, name)

    def draw(panel: Axes, model: RegionModel) -> None:
        values, covariate = outcome.shown_scale * model.values, model.design.values[name]
        for number, (_, fixed, members) in enumerate(groups):
            own = covariate[members]
            x = np.linspace(own.min(), own.max(), LINE_POINTS)
            means, low, high = _predicted(model, _mean_rows(model.design, name, x, fixed), outcome)
            panel.fill_between(scale * x, low, high, color=f"C{number}", alpha=0.2, lw=0)
            panel.plot(scale * x, means, color=f"C{number}")
            plot_people(panel, scale * own, values[members], own.index, number, len(members))
            if design.changes_within_people(name):
                _people_as_lines(panel, scale * own, values, design.people[members], number)

    caption = f"Against {name}: every visit, and the model's line with its 95% band"
    key = _group_key(groups) | {"The model, and its 95% CI": dot("grey", marker="", linestyle="-")}
    labels = f"{name}, in ppb" if scale > 1 else name, _label(outcome)
    contrast = _tested(contrasts, [name])
    return _Plot(f"by{name}", f"Against {name}", caption, draw, labels, key, contrast)


def _change_from_baseline(design: Design, baseline: str, contrasts: list[Contrast]) -> _Plot:
    """Of an analysis of covariance, whose first visits are a covariate."""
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

    caption = "Each person's change, and the mean with its 95% interval"
    key = {"A person": dot("grey"), _MEAN.capitalize(): dot("k", marker="_", linestyle="-")}
    labels, contrast = (
        ("", _label(outcome, "Change from baseline")),
        _tested(contrasts, groups[0][1]),
    )
    return _Plot("change", "Change from baseline", caption, draw, labels, key, contrast)


def _plots(design: Design, contrasts: list[Contrast]) -> Iterator[_Plot]:
    for name in design.levels:
        if design.changes_within_people(name):
            yield _over_time(design, name, contrasts)
            yield _over_time(design, name, contrasts, from_baseline=True)
        else:
            yield _by_level(design, name, contrasts)
    baseline = f"baseline({design.formula.response.name})"
    if design.formula.response.is_regional and baseline in design.centres:
        yield _change_from_baseline(design, baseline, contrasts)
    for name in design.centres:
        yield _by_covariate(design, name, contrasts)


def _forests(effects: pd.DataFrame, outcome: Outcome, single: list[Contrast]) -> Iterator[Picture]:
    regions = list(dict.fromkeys(effects["region"]))
    caption = f"Effects with 95% intervals; red where q is below {SIGNIFICANT}"
    batches = [single[n : n + FORESTS_A_FIGURE] for n in range(0, len(single), FORESTS_A_FIGURE)]
    pairs = itertools.product(batches, in_parts(regions, ROWS_A_FIGURE).items())
    for number, (batch, (part, places)) in enumerate(pairs, 1):
        rows = effects[effects["region"].isin([regions[place] for place in places])]
        terms = "; ".join(one.words for one in batch) if batches[1:] else ""
        name, label = (
            f"effects{number if number > 1 else ''}",
            ": ".join(filter(None, [terms, part])),
        )
        yield Picture(name, "Effects", caption, _forest(rows, outcome, batch), label)


def model_figures(
    models: list[RegionModel], effects: pd.DataFrame, design: Design, contrasts: list[Contrast]
) -> Iterator[Picture]:
    """For both sides together, where there are such rows."""
    rows = both_sides(effects)
    rows = rows.iloc[sorted(range(len(rows)), key=[*map(place_of, rows["region"])].__getitem__)]
    least_p = rows.groupby(["region", "hemisphere"], sort=False)["p"].min().dropna()
    if least_p.empty:
        return
    by_key, clearest = {(m.region, m.hemisphere): m for m in models}, least_p.nsmallest(MOST_PANELS)
    shown = [by_key[key] for key in least_p.index if key in clearest]
    some = f"; the {len(shown)} of {len(least_p)} regions with the least p"
    parts = in_parts([model.region for model in shown], PANELS_A_FIGURE)
    with matplotlib.rc_context(STYLE):
        single = [contrast for contrast in contrasts if len(contrast.weights) == 1]
        tested = rows[rows["region"].isin(least_p.index.get_level_values("region"))]
        yield from _forests(tested, design.formula.outcome, single)
        for plot in _plots(design, contrasts):
            caption = plot.caption + (some if len(shown) < len(least_p) else "")
            for number, (part, places) in enumerate(parts.items(), 1):
                figure = _panels([shown[place] for place in places], plot, effects)
                name = f"{plot.name}{number if number > 1 else ''}"
                yield Picture(name, plot.view, caption, figure, part)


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
    key = f"{contrast.words}. Green: clusters with a corrected p below {SIGNIFICANT}"
    key += f" (least p {p.min():.3g})."
    name = f"voxels{contrast.term}"
    return Picture.of_slices(name, "Voxel-wise", caption, row, key, contrast.words)
