"""Print for a terminal, in the command line's own terms."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterable
from typing import TextIO

from elephant_ppmt_adapters.basics.notes import Note, lines_by_code

_EXPECTED = (ValueError, TypeError, OSError, ImportError)
_PHRASES = {
    "exclude=find_artifacts(signal)": "--reject-artifacts",
    "remove_spike_leakage": "--remove-leakage",
    "; raise Calibrated(max_iterations=...)": "",
    "pairs='spike-lfp'": "--pairs spike-lfp",
    "Choose channels": "Choose --channels",
    "select no units": "give --no-units",
    "cut trials": "give --trials",
    "series=": "--by-series ",
    "by: bins": "--bins",
}
_PLAIN = (
    "align|around|average|by|channels|exclude|lfp|method|nw|over|overlap|overwrite|pairs|trials|"
    "units"
)
_JOINED = (
    "window_size|max_frequency|frequency_resolution|bin_size|num_tapers|t_start|t_stop|n_jobs|"
    "pool_trials|subtract_evoked|group_by|lfp_source|units_table|trial_where|by_series"
)
# Quoted text and paths are the user's own. A plain word is an argument only where it is marked as
# one: in backticks, before an equals sign, or as the subject of a complaint.
_ARGUMENT = re.compile(
    r"(?<!\w)'[^']*'|\S*[/\\]\S*"
    rf"|`(?P<marked>{_PLAIN})`"
    rf"|(?<![\w.-])(?P<set>{_PLAIN}|{_JOINED})=(?P<flag>True)?"
    rf"|(?<![\w.-])(?P<joined>{_JOINED})\b(?![.-]\w)"
    rf"|(?:^|(?<=; ))(?P<subject>{_PLAIN})(?=:|,| must | selects | names | is )"
)


def in_flags(text: str) -> str:
    """Return a message on one line, with Python's arguments replaced by the flags for them."""

    def flag(match: re.Match[str]) -> str:
        name = match["marked"] or match["set"] or match["joined"] or match["subject"]
        if not name:
            return match[0]
        value_follows = bool(match["set"] and not match["flag"])
        flag = "--" + name.replace("window_size", "window").replace("_", "-")
        return f"{flag} " if value_follows else flag

    text = " ".join(text.split())
    for phrase, ours in _PHRASES.items():
        text = text.replace(phrase, ours)
    return _ARGUMENT.sub(flag, text)


def one_line(error: BaseException) -> str:
    """Return an error's message for the command line."""
    if isinstance(error, _EXPECTED):
        return in_flags(str(error))
    return f"{type(error).__name__}: {in_flags(str(error))} (--traceback shows where it arose)"


def say(text: str, stream: TextIO) -> None:
    """Print text, with escapes for any character that the stream cannot encode."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def warn(notes: Iterable[Note], about: str = "") -> None:
    """Print a line for each cause, after the name of the file that it is `about`."""
    for line in lines_by_code(notes).values():
        say(f"ppmt: warning: {about and f'{about}: '}{in_flags(line)}", sys.stderr)
