"""The objects of pynapple as those of Neo. pynapple itself is never imported."""

from __future__ import annotations

from collections.abc import Sequence
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import neo
import numpy as np
import quantities as pq

from .diagnostics import Diagnostic, listing, warn_once
from .neo_types import items_of
from .plain_arrays import block_of, groups_by, labelled, signal_unit, train_within
from .recording import CLOCK_ANNOTATION, RECORDING_CLOCK
from .stored_signal import StoredSignal
from .stream import clock_of
from .trials import shared_span
from .unusable_time import OBSERVED_ANNOTATION, attach

if TYPE_CHECKING:
    import pynapple


def from_pynapple(
    units: pynapple.TsGroup | pynapple.Ts | None = None,
    signals: pynapple.Tsd
    | pynapple.TsdFrame
    | Sequence[pynapple.Tsd | pynapple.TsdFrame]
    | None = None,
    *,
    group_by: str | None = None,
    signal_units: str | pq.Quantity = "uV",
) -> neo.Block:
    """Turn pynapple's spikes and signals into a Block for `ppmt_evolutionary_spectrum`.

    Time outside an object's `time_support` is missing, and not silence.

    Parameters
    ----------
    units : pynapple.TsGroup or pynapple.Ts, optional
        Each unit keeps its index, as the name "unit 3" and the annotation `id`, and its metadata.
    signals : pynapple.Tsd, pynapple.TsdFrame, or a list of them, optional
        Regularly sampled, apart from gaps. A frame's columns name its channels.
    group_by : str, optional
        A column of the units' metadata, or "id". Each of its values becomes an ensemble.
    signal_units : str or Quantity
        The signals' physical unit.

    Returns
    -------
    neo.Block
        One Segment, and a Group for each ensemble.

    See Also
    --------
    from_arrays, from_spikeinterface, read_nwb : For other sources.

    Examples
    --------
    >>> import pynapple as nap
    >>> awake = nap.IntervalSet([0, 140], [100, 300])
    >>> spikes = [nap.Ts(train.magnitude) for train in recording.spiketrains["units"]]
    >>> block = from_pynapple(nap.TsGroup(spikes, awake))
    >>> found = ppmt_evolutionary_spectrum(block, window_size=4 * pq.s, max_frequency=25)
    >>> found.annotations["seconds_used"]
    260.0
    """
    if units is None and signals is None:
        raise ValueError("give units, signals or both")
    given = [] if signals is None else items_of(signals)
    if units is not None and not _is_of(units, "TsGroup", "Ts"):
        advice = ". For several ensembles, give one TsGroup and group_by" * isinstance(units, dict)
        raise TypeError(
            f"units must be a pynapple TsGroup or Ts; got {type(units).__name__}{advice}"
        )
    wrong = [type(signal).__name__ for signal in given if not _is_of(signal, "Tsd", "TsdFrame")]
    if wrong:
        raise TypeError(f"signals must be pynapple's Tsd or TsdFrame; got {listing(wrong)}")

    diagnostics, segment = list[Diagnostic](), neo.Segment(index=0)
    segment.analogsignals = [
        _signal(signal, signal_unit(signal_units), diagnostics) for signal in given
    ]
    if units is not None:
        segment.spiketrains = _trains(units)
    groups = groups_by([segment], group_by)
    attach(segment, {}, shared_span(segment))
    warn_once(diagnostics)
    return block_of([segment], groups)


def _is_of(item: Any, *names: str) -> bool:
    """Tell whether an object is of one of pynapple's classes."""
    return any(
        kind.__module__.startswith("pynapple.") and kind.__name__ in names
        for kind in type(item).__mro__
    )


def _trains(units: Any) -> list[neo.SpikeTrain]:
    support = np.asarray(units.time_support.values, float)
    if not len(support) or not len(units):
        raise ValueError("units has no spikes in its time_support")
    is_group, trains = _is_of(units, "TsGroup"), []
    for key, unit in units.items() if is_group else [(0, units)]:
        train = train_within(
            np.asarray(unit.t, float), support[0, 0], support[-1, 1], f"unit {key}"
        )
        if len(support) > 1:
            train.annotations[OBSERVED_ANNOTATION] = support * pq.s
        columns = units.metadata_columns if is_group else ()
        trains.append(labelled(train, key, {name: units.get_info(name)[key] for name in columns}))
    return trains


def _signal(tsd: Any, unit: Any, diagnostics: list[Diagnostic]) -> neo.AnalogSignal:
    """Return the samples on one regular grid, with NaN in their gaps."""
    if len(tsd) < 2:
        raise ValueError(f"a signal has {len(tsd)} samples")
    steps = np.diff(tsd.t)
    if np.mean(np.abs(steps - np.median(steps)) <= np.median(steps) / 2) < 0.6:
        raise ValueError("a signal is not regularly sampled; interpolate it onto a regular clock")
    stamped = SimpleNamespace(name="signal", rate=None, timestamps=np.asarray(tsd.t))
    clock, n_channels = clock_of(stamped, len(tsd), 0.0), (*tsd.shape, 1)[1]
    stored = StoredSignal(tsd.values, clock, np.ones(n_channels), 0.0, "signal", unit)
    (signal,) = stored.read([(clock.start, clock.stop)], None, np.empty((0, 2)), diagnostics)
    signal.name = None
    if any(isinstance(column, str) for column in getattr(tsd, "columns", ())):
        signal.array_annotate(channel_names=np.array([str(column) for column in tsd.columns]))
    elif _is_of(tsd, "TsdFrame"):
        signal.array_annotate(
            channel_names=np.array([f"signal {column}" for column in tsd.columns])
        )
    return signal


def grouping_as_neo(by: Any) -> Any:
    """Return an IntervalSet as an Epoch, a Tsd as a signal, and anything else as it is.

    The intervals' labels are their metadata `label` or `tags`, or else their only column of it.
    """
    if _is_of(by, "IntervalSet"):
        columns = list(by.metadata_columns)
        named = [name for name in ("label", "tags") if name in columns] or columns
        if len(columns) > 1 and named is columns:
            raise ValueError(
                f"by: the IntervalSet has the metadata {listing(columns)}; name one 'label'"
            )
        labels = [str(label) for label in by.get_info(named[0])] if named else ["inside"] * len(by)
        epoch = neo.Epoch(
            by.start * pq.s,
            (by.end - by.start) * pq.s,
            np.array(labels),
            name=named[0] if named else None,
        )
        epoch.annotations[CLOCK_ANNOTATION] = RECORDING_CLOCK
        return epoch
    if not _is_of(by, "Tsd"):
        return by
    times, values = np.asarray(by.t), np.asarray(by.values, float)
    gaps = np.column_stack([by.time_support.end[:-1], by.time_support.start[1:]])
    marks = (gaps + np.diff(gaps) * [1e-6, -1e-6]).ravel()  # NaN just within both ends of each gap
    positions = np.searchsorted(times, marks)
    times, values = np.insert(times, positions, marks), np.insert(values, positions, np.nan)
    signal = neo.IrregularlySampledSignal(times * pq.s, values, units=pq.dimensionless, name="Tsd")
    signal.annotations[CLOCK_ANNOTATION] = RECORDING_CLOCK
    return signal
