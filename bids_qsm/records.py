"""Building typed dataclasses from the tables of a TOML or JSON file."""

import dataclasses
import functools
import types
import typing
from collections.abc import Callable
from typing import Any, Literal, TypeVar

Record = TypeVar("Record")
_kinds = functools.cache(typing.get_type_hints)


def _checked(value: Any, kind: Any, name: str, key: Callable[[str], str] | None) -> Any:
    origin, options = typing.get_origin(kind), typing.get_args(kind)
    if dataclasses.is_dataclass(kind) and isinstance(kind, type):
        return from_table(kind, value, f"{name}.", key)
    if origin in (types.UnionType, typing.Union):
        return None if value is None else _checked(value, options[0], name, key)
    if origin is Literal:
        if value in options:
            return value
        raise ValueError(f"{name} must be one of {', '.join(map(str, options))}, not {value!r}")
    if origin is tuple and isinstance(value, list | tuple):
        return tuple(_checked(item, options[0], name, key) for item in value)
    if origin is dict and isinstance(value, dict):
        return {k: _checked(item, options[1], name, key) for k, item in value.items()}
    if type(value) is kind or (kind is float and type(value) is int):
        return float(value) if kind is float else value
    raise ValueError(
        f"{name} must be {'a list' if origin else f'of type {kind.__name__}'}, not {value!r}"
    )


def from_table(
    record: type[Record], table: Any, prefix: str = "", key: Callable[[str], str] | None = None
) -> Record:
    """Raises ValueError, naming the key, for any that is missing or of a wrong type.

    A user's file is keyed by the fields' own names, and may hold no others. One of ours has a `key`
    for each field, and what else it holds is passed over.
    """
    if not isinstance(table, dict):
        raise ValueError(f"{prefix.rstrip('.') or 'the content'} must be a table")
    kinds = _kinds(record)  # type: ignore[arg-type]
    if key is not None:
        table = {name: table[key(name)] for name in kinds if key(name) in table}
    if unknown := sorted(set(table) - set(kinds)):
        raise ValueError(f"{prefix}{unknown[0]} is not a setting (there are: {', '.join(kinds)})")
    for field in dataclasses.fields(record):  # type: ignore[arg-type]
        if field.name not in table and field.default is dataclasses.MISSING:
            raise ValueError(f"{prefix}{field.name} is missing")
    return record(**{n: _checked(value, kinds[n], prefix + n, key) for n, value in table.items()})
