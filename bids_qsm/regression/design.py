"""A formula's variables for a cohort, and their design matrix."""

import itertools
import math
from dataclasses import dataclass, replace

import pandas as pd

from bids_qsm.regression.expressions import BASELINE, LOG, Expression
from bids_qsm.regression.formula import Formula

INTERCEPT = "intercept"


@dataclass(frozen=True)
class Design:
    """A formula's variables for a cohort. Factors are treatment-coded, and covariates are centred.

    Attributes:
        formula: The model.
        values: (visit, variable), complete and not yet coded or centred.
        people: (visit,), each visit's person.
        visits: (scan,), each scan's visit, which is named after its first scan.
        levels: Each factor's, with the reference first.
        centres: Each covariate's mean over the visits, in its own unit.
        firsts: (scan,), the person of each scan that is of their first visit, for baseline().

    The values of the region tables are NaN, until `in_region` puts one region's in.
    """

    formula: Formula
    values: pd.DataFrame
    people: pd.Series
    visits: pd.Series
    levels: dict[str, tuple[str, ...]]
    centres: dict[str, float]
    firsts: pd.Series

    def coded(self, name: str, values: pd.DataFrame) -> dict[str, pd.Series]:
        """One variable's columns of the design matrix, by their names."""
        if name not in self.levels:
            base = replace(variable := self.formula.variables[name], power=1).name
            return {name: (values[base] - self.centres[base]) ** variable.power}
        return {f"{name}[{v}]": (values[name] == v).astype(float) for v in self.levels[name][1:]}

    def matrix(self, **fixed: float | str) -> pd.DataFrame:
        """The design matrix.

        Args:
            **fixed: A value of a variable that every visit is to have, as for a marginal mean.

        Returns:
            (visit, coefficient), with the intercept first and then the terms in their order.
        """
        values = self.values.assign(**fixed)
        columns = {INTERCEPT: pd.Series(1.0, values.index)}
        for term in self.formula.terms:
            for parts in itertools.product(*(self.coded(name, values).items() for name in term)):
                columns[":".join(name for name, _ in parts)] = math.prod(c for _, c in parts)
        return pd.DataFrame(columns)

    @property
    def has_repeats(self) -> bool:
        """Whether anyone has several visits."""
        return bool(self.people.duplicated().any())

    @property
    def regional(self) -> list[str]:
        """The variables on the right that are a region's own."""
        return [name for name in self.formula.columns if self.formula.variables[name].is_regional]

    def of_region(self, variable: Expression, by_scan: pd.Series) -> pd.Series:
        """A variable's value at each visit, from its column's (scan,) values in one region."""
        if BASELINE in variable.functions:
            values = self.people.map(by_scan.reindex(self.firsts.index).groupby(self.firsts).mean())
        else:
            values = self.by_visit(by_scan)
        return values.where(values > 0).map(math.log) if LOG in variable.functions else values

    def in_region(self, rows: pd.DataFrame) -> "Design":
        """With the values of one region's (scan, column) rows."""
        variables = ((name, self.formula.variables[name]) for name in self.regional)
        own = {name: self.of_region(one, rows[one.column]) for name, one in variables}
        centres = self.centres | {name: float(values.mean()) for name, values in own.items()}
        return replace(self, values=self.values.assign(**own), centres=centres) if own else self

    @property
    def is_clustered(self) -> bool:
        """Whether a person gives several observations: visits, or lesions."""
        return self.has_repeats or self.formula.outcome.is_of_lesions

    @property
    def follows_lesions(self) -> bool:
        """Whether the outcome is a single lesion's, and a term changes from visit to visit."""
        if not self.formula.outcome.is_of_lesions:
            return False
        return any(map(self.changes_within_people, self.formula.columns))

    @property
    def pools_visits(self) -> bool:
        """Whether a random intercept must be left out.

        It would take up all of an outcome that is the person's own, and leave a region's value only
        its noise from visit to visit to explain.
        """
        if (response := self.formula.response).is_regional:
            return False
        is_constant = self.values[response.name].groupby(self.people).nunique().max() == 1
        return is_constant or any(
            BASELINE not in self.formula.variables[n].functions for n in self.regional
        )

    def changes_within_people(self, name: str) -> bool:
        """Whether anyone has two values of a variable."""
        base = replace(self.formula.variables[name], power=1).name
        return bool(self.values[base].groupby(self.people).nunique().max() > 1)

    def by_visit(self, by_scan: pd.Series) -> pd.Series:
        """From (scan,) to (visit,): the mean of each visit's runs; NaN where none has a value."""
        return by_scan.reindex(self.visits.index).groupby(self.visits).mean()[self.people.index]
