"""`read_nwb`: an NWB file as a Block that goes straight into the estimator."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import neo
import numpy as np
import quantities as pq

from ..arrays.containers import ENSEMBLE_ANNOTATION
from ..arrays.unusable_time import GAPS, INVALID, OBSERVED_ANNOTATION, attach
from ..basics.argument_types import Criteria, NWBSource, Selection
from ..basics.messages import listing, warn_once
from ..basics.physical_units import optional_seconds
from ..preprocessing.trials import Cut, cut_block, usable_cuts
from .files import by_name, contents, interval_tables
from .intervals import invalid_intervals, table_cuts
from .opening import open_nwb
from .series import Series, choose_series
from .spikes import Unit, UnitsTable, partly_recorded
from .tables import as_list, decided

Span = tuple[float, float]

KEPT_PREFIX = "column "
_NOT_SECONDS = 300.0  # times the LFP's span


@dataclass(frozen=True)
class Reading:
    """The options of `read_nwb`."""

    units: Any = None
    group_by: str | None = None
    lfp: str | None = "auto"
    channels: Any = None
    lfp_source: Any = None
    units_table: str | None = None
    t_start: Any = None
    t_stop: Any = None
    trials: str | None = None
    trial_where: Any = None
    align: str | None = None
    around: Any = None
    keep: tuple[str, ...] = ()  # columns of the units, to annotate their trains with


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
    trial_where: Criteria | None = None,
    align: str | None = None,
    around: tuple[pq.Quantity, pq.Quantity] | None = None,
) -> neo.Block:
    """Read spikes and LFP from an NWB file, for `ppmt_evolutionary_spectrum`.

    Parameters
    ----------
    source : path, URL or pynwb.NWBFile
        An HDF5 file, a Zarr folder, an http(s) link such as DANDI's, or an open file.
    units : list of int, or dict, optional
        Unit ids, or criteria on columns of the units or their electrodes. A criterion is a
        value, a list of values or a predicate: ``{"quality": "good", "snr": lambda x: x > 2}``.
        Text matches in any letter case. Default: all units. ``[]`` reads signals alone.
    group_by : str, optional
        Such a column. Each of its values makes one ensemble; "id" gives each unit its own.
        Default: one ensemble.
    lfp : str or None
        The name or path of a series in volts, "auto" for the only LFP if there is one, or None.
    channels : list of int, or dict, optional
        Column numbers of the series, or criteria on its electrodes, such as ``{"id": [40]}``.
    lfp_source : path, URL or pynwb.NWBFile, optional
        A second file that holds the series. Its times are moved to the clock of `source`.
    trials : str, optional
        An intervals table, such as "trials". Each row makes one Segment.
    t_start, t_stop : Quantity, optional
        The span to read. Trials that are not wholly within it are left out.
    units_table : str, optional
        Name or path of the Units table, where a file has several.
    trial_where : dict, optional
        Criteria on the columns of `trials`, as for `units`. Any of a row's tags may match.
    align : str, optional
        A column of `trials` that holds the time of an event, which becomes time 0 of each trial.
    around : (Quantity, Quantity), optional
        The span to take around that event, or else around each row's start, in place of the row's.

    Returns
    -------
    neo.Block
        With the LFP in volts, one Group per ensemble if `group_by` is given, and unusable time
        as an Epoch that the estimator honours.
    """
    notes: list[str] = []
    selection = units, group_by, lfp, channels, lfp_source, units_table
    block, cuts = read_uncut(
        source, Reading(*selection, t_start, t_stop, trials, trial_where, align, around), notes
    )
    block = block if cuts is None else cut_block(block, cuts, notes)
    warn_once(notes)
    return block


def read_uncut(
    source: NWBSource, r: Reading, notes: list[str]
) -> tuple[neo.Block, list[Cut] | None]:
    """Return the span that `read_nwb` needs as one Segment, and the trials to cut from it."""
    asked = _asked_span(r.t_start, r.t_stop)
    if r.trials is None and not (r.trial_where is r.align is r.around is None):
        raise ValueError(
            "trial_where, `align` and `around` need `trials`, the name of an intervals table"
        )
    with ExitStack() as stack:
        nwbfile = second = stack.enter_context(open_nwb(source, notes))
        if r.lfp_source is not None:
            second = stack.enter_context(open_nwb(r.lfp_source, notes, "lfp_source"))
        no_units = not isinstance(r.units, Mapping) and not as_list(r.units)
        table = None if no_units else UnitsTable(nwbfile, r.units_table)
        chosen = table.read(table.select(r.units, notes), asked, notes) if table else []
        groups = table.groups(chosen, r.group_by) if table and r.group_by is not None else {}
        shift = (
            second.timestamps_reference_time - nwbfile.timestamps_reference_time
        ).total_seconds()
        needs_series = no_units or r.channels is not None or r.lfp_source is not None
        series = _series(second, r.lfp, r.channels, shift, needs_series, notes)
        span, shared = _spans(table.extent(chosen) if table else None, series, asked)
        cuts = None
        if r.trials is not None:
            rows = table_cuts(
                by_name(interval_tables(nwbfile), r.trials, "trials"),
                r.trial_where,
                r.align,
                r.around,
                notes,
            )
            cuts = usable_cuts(rows, [shared], f"trials={r.trials!r}", notes)
            span = min(cut.start for cut in cuts), max(cut.stop for cut in cuts)
        segment = _segment(chosen, series.read(*span, notes) if series else None, groups, span)

        for column in r.keep if table else ():
            assert table is not None
            values = table.values(column)
            for train, unit in zip(segment.spiketrains, chosen, strict=True):
                train.annotations[KEPT_PREFIX + column] = decided(values[unit.row])

        def probes() -> set[Any]:
            return (table.probes(chosen) if table else set()) | (series.probes if series else set())

        invalid = [invalid_intervals(nwbfile, probes, span, notes)]
        if second is not nwbfile:
            moved = span[0] - shift, span[1] - shift
            invalid.append(invalid_intervals(second, lambda: {None}, moved, notes) + shift)
        attach(
            segment,
            {INVALID: np.vstack(invalid)} | ({GAPS: series.clock.gaps} if series else {}),
            span,
        )
        if table:
            columns = [*(r.units if isinstance(r.units, Mapping) else ()), r.group_by]
            _check_units(
                table, chosen, columns, (max(span[0], shared[0]), min(span[1], shared[1])), notes
            )
        block = neo.Block(
            name=nwbfile.identifier,
            description=nwbfile.session_description,
            rec_datetime=nwbfile.timestamps_reference_time,
            file_origin=os.fspath(source) if isinstance(source, str | os.PathLike) else None,
        )
    block.segments.append(segment)
    trains = list(segment.spiketrains)
    block.groups = [
        neo.Group([trains[p] for p in own], name=name, group_by=r.group_by)
        for name, own in groups.items()
    ]
    return block, cuts


def _asked_span(t_start: Any, t_stop: Any) -> Span:
    start, stop = optional_seconds(t_start, "t_start"), optional_seconds(t_stop, "t_stop")
    span = -math.inf if start is None else start, math.inf if stop is None else stop
    if span[0] >= span[1]:
        raise ValueError(f"t_start must come before t_stop; got {t_start} and {t_stop}")
    return span


def _series(
    nwbfile: Any, lfp: Any, channels: Any, shift: float, needed: bool, notes: list[str]
) -> Series | None:
    if (found := choose_series(nwbfile, lfp, notes)) is not None:
        return Series(found, channels, shift, notes)
    if needed:
        cause = "none was asked for" if lfp is None else f"the file holds only {contents(nwbfile)}"
        raise ValueError(
            "channels, lfp_source and reading no units need an LFP, but "
            + "; ".join([cause, *notes])
        )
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


def _segment(
    units: list[Unit], signal: Any, groups: dict[str, list[int]], span: Span
) -> neo.Segment:
    segment, trains = neo.Segment(index=0), []
    for unit in units:
        times = unit.times[
            np.searchsorted(unit.times, span[0]) : np.searchsorted(unit.times, span[1], "right")
        ]
        train = neo.SpikeTrain(
            times, units=pq.s, t_start=span[0], t_stop=span[1], name=f"unit {unit.id}", id=unit.id
        )
        if unit.observed is not None:
            train.annotations[OBSERVED_ANNOTATION] = unit.observed * pq.s
        trains.append(train)
    for name, places in groups.items():
        for place in places:
            trains[place].annotations[ENSEMBLE_ANNOTATION] = name
    segment.spiketrains, segment.analogsignals = trains, [] if signal is None else [signal]
    return segment


def _check_units(
    table: UnitsTable, units: list[Unit], columns: list[Any], span: Span, notes: list[str]
) -> None:
    """Note the units that may mislead, given the columns that the caller has chosen by."""
    if partial := partly_recorded(units, *span):
        notes.append(
            f"units {listing(partial)} span only part of the recording and have no "
            "obs_intervals, so the rest counts as silence; choose `units`, t_start and t_stop"
        )
    if noise := table.marked_as_noise([unit.row for unit in units], columns):
        notes.append(f"units {listing(noise)} are marked as noise, and were read with the others")
