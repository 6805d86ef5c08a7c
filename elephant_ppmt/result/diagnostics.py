"""Keep what an analysis warned of in its result's annotations."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any

from elephant_ppmt_adapters.basics.notes import Note

if TYPE_CHECKING:
    import pandas as pd

_KEY = "diagnostics"


def kept_notes(annotations: dict[str, Any]) -> list[Note]:
    """Return a result's notes. Formats before 4 kept none."""
    return [Note(*fields) for fields in json.loads(annotations.get(_KEY, "[]"))]


def keep_notes(annotations: dict[str, Any], notes: list[Note]) -> None:
    """Let a result keep some notes, each once."""
    distinct = dict.fromkeys((code, message, tuple(names)) for code, message, names in notes)
    annotations[_KEY] = json.dumps(list(distinct))


def diagnostics_table(annotations: dict[str, Any]) -> pd.DataFrame:
    """Return the table of `EvolutionarySpectrum.diagnostics`."""
    import pandas as pd

    rows = [
        (note.code, channel, note.message)
        for note in kept_notes(annotations)
        for channel in list[str | None](note.channels) or [None]
    ]
    return pd.DataFrame(rows, columns=["code", "channel", "message"])
