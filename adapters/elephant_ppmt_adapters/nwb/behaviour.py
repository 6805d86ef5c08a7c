"""`read_series`: a behavioural series of an NWB file, as `by` takes it."""

from __future__ import annotations

from numbers import Integral
from typing import Any, NamedTuple

import neo
import numpy as np
import quantities as pq

from ..covariates import speed_of, with_end, wraps
from ..diagnostics import Diagnostic, as_text, listing, warn_once
from ..neo_types import NWBSource
from ..physical_units import NO_UNIT, as_written, full_turn, named_unit
from ..recording import CLOCK_ANNOTATION, RECORDING_CLOCK
from ..time_grid import merged
from .contents import (
    behavioural_series,
    by_name,
    check_sources,
    invalid_intervals,
    is_of_type,
    is_pickled,
    path_of,
    plain_values,
    session_of,
)
from .opening import open_nwb
from .units import strays

SPEED = "speed"
_HELD_RATE = 100.0  # hertz at which a position that is logged on change is sampled
_JITTER = 1.0  # seconds by which a computer may stamp samples out of order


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
    diagnostics: list[Diagnostic] = []
    with open_nwb(source, diagnostics) as nwbfile:
        series, column = _named(behavioural_series(nwbfile), name, column)
        stored = stored_series(series, diagnostics)
        invalid = merged(invalid_intervals(nwbfile, set, (-np.inf, np.inf), []))
        annotations = session_of(nwbfile) | {CLOCK_ANNOTATION: RECORDING_CLOCK}
        annotations["nwb_path"] = path_of(series)
        names = column_names(series)
        if column == SPEED and SPEED not in names:
            signal = _speed(series, stored, invalid, diagnostics)
        else:
            signal = _one_column(
                series, stored, _column_index(series, column, names), invalid, diagnostics
            )
    signal.name = series.name if column is None else f"{series.name} {column}"
    signal.annotate(**annotations)
    warn_once(diagnostics)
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


def _column_index(series: Any, column: int | str | None, names: list[str]) -> int:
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
    series: Any,
    stored: StoredSeries,
    index: int,
    invalid: np.ndarray,
    diagnostics: list[Diagnostic],
) -> neo.IrregularlySampledSignal:
    times, values = stored.times, stored.values[:, index]
    if not np.isfinite(values).any():
        raise ValueError(f"{path_of(series)} holds no values")
    if stored.end is not None:
        times, values = with_end(times, values, stored.end)
    unit = _unit_text(series, values, diagnostics)
    if getattr(series, "feature_units", None) is not None and index < len(series.feature_units):
        unit = as_text(series.feature_units[index])
    signal = _signal(*_without(invalid, times, values), unit)
    if continuity := continuity_of(series):
        signal.annotate(continuity=continuity)
    if stored.states is not None:
        signal.annotate(states=stored.states)
    if is_a_direction(series):
        signal.annotate(circular=True)
    return signal


def _speed(
    series: Any, stored: StoredSeries, invalid: np.ndarray, diagnostics: list[Diagnostic]
) -> neo.IrregularlySampledSignal:
    times, positions = stored.times, stored.values
    unit = _unit_text(series, positions[:, 0], diagnostics)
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


def _unit_text(series: Any, values: np.ndarray, diagnostics: list[Diagnostic]) -> str:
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
    diagnostics.append(
        Diagnostic(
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
    positions = np.searchsorted(times, ends)
    times, values = (
        np.insert(times, positions, ends),
        np.insert(values, positions, values[positions - 1]),
    )
    return times, np.where(_is_within(invalid, times), np.nan, values)


def _signal(times: np.ndarray, values: np.ndarray, unit_text: str) -> neo.IrregularlySampledSignal:
    unit = named_unit(unit_text)
    signal = neo.IrregularlySampledSignal(
        times * pq.s, values, units=pq.dimensionless if unit is None else unit
    )
    if unit is None and unit_text:
        signal.annotate(unit=unit_text)
    return signal


class StoredSeries(NamedTuple):
    """Samples in the order of time."""

    times: np.ndarray
    values: np.ndarray  # (sample, column), in the series' unit
    end: float | None = None  # of the last sample, if the series has a rate
    states: list[str] | None = None  # the texts that the values 0, 1, 2 ... stand for


def stored_series(series: Any, diagnostics: list[Diagnostic]) -> StoredSeries:
    """Read a series whole, or say why windows cannot be grouped by it."""
    path, shape = path_of(series), shape_of(series)
    if marks_events(series):
        raise ValueError(
            f"{path} marks instantaneous events, and has no value between them; give it as "
            "`trials`, with `around`"
        )
    if not shape[0] or len(shape) > 2 or is_pickled(series.data):
        raise ValueError(f"{path} must hold a row of values for each time; its shape is {shape}")
    check_sources(series)
    times, kept = sound_timestamps(series, diagnostics)
    data = np.asarray(series.data[:]).reshape(shape[0], -1)[kept]
    if is_of_type(series, "IntervalSeries"):
        return _interval_states(times, data[:, 0], path, diagnostics)
    end = None if series.timestamps is not None else times[-1] + 1 / series.rate
    if data.dtype.kind in "OSU":
        texts = np.array([as_text(text).strip() for text in data.ravel()]).reshape(data.shape)
        states = np.unique(texts[texts != ""])
        numbers = np.where(texts != "", np.searchsorted(states, texts), np.nan)
        return StoredSeries(times, numbers, end, states.tolist())
    if data.dtype.kind not in "biuf":
        raise ValueError(f"{path} must hold numbers or text; it holds {data.dtype}")
    conversion = series.conversion if np.isfinite(series.conversion) else 1.0
    offset = np.nan_to_num(getattr(series, "offset", None) or 0.0)
    values = as_written(data) * as_written(conversion) + as_written(offset)
    return StoredSeries(times, values, end)


def sound_timestamps(series: Any, diagnostics: list[Diagnostic]) -> tuple[np.ndarray, np.ndarray]:
    """Return a series' sorted times, and the sample of each. NaN and stray times are left out."""
    path, n_samples = path_of(series), shape_of(series)[0]
    if series.timestamps is None:
        if not 0 < (series.rate or 0) < np.inf:
            raise ValueError(f"{path} has neither timestamps nor a positive rate")
        samples = np.arange(n_samples)
        return (series.starting_time or 0.0) + samples / series.rate, samples
    times = np.asarray(series.timestamps[:], float).ravel()
    if len(times) != n_samples:
        raise ValueError(f"{path} has {n_samples} samples but {len(times)} timestamps")
    kept = np.flatnonzero(np.isfinite(times))
    is_stray = strays(times[kept], _JITTER, f"the timestamps of {path}")
    if is_stray.any():
        diagnostics.append(
            Diagnostic(
                "timestamps-stray", f"{is_stray.sum()} stray timestamps of {path} were dropped"
            )
        )
    if not len(kept := kept[~is_stray]):
        raise ValueError(f"{path} has no timestamp that is a number")
    kept = kept[np.argsort(times[kept], kind="stable")]
    return times[kept], kept


def _interval_states(
    times: np.ndarray, marks: np.ndarray, path: str, diagnostics: list[Diagnostic]
) -> StoredSeries:
    """Return the kind of interval that is open: a mark of k opens one of kind k, and -k ends it."""
    if times[0] > 0:
        times, marks = np.append(0, times), np.append(0, marks)
    state, n_open = np.zeros((2, len(times)))
    for kind in np.unique(np.abs(marks[marks != 0])).tolist():
        changes = np.flatnonzero(np.abs(marks) == kind)
        latest = np.searchsorted(changes, np.arange(len(marks)), "right") - 1
        # Before its first mark, an interval is open if that mark ends it.
        is_open = np.where(latest >= 0, marks[changes[latest]] > 0, marks[changes[0]] < 0)
        state += kind * is_open
        n_open += is_open
    state[n_open > 1] = np.nan
    if np.isnan(state[:-1][np.diff(times) > 0]).any():
        diagnostics.append(
            Diagnostic(
                "intervals-overlap",
                f"intervals of several kinds overlap in {path}, and that time has no state",
            )
        )
    return StoredSeries(times, state[:, None])


def shape_of(series: Any) -> tuple[int, ...]:
    """Return the shape of a series' data, without reading it."""
    data = series.data if hasattr(series, "data") else series.timestamps
    return tuple(getattr(data, "shape", None) or np.shape(data)) or (0,)


def continuity_of(series: Any) -> str | None:
    """Return "step" or "continuous", if the file says which."""
    if any(
        is_of_type(series, kind)
        for kind in ("IntervalSeries", "AbstractFeatureSeries", "IndexSeries")
    ):
        return "step"  # by the schema
    # pynwb drops the attribute where a type's constructor lacks it, as that of SpatialSeries does.
    stored = getattr(series.data, "attrs", {}).get("continuity")
    declared = as_text(getattr(series, "continuity", None) or stored)
    return declared if declared in ("step", "continuous") else None


def marks_events(series: Any) -> bool:
    """Tell whether a series' samples are events, such as licks."""
    declared = as_text(getattr(series, "continuity", None))
    return declared == "instantaneous" and series.timestamps is not None


def is_a_direction(series: Any) -> bool:
    """Tell whether a series is an angle in a CompassDirection."""
    return is_of_type(series.parent, "CompassDirection") and (*shape_of(series), 1)[1] == 1


def column_names(series: Any) -> list[str]:
    """Return a name for each column: as its description lists them, x, y and z, or its index."""
    n_columns = (*shape_of(series), 1)[1]
    if len(features := plain_values(getattr(series, "features", []))) == n_columns:
        return features
    for text in (series.description, series.comments):
        names = [name.strip() for name in as_text(text).split(",")]
        if 1 < n_columns == len(set(names)) == len(names) and all(map(str.isidentifier, names)):
            return names
    if is_of_type(series, "SpatialSeries") and n_columns <= 3:
        return list("xyz"[:n_columns])
    return [str(index) for index in range(n_columns)]
