"""--model: a study's question, put to the regions of every atlas."""

import collections
from dataclasses import dataclass, replace

import pandas as pd

from bids_qsm.anatomy.atlas import Region
from bids_qsm.dataset.text.phenotypes import Phenotypes
from bids_qsm.dataset.text.tables import NOT_AVAILABLE
from bids_qsm.dataset.text.visit_days import DAYS_COLUMN, date_in
from bids_qsm.errors import DataError
from bids_qsm.findings import LESIONS
from bids_qsm.regression.contrasts import Contrast, contrasts_of
from bids_qsm.regression.design import Design, make_design
from bids_qsm.regression.formula import Formula, parse_formula
from bids_qsm.regression.regions import RegionModel, effect_table, fit_regions, fit_units
from bids_qsm.settings import Settings
from bids_qsm.workflows.group.cohort import Cohort, Result, name_some
from bids_qsm.workflows.group.variants import ABSENT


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
    notes: list[str]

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
        values = phenotypes.of(*result.visit)
        rows[result.name] = values | {key: cell for key, cell in own.items() if key not in values}
    return pd.DataFrame.from_dict(rows, "index").fillna(NOT_AVAILABLE)


def _formula(cohort: Cohort, table: pd.DataFrame, settings: Settings) -> Formula:
    """An entity is a factor, and its absence the reference level."""
    formula = parse_formula(settings.model or "", settings.reference_level, list(table))
    entities = {key for result in cohort.summarised for key in result.traits} & set(formula.columns)
    absent = {key: ABSENT for key in entities if (table[key] == ABSENT).any()}
    return replace(
        formula,
        factors=formula.factors | (entities - {"protocol", "flip_angle"}),
        reference_levels=absent | formula.reference_levels,
    )


def _design(cohort: Cohort, phenotypes: Phenotypes, settings: Settings, notes: list[str]) -> Design:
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
    people, sessions = (
        pd.Series({r.name: r.outputs.entities.get(key, "") for r in results})
        for key in ("sub", "ses")
    )
    if formula.outcome.quantity in cohort.unpoolable:
        ways = " and by ".join(sorted({r.separation for r in results if r.separation}))
        cause = f"the sources were separated by {ways}, so they are not pooled"
        raise DataError(
            "--model", cause, "Choose one way's people with --participant-label or --exclude."
        )
    if "session" in formula.columns and visits_in_order(cohort.results, phenotypes):
        notes.append(
            "The sessions are named by their dates, so each person's were numbered in order. For"
            f" the time itself, model {DAYS_COLUMN}."
        )
    return make_design(formula, table.loc[people.index], people, sessions, notes)


def names_of(frame: pd.DataFrame) -> pd.DataFrame:
    """For each row of a long table, the two names that --regions knows it by, in lower case."""
    pairs = zip(frame["region"], frame["hemisphere"], strict=True)
    names = [(name.lower(), Region(name, side, ()).full_name.lower()) for name, side in pairs]
    return pd.DataFrame(names, frame.index, ["whole", "side"])


def _gaps(one: AtlasModel, atlas: str) -> list[str]:
    both = [m for m in one.fits if m.hemisphere == "both" and m.scans]
    lacking = {m.region: list(m.values.index[m.values.isna()]) for m in both}
    gaps = [f"{region} ({name_some(scans)})" for region, scans in lacking.items() if scans]
    notes = [f"Left out of single regions of {atlas}, where they are n/a: {name_some(gaps)}."]
    return (notes if gaps else []) + [
        f"{term} cannot be estimated in {atlas}: {rows['note'].mode()[0]}."
        for term, rows in one.effects.groupby("term", sort=False)
        if rows["p"].isna().all()
    ]


def fit_study(
    cohort: Cohort,
    frames: dict[str, pd.DataFrame],
    each_lesion: pd.DataFrame,
    phenotypes: Phenotypes,
    settings: Settings,
) -> Study:
    """From each atlas's long table. All that can be wrong with the model shows here."""
    notes = list[str]()
    design, atlases = _design(cohort, phenotypes, settings, notes), {}
    contrasts, wanted = contrasts_of(design), [name.lower() for name in settings.regions]
    # Only some tables have a count of lesions.
    measured = {a: f for a, f in frames.items() if f[design.formula.outcome.column].notna().any()}
    for atlas, frame in (measured or frames).items():
        chosen = frame[names_of(frame).isin(wanted).any(axis=1)] if wanted else frame
        fits = fit_regions(chosen, design)
        if design.formula.outcome.is_of_lesions and atlas == LESIONS.suffix:
            fits = [fit_units(each_lesion, design, atlas) for fit in fits if fit.region == atlas]
        if fits:
            atlases[atlas] = AtlasModel(fits, effect_table(fits, design, contrasts))
            notes += _gaps(atlases[atlas], atlas)
    return Study(design, contrasts, atlases, notes)
