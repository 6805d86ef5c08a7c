"""`ppmt info`: what a recording or a saved result holds."""

from __future__ import annotations

import sys
from pathlib import Path

from elephant_ppmt_adapters.basics.messages import listing
from elephant_ppmt_adapters.basics.notes import collecting, lines_by_code
from elephant_ppmt_adapters.nwb.describe import describe

from ..result.diagnostics import kept_notes
from ..result.summary import account_text
from ..storage import saved_annotations
from .messages import in_flags, say, warn

_SETTINGS = ("method", "window_size", "max_frequency", "nw", "averaged", "condition", "source")


def info(source: str) -> int:
    """Print a file's contents; return the exit code."""
    if (saved := saved_annotations(Path(source))) is not None:
        lines = [
            f"A result of elephant-ppmt {saved['elephant_ppmt_version']}, in format "
            f"{saved['ppmt_format_version']}; open it with load()",
            f"  channels: {listing(saved['channel_names'], most=40)}",
            *(f"  {key}: {saved[key]}" for key in _SETTINGS if key in saved),
            account_text(saved),
            *(f"warned: {in_flags(line)}" for line in lines_by_code(kept_notes(saved)).values()),
        ]
        say("\n".join(lines), sys.stdout)
        return 0
    with collecting() as notes:
        say(describe(source), sys.stdout)
    warn(notes, source)
    return 0
