"""Text for the user: names, lists in messages, and the one warning of a call."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

_COLLECTED: ContextVar[list[str] | None] = ContextVar("notes", default=None)
_FILTERS = threading.RLock()  # Python's warning filters belong to all threads at once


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


def intervals_text(intervals: np.ndarray, most: int = 4) -> str:
    """Return (start, stop) rows in seconds for a message, cutting a long list short."""
    texts = [
        f"{round(start, 2):.12g} to {round(stop, 2):.12g} s" for start, stop in intervals[:most]
    ]
    return ", ".join(texts) + (
        f" and {len(intervals) - most} more" if len(intervals) > most else ""
    )


def warn_once(notes: Iterable[str], depth: int = 1) -> None:
    """Raise all notes as one UserWarning, for whoever called the function `depth` calls up."""
    if not (text := "; ".join(dict.fromkeys(notes))):
        return
    if (collected := _COLLECTED.get()) is not None:
        collected.append(text)
        return
    with _FILTERS:
        warnings.warn(text, UserWarning, stacklevel=2 + depth)


@contextmanager
def collecting() -> Iterator[list[str]]:
    """Yield a list that takes this thread's warnings in their place."""
    token = _COLLECTED.set(collected := list[str]())
    try:
        yield collected
    finally:
        _COLLECTED.reset(token)


@contextmanager
def recording_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Yield a list that takes the warnings of other libraries."""
    with _FILTERS, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield caught
