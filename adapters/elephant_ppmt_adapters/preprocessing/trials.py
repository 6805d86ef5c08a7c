"""Cut a recording into trials."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import neo
import numpy as np
import quantities as pq

from ..arrays.full_rate import keep_flaws, kept_flaws
from ..arrays.recording import EVENT_ANNOTATION, TRIAL_ANNOTATION
from ..arrays.samples import Samples
from ..arrays.signal_flaws import Flaws
from ..arrays.trial_overlap import TWICE
from ..arrays.unusable_time import attach, epoch_intervals, marks_of, observed_intervals
from ..basics.intervals import merged
from ..basics.messages import span_text
from ..basics.neo_types import extent, is_a, loaded
from ..basics.notes import Note, warn_once
from ..basics.physical_units import in_seconds, spike_seconds, time_span
from .new_objects import (
    empty_like,
    members_of,
    regrouped,
    segments_of,
    shared_span,
    signal_like,
    train_like,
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
    segments, notes = segments_of(source), list[Note]()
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
    rows = [{key: _plain(column[n]) for key, column in columns.items()} for n in range(len(spans))]
    labels = [{TRIAL_ANNOTATION: n} | row for n, row in enumerate(rows)]
    cuts = make_cuts(spans, None if around is None else spans[:, 0], around, labels)
    limits = [shared_span(segment) for segment in segments]
    block = cut_block(source, usable_cuts(cuts, limits, "times", notes), notes, home)
    warn_once(notes)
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
    cuts: list[Cut], limits: list[tuple[float, float]], name: str, notes: list[Note]
) -> list[Cut]:
    """Return the cuts that lie within one of some spans, and note what is wrong with others."""
    lasting = [cut for cut in cuts if cut.stop > cut.start and np.isfinite(cut.zero)]
    inside = [cut for cut in lasting if any(_holds(span, cut) for span in limits)]
    if not inside:
        raise ValueError(
            f"none of the {len(cuts)} rows of {name} is an interval within the recording, "
            f"{span_text(min(limits)[0], max(limits)[1])}; they run from "
            f"{span_text(*_hull(lasting))}"
        )
    if count := len(cuts) - len(lasting):
        notes.append(
            Note("trials-dropped", f"{count} trials of zero or unknown length were dropped")
        )
    if count := len(lasting) - len(inside):
        notes.append(
            Note(
                "trials-dropped", f"{count} trials that are not wholly within the span were dropped"
            )
        )
    spans = np.array([(cut.start, cut.stop) for cut in inside])
    if (twice := 1 - np.diff(merged(spans)).sum() / np.diff(spans).sum()) > 0.01:
        notes.append(
            Note("trials-overlap", f"the trials overlap: {twice:.0%} of their time {TWICE}")
        )
    return inside


def cut_block(
    source: neo.Block | neo.Segment,
    cuts: list[Cut],
    notes: list[Note],
    home: neo.Segment | None = None,
) -> neo.Block:
    """Return a Block of trials. Where several Segments hold a trial, it is cut from `home`."""
    segments, cutters = list(getattr(source, "segments", [source])), dict[int, _Cutter]()
    limits = [shared_span(segment) for segment in segments] if len(segments) > 1 else []
    block, parts = empty_like(source), dict[int, list[Any]]()
    for index, cut in enumerate(cuts):
        place = _holder(cut, segments, limits, home) if limits else 0
        if place not in cutters:
            cutters[place] = _Cutter(segments[place], notes)
        trial = cutters[place](cut)
        trial.index = index
        block.segments.append(trial)
        for old, new in zip(members_of(segments[place]), members_of(trial), strict=False):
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
    """Return the place of the Segment that a trial is cut from."""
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
    def __init__(self, segment: neo.Segment, notes: list[Note]) -> None:
        self._segment, self._trains = segment, [loaded(train) for train in segment.spiketrains]
        self._marks = marks_of(self._trains, list(segment.analogsignals), segment, notes)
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


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value
