"""The objects of SpikeInterface as a Neo Block. SpikeInterface itself is never imported."""

from __future__ import annotations

from collections.abc import Sequence
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import neo
import numpy as np
import quantities as pq

from .diagnostics import Diagnostic, listing, warn_once
from .neo_types import Frequency, extent
from .physical_units import optional_hertz
from .plain_arrays import block_of, clock_warnings, groups_by, labelled, train_within
from .stored_signal import StoredSignal
from .stream import clock_of, regular_clock
from .trials import join_segments, shared_span

if TYPE_CHECKING:
    from spikeinterface.core import BaseRecording, BaseSorting


def from_spikeinterface(
    sorting: BaseSorting | None = None,
    recording: BaseRecording | None = None,
    *,
    group_by: str | None = None,
    channels: Sequence[int | str] | None = None,
    max_frequency: Frequency | None = None,
) -> neo.Block:
    """Turn a sorting and a recording into a Block for `ppmt_evolutionary_spectrum`.

    Segments whose times follow each other are joined, with missing time between them. Segments
    whose times overlap, as when all start at 0, are trials.

    Parameters
    ----------
    sorting : spikeinterface.BaseSorting, optional
        Each unit keeps its id, as the name "unit 3" and the annotation `id`, and its properties.
        Unless the sorting has times of its own, its frames count from the recording's start. The
        estimator leaves out units that are labelled as noise, unless `group_by` is given.
    recording : spikeinterface.BaseRecording, optional
        An LFP or a raw recording, at any rate. Its gains and offsets are applied.
    group_by : str, optional
        A property of the units, or "id". Each of its values becomes an ensemble.
    channels : list of channel ids, optional
        Default: all. Whole numbers that are no ids count the channels from 0.
    max_frequency : Quantity or float, optional
        The highest frequency that you will analyse. The recording is decimated for it as it is
        read. Default: a long raw recording is decimated to about 2.5 kHz.

    Returns
    -------
    neo.Block
        One Segment, or one for each trial, and a Group for each ensemble. Signals are in
        microvolts.

    See Also
    --------
    from_arrays, from_pynapple, read_nwb : For other sources.

    Examples
    --------
    >>> from spikeinterface.core import generate_ground_truth_recording  # doctest: +SKIP
    >>> raw, sorting = generate_ground_truth_recording(durations=[10.0], seed=0)  # doctest: +SKIP
    >>> block = from_spikeinterface(sorting, raw, max_frequency=100)  # doctest: +SKIP
    >>> from_spikeinterface()
    Traceback (most recent call last):
    ValueError: give a sorting, a recording or both
    """
    if sorting is None and recording is None:
        raise ValueError("give a sorting, a recording or both")
    for name, given, method in (
        ("sorting", sorting, "get_unit_spike_train"),
        ("recording", recording, "get_traces"),
    ):
        if given is not None and not hasattr(given, method):
            raise TypeError(
                f"{name} must be a {name} of SpikeInterface; got {type(given).__name__}"
            )
    if recording is None and not (channels is max_frequency is None):
        raise ValueError("channels and max_frequency need a recording")
    counts = [given.get_num_segments() for given in (sorting, recording) if given is not None]
    if len(set(counts)) > 1:
        raise ValueError(f"the sorting has {counts[0]} segments, and the recording {counts[1]}")

    highest, diagnostics = optional_hertz(max_frequency, "max_frequency"), list[Diagnostic]()
    segments, every = [], []
    for index in range(counts[0]):
        segment = neo.Segment(index=index)
        if recording is not None:
            segment.analogsignals = [_signal(recording, index, channels, highest, diagnostics)]
        if sorting is not None:
            times, span = _spike_times(sorting, recording, index)
            span = extent(segment.analogsignals[0]) if recording is not None else span
            segment.spiketrains = _trains(sorting, times, span)
            every += times
        segments.append(segment)
    diagnostics += clock_warnings(every, segments)
    block = block_of(segments, groups_by(segments, group_by))
    spans = np.array([shared_span(segment) for segment in segments])
    warn_once(diagnostics)
    if len(segments) > 1 and (spans[1:, 0] > spans[:-1, 1] - 0.01).all():
        return join_segments(block)
    return block


def _spike_times(
    sorting: Any, recording: Any, index: int
) -> tuple[list[np.ndarray], tuple[float, float]]:
    """Return each unit's spike times in one segment, and the span that the sorting knows of."""
    rate, registered = sorting.get_sampling_frequency(), getattr(sorting, "_recording", None)
    parts = sorting.segments if hasattr(sorting, "segments") else sorting._sorting_segments
    start = getattr(parts[index], "_t_start", None) or 0.0
    frames = [
        np.ravel(sorting.get_unit_spike_train(unit, segment_index=index))
        for unit in sorting.unit_ids
    ]
    clock = registered
    if clock is None and not start:
        clock = recording
    if clock is None:
        times = [start + unit / rate for unit in frames]
        stop = max([start + 1 / rate, *(unit.max(initial=0) for unit in times)])
        return times, (start, stop)

    own_rate, last = clock.get_sampling_frequency(), clock.get_num_samples(index) - 1

    def to_times(samples: np.ndarray) -> np.ndarray:
        before = np.floor(samples).clip(0, last).astype(np.int64)
        return np.asarray(
            clock.sample_index_to_time(before, segment_index=index) + (samples - before) / own_rate
        )

    first, stop = to_times(np.array([0.0, last + 1.0]))
    return [to_times(unit * (own_rate / rate)) for unit in frames], (first, stop)


def _trains(
    sorting: Any, times: list[np.ndarray], span: tuple[float, float]
) -> list[neo.SpikeTrain]:
    properties = {name: sorting.get_property(name) for name in sorting.get_property_keys()}
    return [
        labelled(
            train_within(np.sort(spikes), *span, f"unit {key}"),
            key,
            {name: values[n] for name, values in properties.items()},
        )
        for n, (key, spikes) in enumerate(zip(sorting.unit_ids, times, strict=True))
    ]


class _Traces:
    """Some channels of one segment, as an array (time, channel) that is read when it is sliced."""

    def __init__(self, recording: Any, index: int, ids: list[Any]) -> None:
        self._recording, self._index = recording, index
        self._ids = None if ids == list(recording.channel_ids) else ids
        self.shape, self.dtype = (recording.get_num_samples(index), len(ids)), recording.get_dtype()

    def __getitem__(self, key: tuple[slice, slice]) -> np.ndarray:
        rows, columns = key
        traces = self._recording.get_traces(self._index, rows.start, rows.stop, self._ids)
        return np.asarray(traces[:, columns])


def _signal(
    recording: Any,
    index: int,
    channels: Any,
    max_frequency: float | None,
    diagnostics: list[Diagnostic],
) -> neo.AnalogSignal:
    """Return one segment's chosen channels, decimated."""
    columns = _columns(recording, channels)
    ids = [recording.channel_ids[column] for column in columns]
    traces = _Traces(recording, index, ids)
    if recording.has_time_vector(index):
        stamped = SimpleNamespace(
            name="recording", rate=None, timestamps=recording.get_times(index)
        )
        clock = clock_of(stamped, traces.shape[0], 0.0)
    else:
        start = float(recording.sample_index_to_time(0, segment_index=index))
        clock = regular_clock(start, recording.get_sampling_frequency(), traces.shape[0])

    gains, offsets = (recording.get_property(name) for name in ("gain_to_uV", "offset_to_uV"))
    if gains is None and traces.dtype.kind != "f":
        message = "the recording has no gain_to_uV, so the unit of its power is unknown"
        diagnostics.append(Diagnostic("not-volts", message))
    unit = pq.uV if gains is not None or traces.dtype.kind == "f" else pq.dimensionless
    gains = np.ones(len(ids)) if gains is None else np.asarray(gains, float)[columns]
    offsets = 0.0 if offsets is None else np.asarray(offsets, float)[columns]
    stored = StoredSignal(traces, clock, gains, offsets, "recording", unit)
    (signal,) = stored.read(
        [(clock.start, clock.stop)], max_frequency, np.empty((0, 2)), diagnostics
    )
    signal.array_annotate(channel_names=np.array([f"channel {key}" for key in ids]))
    return signal


def _columns(recording: Any, channels: Any) -> list[int]:
    """Return the columns of the channels that some ids, or else some positions, name."""
    known = recording.channel_ids.tolist()
    if channels is None:
        return list(range(len(known)))
    asked = np.atleast_1d(channels).tolist()
    if asked and all(key in known for key in asked):
        return [known.index(key) for key in dict.fromkeys(asked)]
    are_positions = all(isinstance(key, int) and 0 <= key < len(known) for key in asked)
    if asked and are_positions and not any(key in known for key in asked):
        return list(dict.fromkeys(asked))
    raise ValueError(
        f"channels must be among the recording's ids, {listing(known)}; got {listing(asked)}"
    )
