"""The units of behaviour, from the words that files and users give for them."""

from __future__ import annotations

import re

import numpy as np
import quantities as pq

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
    "hz|hertz": pq.Hz,
}
NO_UNIT = ("", "n/a", "na", "n.a.", "none", "unknown", "dimensionless")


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
