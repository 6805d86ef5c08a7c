"""A behavioural TimeSeries as times and numbers, by the rules of the NWB schema."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..basics.messages import as_text
from ..basics.notes import Note
from ..basics.physical_units import as_written
from .files import is_of_type, path_of
from .spike_times import strays
from .tables import is_pickled

_JITTER = 1.0  # seconds by which a computer may stamp samples out of order


class StoredSeries(NamedTuple):
    """Samples in the order of time."""

    times: np.ndarray
    values: np.ndarray  # (sample, column), in the series' unit
    end: float | None = None  # of the last sample, if the series has a rate
    states: list[str] | None = None  # the texts that the values 0, 1, 2 ... stand for


def stored_series(series: Any, notes: list[Note]) -> StoredSeries:
    """Read a series whole, or say why windows cannot be grouped by it."""
    path, shape = path_of(series), shape_of(series)
    if marks_events(series):
        raise ValueError(
            f"{path} marks instantaneous events, and has no value between them; give it as "
            "`trials`, with `around`"
        )
    if not shape[0] or len(shape) > 2 or is_pickled(series.data):
        raise ValueError(f"{path} must hold a row of values for each time; its shape is {shape}")
    times, kept = sound_timestamps(series, notes)
    data = np.asarray(series.data[:]).reshape(shape[0], -1)[kept]
    if is_of_type(series, "IntervalSeries"):
        return _interval_states(times, data[:, 0], path, notes)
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


def sound_timestamps(series: Any, notes: list[Note]) -> tuple[np.ndarray, np.ndarray]:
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
        notes.append(
            Note("timestamps-stray", f"{is_stray.sum()} stray timestamps of {path} were dropped")
        )
    if not len(kept := kept[~is_stray]):
        raise ValueError(f"{path} has no timestamp that is a number")
    kept = kept[np.argsort(times[kept], kind="stable")]
    return times[kept], kept


def _interval_states(
    times: np.ndarray, marks: np.ndarray, path: str, notes: list[Note]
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
        notes.append(
            Note(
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
    if is_of_type(series, "IntervalSeries"):
        return "step"
    declared = as_text(getattr(series, "continuity", None))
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
    for text in (series.description, series.comments):
        names = [name.strip() for name in as_text(text).split(",")]
        if 1 < n_columns == len(set(names)) == len(names) and all(map(str.isidentifier, names)):
            return names
    if is_of_type(series, "SpatialSeries") and n_columns <= 3:
        return list("xyz"[:n_columns])
    return [str(place) for place in range(n_columns)]
