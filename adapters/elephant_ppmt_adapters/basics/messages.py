"""Text for the user: names, and lists in messages."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np


def as_text(value: object) -> str:
    """Return a name as text, however it was stored."""
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return "" if value is None else str(value)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join items for a message, cutting a long list short."""
    texts = [repr(item) for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return (", ".join(texts[:most]) or "none") + rest


def span_text(start: float, stop: float) -> str:
    """Return a span in seconds for a message, with enough digits for Unix time."""
    return f"{round(float(start), 2):.12g} to {round(float(stop), 2):.12g} s"


def intervals_text(intervals: np.ndarray, most: int = 4) -> str:
    """Return (start, stop) rows in seconds for a message, cutting a long list short."""
    rest = f" and {len(intervals) - most} more" if len(intervals) > most else ""
    return ", ".join(span_text(start, stop) for start, stop in intervals[:most]) + rest
