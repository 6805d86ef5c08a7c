"""`read_series`: a behavioural series of an NWB file, as `by` takes it."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import neo
import numpy as np
import quantities as pq

from ..arrays.covariates import with_end, wraps
from ..arrays.recording import CLOCK_ANNOTATION, RECORDING_CLOCK
from ..basics.argument_types import NWBSource
from ..basics.intervals import merged
from ..basics.messages import as_text, listing
from ..basics.notes import Note, warn_once
from ..basics.unit_names import NO_UNIT, full_turn, named_unit
from ..preprocessing.tracking import speed_of
from .files import behavioural_series, by_name, path_of, session_of
from .intervals import invalid_intervals
from .opening import open_nwb
from .stored_series import StoredSeries, column_names, continuity_of, is_a_direction, stored_series

SPEED = "speed"
_HELD_RATE = 100.0  # hertz at which a position that is logged on change is sampled


def read_series(
    source: NWBSource, name: str, *, column: int | str | None = None
) -> neo.IrregularlySampledSignal:
    """Read a behavioural series from an NWB file, to group windows by.

    Parameters
    ----------
    source : path, URL or pynwb.NWBFile
        As for `read_nwb`.
    name : str
        The series' name or path, as ``ppmt info`` lists them. It may end in ``:COLUMN``.
    column : int or str, optional
        Needed where the series has several columns: an index, or a name such as "x". For a
        position, "speed" derives the speed, smoothed over about half a second.

    Returns
    -------
    neo.IrregularlySampledSignal
        One column in the file's unit, with NaN in missing samples and in `invalid_times`. Pass it
        as ``by=series`` to group a state by its values, or as ``by=(series, bins)``.

    Notes
    -----
    The signal's annotations say how to read it, and you can set them on a signal of your own:

    continuity
        "step" if each value holds until the next sample.
    circular
        True for an angle, which is averaged and binned on the circle.
    states
        For a series of text, the names that the values 0, 1, 2 and so on stand for.
    clock
        "recording": its times are not those of trials that were aligned to an event.
    unit
        The name of a unit that Quantities lacks, such as pixels.

    See Also
    --------
    read_nwb : The spikes and the LFP of the same file.
    elephant_ppmt.EvolutionarySpectrum.band : A table with a row for each group.

    Examples
    --------
    >>> speed = read_series("ppmt-demo/recording.nwb", "head", column="speed")
    >>> print(speed.name, speed.dimensionality)
    head speed cm/s
    """
    notes: list[Note] = []
    with open_nwb(source, notes) as nwbfile:
        series, column = _named(behavioural_series(nwbfile), name, column)
        stored = stored_series(series, notes)
        invalid = merged(invalid_intervals(nwbfile, set, (-np.inf, np.inf), []))
        annotations = session_of(nwbfile) | {CLOCK_ANNOTATION: RECORDING_CLOCK}
        annotations["nwb_path"] = path_of(series)
        names = column_names(series)
        if column == SPEED and SPEED not in names:
            signal = _speed(series, stored, invalid, notes)
        else:
            signal = _one_column(series, stored, _place(series, column, names), invalid, notes)
    signal.name = series.name if column is None else f"{series.name} {column}"
    signal.annotate(**annotations)
    warn_once(notes)
    return signal


def _named(found: dict[str, Any], name: Any, column: Any) -> tuple[Any, int | str | None]:
    """Return the series, and the column that is given apart or after a colon."""
    if isinstance(column, bool) or not isinstance(column, Integral | str | None):
        raise TypeError(f"column must be an index or a name; got {column!r}")
    if isinstance(name, str) and ":" in name and not any(name in path for path in found):
        if column is not None:
            raise ValueError(f"the column is given twice, in {name!r} and as {column!r}")
        name, column = name.rsplit(":", 1)
        column = int(column) if column.isdigit() else column
    return by_name(found, name, "series"), column


def _place(series: Any, column: int | str | None, names: list[str]) -> int:
    if column is None and len(names) == 1:
        return 0
    if isinstance(column, Integral) and -len(names) <= int(column) < len(names):
        return int(column)
    if isinstance(column, str) and column.casefold() in (known := [n.casefold() for n in names]):
        return known.index(column.casefold())
    problem = "needs a column" if column is None else f"has no column {column!r}"
    raise ValueError(
        f"{path_of(series)} {problem}; it has {listing(names, 20)}. Give one, as in "
        f"'{series.name}:{names[0]}', or '{series.name}:{SPEED}' for the speed of a position"
    )


def _one_column(
    series: Any, stored: StoredSeries, place: int, invalid: np.ndarray, notes: list[Note]
) -> neo.IrregularlySampledSignal:
    times, values = stored.times, stored.values[:, place]
    if not np.isfinite(values).any():
        raise ValueError(f"{path_of(series)} holds no values")
    if stored.end is not None:
        times, values = with_end(times, values, stored.end)
    unit = _unit_text(series, values, notes)
    signal = _signal(*_without(invalid, times, values), unit)
    if continuity := continuity_of(series):
        signal.annotate(continuity=continuity)
    if stored.states is not None:
        signal.annotate(states=stored.states)
    if is_a_direction(series):
        signal.annotate(circular=True)
    return signal


def _speed(
    series: Any, stored: StoredSeries, invalid: np.ndarray, notes: list[Note]
) -> neo.IrregularlySampledSignal:
    times, positions = stored.times, stored.values
    unit = _unit_text(series, positions[:, 0], notes)
    is_a_rate = "/" in getattr(named_unit(unit), "dimensionality", pq.m.dimensionality).string
    if stored.states is not None or positions.shape[1] > 3 or is_a_rate:
        raise ValueError(
            f"{path_of(series)} is no position of 1 to 3 coordinates, so it has no speed; it has "
            f"the columns {listing(column_names(series), 20)} in {series.unit!r}"
        )
    if continuity_of(series) == "step":
        regular = np.arange(times[0], times[-1], 1 / _HELD_RATE)
        times, positions = regular, positions[np.searchsorted(times, regular, "right") - 1]
    positions = np.where(_is_within(invalid, times)[:, None], np.nan, positions)
    known_unit = named_unit(unit)
    if known_unit is not None and (turn := full_turn(known_unit)):
        for angles in positions.T:
            angles[np.isfinite(angles)] = np.unwrap(angles[np.isfinite(angles)], period=turn)
    try:
        times, speed = speed_of(times, positions)
    except ValueError as error:
        raise ValueError(f"{path_of(series)} gives no speed: {error}") from None
    signal = _signal(*_without(invalid, times, speed), f"{unit or 'units'}/s")
    signal.annotate(continuity="continuous")
    return signal


def _unit_text(series: Any, values: np.ndarray, notes: list[Note]) -> str:
    """Return a series' unit. A direction's is often left at pynwb's default, or mistaken."""
    text = as_text(series.unit).strip()
    if not is_a_direction(series):
        return "" if text.lower() in NO_UNIT else text
    unit = named_unit(text)
    turn = None if unit is None else full_turn(unit)
    in_radians, in_degrees = wraps(values, 2 * np.pi), wraps(values, 360)
    if turn is None:
        in_radians = np.nanmax(np.abs(values), initial=0) <= 2.02 * np.pi
    elif not (in_radians if turn == 360 else in_degrees):
        return text
    taken = "radians" if in_radians else "degrees"
    notes.append(
        Note(
            "unit-inferred",
            f"the direction {path_of(series)} has the unit {text!r}, but runs from "
            f"{np.nanmin(values):.4g} to {np.nanmax(values):.4g}, so it was taken to be an angle "
            f"in {taken}",
        )
    )
    return taken


def _is_within(intervals: np.ndarray, times: np.ndarray) -> np.ndarray:
    return np.searchsorted(intervals.ravel(), times, "right") % 2 == 1


def _without(
    invalid: np.ndarray, times: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a series that is NaN in the invalid time, with a sample at both ends of that."""
    ends = invalid.ravel()
    ends = ends[(ends > times[0]) & (ends < times[-1]) & ~np.isin(ends, times)]
    places = np.searchsorted(times, ends)
    times, values = np.insert(times, places, ends), np.insert(values, places, values[places - 1])
    return times, np.where(_is_within(invalid, times), np.nan, values)


def _signal(times: np.ndarray, values: np.ndarray, unit_text: str) -> neo.IrregularlySampledSignal:
    unit = named_unit(unit_text)
    signal = neo.IrregularlySampledSignal(
        times * pq.s, values, units=pq.dimensionless if unit is None else unit
    )
    if unit is None and unit_text:
        signal.annotate(unit=unit_text)
    return signal
