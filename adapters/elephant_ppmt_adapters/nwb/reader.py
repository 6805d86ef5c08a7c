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
from ..arrays.unusable_time import GAPS, INVALID, OBSERVED_ANNOTATION, Marks, attach
from ..basics.argument_types import Criteria, NWBSource, Selection
from ..basics.messages import listing
from ..basics.notes import Note, warn_once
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
    notes: list[Note] = []
    reading = Reading(
        units=units,
        group_by=group_by,
        lfp=lfp,
        channels=channels,
        lfp_source=lfp_source,
        units_table=units_table,
        t_start=t_start,
        t_stop=t_stop,
        trials=trials,
        trial_where=trial_where,
        align=align,
        around=around,
    )
    block, cuts = read_uncut(source, reading, notes)
    block = block if cuts is None else cut_block(block, cuts, notes)
    warn_once(notes)
    return block


def read_uncut(
    source: NWBSource, reading: Reading, notes: list[Note]
) -> tuple[neo.Block, list[Cut] | None]:
    """Return the span that `read_nwb` needs as one Segment, and the trials to cut from it."""
    asked = _asked_span(reading.t_start, reading.t_stop)
    if reading.trials is None and not (
        reading.trial_where is reading.align is reading.around is None
    ):
        raise ValueError(
            "trial_where, `align` and `around` need `trials`, the name of an intervals table"
        )
    with ExitStack() as stack:
        nwbfile = lfp_file = stack.enter_context(open_nwb(source, notes))
        if reading.lfp_source is not None:
            lfp_file = stack.enter_context(open_nwb(reading.lfp_source, notes, "lfp_source"))
        chosen = _Chosen(nwbfile, lfp_file, reading, asked, notes)
        span, cuts = chosen.span, chosen.cuts()
        if cuts is not None:
            span = min(cut.start for cut in cuts), max(cut.stop for cut in cuts)
        block = chosen.block(span)
    block.file_origin = os.fspath(source) if isinstance(source, str | os.PathLike) else None
    return block, cuts


class _Chosen:
    """The units and the series that a `Reading` chooses from open files."""

    def __init__(
        self, nwbfile: Any, lfp_file: Any, reading: Reading, asked: Span, notes: list[Note]
    ) -> None:
        self._file, self._lfp_file, self._reading, self._notes = nwbfile, lfp_file, reading, notes
        no_units = not isinstance(reading.units, Mapping) and not as_list(reading.units)
        self._table = table = None if no_units else UnitsTable(nwbfile, reading.units_table)
        self._units = table.read(table.select(reading.units, notes), asked, notes) if table else []
        self._groups: dict[str, list[int]] = {}
        if table and reading.group_by is not None:
            self._groups = table.groups(self._units, reading.group_by)
        later = lfp_file.timestamps_reference_time - nwbfile.timestamps_reference_time
        self._shift = later.total_seconds()
        needed = no_units or reading.channels is not None or reading.lfp_source is not None
        self._series = _series(lfp_file, reading.lfp, reading.channels, self._shift, needed, notes)
        spikes = table.extent(self._units) if table else None
        self.span, self._shared = _spans(spikes, self._series, asked)

    def cuts(self) -> list[Cut] | None:
        """Return the trials that were asked for, if any were."""
        reading, notes = self._reading, self._notes
        if reading.trials is None:
            return None
        table = by_name(interval_tables(self._file), reading.trials, "trials")
        cuts = table_cuts(table, reading.trial_where, reading.align, reading.around, notes)
        return usable_cuts(cuts, [self._shared], f"trials={reading.trials!r}", notes)

    def block(self, span: Span) -> neo.Block:
        """Return a span as a Block of one Segment."""
        signal = self._series.read(*span, self._notes) if self._series else None
        segment = _segment(self._units, signal, self._groups, span)
        attach(segment, self._unusable_time(span), span)
        trains = list(segment.spiketrains)
        if self._table:
            self._keep_columns(self._table, trains)
            self._check_units(self._table, span)
        block = neo.Block(
            name=self._file.identifier,
            description=self._file.session_description,
            rec_datetime=self._file.timestamps_reference_time,
        )
        block.segments.append(segment)
        block.groups = [
            neo.Group([trains[p] for p in places], name=name, group_by=self._reading.group_by)
            for name, places in self._groups.items()
        ]
        return block

    def _keep_columns(self, table: UnitsTable, trains: list[neo.SpikeTrain]) -> None:
        for column in self._reading.keep:
            values = table.values(column)
            for train, unit in zip(trains, self._units, strict=True):
                train.annotations[KEPT_PREFIX + column] = decided(values[unit.row])

    def _unusable_time(self, span: Span) -> Marks:
        invalid = [invalid_intervals(self._file, self._probes, span, self._notes)]
        if self._lfp_file is not self._file:
            moved = span[0] - self._shift, span[1] - self._shift
            theirs = invalid_intervals(self._lfp_file, lambda: {None}, moved, self._notes)
            invalid.append(theirs + self._shift)
        gaps = {GAPS: self._series.clock.gaps} if self._series else {}
        return {INVALID: np.vstack(invalid)} | gaps

    def _probes(self) -> set[Any]:
        of_units = self._table.probes(self._units) if self._table else set()
        return of_units | (self._series.probes if self._series else set())

    def _check_units(self, table: UnitsTable, span: Span) -> None:
        """Note the units that may mislead, given the columns that the caller has chosen by."""
        start, stop = max(span[0], self._shared[0]), min(span[1], self._shared[1])
        if partial := partly_recorded(self._units, start, stop):
            self._notes.append(
                Note(
                    "units-partly-recorded",
                    f"units {listing(partial)} span only part of the recording and have no "
                    "obs_intervals, so the rest counts as silence; choose `units`, t_start and "
                    "t_stop",
                )
            )
        criteria = self._reading.units if isinstance(self._reading.units, Mapping) else ()
        rows = [unit.row for unit in self._units]
        if noise := table.marked_as_noise(rows, [*criteria, self._reading.group_by]):
            self._notes.append(
                Note(
                    "noise-units",
                    f"units {listing(noise)} are marked as noise, and were read with the others",
                )
            )


def _asked_span(t_start: Any, t_stop: Any) -> Span:
    start, stop = optional_seconds(t_start, "t_start"), optional_seconds(t_stop, "t_stop")
    span = -math.inf if start is None else start, math.inf if stop is None else stop
    if span[0] >= span[1]:
        raise ValueError(f"t_start must come before t_stop; got {t_start} and {t_stop}")
    return span


def _series(
    nwbfile: Any, lfp: Any, channels: Any, shift: float, needed: bool, notes: list[Note]
) -> Series | None:
    if (found := choose_series(nwbfile, lfp, notes)) is not None:
        return Series(found, channels, shift, notes)
    if needed:
        cause = "none was asked for" if lfp is None else f"the file holds only {contents(nwbfile)}"
        raise ValueError(
            "channels, lfp_source and reading no units need an LFP, but "
            + "; ".join([cause, *(note.message for note in notes)])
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
