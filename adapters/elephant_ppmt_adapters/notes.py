"""Collect what a call should warn about, and warn once."""

from __future__ import annotations

import warnings
from collections.abc import Iterable


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join items for a message, cutting a long list short."""
    texts = [repr(item) for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return (", ".join(texts[:most]) or "none") + rest


def warn_once(notes: Iterable[str]) -> None:
    """Raise all notes as one UserWarning, attributed to the caller of the public function."""
    if text := "; ".join(dict.fromkeys(notes)):
        warnings.warn(text, UserWarning, stacklevel=3)
