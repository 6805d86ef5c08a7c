"""Join the Segments of a recording that was split at its gaps."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import neo
import numpy as np
import quantities as pq

from ..arrays.containers import signal_names
from ..arrays.resampling import resampled
from ..arrays.samples import Samples
from ..arrays.unusable_time import (
    EXCLUDE_ANNOTATION,
    GAPS,
    Marks,
    attach,
    marks_of,
    observed_intervals,
)
from ..basics.intervals import complement
from ..basics.messages import listing
from ..basics.neo_types import extent, loaded
from ..basics.notes import Note, warn_once
from ..basics.physical_units import factor, in_seconds, spike_seconds
from ..basics.time_grid import TimeGrid
from .new_objects import (
    empty_like,
    members_of,
    named_like,
    regrouped,
    segments_of,
    shared_span,
    signal_like,
    train_like,
)


def join_segments(block: neo.Block) -> neo.Block:
    """Join the Segments of a recording that a reader split at its gaps, which become missing time.

    Each Segment must hold the same trains and signals in the same order, on one clock. Events and
    Epochs of one name are joined too.

    See Also
    --------
    cut_trials : The other way, from one recording to trials.

    Examples
    --------
    >>> import neo
    >>> runs = neo.Epoch([0, 50] * pq.s, [30, 30] * pq.s)
    >>> parts = cut_trials(read_nwb("ppmt-demo/recording.nwb"), runs)
    >>> print(len(parts.segments), len(join_segments(parts).segments))
    2 1
    """
    notes: list[Note] = []
    segments = sorted(segments_of(block), key=shared_span)
    spans, first = np.array([shared_span(segment) for segment in segments]), segments[0]
    if (spans[1:, 0] < spans[:-1, 1] - 0.01).any():
        raise ValueError("the Segments overlap in time, so they are no parts of one recording")
    names = [
        (len(segment.spiketrains), signal_names(segment.analogsignals)) for segment in segments
    ]
    if any(other != names[0] for other in names):
        raise ValueError(
            "the Segments differ in their numbers of trains or in their signals: "
            f"{listing(names, 3)}"
        )
    whole, segment = (spans[0, 0], spans[-1, 1]), neo.Segment(name=first.name)
    segment.spiketrains = [
        _joined_train([loaded(t) for t in trains], spans)
        for trains in zip(*(s.spiketrains for s in segments), strict=True)
    ]
    segment.analogsignals = [
        _joined_signal(signals)
        for signals in zip(*(s.analogsignals for s in segments), strict=True)
    ]
    marks: Marks = {GAPS: complement(spans + np.array([-1e-9, 1e-9]))[1:-1]}
    for part in segments:
        of_part = marks_of(list(part.spiketrains), list(part.analogsignals), part, notes)
        for cause, rows in of_part.items():
            marks[cause] = np.vstack([marks.get(cause, rows[:0]), rows])
    segment.events = _joined_times([event for segment in segments for event in segment.events])
    epochs = [epoch for segment in segments for epoch in segment.epochs]
    segment.epochs = _joined_times([e for e in epochs if not e.annotations.get(EXCLUDE_ANNOTATION)])
    attach(segment, marks, whole)
    joined = empty_like(block)
    parts = {
        id(old): [new] for old, new in zip(members_of(first), members_of(segment), strict=True)
    }
    joined.segments.append(segment)
    joined.groups = [
        regrouped(group, lambda old: parts.get(id(old), []))
        for group in getattr(block, "groups", ())
    ]
    warn_once(notes)
    return joined


def _joined_times(items: list[Any]) -> list[Any]:
    """Return one Event or Epoch for each name, with the array annotations that all parts have."""
    by_name: dict[Any, list[Any]] = {}
    for item in items:
        by_name.setdefault(item.name, []).append(loaded(item))
    joined = []
    for parts in by_name.values():
        fields = {
            "times": np.concatenate([in_seconds(part.times, "times") for part in parts]) * pq.s
        }
        if isinstance(parts[0], neo.Epoch):
            durations = [in_seconds(part.durations, "durations") for part in parts]
            fields["durations"] = np.concatenate(durations) * pq.s
        if any(len(part.labels) for part in parts):
            labels = [part.labels if len(part.labels) else [""] * len(part) for part in parts]
            fields["labels"] = np.concatenate(labels)
        whole = named_like(type(parts[0])(**fields), parts[0])
        filled = [part for part in parts if len(part)]
        for key in filled[0].array_annotations if filled else ():
            if all(key in part.array_annotations for part in filled):
                values = np.concatenate([part.array_annotations[key] for part in filled])
                whole.array_annotations[key] = values
        joined.append(whole)
    return joined


def _joined_train(trains: list[neo.SpikeTrain], spans: np.ndarray) -> neo.SpikeTrain:
    times = [spike_seconds(train) for train in trains]
    kept = [
        spikes[(spikes >= start) & (spikes <= stop)]
        for spikes, (start, stop) in zip(times, spans, strict=True)
    ]
    seen, observed = [observed_intervals(train) for train in trains], None
    if any(observed is not None for observed in seen):
        observed = np.vstack(
            [
                span[None] if observed is None else observed.clip(*span)
                for observed, span in zip(seen, spans, strict=True)
            ]
        )
    return train_like(
        trains[0], np.sort(np.concatenate(kept)), (spans[0, 0], spans[-1, 1]), observed
    )


def _joined_signal(signals: Sequence[Any]) -> neo.AnalogSignal:
    """Return the signals on the first one's sampling grid, with NaN between them."""
    parts = [Samples(signal, list(range(signal.shape[1]))) for signal in signals]
    rate, start = parts[0].rate, parts[0].start
    values = np.full((round((extent(signals[-1])[1] - start) * rate), signals[0].shape[1]), np.nan)
    for part in parts:
        places = (np.array(extent(part.signal)) - start) * rate
        first, stop = np.rint(places).astype(int).clip(0, len(values)).tolist()
        if abs(places[0] - first) < 1e-3 and stop - first == part.signal.shape[0]:
            values[first:stop] = part.read(0, stop - first)
        else:
            grid = TimeGrid(start + (first - 0.5) / rate, 1 / rate, stop - first)
            for column in part.columns:
                values[first:stop, column] = resampled(
                    part, column, grid, np.empty((0, 2)), 0.4 * rate
                )
        values[first:stop] *= factor(part.signal.units, signals[0].units)
    return signal_like(signals[0], values, start)
