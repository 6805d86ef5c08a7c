"""The trials that a file gives: by an intervals table, an events table, or a series."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..diagnostics import Diagnostic, listing, span_text
from ..recording import TRIAL_ANNOTATION
from ..trials import Cut, make_cuts
from .behaviour import shape_of, sound_timestamps
from .contents import (
    by_name,
    column_name,
    event_sources,
    interval_tables,
    intervals_of,
    is_of_type,
    matching_rows,
    path_of,
    plain_columns,
    plain_values,
    ragged_numbers,
)

_TIMESTAMP = "timestamp"


@dataclass(frozen=True)
class _Rows:
    """What trials can be cut from."""

    item: Any  # the table or series
    spans: np.ndarray  # (start, stop) rows; an event without a duration stops as it starts
    ids: list[int]
    columns: dict[str, list[Any]]

    def column(self, wanted: str) -> list[Any] | None:
        """Return a column of plain values, in whatever letter case it is named."""
        columns = {name.casefold(): values for name, values in self.columns.items()}
        return self.columns.get(wanted, (columns | {"id": self.ids}).get(str(wanted).casefold()))

    def needed_column(self, wanted: str) -> list[Any]:
        """Return the column that `trial_where` names."""
        if (values := self.column(wanted)) is None:
            raise ValueError(
                f"trial_where: the trials have no column {wanted!r} of plain values; they have "
                f"{listing(['id', *self.columns], most=40)}"
            )
        return values


def trial_cuts(
    nwbfile: Any, name: str, where: Any, align: Any, around: Any, diagnostics: list[Diagnostic]
) -> list[Cut]:
    """Return a cut for each row that meets the criteria, with the row's values as its labels."""
    tables, others = interval_tables(nwbfile), event_sources(nwbfile)
    is_a_table = any(path.endswith(f"/{name}") for path in tables)
    rows = _rows_of(by_name(tables if is_a_table else tables | others, name, "trials"), diagnostics)
    if around is None and not (np.diff(rows.spans) > 0).any() and rows.item not in tables.values():
        raise ValueError(
            f"{path_of(rows.item)} holds events without a duration, so `around` must give the "
            "span to take around each"
        )
    chosen = np.array(
        matching_rows(where or {}, rows.needed_column, "trial_where", diagnostics), int
    )
    events = None if around is None else rows.spans[chosen, 0]
    if align is not None:
        of_rows = _events_in_rows(rows, align, others, diagnostics)
        chosen, events = _aligned(
            rows.spans, chosen, of_rows, align, around is not None, diagnostics
        )
    columns = rows.columns | {TRIAL_ANNOTATION: rows.ids}
    labels = [{key: _as_label(values[row]) for key, values in columns.items()} for row in chosen]
    return make_cuts(rows.spans[chosen], events, around, labels)


def _as_label(value: Any) -> Any:
    return list(value) if isinstance(value, tuple) else value


def _rows_of(item: Any, diagnostics: list[Diagnostic]) -> _Rows:
    if not hasattr(item, "colnames"):
        return _rows_of_series(item, diagnostics)
    ids, columns = [int(key) for key in item.id.data[:]], plain_columns(item)
    if is_of_type(item, "TimeIntervals"):
        return _Rows(item, intervals_of(item), ids, columns)
    times = np.array(columns.get(_TIMESTAMP, []), float)
    stops = times + np.nan_to_num(np.array(columns.get("duration", 0), float))
    return _Rows(item, np.column_stack([times, stops]), ids, columns)


def _rows_of_series(series: Any, diagnostics: list[Diagnostic]) -> _Rows:
    """Return a row for each timestamp, or for each interval of an IntervalSeries."""
    times, kept = sound_timestamps(series, diagnostics)
    stops, columns = times, {}
    if np.prod(shape_of(series)[1:]) == 1 and getattr(series, "data", None) is not None:
        values = plain_values(series.data)
        columns["data"] = [values[sample] for sample in kept]
    if is_of_type(series, "IntervalSeries"):
        marks = np.array(columns["data"])
        opening = np.flatnonzero(marks > 0)
        stops = np.full(len(opening), np.nan)
        for kind in np.unique(marks[opening]):
            closing = np.flatnonzero(marks == -kind)
            is_of_kind = marks[opening] == kind
            following = np.searchsorted(closing, opening[is_of_kind])
            stops[is_of_kind] = np.append(times[closing], np.nan)[following]
        times, kept, columns = times[opening], kept[opening], {"data": marks[opening].tolist()}
    columns[_TIMESTAMP] = times.tolist()
    return _Rows(series, np.column_stack([times, stops]), kept.tolist(), columns)


def _events_in_rows(
    rows: _Rows, align: str, others: dict[str, Any], diagnostics: list[Diagnostic]
) -> list[np.ndarray]:
    """Return each row's events: from a column, or else those of another table or series in it."""
    name = column_name(rows.item, align) if hasattr(rows.item, "colnames") else None
    if name and (events := ragged_numbers(rows.item, name)) is not None:
        return events
    values = rows.column(_TIMESTAMP if align == "timestamps" else align)
    if values is not None:
        if not all(isinstance(value, int | float) for value in values):
            raise ValueError(
                f"align must name a column of times; {align!r} holds {listing(values, 3)}"
            )
        return list(np.array(values, float)[:, None])
    if not any(path.endswith(f"/{align}".replace("//", "/")) for path in others):
        names = getattr(rows.item, "colnames", rows.columns)
        raise ValueError(
            f"align: the trials have no column {align!r} of times; they have "
            f"{listing(names, most=40)}, and the file has the events {listing(others, most=20)}"
        )
    times = np.sort(_rows_of(by_name(others, align, "align"), diagnostics).spans[:, 0])
    return [times[first:stop] for first, stop in np.searchsorted(times, rows.spans)]


def _aligned(
    spans: np.ndarray,
    chosen: np.ndarray,
    of_rows: list[np.ndarray],
    align: str,
    has_around: bool,
    diagnostics: list[Diagnostic],
) -> tuple[np.ndarray, np.ndarray]:
    """Return the row and the time of each event that makes a trial."""
    known = [of_rows[row][np.isfinite(of_rows[row])] for row in chosen]
    counts = np.array([len(events) for events in known], int)
    if n_missing := np.count_nonzero(counts == 0):
        diagnostics.append(
            Diagnostic(
                "trials-dropped", f"{n_missing} trials have no time in {align!r} and were dropped"
            )
        )
    if n_several := np.count_nonzero(counts > 1):
        several = f"{n_several} trials have several times in {align!r}"
        if not has_around:
            raise ValueError(f"{several}; give `around`, and each of them makes a trial")
        diagnostics.append(
            Diagnostic("several-events", f"{several}, and each of them makes a trial")
        )
    chosen, events = np.repeat(chosen, counts), np.concatenate([np.empty(0), *known])
    is_outside = (events < spans[chosen, 0] - 1e-6) | (events > spans[chosen, 1] + 1e-6)
    longest = np.nanmax(np.diff(spans[chosen]), initial=0)
    mostly_outside = is_outside.sum() > max(len(events) / 2, 2)
    if mostly_outside and np.ptp(events) < min(2 * longest, np.nanstd(spans[chosen, 0])):
        raise ValueError(
            f"align: the times in {align!r} run from {span_text(events.min(), events.max())}, and "
            f"the trials from {span_text(np.nanmin(spans), np.nanmax(spans))}, so they seem to "
            "count from each trial's start. NWB needs times on the session's clock: add "
            "start_time to them"
        )
    # Where most events lie outside their rows, that is the design. A few would widen the result.
    if not has_around and 0 < is_outside.sum() < len(events) / 2:
        diagnostics.append(
            Diagnostic(
                "trials-dropped",
                f"{is_outside.sum()} trials have their {align!r} outside the trial, and were "
                "dropped; `around` would keep them",
            )
        )
        return chosen[~is_outside], events[~is_outside]
    return chosen, events
