"""Text for the user: names, lists in messages, and the one warning of a call."""

from __future__ import annotations

import warnings
from collections.abc import Iterable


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


def warn_once(notes: Iterable[str]) -> None:
    """Raise all notes as one UserWarning, attributed to the caller of the public function."""
    if text := "; ".join(dict.fromkeys(notes)):
        warnings.warn(text, UserWarning, stacklevel=3)
