"""Time that must not be used, kept so that it survives what Neo does to objects.

Neo drops an Epoch that a slice cuts, parts a slice from its Segment, and shifts objects without
their annotations. So marked time also goes into the annotations of each train and signal, with
an anchor that shows how far the object has moved since: a train keeps its spikes' times in an
array annotation, and a signal keeps some of its samples. A train without spikes has only the
other trains of its Segment to go by.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import neo
import numpy as np
import quantities as pq

from .diagnostics import Diagnostic, listing
from .neo_types import extent, is_a, items_of, loaded
from .physical_units import hertz, in_seconds, spike_seconds
from .time_grid import complement, merged, overlapping

EXCLUDE_ANNOTATION = "ppmt_exclude"
"""An Epoch in a Segment with this annotation set marks time that no estimate may use."""

OBSERVED_ANNOTATION = "obs_intervals"
"""A spike train with this annotation, (start, stop) rows, was observed only at those times."""

Marks = dict[str, np.ndarray]
"""(start, stop) rows in seconds, by what made the time unusable."""

EXCLUDED, INVALID, GAPS = "excluded time", "invalid_times", "gaps in the recording"
_KEYS = {EXCLUDED: "ppmt_excluded", INVALID: "ppmt_invalid_times", GAPS: "ppmt_gaps"}
_ANCHOR = "ppmt_anchor"
_SPAN = "ppmt_span"  # of a signal when it was anchored
_ANCHOR_STEP = 0.25  # seconds between the samples that a signal keeps


def epoch_intervals(epochs: Any, name: str) -> np.ndarray:
    """Return the (start, stop) rows of an Epoch, a list of them, or None."""
    rows = [np.empty((0, 2))]
    for epoch in [] if epochs is None else items_of(epochs):
        if type(epoch).__name__ == "IntervalSet":  # of pynapple
            epoch = np.asarray(epoch.values) * pq.s
        if type(epoch) is pq.Quantity and epoch.shape[-1:] == (2,) and epoch.ndim < 3:
            starts, stops = in_seconds(epoch, name).reshape(-1, 2).T
            epoch = neo.Epoch(starts * pq.s, (stops - starts) * pq.s)
        if not is_a(epoch, neo.Epoch):
            raise TypeError(
                f"{name} must be a neo.Epoch, an IntervalSet or a Quantity of (start, stop) rows; "
                f"got {type(epoch).__name__}"
            )
        epoch = loaded(epoch)
        starts, durations = in_seconds(epoch.times, name), in_seconds(epoch.durations, name)
        if not (np.isfinite(starts).all() and (durations >= 0).all()):
            raise ValueError(
                f"{name} needs finite times and durations of zero or more; got times "
                f"{listing(starts.tolist())} and durations {listing(durations.tolist())}"
            )
        rows.append(np.column_stack([starts, starts + durations]))
    return np.vstack(rows)


def attach(segment: neo.Segment, marks: Marks, span: tuple[float, float]) -> None:
    """Mark time in a new Segment, and anchor what its objects carry to their present clock."""
    overlaps = {cause: overlapping(rows, *span) for cause, rows in marks.items()}
    overlaps = {cause: rows for cause, rows in overlaps.items() if len(rows)}
    if overlaps:
        rows = np.vstack(list(overlaps.values()))
        labels = np.repeat(list(overlaps), list(map(len, overlaps.values())))
        epoch = neo.Epoch(
            rows[:, 0] * pq.s, np.diff(rows)[:, 0] * pq.s, labels, name="unusable time"
        )
        epoch.annotations[EXCLUDE_ANNOTATION] = True
        segment.epochs.append(epoch)
    carried = {_KEYS[cause]: _numbers_as_text(rows) for cause, rows in overlaps.items()}
    for item in (*segment.spiketrains, *segment.analogsignals):
        item.annotations = {
            k: v for k, v in item.annotations.items() if k not in (*_KEYS.values(), _ANCHOR, _SPAN)
        } | carried
        item.array_annotations.pop(_ANCHOR, None)
    for train in segment.spiketrains:
        if len(train) and (overlaps or OBSERVED_ANNOTATION in train.annotations):
            train.array_annotations[_ANCHOR] = spike_seconds(train)
        if OBSERVED_ANNOTATION in train.annotations:
            train.annotations[_ANCHOR] = _numbers_as_text(np.array(extent(train)))
    for signal in segment.analogsignals if overlaps else ():
        rate = hertz(signal.sampling_rate, "sampling_rate")
        positions = np.arange(0, len(signal), max(round(_ANCHOR_STEP * rate), 1))
        anchor = np.append(extent(signal)[0] + positions / rate, signal.magnitude[positions, 0])
        signal.annotations[_ANCHOR] = _numbers_as_text(anchor)
        signal.annotations[_SPAN] = _numbers_as_text(np.array(extent(signal)))


def _numbers_as_text(values: np.ndarray) -> str:
    """Return numbers as text, the one kind of annotation that Neo can compare, merge and write."""
    return " ".join(map(repr, values.astype(float).ravel().tolist()))


def _as_numbers(annotation: Any) -> np.ndarray:
    """Return them again, also after Neo has joined two with a semicolon. 0.2 kept arrays."""
    if isinstance(annotation, str):
        return np.array(annotation.replace(";", " ").split(), float)
    return np.asarray(annotation, float)


def marks_of(
    trains: list[Any], signals: list[Any], segment: Any, diagnostics: list[Diagnostic]
) -> Marks:
    """Return the time marked in some objects and their Segments, on the objects' present clock."""
    found: dict[str, list[np.ndarray]] = {cause: [np.empty((0, 2))] for cause in _KEYS}
    for cause, rows in (
        *_in_epochs([*trains, *signals], segment),
        *_carried(trains, signals, diagnostics),
    ):
        found[cause].append(rows)
    return {cause: merged(np.vstack(rows)) for cause, rows in found.items() if len(rows) > 1}


def _in_epochs(items: list[Any], segment: Any) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the cause and the time of what is marked in a Segment, and in those of some objects."""
    parents = [segment, *(getattr(item, "segment", None) for item in items)]
    for parent in {id(parent): parent for parent in parents if parent is not None}.values():
        for epoch in (loaded(e) for e in parent.epochs if e.annotations.get(EXCLUDE_ANNOTATION)):
            rows, labels = epoch_intervals(epoch, "an Epoch to exclude"), list(epoch.labels)
            for row, label in zip(rows, labels or [EXCLUDED] * len(rows), strict=True):
                yield label if label in _KEYS else EXCLUDED, row[None]


def _carried(
    trains: list[Any], signals: list[Any], diagnostics: list[Diagnostic]
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the same for what the trains carry, or else the signals."""
    carriers = [(train, _train_shift(train)) for train in _carrying(trains)]
    if all(shift is None for _, shift in carriers):
        carriers = [
            (carried, 0.0 if _is_in_place(carried) else None) for carried in _carrying(signals)
        ]
        if lost := [signal.name for signal, shift in carriers if shift is None]:
            diagnostics.append(
                Diagnostic(
                    "marks-lost",
                    f"signal {listing(lost)} had unusable time, but has been shifted or changed "
                    "since, so that time cannot be placed; pass it as `exclude`, or use "
                    "cut_trials",
                )
            )
    for item, shift in carriers:
        for cause, key in _KEYS.items():
            if shift is not None and key in item.annotations:
                yield cause, _as_numbers(item.annotations[key]).reshape(-1, 2) + shift


def observed_intervals(train: Any) -> np.ndarray | None:
    """Return when a unit was observed, on its present clock; None if it always was."""
    if train.annotations.get(OBSERVED_ANNOTATION) is None:
        return None
    if (shift := _train_shift(train)) is None and _was_observed_throughout(train):
        return None
    return _observed_rows(train) + (shift or 0.0)


def unplaced_warnings(trains: list[Any]) -> list[Diagnostic]:
    """Return a warning of silent trains among shifted ones, whose observed time is unknown."""
    observed = [t for t in trains if t.annotations.get(OBSERVED_ANNOTATION) is not None]
    silent = [train for train in observed if not train.shape[0]]
    lost = [t for t in silent if _train_shift(t) is None and not _was_observed_throughout(t)]
    if not lost or not any(map(_shift_from_anchor, observed)):
        return []
    return [
        Diagnostic(
            "marks-lost",
            f"{len(lost)} trains without spikes seem to have been shifted, so their obs_intervals "
            "cannot be placed, and rates may be wrong; use cut_trials",
        )
    ]


def _was_observed_throughout(train: Any) -> bool:
    """Tell whether a unit was observed for all of the span that it had when it was anchored."""
    if _ANCHOR not in train.annotations:
        return False
    span, gaps = _as_numbers(train.annotations[_ANCHOR]), complement(_observed_rows(train))
    return not len(overlapping(gaps, span.min(), span.max()))


def _observed_rows(train: Any) -> np.ndarray:
    observed = train.annotations[OBSERVED_ANNOTATION]
    if is_a(observed, neo.Epoch):
        rows = epoch_intervals(observed, OBSERVED_ANNOTATION)
    else:
        rows = in_seconds(
            observed if _has_unit(observed) else pq.Quantity(observed, "s"), OBSERVED_ANNOTATION
        )
    rows = rows.reshape(-1, 2)
    return rows[rows[:, 1] > rows[:, 0]]


def _has_unit(value: Any) -> bool:
    if isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.dtype(object):
        return any(map(_has_unit, value))
    return isinstance(value, pq.Quantity)


def _carrying(items: Iterable[Any]) -> list[Any]:
    return [item for item in items if item.annotations.keys() & _KEYS.values()]


def _train_shift(train: Any) -> float | None:
    """Return how far a train has moved since it was anchored; None if that cannot be told."""
    if train.shape[0] or train.segment is None:
        return _shift_from_anchor(train)
    shifts = map(_shift_from_anchor, train.segment.spiketrains)
    return next((shift for shift in shifts if shift is not None), None)


def _shift_from_anchor(train: Any) -> float | None:
    anchor = train.array_annotations.get(_ANCHOR) if isinstance(train, neo.SpikeTrain) else None
    if anchor is None or not len(anchor):
        return None
    first = pq.Quantity(train.magnitude[:9], train.dimensionality)
    return round(float(np.median(spike_seconds(first) - anchor[:9])), 11)


def _is_in_place(signal: Any) -> bool:
    """Tell whether a signal still has its span, or its anchor's samples at their times."""
    if signal.annotations.get(_SPAN) == _numbers_as_text(np.array(extent(signal))):
        return True
    if _ANCHOR not in signal.annotations or not isinstance(signal, neo.AnalogSignal):
        return False
    times, values = _as_numbers(signal.annotations[_ANCHOR]).reshape(2, -1)
    elapsed = times - extent(signal)[0]
    positions = np.rint(elapsed * hertz(signal.sampling_rate, "rate")).astype(int)
    inside = (positions >= 0) & (positions < len(signal))
    return bool(inside.any()) and np.array_equal(
        signal.magnitude[positions[inside], 0], values[inside], equal_nan=True
    )


def is_unobserved(silence: float, duration: float, rate: float) -> bool:
    """Tell whether a silence within some `duration` is too long for units of that firing `rate`."""
    return silence > 0.1 * duration and rate * silence > 30  # spikes that it should have held
