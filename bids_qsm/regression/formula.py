"""Reading --model. A formula is only ever taken apart as text."""

import difflib
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass

from bids_qsm.errors import UsageError
from bids_qsm.regression.outcomes import DEFAULT_OUTCOME, LESION_PREFIX, OUTCOMES, Outcome

_FACTOR = re.compile(r"(?:C|factor)\((.+)\)")
_SYNTAX = 'Join columns with + and interactions with *, as in "group * age + sex".'
LARGEST_INTERACTION = 4


@dataclass(frozen=True)
class Formula:
    """A model's outcome and terms.

    Attributes:
        terms: Each is the columns that it multiplies. Main effects come first.
        factors: The columns that have levels even if they are numeric.
        reference_levels: By column, those that the user chose.
        outcome: What stands left of the ~.
    """

    terms: tuple[tuple[str, ...], ...]
    factors: frozenset[str]
    reference_levels: dict[str, str]
    outcome: Outcome

    @property
    def columns(self) -> list[str]:
        """The columns that the terms use, each once."""
        return [term[0] for term in self.terms if len(term) == 1]

    def __str__(self) -> str:
        left = "" if self.outcome == DEFAULT_OUTCOME else f"{self.outcome.column} ~ "
        return left + " + ".join(":".join(term) for term in self.terms)


def _plain(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", name.strip()).casefold()


def _column(name: str, columns: Sequence[str], option: str) -> str:
    if found := [c for c in columns if c == name] or [
        c for c in columns if _plain(c) == _plain(name)
    ]:
        return found[0]
    if "|" in name:
        remedy = "Leave it out: a random intercept is added, and slopes may differ, unasked."
        raise UsageError(option, f"{name!r} is a random effect", remedy)
    if not name or re.search(r"[()^/]", name):
        raise UsageError(option, f"{name!r} is not a column's name", _SYNTAX)
    close = difflib.get_close_matches(name, columns, 1)
    remedy = f"Did you mean {close[0]!r}? " if close else ""
    cause = f"neither participants.tsv nor a sessions table has a column {name!r}"
    raise UsageError(option, cause, f"{remedy}There are: {', '.join(columns) or 'none'}.")


def _outcome(text: str) -> Outcome:
    if (name := _plain(text)) in ("", "chi", "qsm", "susceptibility"):
        return DEFAULT_OUTCOME
    if (name := name if name in OUTCOMES else LESION_PREFIX + name) not in OUTCOMES:
        of_regions = ", ".join(c for c, one in OUTCOMES.items() if not one.is_of_lesions)
        remedy = f"Left of ~, write one of {of_regions}; or a lesion's column, as lesion_mean_ppm."
        raise UsageError("--model", f"{text.strip()!r} is not a measured column", remedy)
    return OUTCOMES[name]


def parse_formula(text: str, reference_levels: Sequence[str], columns: Sequence[str]) -> Formula:
    """Read a formula in a subset of the notation of Wilkinson and Rogers (1973).

    An interaction, by * or by :, brings all its lower terms along. C(name) marks a factor.

    Args:
        text: Such as "volume_mm3 ~ group * age + C(site)". The outcome may be left out.
        reference_levels: Choices such as "group=control". Each makes its column a factor.
        columns: Those that a term may name. Case and the kind of separator need not match.

    Returns:
        The formula, with each term once and the columns' own spellings.

    Raises:
        UsageError: If the syntax, the outcome, a column or a choice cannot be used.
    """
    terms: dict[frozenset[str], tuple[str, ...]] = {}
    factors, levels = set(), {}
    left, _, right = text.rpartition("~")
    for piece in right.split("+"):
        names = []
        for word in map(str.strip, re.split(r"[*:]", piece) if piece.strip() != "1" else ()):
            marked = None if word in columns else _FACTOR.fullmatch(word)
            names.append(_column(marked[1].strip() if marked else word, columns, "--model"))
            factors |= {names[-1]} if marked else set()
        if len(names := list(dict.fromkeys(names))) > LARGEST_INTERACTION:
            raise UsageError("--model", f"{piece.strip()!r} multiplies too many columns", _SYNTAX)
        for size in range(1, len(names) + 1):
            for term in itertools.combinations(names, size):
                terms.setdefault(frozenset(term), term)
    if not terms:
        raise UsageError("--model", "it has no term", _SYNTAX)
    for choice in reference_levels:
        name, _, level = map(str.strip, choice.partition("="))
        column = _column(name, columns, "--reference-level")
        if not level or frozenset([column]) not in terms:
            remedy = "Name a column of the model and one of its levels, as in group=control."
            raise UsageError("--reference-level", f"{choice!r} cannot be used", remedy)
        levels[column] = level
    ordered = tuple(sorted(terms.values(), key=len))
    return Formula(ordered, frozenset(factors | set(levels)), levels, _outcome(left))
