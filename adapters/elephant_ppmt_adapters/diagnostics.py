"""The diagnostics of a call, which become one `PPMTWarning`, and helpers for their wording."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np

_FILTERS = threading.RLock()  # Python's warning filters belong to all threads at once


class Diagnostic(NamedTuple):
    """One thing that the user should know. `docs/warnings.md` lists the codes, which stay."""

    code: str
    message: str
    channels: Sequence[str] = ()  # those that it is about


class PPMTWarning(UserWarning):
    """The one warning of a call. Its text has a line for each cause, which ends in a code.

    Attributes
    ----------
    codes : list of str
        The code of each line, such as "artefact". The wording of a line may change between
        releases, but its code does not.

    See Also
    --------
    elephant_ppmt.EvolutionarySpectrum.diagnostics : The same, kept with a result.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     table = result.band(7.9, 8.1)
    >>> caught[0].message.codes
    ['band-unresolved']
    """

    def __init__(self, message: str = "", codes: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.codes = list(codes)


_COLLECTED: ContextVar[list[Diagnostic] | None] = ContextVar("notes", default=None)


def lines_by_code(diagnostics: Iterable[Diagnostic]) -> dict[str, str]:
    """Return one line for each cause."""
    messages: dict[str, dict[str, None]] = {}
    for diagnostic in diagnostics:
        messages.setdefault(diagnostic.code, {})[" ".join(diagnostic.message.splitlines())] = None
    return {code: f"{'; '.join(texts)} [{code}]" for code, texts in messages.items()}


def warn_once(diagnostics: Iterable[Diagnostic], depth: int = 1) -> None:
    """Issue all diagnostics as one warning, for whoever called the function `depth` calls up."""
    if (collected := _COLLECTED.get()) is not None:
        collected.extend(diagnostics)
    elif lines := lines_by_code(diagnostics):
        with _FILTERS:
            warnings.warn(PPMTWarning("\n".join(lines.values()), lines), stacklevel=2 + depth)


@contextmanager
def collecting() -> Iterator[list[Diagnostic]]:
    """Yield a list that takes this thread's diagnostics in the place of warnings."""
    token = _COLLECTED.set(collected := list[Diagnostic]())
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
