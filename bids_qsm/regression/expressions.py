"""A variable of a formula: a column, and the functions that are applied to it."""

import difflib
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from bids_qsm.errors import UsageError
from bids_qsm.regression.outcomes import LESION_PREFIX, OUTCOMES

FACTOR, LOG, BASELINE, COUNT = "C", "log", "baseline", "count"
SYNTAX = (
    'Join columns with + and interactions with *, as in "group * age + sex". A column may be'
    " written as C(x), log(x), baseline(x) or x^2, and left of ~ as log(x) or count(x)."
)
_FUNCTIONS = {"c": FACTOR, "factor": FACTOR, "ln": LOG, "i": ""}
_FUNCTIONS |= {name: name for name in (LOG, BASELINE, COUNT)}
_CALL, _POWER = re.compile(r"(\w+)\s*\((.+)\)"), re.compile(r"(.+?)\s*\^\s*([23])")
_SUSCEPTIBILITY = ("", "chi", "qsm", "susceptibility")


@dataclass(frozen=True)
class Expression:
    """Such as log(baseline(volume_mm3)), or age^2.

    Attributes:
        column: Its own spelling.
        is_regional: Whether it is of the region tables, and so has other values in each region.
        functions: The innermost first.
        power: Of the centred value.
    """

    column: str
    is_regional: bool = False
    functions: tuple[str, ...] = ()
    power: int = 1

    @property
    def name(self) -> str:
        """As the table and the figures have it. The marks of a factor and a count are left out."""
        name = self.column
        for function in (one for one in self.functions if one in (LOG, BASELINE)):
            name = f"{function}({name})"
        return name if self.power == 1 else f"{name}^{self.power}"


def _plain(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", name.strip()).casefold()


def _of_tables(name: str, columns: Sequence[str]) -> Expression | None:
    found = [c for c in columns if c == name] or [c for c in columns if _plain(c) == _plain(name)]
    return Expression(found[0]) if found else None


def _measured(name: str) -> Expression | None:
    plain = "mean_ppm" if _plain(name) in _SUSCEPTIBILITY else _plain(name)
    found = next((own for own in (plain, LESION_PREFIX + plain) if own in OUTCOMES), None)
    return Expression(found, is_regional=True) if found else None


def _unknown(name: str, columns: Sequence[str], option: str) -> UsageError:
    if "|" in name:
        unit = name.rpartition("|")[2].strip(" )")
        remedy = "Leave it out: each person has a random intercept, and their own slope, unasked."
        if not re.match("particip|sub|id|person|patient", unit, re.IGNORECASE):
            remedy = f"Nothing allows for {unit} unless the model has it. Write + C({unit})."
        return UsageError(option, f"{name!r} is a random effect, which cannot be given", remedy)
    if not name or re.search(r"[()^/]", name):
        return UsageError(option, f"{name!r} is not a column's name", SYNTAX)
    close = difflib.get_close_matches(name, [*columns, *OUTCOMES], 1)
    remedy = f"Did you mean {close[0]!r}? " if close else ""
    measured = ", ".join(column for column, one in OUTCOMES.items() if not one.is_of_lesions)
    cause = f"{name!r} is not a measured column, nor one of participants.tsv or a sessions table"
    return UsageError(option, cause, f"{remedy}There are: {', '.join([*columns, measured])}.")


def parse_expression(
    text: str, columns: Sequence[str], option: str = "--model", *, is_outcome: bool = False
) -> Expression:
    """Read one variable. It is only ever taken apart as text.

    Args:
        text: Case and the kind of separator need not match a column's.
        columns: Those of the participants and the scans.
        option: For errors.
        is_outcome: Where a measured column has the name of one of `columns`, it is then preferred.

    Raises:
        UsageError: If it names no column.
    """
    text = text.strip()
    found = [_of_tables(text, columns), _measured(text) if text or is_outcome else None]
    if known := next(filter(None, reversed(found) if is_outcome else found), None):
        return known
    call, power = _CALL.fullmatch(text), _POWER.fullmatch(text)
    if power or (call and call[1].lower() in _FUNCTIONS):
        inner_text = power[1] if power else call[2] if call else ""
        inner = parse_expression(inner_text, columns, option, is_outcome=is_outcome)
        function = _FUNCTIONS[call[1].lower()] if call and not power else ""
        if inner.power > 1 and (power or function):
            raise UsageError(option, f"in {text!r}, the power must come last", SYNTAX)
        functions = (*inner.functions, function) if function else inner.functions
        return replace(inner, functions=functions, power=int(power[2]) if power else inner.power)
    raise _unknown(text, columns, option)
