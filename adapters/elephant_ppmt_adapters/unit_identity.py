"""Who each spike train is: the same unit in all trials or parts, and whether it is noise."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import neo
import numpy as np
import quantities as pq

from .diagnostics import Diagnostic, as_text, listing
from .unusable_time import OBSERVED_ANNOTATION

_LABEL_KEYS = re.compile("quality|label|class|group|tag|curat|sort|unit.?type", re.IGNORECASE)
_NOISE = ("noise", "artifact", "artefact")
KEPT_PREFIX = "column "  # of the annotations that only carry a column of the units to a table
_TOO_MANY = 10.0  # expected spikes, from which a missing train was not recorded, rather than silent


def says_noise(label: Any, words: Sequence[str] = _NOISE) -> bool:
    """Tell whether a label, or any of a list of labels, is a word for noise."""
    labels = label if isinstance(label, list | tuple) else [label]
    return any(
        isinstance(one, str | bytes) and as_text(one).strip().lower() in words for one in labels
    )


def is_noise(train: Any) -> bool:
    """Tell whether a spike train's annotations say that it is of no neuron."""
    origin = getattr(train.segment, "file_origin", None) or train.file_origin
    is_plexon = origin and as_text(origin).lower().endswith((".plx", ".pl2"))
    if is_plexon and as_text(train.annotations.get("id")).endswith(("#0", ".0")):
        return True  # unit 0 holds a wire's unsorted crossings
    return any(
        says_noise(value, (*_NOISE, "unclassified"))
        for key, value in train.annotations.items()
        if _LABEL_KEYS.search(key) and not key.startswith(KEPT_PREFIX)
    )


def matched_by_name(
    parts: Sequence[list[Any]], spans: Sequence[tuple[float, float]], diagnostics: list[Diagnostic]
) -> list[list[Any]]:
    """Return the trains of each trial or part in one order, if their names say who they are.

    A part that lacks a unit gets an empty train over its span. Trains stay as they are if no name
    recurs, or if they are not named apart.
    """
    names = [[as_text(train.name) for train in trains] for trains in parts]
    every = list(dict.fromkeys(name for of_part in names for name in of_part))
    if all(of_part == every for of_part in names) or len(every) == sum(map(len, names)):
        return list(parts)
    if "" in every or any(len(set(of_part)) < len(of_part) for of_part in names):
        return [
            in_order(trains, of_part, names[0])
            for trains, of_part in zip(parts, names, strict=True)
        ]

    by_name = [
        dict(zip(of_part, trains, strict=True))
        for of_part, trains in zip(names, parts, strict=True)
    ]
    lengths, lacking = np.diff(spans)[:, 0], []
    for name in every:
        has_it = np.array([name in trains for trains in by_name])
        held = [trains[name] for trains in by_name if name in trains]
        rate = sum(train.shape[0] for train in held) / lengths[has_it].sum()
        for part in np.flatnonzero(~has_it).tolist():
            start, stop = spans[part]
            by_name[part][name] = empty = neo.SpikeTrain(
                [], stop, "s", t_start=start, name=held[0].name
            )
            if rate * lengths[part] > _TOO_MANY:
                empty.annotations[OBSERVED_ANNOTATION] = np.empty((0, 2)) * pq.s
        lacking += [name] * (not has_it.all())
    if lacking:
        message = (
            f"some trials or parts have no train of the units {listing(lacking)}. Units were "
            "matched by name. A missing one counts as silent there, or as not recorded if it "
            f"would have fired over {_TOO_MANY:g} spikes"
        )
        diagnostics.append(Diagnostic("units-missing", message))
    return [[trains[name] for name in every] for trains in by_name]


def in_order(items: list[Any], names: list[str], wanted: list[str]) -> list[Any]:
    """Reorder items if they have the wanted names in another order."""
    if names == wanted or sorted(names) != sorted(wanted):
        return items
    ours, theirs = (np.argsort(listed, kind="stable") for listed in (names, wanted))
    return [items[index] for index in ours[np.argsort(theirs)]]
