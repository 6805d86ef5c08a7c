"""The one place where physical units are stripped: times to seconds, frequencies to hertz."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any

import numpy as np
import quantities as pq

_FACTORS: dict[tuple[str, str], float] = {}


def factor(quantity: Any, unit: Any) -> float:
    """Return what the magnitude of `quantity` is multiplied by to be in `unit`."""
    # Rescaling costs about a millisecond, and a recording asks thousands of times.
    key = (quantity.dimensionality.string, unit.dimensionality.string)
    if key not in _FACTORS:
        _FACTORS[key] = float(pq.Quantity(1.0, quantity.dimensionality).rescale(unit))
    return _FACTORS[key]


def in_seconds(times: Any, name: str) -> np.ndarray:
    """Return a Quantity of times as a new float64 array in seconds."""
    if not isinstance(times, pq.Quantity):
        raise TypeError(f"{name} needs a unit of time, such as 4 * pq.s; got {times!r}")
    try:
        scale = factor(times, pq.s)
    except ValueError:
        raise ValueError(f"{name} must be a time; got {times!r}") from None
    return np.asarray(times.magnitude, dtype=np.float64) * scale


def seconds(time: Any, name: str, *, positive: bool = False) -> float:
    """Return one finite time in seconds."""
    return _scalar(in_seconds(time, name), time, name, positive)


def optional_seconds(time: Any, name: str, *, positive: bool = False) -> float | None:
    """Return one finite time in seconds, or None for None."""
    return None if time is None else seconds(time, name, positive=positive)


def hertz(frequency: Any, name: str) -> float:
    """Return one positive frequency in hertz. A bare number means hertz."""
    if isinstance(frequency, pq.Quantity):
        try:
            value = np.asarray(frequency.magnitude, dtype=np.float64) * factor(frequency, pq.Hz)
        except ValueError:
            raise ValueError(f"{name} must be a frequency; got {frequency!r}") from None
    elif isinstance(frequency, Real) and not isinstance(frequency, bool):
        value = np.asarray(frequency, dtype=np.float64)
    else:
        raise TypeError(f"{name} must be a frequency, such as 25 * pq.Hz; got {frequency!r}")
    return _scalar(value, frequency, name, positive=True)


def _scalar(values: np.ndarray, given: Any, name: str, positive: bool) -> float:
    if values.size != 1:
        raise ValueError(f"{name} must be a single value; got {values.size} values")
    value = float(values.item())
    if not math.isfinite(value) or (positive and value <= 0):
        raise ValueError(f"{name} must be finite{' and positive' * positive}; got {given}")
    return value
