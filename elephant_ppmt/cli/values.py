"""The values that the command line's flags take."""

from __future__ import annotations

import argparse
import operator
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import quantities as pq

from elephant_ppmt_adapters.nwb.tables import Typed

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_TIME_UNITS = {"us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}
_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


@dataclass(frozen=True)
class Comparison:
    """A criterion such as snr>2, as a predicate on a column's values."""

    sign: str
    limit: float

    def __call__(self, value: Any) -> bool:
        """Tell whether a value meets the criterion."""
        return not isinstance(value, str) and _COMPARISONS[self.sign](value, self.limit)


@dataclass(frozen=True)
class _AllOf:
    criteria: tuple[Comparison, ...]

    def __call__(self, value: Any) -> bool:
        return all(criterion(value) for criterion in self.criteria)


def time_value(text: str) -> pq.Quantity:
    """Read a time such as 4s."""
    match = re.fullmatch(rf"\s*({_NUMBER})\s*([a-z]+)\s*", text)
    if not match or match[2] not in _TIME_UNITS:
        raise argparse.ArgumentTypeError(f"{text!r} is not a time with a unit, such as 4s or 500ms")
    return float(match[1]) * _TIME_UNITS[match[2]] * pq.s


def by_value(text: str) -> pq.Quantity | str:
    """Read a duration such as 30s, or else the name of a column."""
    return time_value(text) if re.match(rf"\s*{_NUMBER}\s*[a-z]{{0,3}}\s*$", text) else text


def frequency_value(text: str) -> float:
    """Read a frequency such as 25Hz."""
    if not (match := re.fullmatch(rf"\s*({_NUMBER})\s*(k?hz)?\s*", text, re.IGNORECASE)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a frequency, such as 25Hz")
    return float(match[1]) * (1000 if (match[2] or "").lower() == "khz" else 1)


def integer_list(text: str) -> list[int]:
    """Read integers such as 0,3,8-11."""
    if not re.fullmatch(r"\d{1,18}(-\d{1,18})?(,\d{1,18}(-\d{1,18})?)*", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of integers, such as 0,3,8-11")
    ends = [[int(end) for end in part.split("-")] for part in text.split(",")]
    if not all(0 <= span[-1] - span[0] < 10**6 for span in ends):
        raise argparse.ArgumentTypeError(f"{text!r} holds a range that runs backwards or too far")
    return [number for span in ends for number in range(span[0], span[-1] + 1)]


def criterion_value(text: str) -> tuple[str, Typed | Comparison]:
    """Read a criterion such as quality=good."""
    if match := re.fullmatch(rf"([^<>=]+?)\s*([<>]=?)\s*({_NUMBER})", text):
        return match[1], Comparison(match[2], float(match[3]))
    if match := re.fullmatch(r"([^<>=]+?)\s*=(.*)", text):
        return match[1], Typed(match[2])
    raise argparse.ArgumentTypeError(f"{text!r} is not like quality=good, area=CA1,CA3 or snr>2")


def pair_value(text: str) -> str | tuple[int, int]:
    """Read a pair such as 0:2."""
    if text == "spike-lfp":
        return text
    if not (match := re.fullmatch(r"(\d+)[:,](\d+)", text)):
        raise argparse.ArgumentTypeError(f"{text!r} is neither spike-lfp nor a pair such as 0:2")
    return int(match[1]), int(match[2])


def joined_criteria(given: list[tuple[str, Any]]) -> dict[str, Any]:
    """Return criteria as a dict, in which a column has one entry."""
    criteria = {}
    for column in dict(given):
        on_column = tuple(criterion for name, criterion in given if name == column)
        if len(on_column) > 1 and not all(
            isinstance(criterion, Comparison) for criterion in on_column
        ):
            raise ValueError(f"{column} is selected twice; list its values as {column}=a,b")
        criteria[column] = on_column[0] if len(on_column) == 1 else _AllOf(on_column)
    return criteria


def span_value(text: str) -> tuple[float, float]:
    """Read a span such as 10s:25s, in seconds."""
    ends = [float(time_value(end)) for end in text.split(":")]
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise argparse.ArgumentTypeError(f"{text!r} is not two times in order, such as 10s:25s")
    return ends[0], ends[1]


def band_value(text: str) -> tuple[float, float]:
    """Read a band such as 6-10Hz, in hertz."""
    if match := re.fullmatch(
        rf"\s*({_NUMBER})\s*(k?hz)?\s*-\s*({_NUMBER})\s*(k?hz)?\s*", text, re.I
    ):
        low, high = (frequency_value(match[n] + (match[n + 1] or match[4] or "")) for n in (1, 3))
        if 0 <= low < high:
            return low, high
    raise argparse.ArgumentTypeError(f"{text!r} is not a band, such as 6-10Hz")


class Edges(NamedTuple):
    """The edges of bins, as they were typed."""

    values: tuple[float, ...]
    unit: str  # empty for that of the series


def bins_value(text: str) -> int | Edges:
    """Read a number of bins, or edges such as 0,5,15cm/s."""
    if re.fullmatch(r"\s*[-+]?\d+\s*", text):
        return int(text)
    parts = [re.fullmatch(rf"\s*({_NUMBER}|[-+]?inf)\s*(.*?)\s*", part) for part in text.split(",")]
    values = tuple(float(part[1]) for part in parts if part)
    units = {part[2] for part in parts if part and part[2]}
    if not 1 < len(values) == len(parts) or len(units) > 1 or sorted({*values}) != [*values]:
        raise argparse.ArgumentTypeError(
            f"{text!r} is neither a number of bins nor rising edges in one unit, such as 0,5,15cm/s"
        )
    return Edges(values, units.pop() if units else "")
