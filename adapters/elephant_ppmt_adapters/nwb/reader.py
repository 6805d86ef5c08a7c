"""`read_nwb`: an NWB file as a Block that goes straight into the estimator."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import neo
import numpy as np
import quantities as pq

from ..aliases import NWBSource, Selection
from ..binning import OBSERVED_ANNOTATION
from ..notes import listing, warn_once
from ..recording import EXCLUDE_ANNOTATION
from ..spans import extent
from ..units import hertz, optional_seconds
from .files import by_name, contents, interval_tables, open_nwb
from .series import Series, choose_series
from .spikes import Unit, UnitsTable, partly_recorded
from .tables import as_list, intervals_of, scalar_columns

Span = tuple[float, float]

_NOT_SECONDS = 300.0  # times the LFP's span


def read_nwb(
    source: NWBSource,
    *,
    units: Selection | None = None,
    group_by: str | None = None,
    lfp: str | None = "auto",
    channels: Selection | None = None,
    lfp_source: NWBSource | None = None,
    trials: str | None = None,
    t_start: pq.Quantity | None = None,
    t_stop: pq.Quantity | None = None,
    units_table: str | None = None,
) -> neo.Block:
    """Read spikes and LFP from an NWB file, for `ppmt_evolutionary_spectrum`.

    Parameters
    ----------
    source : path or pynwb.NWBFile
        An HDF5 file, a Zarr folder, or an open file, which may be streamed.
    units : list of int, or dict, optional
        Unit ids, or criteria on columns of the units or their electrodes. A criterion is a
        value, a list of values or a predicate: ``{"quality": "good", "snr": lambda x: x > 2}``.
        Text matches in any letter case. Default: all units. ``[]`` reads signals alone.
    group_by : str, optional
        Such a column. Each of its values makes one ensemble; "id" gives each unit its own.
        Default: one ensemble.
    lfp : str or None
        An ElectricalSeries' name or path, "auto" for the only LFP if there is one, or None.
    channels : list of int, or dict, optional
        Column numbers of the series, or criteria on its electrodes, such as ``{"id": [40]}``.
    lfp_source : path or pynwb.NWBFile, optional
        A second file that holds the series. Its times are moved to the clock of `source`.
    trials : str, optional
        An intervals table, such as "trials". Each row makes one Segment.
    t_start, t_stop : Quantity, optional
        The span to read. Trials that are not wholly within it are left out.
    units_table : str, optional
        Name or path of the Units table, where a file has several.

    Returns
    -------
    neo.Block
        With the LFP in volts, one Group per ensemble if `group_by` is given, and unusable time
        as an Epoch that the estimator honours.
    """
    asked = _asked_span(t_start, t_stop)
    notes: list[str] = []
    with ExitStack() as stack:
        nwbfile = stack.enter_context(open_nwb(source))
        second = nwbfile
        if lfp_source is not None:
            second = stack.enter_context(open_nwb(lfp_source, "lfp_source"))
        no_units = not isinstance(units, Mapping) and not as_list(units)
        table = None if no_units else UnitsTable(nwbfile, units_table)
        chosen = table.read(table.select(units), notes) if table else []
        groups = table.groups(chosen, group_by) if table and group_by is not None else {}
        shift = (
            second.timestamps_reference_time - nwbfile.timestamps_reference_time
        ).total_seconds()
        needs_series = no_units or channels is not None or lfp_source is not None
        series = _series(second, lfp, channels, shift, needs_series)
        covered, shared = _spans(table.extent(chosen) if table else None, series, asked)
        if trials is None:
            cuts: list[tuple[Span, dict[str, Any]]] = [(covered, {})]
        else:
            cuts = _trial_spans(by_name(interval_tables(nwbfile), trials, "trials"), shared, notes)
        needed = min(span[0] for span, _ in cuts), max(span[1] for span, _ in cuts)
        signal = series.read(*needed, notes) if series else None
        unusable = [intervals_of(nwbfile.invalid_times)]
        if series:
            unusable.append(series.clock.gaps)
        if second is not nwbfile:
            unusable.append(intervals_of(second.invalid_times) + shift)
        if partial := partly_recorded(chosen, max(needed[0], shared[0]), min(needed[1], shared[1])):
            notes.append(
                f"units {listing(partial)} span only part of the recording and have no "
                "obs_intervals, so the rest counts as silence; choose units, t_start and t_stop"
            )
        block = neo.Block(
            name=nwbfile.identifier,
            description=nwbfile.session_description,
            rec_datetime=nwbfile.timestamps_reference_time,
            file_origin=os.fspath(source) if isinstance(source, str | os.PathLike) else None,
        )
    for index, (span, labels) in enumerate(cuts):
        segment = _segment(chosen, signal, np.vstack(unusable), span, is_trial=trials is not None)
        segment.index = index
        segment.annotations.update(labels)
        block.segments.append(segment)
    trains = [list(segment.spiketrains) for segment in block.segments]
    for name, places in groups.items():
        group = neo.Group(name=name, group_by=group_by)
        group.spiketrains = [own[place] for own in trains for place in places]
        block.groups.append(group)
    warn_once(notes)
    return block


def _asked_span(t_start: Any, t_stop: Any) -> Span:
    start, stop = optional_seconds(t_start, "t_start"), optional_seconds(t_stop, "t_stop")
    span = -math.inf if start is None else start, math.inf if stop is None else stop
    if span[0] >= span[1]:
        raise ValueError(f"t_start must come before t_stop; got {t_start} and {t_stop}")
    return span


def _series(nwbfile: Any, lfp: Any, channels: Any, shift: float, needed: bool) -> Series | None:
    if (found := choose_series(nwbfile, lfp)) is not None:
        return Series(found, channels, shift)
    if needed:
        cause = "lfp is None" if lfp is None else f"the file holds only {contents(nwbfile)}"
        raise ValueError(f"channels, lfp_source and reading no units need an LFP, but {cause}")
    return None


def _spans(spikes: Span | None, series: Series | None, asked: Span) -> tuple[Span, Span]:
    """Return the span that the spike trains get, and the span that all channels share."""
    lfp = (series.clock.start, series.clock.stop) if series else None
    if spikes and lfp:
        both = (
            f"the spikes span {spikes[0]:g} to {spikes[1]:g} and the LFP {lfp[0]:g} to {lfp[1]:g} s"
        )
        if spikes[1] - spikes[0] > _NOT_SECONDS * (lfp[1] - lfp[0]):
            raise ValueError(
                f"{both}, so the spike times seem to be in milliseconds or samples. NWB needs "
                "seconds: mend the file"
            )
        if spikes[0] >= lfp[1] or spikes[1] <= lfp[0]:
            raise ValueError(f"spikes and LFP share no time: {both}")
        spikes = min(spikes[0], lfp[0]), max(spikes[1], lfp[1])
    whole, common = spikes or lfp, lfp or spikes
    assert whole and common
    if asked[0] >= common[1] or asked[1] <= common[0]:
        raise ValueError(
            f"t_start and t_stop ({asked[0]:g} to {asked[1]:g} s) lie outside the recording, "
            f"{common[0]:g} to {common[1]:g} s"
        )
    covered, shared = ((max(s[0], asked[0]), min(s[1], asked[1])) for s in (whole, common))
    return covered, shared


def _trial_spans(table: Any, shared: Span, notes: list[str]) -> list[tuple[Span, dict[str, Any]]]:
    """Return each usable trial's span, with its row of the table."""
    spans, columns = intervals_of(table), scalar_columns(table)
    lasting = spans[:, 1] > spans[:, 0]
    inside = lasting & (spans[:, 0] >= shared[0] - 1e-6) & (spans[:, 1] <= shared[1] + 1e-6)
    if not inside.any():
        raise ValueError(
            f"none of the {len(spans)} rows of trials={table.name!r} is an interval within the "
            f"recording, {shared[0]:g} to {shared[1]:g} s"
        )
    if count := np.sum(~lasting):
        notes.append(f"{count} trials of zero or unknown length were dropped")
    if count := np.sum(lasting & ~inside):
        notes.append(f"{count} trials that are not wholly within the span were dropped")
    columns["trial_id"] = [int(key) for key in table.id.data[:]]
    return [
        (tuple(spans[row]), {name: values[row] for name, values in columns.items()})
        for row in np.flatnonzero(inside)
    ]


def _segment(
    units: list[Unit], signal: Any, unusable: np.ndarray, span: Span, is_trial: bool
) -> neo.Segment:
    start, stop = span
    segment = neo.Segment()
    trains = []
    for unit in units:
        last = np.searchsorted(unit.times, stop, "left" if is_trial else "right")
        times = unit.times[np.searchsorted(unit.times, start) : last]
        train = neo.SpikeTrain(
            times, units=pq.s, t_start=start, t_stop=stop, name=f"unit {unit.id}", id=unit.id
        )
        if unit.observed is not None:
            train.annotations[OBSERVED_ANNOTATION] = unit.observed * pq.s
        trains.append(train)
    segment.spiketrains = trains
    if signal is not None:
        since = (np.array(span) - extent(signal)[0]) * hertz(signal.sampling_rate, "rate")
        part = slice(max(math.floor(since[0] + 1e-6), 0), math.ceil(since[1] - 1e-6))
        segment.analogsignals.append(signal[part] if is_trial else signal)
    if len(bad := unusable[(unusable[:, 1] > start) & (unusable[:, 0] < stop)]):
        durations = (bad[:, 1] - bad[:, 0]) * pq.s
        epoch = neo.Epoch(bad[:, 0] * pq.s, durations, name="unusable time")
        epoch.annotations[EXCLUDE_ANNOTATION] = True
        segment.epochs.append(epoch)
    return segment
