"""Cut a recording into trials, and join the Segments of one that was split at its gaps."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import neo
import numpy as np
import quantities as pq

from .artifacts import Flaws, keep_flaws, kept_flaws
from .diagnostics import Diagnostic, listing, span_text, warn_once
from .neo_types import extent, is_a, loaded, plain_scalar
from .physical_units import factor, in_seconds, spike_seconds, time_span
from .recording import EVENT_ANNOTATION, TRIAL_ANNOTATION, TWICE, signal_names
from .resampling import Samples, resampled
from .time_grid import TimeGrid, complement, merged
from .unit_identity import matched_by_name
from .unusable_time import (
    EXCLUDE_ANNOTATION,
    GAPS,
    OBSERVED_ANNOTATION,
    Marks,
    attach,
    epoch_intervals,
    marks_of,
    observed_intervals,
)


@dataclass(frozen=True)
class Cut:
    """A trial, in seconds on the recording's clock."""

    start: float
    stop: float
    zero: float  # the time that becomes zero
    labels: dict[str, Any]
    signals: list[neo.AnalogSignal] | None = field(default=None, repr=False)  # if read apart


def cut_trials(
    source: neo.Block | neo.Segment,
    times: neo.Epoch | neo.Event | pq.Quantity,
    *,
    around: tuple[pq.Quantity, pq.Quantity] | None = None,
) -> neo.Block:
    """Cut a recording into a Block with one Segment per trial.

    Parameters
    ----------
    source : neo.Block or neo.Segment
        Its Groups, `obs_intervals` and excluded time come along.
    times : neo.Epoch, neo.Event or Quantity
        Epochs, which may differ in length and keep the recording's clock, or the times of events.
        Their labels and array annotations become annotations of the Segments.
    around : (Quantity, Quantity), optional
        The span around each event, or each epoch's start, such as ``(-1 * pq.s, 2 * pq.s)``.
        That moment is then time 0 of its trial.

    Returns
    -------
    neo.Block
        Trials that do not lie wholly within the recording are left out, with a warning.

    See Also
    --------
    read_nwb : Cuts trials while it reads a file.
    join_segments : For one recording that is split at gaps.

    Examples
    --------
    >>> cues = [10, 20, 30] * pq.s
    >>> block = read_nwb("ppmt-demo/recording.nwb")
    >>> trials = cut_trials(block, cues, around=(-1 * pq.s, 2 * pq.s))
    >>> print(len(trials.segments), trials.segments[0].t_start)
    3 -1.0 s
    """
    segments, diagnostics = segments_of(source), list[Diagnostic]()
    home = getattr(times, "segment", None)
    times = loaded(times)
    if is_a(times, neo.Epoch):
        spans = epoch_intervals(times, "times")
    elif around is None:
        raise ValueError("events need around=(start, stop), such as (-1 * pq.s, 2 * pq.s)")
    else:
        spans = np.repeat(in_seconds(times, "times").reshape(-1, 1), 2, axis=1)
    columns = dict(getattr(times, "array_annotations", {}))
    if len(getattr(times, "labels", ())):
        columns["label"] = times.labels
    rows = [
        {key: plain_scalar(column[n]) for key, column in columns.items()} for n in range(len(spans))
    ]
    labels = [{TRIAL_ANNOTATION: n} | row for n, row in enumerate(rows)]
    cuts = make_cuts(spans, None if around is None else spans[:, 0], around, labels)
    limits = [shared_span(segment) for segment in segments]
    block = cut_block(source, usable_cuts(cuts, limits, "times", diagnostics), diagnostics, home)
    warn_once(diagnostics)
    return block


def make_cuts(
    spans: np.ndarray, events: np.ndarray | None, around: Any, labels: Sequence[dict[str, Any]]
) -> list[Cut]:
    """Return the cuts of (start, stop) rows, or of the time `around` their events."""
    if around is not None:
        assert events is not None
        spans = events[:, None] + time_span(around, "around")
    zeros = np.zeros(len(spans)) if events is None else events
    return [
        Cut(span[0], span[1], zero, label)
        for span, zero, label in zip(spans.tolist(), zeros.tolist(), labels, strict=True)
    ]


def usable_cuts(
    cuts: list[Cut], limits: list[tuple[float, float]], name: str, diagnostics: list[Diagnostic]
) -> list[Cut]:
    """Return the cuts that lie within one of some spans, and warn of the others."""
    lasting = [cut for cut in cuts if cut.stop > cut.start and np.isfinite(cut.zero)]
    inside = [cut for cut in lasting if any(_holds(span, cut) for span in limits)]
    if not inside:
        raise ValueError(
            f"none of the {len(cuts)} rows of {name} is an interval within the recording, "
            f"{span_text(min(limits)[0], max(limits)[1])}; they run from "
            f"{span_text(*_hull(lasting))}"
        )
    if count := len(cuts) - len(lasting):
        diagnostics.append(
            Diagnostic("trials-dropped", f"{count} trials of zero or unknown length were dropped")
        )
    if count := len(lasting) - len(inside):
        diagnostics.append(
            Diagnostic(
                "trials-dropped", f"{count} trials that are not wholly within the span were dropped"
            )
        )
    spans = np.array([(cut.start, cut.stop) for cut in inside])
    if (twice := 1 - np.diff(merged(spans)).sum() / np.diff(spans).sum()) > 0.01:
        diagnostics.append(
            Diagnostic("trials-overlap", f"the trials overlap: {twice:.0%} of their time {TWICE}")
        )
    return inside


def cut_block(
    source: neo.Block | neo.Segment,
    cuts: list[Cut],
    diagnostics: list[Diagnostic],
    home: neo.Segment | None = None,
) -> neo.Block:
    """Return a Block of trials. Where several Segments hold a trial, it is cut from `home`."""
    segments, cutters = list(getattr(source, "segments", [source])), dict[int, _Cutter]()
    limits = [shared_span(segment) for segment in segments] if len(segments) > 1 else []
    block, parts = empty_like(source), dict[int, list[Any]]()
    for index, cut in enumerate(cuts):
        index = _holder(cut, segments, limits, home) if limits else 0
        if index not in cutters:
            cutters[index] = _Cutter(segments[index], diagnostics)
        trial = cutters[index](cut)
        trial.index = index
        block.segments.append(trial)
        for old, new in zip(members_of(segments[index]), members_of(trial), strict=False):
            parts.setdefault(id(old), []).append(new)
    block.groups = [
        regrouped(group, lambda old: parts.get(id(old), []))
        for group in getattr(source, "groups", ())
    ]
    return block


def _holder(
    cut: Cut,
    segments: list[neo.Segment],
    limits: list[tuple[float, float]],
    home: neo.Segment | None,
) -> int:
    """Return the index of the Segment that a trial is cut from."""
    holders = [n for n, span in enumerate(limits) if _holds(span, cut)]
    if len(holders) > 1:
        holders = [n for n in holders if segments[n] is home]
    if not holders:
        raise ValueError(
            f"several Segments hold the time from {span_text(cut.start, cut.stop)}; pass the one "
            "that you mean, or times that belong to it"
        )
    return holders[0]


class _Cutter:
    def __init__(self, segment: neo.Segment, diagnostics: list[Diagnostic]) -> None:
        self._segment, self._trains = segment, [loaded(train) for train in segment.spiketrains]
        self._marks = marks_of(self._trains, list(segment.analogsignals), segment, diagnostics)
        self._signals = [(signal, kept_flaws(signal)) for signal in segment.analogsignals]
        self._spikes = []
        for train in self._trains:
            order = np.argsort(times := spike_seconds(train), kind="stable")
            self._spikes.append((times[order], order, observed_intervals(train)))

    def __call__(self, cut: Cut) -> neo.Segment:
        segment, trains = neo.Segment(), []
        segment.annotations = self._segment.annotations | cut.labels
        segment.annotations.pop("nix_name", None)  # NixIO would write only one trial of that name
        if cut.zero:
            earlier = self._segment.annotations.get(EVENT_ANNOTATION, 0.0)
            segment.annotations[EVENT_ANNOTATION] = earlier + cut.zero
        # Rounding gives all trials around an event the very same ends.
        span = tuple(round(end - cut.zero, 9) if cut.zero else end for end in (cut.start, cut.stop))
        for train, (times, order, observed) in zip(self._trains, self._spikes, strict=True):
            part = slice(*np.searchsorted(times, [cut.start, cut.stop]))
            piece = train_like(
                train,
                np.clip(times[part] - cut.zero, span[0], span[1]),
                span,
                None if observed is None else observed - cut.zero,
            )
            if len(piece):
                piece.array_annotate(
                    **{k: v[order[part]] for k, v in train.array_annotations.items()}
                )
            piece.waveforms = None if train.waveforms is None else train.waveforms[order[part]]
            trains.append(piece)
        segment.spiketrains = trains
        if cut.signals is None:
            segment.analogsignals = [_signal_part(*signal, cut) for signal in self._signals]
        else:
            segment.analogsignals = [
                signal_like(signal, signal.magnitude, extent(signal)[0] - cut.zero)
                for signal in cut.signals
            ]
        marks = {cause: rows - cut.zero for cause, rows in self._marks.items()}
        attach(segment, marks, (span[0], span[1]))
        return segment


def _signal_part(signal: Any, flaws: list[Flaws | None], cut: Cut) -> neo.AnalogSignal:
    samples = Samples(signal, list(range(signal.shape[1])))
    # From the sample before the start, so that the part covers all of the trial.
    held = samples.between(cut.start - (1 - 2e-6) / samples.rate, cut.stop)
    start = samples.start + held.start / samples.rate - cut.zero
    part = signal_like(signal, samples.read(held.start, held.stop).copy(), start)
    if any(flaws):
        keep_flaws(part, flaws, cut.zero)
    return part


def _hull(cuts: list[Cut]) -> tuple[float, float]:
    return min((c.start for c in cuts), default=np.nan), max((c.stop for c in cuts), default=np.nan)


def _holds(span: tuple[float, float], cut: Cut) -> bool:
    return span[0] - 1e-6 <= cut.start and cut.stop <= span[1] + 1e-6


def join_segments(block: neo.Block) -> neo.Block:
    """Join the Segments of a recording that a reader split at its gaps, which become missing time.

    The Segments must be on one clock, and hold the same signals in the same order. Spike trains are
    matched by name, or else by position. Events and
    Epochs of one name are joined too.

    Parameters
    ----------
    block : neo.Block
        The recording, with a Segment for each stretch between gaps.

    Returns
    -------
    neo.Block
        A new Block of one Segment.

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
    diagnostics: list[Diagnostic] = []
    segments = sorted(segments_of(block), key=shared_span)
    spans, first = np.array([shared_span(segment) for segment in segments]), segments[0]
    if (spans[1:, 0] < spans[:-1, 1] - 0.01).any():
        raise ValueError("the Segments overlap in time, so they are no parts of one recording")
    given = [list(segment.spiketrains) for segment in segments]
    units = matched_by_name(given, spans.tolist(), diagnostics)
    names = [
        (len(trains), signal_names(segment.analogsignals))
        for trains, segment in zip(units, segments, strict=True)
    ]
    if any(other != names[0] for other in names):
        raise ValueError(
            "the Segments differ in their numbers of trains or in their signals: "
            f"{listing(names, 3)}"
        )
    whole, segment = (spans[0, 0], spans[-1, 1]), neo.Segment(name=first.name)
    segment.spiketrains = [
        _joined_train([loaded(t) for t in trains], spans) for trains in zip(*units, strict=True)
    ]
    segment.analogsignals = [
        _joined_signal(signals)
        for signals in zip(*(s.analogsignals for s in segments), strict=True)
    ]
    marks: Marks = {GAPS: complement(spans + np.array([-1e-9, 1e-9]))[1:-1]}
    for part in segments:
        of_part = marks_of(list(part.spiketrains), list(part.analogsignals), part, diagnostics)
        for cause, rows in of_part.items():
            marks[cause] = np.vstack([marks.get(cause, rows[:0]), rows])
    segment.events = _joined_times([event for segment in segments for event in segment.events])
    epochs = [epoch for segment in segments for epoch in segment.epochs]
    segment.epochs = _joined_times([e for e in epochs if not e.annotations.get(EXCLUDE_ANNOTATION)])
    attach(segment, marks, whole)
    joined = empty_like(block)
    parts = {
        id(old): [new]
        for trains, part in zip(units, segments, strict=True)
        for old, new in zip([*trains, *part.analogsignals], members_of(segment), strict=True)
    }
    joined.segments.append(segment)
    joined.groups = [
        regrouped(group, lambda old: parts.get(id(old), []))
        for group in getattr(block, "groups", ())
    ]
    warn_once(diagnostics)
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
        max(trains, key=len), np.sort(np.concatenate(kept)), (spans[0, 0], spans[-1, 1]), observed
    )


def _joined_signal(signals: Sequence[Any]) -> neo.AnalogSignal:
    """Return the signals on the first one's sampling grid, with NaN between them."""
    parts = [Samples(signal, list(range(signal.shape[1]))) for signal in signals]
    rate, start = parts[0].rate, parts[0].start
    values = np.full((round((extent(signals[-1])[1] - start) * rate), signals[0].shape[1]), np.nan)
    for part in parts:
        positions = (np.array(extent(part.signal)) - start) * rate
        first, stop = np.rint(positions).astype(int).clip(0, len(values)).tolist()
        if abs(positions[0] - first) < 1e-3 and stop - first == part.signal.shape[0]:
            values[first:stop] = part.read(0, stop - first)
        else:
            grid = TimeGrid(start + (first - 0.5) / rate, 1 / rate, stop - first)
            for column in part.columns:
                values[first:stop, column] = resampled(
                    part, column, grid, np.empty((0, 2)), 0.4 * rate
                )
        values[first:stop] *= factor(part.signal.units, signals[0].units)
    return signal_like(signals[0], values, start)


def segments_of(source: Any) -> list[neo.Segment]:
    """Return the Segments of a Block, or a Segment alone."""
    if not isinstance(source, neo.Block | neo.Segment):
        raise TypeError(
            f"the source must be a neo.Block or a neo.Segment; got {type(source).__name__}"
        )
    segments = list(getattr(source, "segments", [source]))
    if not segments or not all(map(members_of, segments)):
        raise ValueError("the source needs Segments that hold spike trains or signals")
    return segments


def members_of(segment: neo.Segment) -> list[Any]:
    """Return a Segment's spike trains and signals."""
    return [*segment.spiketrains, *segment.analogsignals]


def shared_span(segment: neo.Segment) -> tuple[float, float]:
    """Return the time that all of them cover."""
    starts, stops = zip(*map(extent, members_of(segment)), strict=True)
    return max(starts), min(stops)


def named_like(item: Any, like: Any) -> Any:
    """Give a new object the names and annotations of another."""
    item.name, item.description, item.file_origin = like.name, like.description, like.file_origin
    item.annotations = {key: value for key, value in like.annotations.items() if key != "nix_name"}
    return item


def empty_like(source: Any) -> neo.Block:
    """Return a Block without contents."""
    return named_like(neo.Block(rec_datetime=source.rec_datetime), source)


def train_like(
    like: Any, times: np.ndarray, span: Sequence[float], observed: np.ndarray | None
) -> neo.SpikeTrain:
    """Return a train with other spikes, in seconds."""
    train = neo.SpikeTrain(
        times,
        span[1],
        pq.s,
        t_start=span[0],
        sampling_rate=like.sampling_rate,
        left_sweep=like.left_sweep,
    )
    named_like(train, like)
    if observed is not None:
        train.annotations[OBSERVED_ANNOTATION] = observed * pq.s
    return train


def signal_like(like: Any, values: np.ndarray, start: float) -> neo.AnalogSignal:
    """Return a signal with other samples, from `start` seconds on."""
    signal = neo.AnalogSignal(
        values, units=like.units, t_start=start * pq.s, sampling_rate=like.sampling_rate.copy()
    )
    signal.array_annotate(
        **{key: annotation.copy() for key, annotation in like.array_annotations.items()}
    )
    return named_like(signal, like)


def regrouped(group: neo.Group, parts: Callable[[Any], list[Any]]) -> neo.Group:
    """Return a Group of the new objects that were made from a Group's own."""
    new = named_like(neo.Group(), group)
    new.spiketrains = list({id(p): p for train in group.spiketrains for p in parts(train)}.values())
    new.analogsignals = list(
        {id(p): p for signal in group.analogsignals for p in parts(signal)}.values()
    )
    new.groups = [regrouped(sub, parts) for sub in group.groups]
    return new
