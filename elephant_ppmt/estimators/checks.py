"""Checks on numbers that callers give."""

from __future__ import annotations

import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

import numpy as np


def check_number(
    name: str, value: Any, valid: Callable[[Any], bool], wanted: str, *, integer: bool = False
) -> None:
    """Refuse a value that is not a finite number for which `valid` holds."""
    if isinstance(value, bool) or not isinstance(value, Integral if integer else Real):
        error = ValueError if isinstance(value, str) else TypeError
        raise error(f"{name} must be {wanted}; got {value!r}")
    if not (math.isfinite(value) and valid(value)):
        raise ValueError(f"{name} must be {wanted}; got {value!r}")


def check_count(name: str, value: Any) -> None:
    """Refuse a value that is not a positive integer."""
    check_number(name, value, lambda n: n >= 1, "an integer of 1 or more", integer=True)


def check_level(level: Any) -> None:
    """Refuse a value that is not the level of an interval."""
    check_number("level", level, lambda x: 0 < x < 1, "between 0 and 1, such as 0.95")


def check_switch(name: str, value: Any) -> bool:
    """Return a value that is True or False, or refuse it."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; got {value!r}")
    return bool(value)
