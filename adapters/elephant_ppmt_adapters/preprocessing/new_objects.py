"""New Neo objects in the likeness of the caller's, which stay as they are."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import neo
import numpy as np
import quantities as pq

from ..arrays.unusable_time import OBSERVED_ANNOTATION
from ..basics.neo_types import extent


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
    new.spiketrains = [part for train in group.spiketrains for part in parts(train)]
    new.analogsignals = [part for signal in group.analogsignals for part in parts(signal)]
    new.groups = [regrouped(sub, parts) for sub in group.groups]
    return new
