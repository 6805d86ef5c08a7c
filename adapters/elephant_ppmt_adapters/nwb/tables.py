"""Read and match the columns of NWB tables."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from ..notes import as_text, listing


def column_name(table: Any, wanted: str) -> str | None:
    """Return the table's spelling of a column's name, or None if it has no such column."""
    names = ["id", *table.colnames]
    if wanted in names:
        return wanted
    return next((name for name in names if name.casefold() == str(wanted).casefold()), None)


def scalar_column(table: Any, name: str) -> list[Any] | None:
    """Return a column as numbers and text, or None if its cells are not single values."""
    column = table.id if name == "id" else table[name]
    if hasattr(column, "target") or len(getattr(column.data, "shape", None) or ()) > 1:
        return None
    values = [_plain(value) for value in column.data[:]]
    return values if all(isinstance(value, str | Real) for value in values) else None


def scalar_columns(table: Any) -> dict[str, list[Any]]:
    """Return all columns that hold one number or text per row."""
    columns = {name: scalar_column(table, name) for name in table.colnames}
    return {name: values for name, values in columns.items() if values is not None}


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    # A reference, such as to an electrode group, is known by its name.
    return as_text(value) if isinstance(value, bytes) else getattr(value, "name", value)


def canonical(value: Any) -> Any:
    """Return a value in the form in which it is compared: text without case or padding."""
    value = _plain(value)
    return value.strip().casefold() if isinstance(value, str) else value


def matching_rows(
    criteria: Mapping[str, Any], values_of: Callable[[str], list[Any]], argument: str
) -> list[int]:
    """Return the rows that meet all criteria: each a value, a list of values or a predicate."""
    rows = set(range(len(values_of("id"))))
    for name, wanted in criteria.items():
        values = values_of(name)
        accepts = wanted if callable(wanted) else _equal_to(wanted)
        rows = {row for row in rows if accepts(values[row])}
        if not rows:
            raise ValueError(
                f"{argument} selects nothing once {name}={wanted!r} is applied; that column holds "
                f"{listing(dict.fromkeys(values))}"
            )
    return sorted(rows)


def _equal_to(wanted: Any) -> Callable[[Any], bool]:
    options = [canonical(option) for option in as_list(wanted)]

    def accepts(value: Any) -> bool:
        value = canonical(value)
        return any(value == option or _same_number(value, option) for option in options)

    return accepts


def _same_number(value: Any, option: Any) -> bool:
    """Compare across text, as typed on a command line, and across float precisions."""
    try:
        if isinstance(value, float):
            return bool(np.float32(option) == value or float(option) == value)
        return str(value).casefold() == str(option).casefold()
    except (TypeError, ValueError):
        return False


def as_list(value: Any) -> list[Any]:
    """Return a collection as a list, and anything else as a list of one."""
    return list(value) if isinstance(value, list | tuple | set | range | np.ndarray) else [value]


def integers(selection: Any, argument: str, wanted: str) -> list[int]:
    """Return distinct integers in the order given."""
    values = as_list(selection)
    if any(isinstance(value, bool) or not isinstance(value, Integral) for value in values):
        raise TypeError(f"{argument} must be {wanted}; got {selection!r}")
    return list(dict.fromkeys(int(value) for value in values))


def intervals_of(table: Any) -> np.ndarray:
    """Return the (start, stop) rows of a TimeIntervals table, which may be None."""
    if table is None or not len(table):
        return np.empty((0, 2))
    return np.column_stack([table[name].data[:] for name in ("start_time", "stop_time")]).astype(
        float
    )
