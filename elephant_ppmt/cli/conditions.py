"""Deal trials into the conditions of `--compare`."""

from __future__ import annotations

from typing import Any

from elephant_ppmt_adapters.basics.messages import listing
from elephant_ppmt_adapters.nwb.tables import as_list, canonical, equal
from elephant_ppmt_adapters.preprocessing.trials import Cut


def split(cuts: list[Cut], column: str, chosen: dict[str, Any]) -> tuple[str, dict[str, list[Cut]]]:
    """Return a column's name, and the trials of each of its values: as `chosen`, or sorted."""
    key = next((name for name in cuts[0].labels if canonical(name) == canonical(column)), None)
    if key is None:
        raise ValueError(
            f"--compare: the trials have no column {column!r}; they have "
            f"{listing(cuts[0].labels, 40)}"
        )
    held = {canonical(v): v for cut in cuts for v in as_list(cut.labels[key]) if v == v}
    values = sorted(held)
    for name, typed in chosen.items():
        if canonical(name) == canonical(key) and isinstance(typed, str):
            values = [v for option in typed.split(",") for v in held if equal(v, option)] or values
    if len(values) < 2:
        raise ValueError(
            f"--compare needs two values of {key!r} or more, but the trials have {listing(values)}"
        )
    sides = {
        str(held[value]): [cut for cut in cuts if value in map(canonical, as_list(cut.labels[key]))]
        for value in values
    }
    members = [id(cut) for side in sides.values() for cut in side]
    if len(set(members)) < len(members):
        raise ValueError(
            f"--compare: some trials have several of {listing(values)}, so they are no separate "
            f"conditions; choose some with --trial-where {key}=A,B"
        )
    return key, sides
