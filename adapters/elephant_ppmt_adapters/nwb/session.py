"""Read the spikes and the probes of one session, from one file or several, onto one clock."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import neo
import numpy as np
import quantities as pq

from ..arrays.containers import ENSEMBLE_ANNOTATION
from ..arrays.unusable_time import EXCLUDED, GAPS, INVALID, OBSERVED_ANNOTATION, Marks, attach
from ..basics.intervals import complement, merged
from ..basics.messages import intervals_text, listing, span_text
from ..basics.notes import Note
from ..basics.physical_units import optional_seconds
from ..basics.time_grid import NOT_SECONDS
from ..preprocessing.leakage import remove_spike_leakage
from ..preprocessing.trials import Cut, usable_cuts
from .files import contents, session_of
from .intervals import invalid_intervals
from .lfp_choice import chosen_series, probe_names, with_channels
from .opening import open_nwb
from .series import Series, Span
from .spikes import Unit, UnitsTable, partly_recorded
from .tables import as_list, decided
from .trial_rows import trial_cuts

KEPT_PREFIX = "column "


@dataclass(frozen=True)
class Reading:
    """The options of `read_nwb`, and after them those that only the command line has."""

    units: Any = None
    group_by: str | None = None
    lfp: Any = "auto"
    channels: Any = None
    lfp_source: Any = None
    units_table: str | None = None
    t_start: Any = None
    t_stop: Any = None
    trials: str | None = None
    trial_where: Any = None
    align: str | None = None
    around: Any = None
    max_frequency: float | None = None
    keep: tuple[str, ...] = ()  # columns of the units, to annotate their trains with
    exclude: tuple[Span, ...] = ()
    between_trials: bool = False  # whether to read the signals there too, as cleaning needs
    remove_leakage: bool = False


def read_uncut(
    source: Any, reading: Reading, notes: list[Note]
) -> tuple[neo.Block, list[Cut] | None]:
    """Return what `read_nwb` needs as one Segment, and the trials to cut from it.

    The trials bring their own signals, unless the time between them is to be read too.
    """
    with open_session(source, reading, notes) as session:
        block, cuts = session.read()
    block.file_origin = os.fspath(source) if isinstance(source, str | os.PathLike) else None
    return block, cuts


@contextmanager
def open_session(source: Any, reading: Reading, notes: list[Note]) -> Iterator[Session]:
    """Yield what a `Reading` chooses from its files, while they are open."""
    asked = _asked_span(reading.t_start, reading.t_stop)
    if reading.trials is None and not (
        reading.trial_where is reading.align is reading.around is None
    ):
        raise ValueError(
            "trial_where, `align` and `around` need `trials`, the name of an intervals table"
        )
    with ExitStack() as stack:
        nwbfile = stack.enter_context(open_nwb(source, notes))
        others = [] if reading.lfp_source is None else as_list(reading.lfp_source)
        lfp_files = [stack.enter_context(open_nwb(other, notes, "lfp_source")) for other in others]
        yield Session(nwbfile, lfp_files or [nwbfile], reading, asked, notes)


class Session:
    """The units, the probes and the trials that are chosen from open files."""

    def __init__(
        self, nwbfile: Any, lfp_files: list[Any], reading: Reading, asked: Span, notes: list[Note]
    ) -> None:
        self._file, self._reading, self._notes = nwbfile, reading, notes
        no_units = not isinstance(reading.units, Mapping) and not as_list(reading.units)
        self._table = table = None if no_units else UnitsTable(nwbfile, reading.units_table)
        self._units = table.read(table.select(reading.units, notes), asked, notes) if table else []
        self._groups: dict[str, list[int]] = {}
        if table and reading.group_by is not None:
            self._groups = table.groups(self._units, reading.group_by)
        self._other_files = [
            (file, _shift(file, nwbfile, notes)) for file in lfp_files if file is not nwbfile
        ]
        self._probes = self._chosen_probes(lfp_files, needed=no_units)
        spikes = table.extent(self._units) if table else None
        self._span, self._shared = _spans(spikes, self._probes, asked, notes)
        self.cuts: list[Cut] | None = None
        if reading.trials is not None:
            options = reading.trial_where, reading.align, reading.around
            cuts = trial_cuts(nwbfile, reading.trials, *options, notes)
            self.cuts = usable_cuts(cuts, [self._shared], f"trials={reading.trials!r}", notes)
            self._span = min(cut.start for cut in self.cuts), max(cut.stop for cut in self.cuts)

    @property
    def analysed_spans(self) -> list[Span]:
        """Those of the trials, or else the time that spikes and signals share."""
        return [(cut.start, cut.stop) for cut in self.cuts] if self.cuts else [self._shared]

    @property
    def _read_of_both(self) -> Span:
        """The part of the span that is read in which there are both spikes and signals."""
        return max(self._span[0], self._shared[0]), min(self._span[1], self._shared[1])

    def read(self) -> tuple[neo.Block, list[Cut] | None]:
        """Return the Block and the trials of `read_uncut`."""
        segment, marks = _segment(self._units, self._groups, self._span), self._unusable_time()
        attach(segment, marks, self._span)
        trains, cuts = list(segment.spiketrains), self.cuts
        hidden = merged(np.vstack(list(marks.values())))
        if cuts and not self._reading.between_trials:
            of_cuts = self._signals(self.analysed_spans, hidden, trains)
            cuts = [replace(cut, signals=found) for cut, found in zip(cuts, of_cuts, strict=True)]
        elif self._probes:
            (segment.analogsignals,) = self._signals([self._read_of_both], hidden, trains)
            segment.epochs = []
            attach(segment, marks, self._span)
        if self._table:
            self._keep_columns(self._table, trains)
            self._check_units(self._table)
        block = neo.Block(
            name=self._file.identifier,
            description=self._file.session_description,
            rec_datetime=self._file.timestamps_reference_time,
        )
        if session_id := session_of(self._file).get("session_id"):
            block.annotate(session_id=session_id)
        block.segments.append(segment)
        block.groups = [
            neo.Group([trains[p] for p in places], name=name, group_by=self._reading.group_by)
            for name, places in self._groups.items()
        ]
        return block, cuts

    def _chosen_probes(self, lfp_files: list[Any], needed: bool) -> list[Series]:
        reading, notes = self._reading, self._notes
        chosen = chosen_series(lfp_files, reading.lfp, notes)
        unused = [file for file in lfp_files if not any(file is holder for holder, _ in chosen)]
        if unused and (needed or reading.channels is not None or reading.lfp_source is not None):
            cause = "none was asked for"
            if reading.lfp is not None:
                cause = f"the file {unused[0].identifier!r} holds only {contents(unused[0])}"
            raise ValueError(
                "channels, lfp_source and reading no units need an LFP, but "
                + "; ".join([cause, *(note.message for note in notes)])
            )
        shifts = {id(file): shift for file, shift in self._other_files}
        probes = [Series(series, shifts.get(id(file), 0.0)) for file, series in chosen]
        if len(probes) > 1:
            names = zip(probes, probe_names(probes), strict=True)
            probes = [probe.of_probe(name) for probe, name in names]
        return with_channels(probes, reading.channels, notes)

    def _signals(
        self, spans: list[Span], hidden: np.ndarray, trains: list[neo.SpikeTrain]
    ) -> list[list[neo.AnalogSignal]]:
        """Return the signal of each probe in each span."""
        reading, of_spans = self._reading, [list[neo.AnalogSignal]() for _ in spans]
        clean = (
            partial(remove_spike_leakage, spiketrains=trains) if reading.remove_leakage else None
        )
        for probe in self._probes:
            signals = probe.read(spans, reading.max_frequency, hidden, self._notes, clean)
            for of_span, signal in zip(of_spans, signals, strict=True):
                of_span.append(signal)
        return of_spans

    def _keep_columns(self, table: UnitsTable, trains: list[neo.SpikeTrain]) -> None:
        for column in self._reading.keep:
            values = table.values(column)
            for train, unit in zip(trains, self._units, strict=True):
                train.annotations[KEPT_PREFIX + column] = decided(values[unit.row])

    def _unusable_time(self) -> Marks:
        """Return the time that no channel may use. One probe's gap is only NaN in that probe."""
        span, notes = self._span, self._notes
        invalid = [invalid_intervals(self._file, self._electrode_groups, span, notes)]
        for file, shift in self._other_files:
            moved = span[0] - shift, span[1] - shift
            invalid.append(invalid_intervals(file, lambda: {None}, moved, notes) + shift)
        marks = {INVALID: np.vstack(invalid)}
        if self._probes:
            marks[GAPS] = complement(np.vstack([complement(p.clock.gaps) for p in self._probes]))
        excluded = marks[EXCLUDED] = np.reshape(self._reading.exclude, (-1, 2))
        if len(outside := excluded[(excluded[:, 1] <= span[0]) | (excluded[:, 0] >= span[1])]):
            notes.append(
                Note(
                    "exclude-outside",
                    f"`exclude` {intervals_text(outside)} lies outside the time read, "
                    f"{span_text(*span)}",
                )
            )
        return marks

    def _electrode_groups(self) -> set[Any]:
        of_units = self._table.probes(self._units) if self._table else set()
        return of_units.union(*(probe.electrode_groups for probe in self._probes))

    def _check_units(self, table: UnitsTable) -> None:
        """Note the units that may mislead, given the columns that the caller has chosen by."""
        if partial_units := partly_recorded(self._units, *self._read_of_both):
            self._notes.append(
                Note(
                    "units-partly-recorded",
                    f"units {listing(partial_units)} span only part of the recording and have no "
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


def _shift(lfp_file: Any, nwbfile: Any, notes: list[Note]) -> float:
    """Return the seconds that bring another file's times onto the session's clock."""
    theirs, ours = lfp_file.timestamps_reference_time, nwbfile.timestamps_reference_time
    sessions = lfp_file.session_id, nwbfile.session_id
    if all(sessions) and sessions[0] != sessions[1]:
        notes.append(
            Note(
                "other-session",
                f"the LFP's file is of the session {sessions[0]!r}, and the spikes' of "
                f"{sessions[1]!r}",
            )
        )
    if shift := (theirs - ours).total_seconds():
        notes.append(
            Note(
                "clock-shifted",
                f"the LFP of {lfp_file.identifier!r} was shifted by {shift:.12g} s, as its file's "
                f"reference time is {theirs.isoformat()} and the session's {ours.isoformat()}. If "
                "both count from the same moment, this erases all coupling; mend the file",
            )
        )
    return float(shift)


def _spans(
    spikes: Span | None, probes: list[Series], asked: Span, notes: list[Note]
) -> tuple[Span, Span]:
    """Return the span that the spike trains get, and the span that spikes and some LFP share."""
    lfp = None
    for probe in probes:
        start, stop = probe.clock.start, probe.clock.stop
        if spikes:
            _check_clocks(spikes, (start, stop), probe.path, notes)
        lfp = (min(lfp[0], start), max(lfp[1], stop)) if lfp else (start, stop)
    if spikes and lfp:
        spikes = min(spikes[0], lfp[0]), max(spikes[1], lfp[1])
    whole, common = spikes or lfp, lfp or spikes
    assert whole and common
    if asked[0] >= common[1] or asked[1] <= common[0]:
        ends = zip(("t_start", "t_stop"), asked, strict=True)
        given = " and ".join(f"{name} is {end:.12g} s" for name, end in ends if math.isfinite(end))
        raise ValueError(f"{given}, which is outside the recording, {span_text(*common)}")
    covered, shared = ((max(s[0], asked[0]), min(s[1], asked[1])) for s in (whole, common))
    return covered, shared


def _check_clocks(spikes: Span, lfp: Span, path: str, notes: list[Note]) -> None:
    both = f"the spikes span {span_text(*spikes)} and the LFP {span_text(*lfp)} ({path})"
    if spikes[1] - spikes[0] > NOT_SECONDS * (lfp[1] - lfp[0]):
        raise ValueError(
            f"{both}, so the spike times seem to be in milliseconds or samples. NWB needs "
            "seconds: mend the file"
        )
    if spikes[0] >= lfp[1] or spikes[1] <= lfp[0]:
        shifts = [note.message for note in notes if note.code == "clock-shifted"]
        raise ValueError("; ".join([f"spikes and LFP share no time: {both}", *shifts]))


def _segment(units: list[Unit], groups: dict[str, list[int]], span: Span) -> neo.Segment:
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
    segment.spiketrains = trains
    return segment
