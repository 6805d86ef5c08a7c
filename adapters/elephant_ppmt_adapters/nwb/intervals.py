"""The trials and the invalid time that a file's interval tables give."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays.recording import TRIAL_ANNOTATION
from ..basics.messages import intervals_text, listing
from ..basics.notes import Note
from ..preprocessing.trials import Cut, make_cuts
from .tables import (
    as_list,
    canonical,
    column_values,
    intervals_of,
    matching_rows,
    named_column,
    plain_columns,
)

_PROBE_TAG = re.compile(r"(probe|imec)[ _-]?\w{1,2}")


def table_cuts(table: Any, where: Any, align: Any, around: Any, notes: list[Note]) -> list[Cut]:
    """Return a cut for each row that meets the criteria, with the row's values as its labels."""
    rows = matching_rows(
        where or {},
        lambda name: named_column(table, name, "trial_where", "trials"),
        "trial_where",
        notes,
    )
    spans, events = intervals_of(table)[rows], None
    if align is not None:
        values = named_column(table, align, "align", "trials")
        if not all(isinstance(value, int | float) for value in values):
            raise ValueError(
                f"align must name a column of times; {align!r} holds {listing(values, 3)}"
            )
        events = np.array(values, dtype=float)[rows]
    elif around is not None:
        events = spans[:, 0]
    columns: dict[str, list[Any]] = plain_columns(table) | {
        TRIAL_ANNOTATION: [int(key) for key in table.id.data[:]]
    }
    labels = [
        {
            name: list(own[row]) if isinstance(own[row], tuple) else own[row]
            for name, own in columns.items()
        }
        for row in rows
    ]
    cuts = make_cuts(spans, events, around, labels)
    if align is not None and (count := sum(not np.isfinite(cut.zero) for cut in cuts)):
        notes.append(
            Note("trials-dropped", f"{count} trials have no time in {align!r} and were dropped")
        )
    return [cut for cut in cuts if align is None or np.isfinite(cut.zero)]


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
        own = {str(canonical(tag)) for tag in as_list(tags)}
        probes = {tag for tag in own if tag in known or (alike and _PROBE_TAG.fullmatch(tag))}
        found.append(
            bool(probes) and not own & ours and not any(tag.startswith("all") for tag in own)
        )
    return np.array(found)
