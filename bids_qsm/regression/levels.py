"""A column's cells as the levels of a factor: which are one level, and which comes first."""

import collections

import pandas as pd

from bids_qsm.errors import UsageError
from bids_qsm.notices import Notice
from bids_qsm.regression.ordering import CONTROL_LEVELS, level_key, natural_order

# A column that holds nothing but the words of one line has two levels.
_PAIRS = (
    ({"no", "n", "false", "f", "0"}, {"yes", "y", "true", "t", "1"}),
    ({"female", "f", "woman", "w"}, {"male", "m", "man"}),
    ({"left", "l"}, {"right", "r"}),
)


def read_levels(
    name: str,
    cells: pd.Series,
    reference: str | None,
    notes: list[Notice],
    option: str = "--reference-level",
) -> tuple[pd.Series, tuple[str, ...]]:
    """Read a column as a factor, and merge the spellings of each level.

    Args:
        name: The column's, for messages.
        cells: (scan,), text, and NaN where missing.
        reference: The reference level; None for the first in `natural_order`.
        notes: Gets the spellings that were merged, and any doubt about the controls.
        option: The one that gave `reference`, for messages.

    Returns:
        The cells in each level's commonest spelling, and the levels with the reference first.

    Raises:
        UsageError: If `reference` is none of the levels.
    """
    keys = {level_key(cell) for cell in cells.dropna()}
    pair = next((pair for pair in _PAIRS if keys <= pair[0] | pair[1]), ())

    def level_of(cell: str) -> str:
        return next((min(words) for words in pair if level_key(cell) in words), level_key(cell))

    spellings: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
    for cell in cells.dropna():
        spellings[level_of(cell)][cell] += 1
    usual = {level: written.most_common(1)[0][0] for level, written in spellings.items()}
    notes += [
        Notice("coding", f"In {name}, {' and '.join(map(repr, written))} were taken as one level.")
        for written in spellings.values()
        if len(written) > 1
    ]
    levels = sorted(usual.values(), key=lambda cell: natural_order(level_of(cell)))
    if len(controls := [repr(level) for level in levels if level_key(level) in CONTROL_LEVELS]) > 1:
        notes.append(
            Notice(
                "coding",
                f"In {name}, {' and '.join(controls)} are different levels. Are they meant so?",
            )
        )
    if reference and level_of(reference) not in usual:
        remedy = f"Its levels are {', '.join(levels)}."
        raise UsageError(option, f"{name} has no level {reference!r}", remedy)
    if reference:
        levels.sort(key=lambda level: level != usual[level_of(reference)])
    return cells.map(lambda cell: usual[level_of(cell)], na_action="ignore"), tuple(levels)
