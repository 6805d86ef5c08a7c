"""`read_nwb`: the spikes and probes of one session, from one file or several, as a Block."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import neo
import numpy as np
import quantities as pq

from ..diagnostics import Diagnostic, intervals_text, listing, span_text, warn_once
from ..leakage import remove_spike_leakage
from ..neo_types import Criteria, Frequency, NWBSource, Selection
from ..physical_units import optional_hertz, optional_seconds
from ..recording import ENSEMBLE_ANNOTATION
from ..stored_signal import Span
from ..time_grid import NOT_SECONDS, complement, merged
from ..trials import Cut, cut_block, usable_cuts
from ..unit_identity import KEPT_PREFIX
from ..unusable_time import EXCLUDED, GAPS, INVALID, OBSERVED_ANNOTATION, Marks, attach
from .contents import as_list, contents, decided, invalid_intervals, session_of
from .lfp import Series, chosen_series, probe_names, with_channels, with_parts_joined
from .opening import open_nwb
from .trial_times import trial_cuts
from .units import Unit, UnitsTable, partly_recorded


def read_nwb(
    source: NWBSource,
    *,
    units: Selection | None = None,
    group_by: str | None = None,
    lfp: str | Sequence[str] | None = "auto",
    channels: Selection | None = None,
    lfp_source: NWBSource | Sequence[NWBSource] | None = None,
    trials: str | None = None,
    t_start: pq.Quantity | None = None,
    t_stop: pq.Quantity | None = None,
    units_table: str | None = None,
    trial_where: Criteria | None = None,
    align: str | None = None,
    around: tuple[pq.Quantity, pq.Quantity] | None = None,
    max_frequency: Frequency | None = None,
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
    lfp : str, list of str or None
        The name or path of a series in volts, "auto" for the only LFP if there is one, or None.
        With several series, each channel is named by its probe, its region and its column.
    channels : list of int, or dict, optional
        Column numbers of each series, or criteria on the electrodes, such as ``{"id": [40]}``.
    lfp_source : path, URL, pynwb.NWBFile or list of them, optional
        Other files that hold the series. Their times are moved to the clock of `source`, with a
        warning if that shifts them.
    trials : str, optional
        An intervals table such as "trials", an events table, or a series with timestamps. Each
        row, or each event with `around`, makes one Segment. Only their samples are read.
    t_start, t_stop : Quantity, optional
        The span to read. Trials that are not wholly within it are left out.
    units_table : str, optional
        Name or path of the Units table, where a file has several.
    trial_where : dict, optional
        Criteria on the columns of `trials`, as for `units`. Any of a row's tags may match.
    align : str, optional
        What holds the event that becomes time 0 of each trial: a column of `trials`, which may be
        ragged, or an events table or series whose times lie within the trials.
    around : (Quantity, Quantity), optional
        The span to take around that event, or else around each row's start, in place of the row's.
    max_frequency : Quantity or float, optional
        The highest frequency that will be analysed. The LFP is then decimated while it is read,
        to about five times that, so that a whole probe fits into memory. Artefacts and clipping
        are still found at the full rate. Leave it out if you need `remove_spike_leakage`.

    Returns
    -------
    neo.Block
        With the LFP in volts, one Group per ensemble if `group_by` is given, and unusable time
        as an Epoch that the estimator honours.

    See Also
    --------
    read_series : Behaviour from the same file.
    elephant_ppmt.ppmt_evolutionary_spectrum : Takes the Block.

    Examples
    --------
    >>> block = read_nwb("ppmt-demo/recording.nwb", group_by="location", max_frequency=25)
    >>> [group.name for group in block.groups], len(block.segments[0].spiketrains)
    (['CA1'], 20)
    >>> trials = read_nwb("ppmt-demo/recording.nwb", trials="trials", align="cue_time")
    >>> print(len(trials.segments), trials.segments[0].t_start)
    40 -2.0 s
    """
    diagnostics: list[Diagnostic] = []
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
        max_frequency=optional_hertz(max_frequency, "max_frequency"),
    )
    block, cuts = read_uncut(source, reading, diagnostics)
    block = block if cuts is None else cut_block(block, cuts, diagnostics)
    warn_once(diagnostics)
    return block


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
    source: Any, reading: Reading, diagnostics: list[Diagnostic]
) -> tuple[neo.Block, list[Cut] | None]:
    """Return what `read_nwb` needs as one Segment, and the trials to cut from it.

    The trials bring their own signals, unless the time between them is to be read too.
    """
    with open_session(source, reading, diagnostics) as session:
        block, cuts = session.read()
    block.file_origin = os.fspath(source) if isinstance(source, str | os.PathLike) else None
    return block, cuts


@contextmanager
def open_session(source: Any, reading: Reading, diagnostics: list[Diagnostic]) -> Iterator[Session]:
    """Yield what a `Reading` chooses from its files, while they are open."""
    asked = _asked_span(reading.t_start, reading.t_stop)
    if reading.trials is None and not (
        reading.trial_where is reading.align is reading.around is None
    ):
        raise ValueError(
            "trial_where, `align` and `around` need `trials`, the name of an intervals table"
        )
    with ExitStack() as stack:
        nwbfile = stack.enter_context(open_nwb(source, diagnostics))
        others = [] if reading.lfp_source is None else as_list(reading.lfp_source)
        lfp_files = [
            stack.enter_context(open_nwb(other, diagnostics, "lfp_source")) for other in others
        ]
        yield Session(nwbfile, lfp_files or [nwbfile], reading, asked, diagnostics)


class Session:
    """The units, the probes and the trials that are chosen from open files."""

    def __init__(
        self,
        nwbfile: Any,
        lfp_files: list[Any],
        reading: Reading,
        asked: Span,
        diagnostics: list[Diagnostic],
    ) -> None:
        self._file, self._reading, self._diagnostics = nwbfile, reading, diagnostics
        no_units = not isinstance(reading.units, Mapping) and not as_list(reading.units)
        self._table = table = None if no_units else UnitsTable(nwbfile, reading.units_table)
        self._units = (
            table.read(table.select(reading.units, diagnostics), asked, diagnostics)
            if table
            else []
        )
        if table:
            table.check_one_segment(self._units)
        self._groups: dict[str, list[int]] = {}
        if table and reading.group_by is not None:
            self._groups = table.groups(self._units, reading.group_by)
        self._other_files = [
            (file, _shift(file, nwbfile, diagnostics)) for file in lfp_files if file is not nwbfile
        ]
        self._probes = self._chosen_probes(lfp_files, asked, needed=no_units)
        spikes = table.extent(self._units) if table else None
        self._span, self._shared = _spans(spikes, self._probes, asked, diagnostics)
        self.cuts: list[Cut] | None = None
        if reading.trials is not None:
            options = reading.trial_where, reading.align, reading.around
            cuts = trial_cuts(nwbfile, reading.trials, *options, diagnostics)
            self.cuts = usable_cuts(cuts, [self._shared], f"trials={reading.trials!r}", diagnostics)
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
            neo.Group([trains[p] for p in positions], name=name, group_by=self._reading.group_by)
            for name, positions in self._groups.items()
        ]
        return block, cuts

    def _chosen_probes(self, lfp_files: list[Any], asked: Span, needed: bool) -> list[Series]:
        reading, diagnostics = self._reading, self._diagnostics
        chosen = chosen_series(lfp_files, reading.lfp, diagnostics)
        unused = [file for file in lfp_files if not any(file is holder for holder, _ in chosen)]
        if unused and (needed or reading.channels is not None or reading.lfp_source is not None):
            cause = "none was asked for"
            if reading.lfp is not None:
                cause = f"the file {unused[0].identifier!r} holds only {contents(unused[0])}"
            raise ValueError(
                "channels, lfp_source and reading no units need an LFP, but "
                + "; ".join([cause, *(diagnostic.message for diagnostic in diagnostics)])
            )
        shifts = {id(file): shift for file, shift in self._other_files}
        probes = with_parts_joined(
            [Series(series, shifts.get(id(file), 0.0), asked) for file, series in chosen]
        )
        if len(probes) > 1:
            names = zip(probes, probe_names(probes), strict=True)
            probes = [probe.of_probe(name) for probe, name in names]
        return with_channels(probes, reading.channels, diagnostics)

    def _signals(
        self, spans: list[Span], hidden: np.ndarray, trains: list[neo.SpikeTrain]
    ) -> list[list[neo.AnalogSignal]]:
        """Return the signal of each probe in each span."""
        reading, of_spans = self._reading, [list[neo.AnalogSignal]() for _ in spans]
        clean = (
            partial(remove_spike_leakage, spiketrains=trains) if reading.remove_leakage else None
        )
        for probe in self._probes:
            signals = probe.read(spans, reading.max_frequency, hidden, self._diagnostics, clean)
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
        span, diagnostics = self._span, self._diagnostics
        invalid = [invalid_intervals(self._file, self._electrode_groups, span, diagnostics)]
        for file, shift in self._other_files:
            moved = span[0] - shift, span[1] - shift
            invalid.append(invalid_intervals(file, lambda: {None}, moved, diagnostics) + shift)
        marks = {INVALID: np.vstack(invalid)}
        if self._probes:
            marks[GAPS] = complement(np.vstack([complement(p.clock.gaps) for p in self._probes]))
        excluded = marks[EXCLUDED] = np.reshape(self._reading.exclude, (-1, 2))
        if len(outside := excluded[(excluded[:, 1] <= span[0]) | (excluded[:, 0] >= span[1])]):
            diagnostics.append(
                Diagnostic(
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
        """Warn of units that may mislead, given the columns that the caller has chosen by."""
        if partial_units := partly_recorded(self._units, *self._read_of_both):
            self._diagnostics.append(
                Diagnostic(
                    "units-partly-recorded",
                    f"units {listing(partial_units)} span only part of the recording and have no "
                    "obs_intervals, so the rest counts as silence; choose `units`, t_start and "
                    "t_stop",
                )
            )
        criteria = self._reading.units if isinstance(self._reading.units, Mapping) else ()
        rows = [unit.row for unit in self._units]
        if noise := table.marked_as_noise(rows, [*criteria, self._reading.group_by]):
            self._diagnostics.append(
                Diagnostic(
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


def _shift(lfp_file: Any, nwbfile: Any, diagnostics: list[Diagnostic]) -> float:
    """Return the seconds that bring another file's times onto the session's clock."""
    theirs, ours = lfp_file.timestamps_reference_time, nwbfile.timestamps_reference_time
    sessions = lfp_file.session_id, nwbfile.session_id
    if all(sessions) and sessions[0] != sessions[1]:
        diagnostics.append(
            Diagnostic(
                "other-session",
                f"the LFP's file is of the session {sessions[0]!r}, and the spikes' of "
                f"{sessions[1]!r}",
            )
        )
    if shift := (theirs - ours).total_seconds():
        diagnostics.append(
            Diagnostic(
                "clock-shifted",
                f"the LFP of {lfp_file.identifier!r} was shifted by {shift:.12g} s, as its file's "
                f"reference time is {theirs.isoformat()} and the session's {ours.isoformat()}. If "
                "both count from the same moment, this erases all coupling; mend the file",
            )
        )
    return float(shift)


def _spans(
    spikes: Span | None, probes: list[Series], asked: Span, diagnostics: list[Diagnostic]
) -> tuple[Span, Span]:
    """Return the span that the spike trains get, and the span that spikes and some LFP share."""
    lfp = None
    for probe in probes:
        start, stop = probe.clock.start, probe.clock.stop
        if spikes:
            _check_clocks(spikes, (start, stop), probe.path, diagnostics)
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


def _check_clocks(spikes: Span, lfp: Span, path: str, diagnostics: list[Diagnostic]) -> None:
    both = f"the spikes span {span_text(*spikes)} and the LFP {span_text(*lfp)} ({path})"
    if spikes[1] - spikes[0] > NOT_SECONDS * (lfp[1] - lfp[0]):
        raise ValueError(
            f"{both}, so the spike times seem to be in milliseconds or samples. NWB needs "
            "seconds: mend the file"
        )
    if spikes[0] >= lfp[1] or spikes[1] <= lfp[0]:
        shifts = [
            diagnostic.message for diagnostic in diagnostics if diagnostic.code == "clock-shifted"
        ]
        raise ValueError("; ".join([f"spikes and LFP share no time: {both}", *shifts]))


def _segment(units: list[Unit], groups: dict[str, list[int]], span: Span) -> neo.Segment:
    segment, trains = neo.Segment(index=0), []
    for unit in units:
        first = np.searchsorted(unit.times, span[0])
        stop = np.searchsorted(unit.times, span[1], "right")
        times = unit.times[first:stop]
        train = neo.SpikeTrain(
            times, units=pq.s, t_start=span[0], t_stop=span[1], name=f"unit {unit.id}", id=unit.id
        )
        if unit.observed is not None:
            train.annotations[OBSERVED_ANNOTATION] = unit.observed * pq.s
        trains.append(train)
    for name, positions in groups.items():
        for place in positions:
            trains[place].annotations[ENSEMBLE_ANNOTATION] = name
    segment.spiketrains = trains
    return segment
