"""The invalid time of a file, for the probes that are in use."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from ..basics.messages import intervals_text
from ..basics.notes import Note
from .tables import (
    as_list,
    canonical,
    column_values,
    intervals_of,
)

_PROBE_TAG = re.compile(r"(probe|imec)[ _-]?\w{1,2}")


def invalid_intervals(
    nwbfile: Any, probes: Callable[[], set[Any]], span: tuple[float, float], notes: list[Note]
) -> np.ndarray:
    """Return the invalid time within a span, less what is tagged only for probes not in use."""
    table = nwbfile.invalid_times
    stored = intervals_of(table)
    # A row with one end is known to be invalid at that moment alone.
    rows = np.column_stack([np.fmin(*stored.T), np.fmax(*stored.T)])
    rows[np.isnan(stored).any(axis=1), 1] += 1e-6
    near = (rows[:, 1] > span[0]) & (rows[:, 0] < span[1])
    if (odd := near & ~(stored[:, 1] >= stored[:, 0])).any():
        notes.append(
            Note(
                "invalid-times-malformed",
                "invalid_times has rows that run backwards or lack an end, at "
                f"{intervals_text(rows[odd])}",
            )
        )
    if (
        near.any()
        and "tags" in table.colnames
        and (others := near & _for_others(nwbfile, probes())).any()
    ):
        notes.append(
            Note(
                "invalid-times-of-other-probes",
                f"invalid_times at {intervals_text(rows[others])} are tagged for other probes, and "
                "were not applied",
            )
        )
        near &= ~others
    return rows[near]


def _for_others(nwbfile: Any, used: set[Any]) -> np.ndarray:
    """Return the mask of the rows whose tags name probes, but none of those in use."""
    groups, table = nwbfile.electrode_groups, nwbfile.invalid_times
    if not used <= groups.keys():
        return np.zeros(len(table), dtype=bool)

    def names(keys: Any) -> set[Any]:
        return {canonical(name) for key in keys for name in (key, groups[key].device.name)}

    ours, known = names(used), names(groups)
    # A tag that merely looks like a probe's name counts only where ours are named that way too.
    alike = any(_PROBE_TAG.fullmatch(name) for name in ours)
    found = []
    for tags in column_values(table, "tags") or [()] * len(table):
        spelled = {str(canonical(tag)) for tag in as_list(tags)}
        probes = {tag for tag in spelled if tag in known or (alike and _PROBE_TAG.fullmatch(tag))}
        found.append(
            bool(probes)
            and not spelled & ours
            and not any(tag.startswith("all") for tag in spelled)
        )
    return np.array(found)
