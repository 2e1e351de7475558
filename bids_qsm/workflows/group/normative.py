"""--norms at the group level: the controls' norms, and everyone's z-scores against them."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bids_qsm.dataset.text.phenotypes import Phenotypes
from bids_qsm.dataset.text.tables import NOT_AVAILABLE
from bids_qsm.dataset.text.visit_days import DAYS_COLUMN
from bids_qsm.errors import DataError, UsageError
from bids_qsm.notices import Notice
from bids_qsm.regression.design import Design
from bids_qsm.regression.expressions import BASELINE, parse_expression
from bids_qsm.regression.levels import read_levels
from bids_qsm.regression.norms import COLUMNS, LEAST_DF, Norm, fit_norm
from bids_qsm.regression.ordering import natural_order
from bids_qsm.regression.outcomes import DEFAULT_OUTCOME, OUTCOMES, REGION_OUTCOMES
from bids_qsm.regression.saved_norms import AtlasNorms, SavedNorms, Setting, covariates_of
from bids_qsm.workflows.group.cohort import Cohort, name_some
from bids_qsm.workflows.group.model import variables_of
from bids_qsm.workflows.group.tables import IDENTITY, Table, without_reference

# Fewer controls of one level would give their values away in the norms.
LEAST_OF_A_LEVEL, ENOUGH_CONTROLS, YEAR_DAYS = 3, 20, 400
SCAN_COLUMNS = {"is_control": "Whether this person is one of the controls"}


@dataclass(frozen=True)
class Normative:
    """The norms, and each atlas's table of z-scores."""

    saved: SavedNorms
    z_scores: dict[str, Table]


def choose_controls(cohort: Cohort, phenotypes: Phenotypes, choice: str) -> list[str]:
    """Each control's first scan, since a new patient has one scan too."""
    table, (name, _, level) = (
        variables_of(cohort, phenotypes),
        map(str.strip, choice.partition("=")),
    )
    remedy = "Name the controls by a column and its level, as in group=control."
    if not level or (column := parse_expression(name, list(table), "--norms").name) not in table:
        raise UsageError("--norms", f"{choice!r} names no controls", remedy)
    cells = table[column].where(table[column] != NOT_AVAILABLE)
    cells, levels = read_levels(column, cells, level, [], "--norms")
    firsts: dict[str, str] = {}
    for result in sorted(cohort.pooled, key=lambda result: natural_order(result.name)):
        if cells[result.name] == levels[0]:
            firsts.setdefault(result.visit[0], result.name)
    return list(firsts.values())


def _require_usable(design: Design, notes: list[Notice]) -> None:
    formula, count = design.formula, len(design.people)
    is_own = any(v.is_regional or BASELINE in v.functions for v in formula.variables.values())
    if is_own or formula.outcome not in REGION_OUTCOMES:
        cause = f"norms cannot be of {formula.outcome.column}"
        cause = "norms cannot depend on a region's own value, or on a baseline" if is_own else cause
        raise UsageError("--model", cause, 'Write such as "age + sex".')
    if count < (least := design.matrix().shape[1] + LEAST_DF):
        cause = f"too few controls: {count} remain, and this model needs {least}"
        raise DataError("--norms", cause, f"Use {ENOUGH_CONTROLS} or more.")
    for name in design.levels:
        if (sizes := design.values[name].value_counts()).min() < LEAST_OF_A_LEVEL:
            cause = f"only {sizes.min()} of the controls have {name} {sizes.idxmin()!r}"
            raise DataError("--norms", cause, f"Leave them out, or leave {name} out of the model.")
    if count < ENOUGH_CONTROLS:
        notes.append(
            Notice(
                "norms", f"With only {count} controls, the norms are wide and their z is uncertain."
            )
        )


def _z_scores(
    norm: Norm, rows: pd.DataFrame, matrix: pd.DataFrame, controls: Design
) -> pd.DataFrame:
    """Of one region's (scan, column) rows."""
    rows = rows[rows[norm.outcome].notna() & rows.index.isin(matrix.index)]
    values = rows[norm.outcome]
    givers = pd.Series(controls.people.index, "sub-" + controls.people)
    given = rows["participant_id"].map(givers[givers.isin(rows.index)])
    own = (part.reindex(given).fillna(0).to_numpy(float) for part in (matrix, values))
    found = norm.judge(matrix.loc[rows.index].to_numpy(), values.to_numpy(), (next(own), next(own)))
    is_control = np.where(rows["participant_id"].isin(givers.index), "yes", "no")
    about = {"outcome": norm.outcome, "unit": OUTCOMES[norm.outcome].unit, "is_control": is_control}
    kept = rows.reset_index()[[*IDENTITY, "region", "hemisphere"]]
    return kept.assign(value=values.to_numpy(), **found, **about)


def _anonymous(norm: Norm, matrix: pd.DataFrame) -> Norm:
    """With the design of all controls. From that of all but one, that one's row would follow."""
    inverse = np.linalg.pinv(matrix.to_numpy(float), rcond=0)
    unscaled = inverse @ inverse.T * len(matrix) / norm.n
    return replace(norm, unscaled=tuple(map(tuple, unscaled.tolist())))


def _have_stale_ages(cells: pd.DataFrame, design: Design, people: pd.Series) -> list[str]:
    """The scans that have the age of their person's first visit, and came over a year after it."""
    ages = [v.column for v in design.formula.variables.values() if v.column.lower() == "age"]
    if not ages or DAYS_COLUMN not in cells:
        return []
    is_late = pd.to_numeric(cells[DAYS_COLUMN], errors="coerce") > YEAR_DAYS
    return list(cells.index[is_late & (cells[ages[0]].groupby(people).transform("nunique") == 1)])


def _settings(cohort: Cohort, controls: Design) -> tuple[Setting, ...]:
    results = [result for result in cohort.results if result.name in controls.visits]
    known = [{"method": cohort.method, "protocol": r.protocol} | r.pipeline for r in results]
    return tuple(Setting(k, tuple(sorted({str(own[k]) for own in known}))) for k in known[0])


def fit_norms(
    cohort: Cohort, frames: dict[str, pd.DataFrame], controls: Design, phenotypes: Phenotypes
) -> Normative:
    """Of every measured column, unless the model names one. `frames` are the atlases' tables."""
    _require_usable(controls, cohort.warnings)
    formula, right = controls.formula, str(controls.formula).rpartition("~ ")[2]
    chosen = REGION_OUTCOMES if formula.outcome == DEFAULT_OUTCOME else (formula.outcome,)
    saved = SavedNorms(right, covariates_of(controls), _settings(cohort, controls), ())
    cells = variables_of(cohort, phenotypes).loc[[result.name for result in cohort.pooled]]
    everyone, notes = saved.design_for(cells)
    for result in cohort.pooled:
        if result.protocol not in saved.values_of("protocol"):
            notes[result.name].append("no control has its protocol")
    people = pd.Series({result.name: result.visit[0] for result in cohort.pooled})
    for scan in _have_stale_ages(cells, controls, people):
        notes[scan].append(
            "its age is that of the first visit; give each visit's in a sessions table"
        )
    if doubts := [f"{scan} ({'; '.join(own)})" for scan, own in notes.items() if own]:
        cohort.warnings.append(Notice("norms", f"Against the norms: {name_some(doubts)}."))
    matrix, atlases, tables = everyone.matrix(), [], {}
    for atlas, frame in frames.items():
        norms, parts = [], []
        for (region, side), rows in (
            without_reference(frame).set_index("scan").groupby(["region", "hemisphere"], sort=False)
        ):
            for column in (outcome.column for outcome in chosen):
                values = rows[column].reindex(controls.people.index)
                key = str(region), str(side), column
                if norm := fit_norm(key, values, matrix.loc[values.index]):
                    norms.append(_anonymous(norm, matrix.loc[values.index]))
                    parts.append(_z_scores(norm, rows, matrix, controls))
        if norms:
            atlases.append(AtlasNorms(atlas, tuple(norms)))
            table = pd.concat(parts).sort_values("scan", kind="stable").to_dict("records")
            tables[atlas] = Table([*IDENTITY, *COLUMNS, *SCAN_COLUMNS], table)
    return Normative(SavedNorms(right, saved.covariates, saved.settings, tuple(atlases)), tables)
