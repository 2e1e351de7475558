"""Reading JSON and tables as people, Windows and spreadsheets save them, and writing tables."""

import csv
import io
import itertools
import json
import logging
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from bids_qsm.dataset.text.encodings import decodings
from bids_qsm.errors import DataError, MissingInputError

logger = logging.getLogger(__name__)

MAX_JSON_BYTES = 8 * 2**20
MAX_TABLE_BYTES = 256 * 2**20
NOT_AVAILABLE = "n/a"
_MISSING = {"", "n/a", "na", "nan", "#n/a", "null"}
# No-break spaces become plain ones, and zero-width marks go.
_INVISIBLE = str.maketrans("\u00a0\u2007\u202f", "   ", "\0\u200b\u2060\ufeff")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")


def require_file(path: Path) -> int:
    """The file's size in bytes, or an error that says why there is none."""
    if path.is_symlink() and not path.exists():
        remedy = "If this is a DataLad dataset, fetch the file with `datalad get`."
        raise MissingInputError(path, "the link leads nowhere", remedy)
    if not path.is_file():
        raise MissingInputError(path, "no such file", "Check the path.")
    return path.stat().st_size


def _read_bytes(path: Path, max_bytes: int) -> bytes:
    if require_file(path) > max_bytes:
        cause = f"larger than the limit of {max_bytes // 2**20} MiB"
        raise DataError(path, cause, "Check that this is the right file.")
    try:
        return path.read_bytes()
    except OSError as error:
        raise DataError(
            path, f"cannot be read ({error.strerror})", "Check its permissions."
        ) from error


def read_json(path: Path) -> dict[str, Any]:
    """A JSON object, by the likeliest encoding that makes it valid."""
    errors = []
    for text, _ in decodings(_read_bytes(path, MAX_JSON_BYTES)):
        try:
            content = json.loads(text, strict=False)
        except (ValueError, RecursionError) as error:
            errors.append(error)
            continue
        if not isinstance(content, dict):
            raise DataError(path, "not a JSON object", 'It must look like {"Key": value}.')
        return content
    raise DataError(path, f"not valid JSON ({errors[0]})", "Correct it in a text editor.")


def _table_text(path: Path, notes: list[str] | None) -> str:
    text, guess = next(decodings(_read_bytes(path, MAX_TABLE_BYTES)))
    if guess and (example := re.search(r"[^\s,;]*[^\x00-\x7f][^\s,;]*", text)):
        note = (
            f"{path.name} is not in UTF-8, so its encoding was guessed to be {guess}. If"
            f" {example[0]!r} is not what it says, save it as UTF-8."
        )
        if notes is None:
            logger.warning("%s", note)
        else:
            notes.append(note)
    return text.translate(_INVISIBLE)


def parse_number(value: object) -> float | None:
    """A finite number from a number or its text, with a decimal point or comma."""
    text = str(value).strip().replace("\u2212", "-")
    if not _NUMBER.fullmatch(text):
        return None
    number = float(text.replace(",", "."))
    return number if math.isfinite(number) else None


def heading(cell: str) -> str:
    """A column's name in lower case and with underscores, so that its spellings compare equal."""
    return re.sub(r"[\s-]+", "_", cell.strip()).lower()


def _rows(text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    return [(line, row) for line, row in rows if any(row)]


def _is_comment(row: list[str], names: list[str]) -> bool:
    """A whole row that begins with a region's name is none, whatever that name begins with."""
    return row[0].startswith("#") and (len(row) < len(names) or names[0] not in ("region", "name"))


def read_table(
    path: Path,
    required: Sequence[str],
    *,
    one_of: Sequence[str] = (),
    optional: Sequence[str] = (),
    notes: list[str] | None = None,
) -> list[dict[str, str]]:
    """Rows as text. The header is the first line that names the required columns, in any case.

    It must also name `one_of` those columns, if any are given. The required and the `optional` ones
    get the names that they are asked for by. A guessed encoding goes to `notes`, or else the log.
    """
    text, known = _table_text(path, notes), {*required, *optional}
    for delimiter in "\t;,| ":
        try:
            rows = _rows(text, delimiter)
        except csv.Error:
            continue
        lines = (place for place, (_, row) in enumerate(rows) if not row[0].startswith("#"))
        for position in itertools.islice(lines, 10):
            header = rows[position][1]
            named = set(map(heading, header))
            if set(required) <= named and (not one_of or named & set(one_of)):
                names = [heading(c) if heading(c) in known else c for c in header]
                return [
                    _record(path, names, line, row)
                    for line, row in rows[position + 1 :]
                    if row != header and not _is_comment(row, names)
                ]
    wanted = [*required, *one_of[:1]]
    cause = f"no header line has the column{'s' * (len(wanted) > 1)} {' and '.join(wanted)}"
    raise DataError(path, cause, "Add one, and save the table as tab-separated text.")


def _record(path: Path, names: list[str], line: int, row: list[str]) -> dict[str, str]:
    named = [name for name in names if name]
    if len(set(named)) < len(named):
        raise DataError(path, "two columns have the same name", "Rename one of them.")
    if any(row[len(names) :]):
        raise DataError(
            path, f"line {line} has more cells than the header", "Quote or remove the extra ones."
        )
    if any("\n" in cell and "\t" in cell for cell in row):
        raise DataError(
            path, f"a quotation mark before line {line} is never closed", "Close or remove it."
        )
    cells = dict.fromkeys(named, "") | {
        name: cell for name, cell in zip(names, row, strict=False) if name
    }
    return {
        name: NOT_AVAILABLE if cell.lower() in _MISSING else cell for name, cell in cells.items()
    }


def format_cell(value: object) -> str:
    """Missing values are n/a, and text that a spreadsheet would run gets a leading apostrophe."""
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return NOT_AVAILABLE
    if isinstance(value, float):
        return f"{value:.6g}"
    text = re.sub(r"[\t\r\n]+", " ", str(value))
    if len(text) > 1 and text[0] in "=+-@" and parse_number(text) is None:
        return f"'{text}"
    return text or NOT_AVAILABLE


def format_table(columns: Sequence[str], rows: Iterable[Mapping[Any, object]]) -> str:
    """Rows as tab-separated text, under a line of their columns' names."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, delimiter="\t", lineterminator="\n")
    writer.writerow(map(format_cell, columns))
    writer.writerows([format_cell(row.get(column)) for column in columns] for row in rows)
    return buffer.getvalue()
