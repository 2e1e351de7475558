"""--model: a study's question, put to the regions of every atlas."""

import collections
from dataclasses import dataclass, replace

import pandas as pd

from bids_qsm.anatomy.statistics import BRAIN
from bids_qsm.dataset.text.phenotypes import Phenotypes
from bids_qsm.dataset.text.tables import NOT_AVAILABLE
from bids_qsm.dataset.text.visit_days import DAYS_COLUMN, date_in
from bids_qsm.errors import DataError, UsageError
from bids_qsm.findings import LESIONS
from bids_qsm.notices import Notice
from bids_qsm.regression.contrasts import Contrast, contrasts_of
from bids_qsm.regression.design import Design
from bids_qsm.regression.design_building import make_design
from bids_qsm.regression.expressions import SYNTAX
from bids_qsm.regression.formula import Formula, parse_formula
from bids_qsm.regression.outcomes import SIGNIFICANT
from bids_qsm.regression.regions import (
    RegionModel,
    effect_table,
    fit_regions,
    fit_units,
    followed_units,
)
from bids_qsm.reports.usual import measures_as_cells
from bids_qsm.settings import DEFAULT_ATLAS, Settings
from bids_qsm.workflows.group.cohort import Cohort, Result, name_some
from bids_qsm.workflows.group.variants import ABSENT

# As from 5 patients and 45 controls. With 10 and 40, skewed values keep the level.
LEAST_DF_WITH_SKEW = 8
USUAL_COVERAGE_SHARE = 0.8


@dataclass(frozen=True)
class AtlasModel:
    """The fits of one atlas's regions, and the table of their effects."""

    fits: list[RegionModel]
    effects: pd.DataFrame


@dataclass(frozen=True)
class Study:
    """One method's scans under the model. `notes` are what the reader must know of that."""

    design: Design
    contrasts: list[Contrast]
    atlases: dict[str, AtlasModel]
    notes: list[Notice]

    @property
    def answered(self) -> list[Contrast]:
        """The contrasts that some region has a p for; all, if there are no regions."""
        terms = {t for one in self.atlases.values() for t in one.effects.dropna(subset="p")["term"]}
        return [one for one in self.contrasts if one.term in terms or not self.atlases]


def visits_in_order(results: list[Result], phenotypes: Phenotypes) -> dict[str, str]:
    """Each scan's visit as ses-1, ses-2 and so on, if all sessions are named by their dates."""
    sessions: dict[str, set[str]] = collections.defaultdict(set)
    for subject, session in (result.visit for result in results):
        if not date_in(session or ""):
            return {}
        sessions[subject] |= {session or "", *filter(date_in, phenotypes.sessions(subject))}
    ordered = {
        s: sorted(own, key=lambda label: (date_in(label), label)) for s, own in sessions.items()
    }
    return {r.name: f"ses-{1 + ordered[r.visit[0]].index(r.visit[1] or '')}" for r in results}


def variables_of(cohort: Cohort, phenotypes: Phenotypes) -> pd.DataFrame:
    """The text of every column that a model may name, for each summarised scan."""
    rows, numbered = {}, visits_in_order(cohort.results, phenotypes)
    traits = dict.fromkeys((key for result in cohort.summarised for key in result.traits), ABSENT)
    for result in cohort.summarised:
        own, session = traits | result.traits, result.visit[1]
        if session:
            own["session"] = numbered.get(result.name, f"ses-{session}")
        own |= measures_as_cells(vars(result.record.quality))
        values = phenotypes.of(*result.visit)
        rows[result.name] = values | {key: cell for key, cell in own.items() if key not in values}
    return pd.DataFrame.from_dict(rows, "index").fillna(NOT_AVAILABLE)


def _formula(cohort: Cohort, table: pd.DataFrame, settings: Settings) -> Formula:
    """An entity is a factor, and its absence the reference level."""
    formula = parse_formula(settings.model or "1", settings.reference_level, list(table))
    if not formula.terms and not settings.norms:
        raise UsageError("--model", "it has no term", SYNTAX)
    entities = {key for result in cohort.summarised for key in result.traits} & set(formula.columns)
    absent = {key: ABSENT for key in entities if (table[key] == ABSENT).any()}
    return replace(
        formula,
        factors=formula.factors | (entities - {"protocol", "flip_angle"}),
        reference_levels=absent | formula.reference_levels,
    )


def design_of(
    cohort: Cohort,
    phenotypes: Phenotypes,
    settings: Settings,
    notes: list[Notice],
    scans: list[str] | None = None,
) -> Design:
    """The model's design, for all that are pooled or for some `scans` of them."""
    if not cohort.pooled:
        reasons = ", ".join(dict.fromkeys(cohort.left_out.values()))
        cause = f"every {cohort.method} result is left out ({reasons})"
        raise DataError("--model", cause, "Mend their faults, or give --include-doubtful.")
    table = variables_of(cohort, phenotypes)
    formula = _formula(cohort, table, settings)
    results = cohort.pooled_for(formula.columns)
    if differing := [k for k in results[0].pipeline if len({r.pipeline[k] for r in results}) > 1]:
        cause = (
            f"the {cohort.method} results differ in {', '.join(differing)}, so they are not pooled"
        )
        remedy = "Run the participant level again, with this release and one set of options."
        raise DataError(
            "--model", cause, "Give --reference." if differing == ["reference"] else remedy
        )
    people = pd.Series({r.name: r.visit[0] for r in results if scans is None or r.name in scans})
    numbered = visits_in_order(cohort.results, phenotypes)
    sessions = pd.Series({r.name: numbered.get(r.name, r.visit[1] or "") for r in results})
    named = (one.column for one in (formula.response, *formula.variables.values()))
    if {quantity.column for quantity in cohort.unpoolable}.intersection(named):
        ways = " and by ".join(sorted({r.separation for r in results if r.separation}))
        cause = f"the sources were separated by {ways}, so they are not pooled"
        raise DataError(
            "--model", cause, "Choose one way's people with --participant-label or --exclude."
        )
    if "session" in formula.columns and numbered:
        notes.append(
            Notice(
                "model",
                "The sessions are named by their dates, so each person's were numbered in order."
                f" For the time itself, model {DAYS_COLUMN}.",
            )
        )
    return make_design(formula, table.loc[people.index], people, sessions[people.index], notes)


def names_of(frame: pd.DataFrame) -> pd.DataFrame:
    """For each row of a long table, the names that --regions knows it by, in lower case."""
    pairs = zip(frame["region"], frame["hemisphere"], strict=True)
    names = [(name.lower(), f"{name}_{side}".lower()) for name, side in pairs]
    return pd.DataFrame(names, frame.index, ["whole", "side"])


def _gaps(one: AtlasModel, atlas: str) -> list[Notice]:
    lacking = {
        (fit.region, fit.hemisphere): list(fit.values.index[fit.values.isna()])
        for fit in one.fits
        if fit.scans
    }
    gaps = [
        f"{region}{'' if side == 'both' else f'_{side}'} ({name_some(scans)})"
        for (region, side), scans in lacking.items()
        if scans and (side == "both" or scans != lacking.get((region, "both")))
    ]
    text = f"Left out of single regions of {atlas}, where they are n/a: {name_some(gaps)}."
    return ([Notice("left-out", text)] if gaps else []) + [
        Notice("untested", f"{term} cannot be estimated in {atlas}: {rows['note'].mode()[0]}.")
        for term, rows in one.effects.groupby("term", sort=False)
        if rows["p"].isna().all()
    ]


def _cautions(one: AtlasModel, atlas: str) -> list[Notice]:
    """Who alone makes an effect, and where too few people bear on a significant one."""
    effects, notes = one.effects, []
    for (person, term), rows in effects.groupby(["rests_on", "term"], sort=False):
        regions = name_some(list(dict.fromkeys(rows["region"])))
        notes.append(
            Notice(
                "fragile",
                f"{person} is an influential observation: without them, the effect of {term} in"
                f" {regions} of {atlas} is gone. Check that scan.",
            )
        )
    few = effects[(effects["p"] < SIGNIFICANT) & (effects["df"] < LEAST_DF_WITH_SKEW)]
    return notes + [
        Notice(
            "fragile",
            f"The test of {term} in {atlas} rests on few people (few degrees of freedom). If their"
            " values are skewed, one null effect in ten has p below 0.05.",
        )
        for term in few["term"].unique()
    ]


def _cut_volumes(rows: pd.DataFrame, formula: Formula, atlas: str) -> list[Notice]:
    """A volume is that of the mapped part, so a region that is cut off looks atrophied."""
    if all(one.column != "volume_mm3" for one in (formula.response, *formula.variables.values())):
        return []
    usual = rows.groupby(["region", "hemisphere"])["coverage"].transform("median")
    cut = rows[(rows["coverage"] < USUAL_COVERAGE_SHARE * usual) & rows["volume_mm3"].notna()]
    names = [
        f"{region} ({name_some(list(own.unique()))})"
        for region, own in cut.groupby("region")["scan"]
    ]
    text = f"These volumes of {atlas} are too small, as the map lacks a part: {name_some(names)}."
    return [Notice("partial-regions", text)] if names else []


def _rows_to_fit(
    frames: dict[str, pd.DataFrame], formula: Formula, regions: tuple[str, ...], notes: list[Notice]
) -> dict[str, pd.DataFrame]:
    """By atlas, those of the chosen regions that have the model's measured columns."""
    if not formula.is_by_region:
        if regions:
            raise UsageError("--regions", "the model has no column of a region", "Leave it out.")
        atlas = DEFAULT_ATLAS if DEFAULT_ATLAS in frames else next(iter(frames), DEFAULT_ATLAS)
        return {atlas: pd.DataFrame({"scan": [""], "region": BRAIN, "hemisphere": "both"})}
    columns = [v.column for v in (formula.response, *formula.variables.values()) if v.is_regional]
    # Only some tables have a count of lesions.
    measured = {atlas: one for atlas, one in frames.items() if one[columns].count().all()} or frames
    if not (wanted := [name.lower() for name in regions]):
        return measured
    known = {name for one in measured.values() for name in names_of(one).to_numpy().flat}
    if lacking := [name for name in regions if name.lower() not in known]:
        notes.append(
            Notice(
                "untested",
                f"Not tested, as their table lacks {' or '.join(columns)}: {', '.join(lacking)}.",
            )
        )
    return {atlas: one[names_of(one).isin(wanted).any(axis=1)] for atlas, one in measured.items()}


def _fit_lesions(
    each_lesion: pd.DataFrame, design: Design, totals: pd.DataFrame, notes: list[Notice]
) -> RegionModel:
    used = each_lesion[each_lesion["scan"].isin(design.visits.index)]
    followed = followed_units(used, design, totals) if design.follows_lesions else used
    if scans := list(used["scan"].drop(followed.index).unique()):
        text = (
            "The model is of change within lesions, so it leaves out those that are not there at"
            f" each of a person's visits: {len(used) - len(followed)} of {len(used)} rows, in"
            f" {name_some(scans)}. To test for new lesions, model n_lesions."
        )
        notes.append(Notice("untested", text))
    return fit_units(followed, design, totals)


def fit_study(
    design: Design,
    frames: dict[str, pd.DataFrame],
    each_lesion: pd.DataFrame,
    regions: tuple[str, ...],
    notes: list[Notice],
) -> Study:
    """From each atlas's long table. `regions` are --regions, and `notes` the design's."""
    contrasts, atlases = contrasts_of(design), {}
    for atlas, rows in _rows_to_fit(frames, design.formula, regions, notes).items():
        if design.formula.outcome.is_of_lesions and atlas == LESIONS.suffix:
            totals = rows[rows["region"] == atlas]
            fits = [_fit_lesions(each_lesion, design, totals, notes)] if len(totals) else []
        else:
            fits = fit_regions(rows, design)
        if fits:
            atlases[atlas] = one = AtlasModel(fits, effect_table(fits, design, contrasts))
            notes += (
                _gaps(one, atlas)
                + _cautions(one, atlas)
                + _cut_volumes(rows, design.formula, atlas)
            )
    return Study(design, contrasts, atlases, notes)
