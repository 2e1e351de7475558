"""Reading --model. A formula is only ever taken apart as text."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from bids_qsm.errors import UsageError
from bids_qsm.regression.expressions import (
    BASELINE,
    COUNT,
    FACTOR,
    LOG,
    SYNTAX,
    Expression,
    parse_expression,
)
from bids_qsm.regression.families import POISSON
from bids_qsm.regression.outcomes import DEFAULT_OUTCOME, OUTCOMES, Outcome

LARGEST_INTERACTION = 4
Term = tuple[str, ...]


@dataclass(frozen=True)
class Formula:
    """A model's outcome and terms.

    Attributes:
        terms: Each is the names of the variables that it multiplies. Main effects come first.
        variables: By those names.
        factors: The variables that have levels even if they are numeric.
        reference_levels: By variable, those that the user chose.
        response: What stands left of the ~.
        outcome: Its title, its unit and its kind of model.
        question: The term that was written first, which is taken as the one of interest.
    """

    terms: tuple[Term, ...]
    variables: dict[str, Expression]
    factors: frozenset[str]
    reference_levels: dict[str, str]
    response: Expression
    outcome: Outcome
    question: Term

    @property
    def columns(self) -> list[str]:
        """The variables that are not powers of others, each once."""
        return [name for name, one in self.variables.items() if one.power == 1]

    @property
    def is_by_region(self) -> bool:
        """Whether any column of the region tables is in it."""
        return any(one.is_regional for one in (self.response, *self.variables.values()))

    @property
    def adjusts_for_own_baseline(self) -> bool:
        """Whether it is an analysis of covariance, whose first visits are then no outcomes."""
        own = (one for one in self.variables.values() if one.column == self.response.column)
        return any(BASELINE in one.functions for one in own)

    def __str__(self) -> str:
        left = "" if self.outcome == DEFAULT_OUTCOME else f"{self.outcome.column} ~ "
        return left + (" + ".join(":".join(term) for term in self.terms) or "1")


def _outcome(response: Expression) -> Outcome:
    if response.power > 1 or not set(response.functions) <= {LOG, COUNT} or response.functions[1:]:
        raise UsageError("--model", f"{response.name!r} cannot stand left of ~", SYNTAX)
    column = response.column
    own = OUTCOMES[column] if response.is_regional else Outcome(column, column, "")
    if LOG in response.functions:
        return Outcome(response.name, f"Log of {own.title[0].lower()}{own.title[1:]}", "log ratio")
    return replace(own, family=POISSON) if COUNT in response.functions else own


def _lower_powers(one: Expression) -> list[Expression]:
    return [replace(one, power=power) for power in range(1, one.power + 1)]


def parse_formula(text: str, reference_levels: Sequence[str], columns: Sequence[str]) -> Formula:
    """Read a formula in a subset of the notation of Wilkinson and Rogers (1973).

    An interaction, by * or by :, brings all its lower terms along, and so does a power.

    Args:
        text: Such as "volume_mm3 ~ group * age + C(site)". The outcome may be left out.
        reference_levels: Choices such as "group=control". Each makes its column a factor.
        columns: Those of the participants and the scans, which it may name beside measured ones.

    Returns:
        The formula, with each term once and the columns' own spellings.

    Raises:
        UsageError: If the syntax, the outcome, a column or a choice cannot be used.
    """
    left, _, right = text.replace("**", "^").rpartition("~")
    for random_effect in re.findall(r"\([^()]*\|[^()]*\)", right):
        parse_expression(random_effect, columns)
    response = parse_expression(left, columns, is_outcome=True)
    terms, variables, factors = dict[frozenset[str], Term](), dict[str, Expression](), set[str]()
    written = []
    for piece in (piece for piece in right.split("+") if piece.strip() != "1"):
        parts = {(one := parse_expression(w, columns)).name: one for w in re.split("[*:]", piece)}
        if len(parts) > LARGEST_INTERACTION:
            raise UsageError("--model", f"{piece.strip()!r} multiplies too many columns", SYNTAX)
        for one in parts.values():
            is_factor = FACTOR in one.functions
            if COUNT in one.functions or (is_factor and (one.is_regional or one.power > 1)):
                raise UsageError("--model", f"{piece.strip()!r} cannot stand right of ~", SYNTAX)
            if one.column == response.column and BASELINE not in one.functions:
                remedy = f"For its value at the first visit, write baseline({one.column})."
                raise UsageError("--model", f"{one.column} stands on both sides of ~", remedy)
            variables |= {lower.name: lower for lower in _lower_powers(one)}
            factors |= {one.name} if is_factor else set()
        written.append(tuple(parts))
        for lowered in itertools.product(*map(_lower_powers, parts.values())):
            names = list(dict.fromkeys(one.name for one in lowered))
            for size in range(1, len(names) + 1):
                for term in itertools.combinations(names, size):
                    terms.setdefault(frozenset(term), term)
    levels, has_baseline = {}, any(BASELINE in one.functions for one in variables.values())
    for choice in reference_levels:
        name, _, level = map(str.strip, choice.partition("="))
        column = parse_expression(name, columns, "--reference-level")
        is_used = column.name in (*variables, response.name) or (
            column.name == "session" and has_baseline
        )
        if not level or not is_used or column.is_regional:
            remedy = "Name a column of the model and one of its levels, as in group=control."
            raise UsageError("--reference-level", f"{choice!r} cannot be used", remedy)
        levels[column.name] = level
    ordered, question = tuple(sorted(terms.values(), key=len)), next(iter(written), ())
    all_factors, outcome = frozenset(factors | set(levels)), _outcome(response)
    return Formula(ordered, variables, all_factors, levels, response, outcome, question)
