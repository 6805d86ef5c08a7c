"""Physical units: times to seconds, frequencies to hertz, and the units of behaviour by name."""

from __future__ import annotations

import math
import re
from numbers import Real
from typing import Any

import numpy as np
import quantities as pq

_FACTORS: dict[tuple[int, ...], tuple[float, Any]] = {}
_UNITS = {
    "m|met(er|re)s?": pq.m,
    "cm|centimet(er|re)s?": pq.cm,
    "mm|millimet(er|re)s?": pq.mm,
    "[u\u00b5\u03bc]m|micromet(er|re)s?|microns?": pq.um,
    "s|secs?|seconds?": pq.s,
    "ms|milliseconds?": pq.ms,
    "min|minutes?": pq.min,
    "degs?|degrees?|\u00b0": pq.deg,
    "rads?|radians?": pq.rad,
    "v|volts?": pq.V,
    "mv|millivolts?": pq.mV,
    "[u\u00b5\u03bc]v|microvolts?": pq.uV,
    "hz|hertz": pq.Hz,
}
NO_UNIT = ("", "n/a", "na", "n.a.", "none", "unknown", "dimensionless")


def factor(quantity: Any, unit: Any) -> float:
    """Return what the magnitude of `quantity` is multiplied by to be in `unit`."""
    # Rescaling costs a millisecond, and even a unit's name some microseconds, but a recording
    # asks for each train of each trial. So the units are known by identity, and kept alive.
    if unit is pq.s and is_in_seconds(quantity):
        return 1.0
    ours, theirs = quantity._dimensionality, unit._dimensionality
    key = (*map(id, ours), *ours.values(), 0, *map(id, theirs), *theirs.values())
    if key not in _FACTORS:
        scale = float(pq.Quantity(1.0, quantity.dimensionality).rescale(unit))
        _FACTORS[key] = scale, (*ours, *theirs)
    return _FACTORS[key][0]


def is_in_seconds(quantity: Any) -> bool:
    """Tell quickly whether a Quantity's unit is the second."""
    if len(dimensions := quantity._dimensionality) != 1:
        return False
    ((unit, power),) = dimensions.items()
    return unit is pq.s and power == 1


def as_written(values: Any) -> np.ndarray:
    """Return numbers in double precision. A float32 becomes the shortest decimal that gives it."""
    stored = np.asarray(values)
    exact = stored.astype(np.float64)
    written = exact
    for decimals in range(12, -1, -1) if stored.dtype == np.float32 else ():
        rounded = exact.round(decimals)
        written = np.where(rounded.astype(np.float32) == stored, rounded, written)
    return written


def in_seconds(times: Any, name: str) -> np.ndarray:
    """Return a Quantity of times, or nested lists of them, as a new float64 array in seconds."""
    if isinstance(times, list | tuple) or getattr(times, "dtype", None) == np.dtype(object):
        return np.array([in_seconds(time, name) for time in times])
    if not isinstance(times, pq.Quantity):
        raise TypeError(f"{name} needs a unit of time, such as 4 * pq.s; got {times!r}")
    try:
        scale = factor(times, pq.s)
    except ValueError:
        raise ValueError(f"{name} must be a time; got {times!r}") from None
    return as_written(times.magnitude) * scale


def precision(times: pq.Quantity) -> float:
    """Return how finely, in seconds, times are stored if that is in single precision; else 0."""
    if times.dtype.type is not np.float32 or not times.size:
        return 0.0
    return float(np.spacing(np.abs(times.magnitude).max())) * factor(times, pq.s)


def spike_seconds(train: pq.Quantity) -> np.ndarray:
    """Return spike times in seconds, as a new array."""
    if train.itemsize == 8 and is_in_seconds(train):
        return np.array(train, np.float64)
    times = as_written(train.magnitude)
    times *= factor(train, pq.s)
    return times


def time_span(span: Any, name: str) -> tuple[float, float]:
    """Return a (start, stop) pair of times in seconds."""
    ends = in_seconds(span, name)
    if ends.shape != (2,) or not (np.isfinite(ends).all() and ends[0] < ends[1]):
        raise ValueError(
            f"{name} must be two times in order, such as (-1 * pq.s, 2 * pq.s); got {span}"
        )
    return float(ends[0]), float(ends[1])


def seconds(time: Any, name: str, *, positive: bool = False) -> float:
    """Return one finite time in seconds."""
    is_plain = type(time) is pq.Quantity and not time.ndim and time.itemsize == 8
    if is_plain and not positive and is_in_seconds(time) and math.isfinite(value := time.item()):
        return float(value)
    return _scalar(in_seconds(time, name), time, name, positive)


def optional_seconds(time: Any, name: str, *, positive: bool = False) -> float | None:
    """Return one finite time in seconds, or None for None."""
    return None if time is None else seconds(time, name, positive=positive)


def hertz(frequency: Any, name: str) -> float:
    """Return one positive frequency in hertz. A bare number means hertz."""
    if isinstance(frequency, pq.Quantity):
        try:
            value = as_written(frequency.magnitude) * factor(frequency, pq.Hz)
        except ValueError:
            raise ValueError(f"{name} must be a frequency; got {frequency!r}") from None
    elif isinstance(frequency, Real) and not isinstance(frequency, bool):
        value = np.asarray(frequency, dtype=np.float64)
    else:
        raise TypeError(f"{name} must be a frequency, such as 25 * pq.Hz; got {frequency!r}")
    return _scalar(value, frequency, name, positive=True)


def optional_hertz(frequency: Any, name: str) -> float | None:
    """Return one positive frequency in hertz, or None for None."""
    return None if frequency is None else hertz(frequency, name)


def _scalar(values: np.ndarray, given: Any, name: str, positive: bool) -> float:
    if values.size != 1:
        raise ValueError(f"{name} must be a single value; got {values.size} values")
    value = float(values.item())
    if not math.isfinite(value) or (positive and value <= 0):
        wanted = "finite and positive" if positive else "finite"
        raise ValueError(f"{name} must be {wanted}; got {given}")
    return value


def named_unit(text: str) -> pq.Quantity | None:
    """Return the unit that a text such as "meters per second" names; None for others, as pixels."""
    text = re.sub(r"\s+per\s+", "/", text.strip().lower())
    text = re.sub(r"[\s*.]+s(\^|\*\*)?-1$", "/s", text)
    units = [_one_unit(word.strip()) for word in text.split("/")]
    if len(units) > 2 or any(unit is None for unit in units):
        return None
    return units[0] if len(units) == 1 else pq.Quantity(units[0]) / units[1]


def _one_unit(word: str) -> pq.Quantity | None:
    return next((unit for names, unit in _UNITS.items() if re.fullmatch(names, word)), None)


def full_turn(unit: pq.Quantity) -> float | None:
    """Return a full turn in a unit of angle; None for other units."""
    return {"deg": 360.0, "rad": 2 * np.pi}.get(unit.dimensionality.string)
