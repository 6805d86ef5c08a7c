"""What the user should know about the signals of an analysis."""

from __future__ import annotations

import numpy as np

from elephant_ppmt_adapters.arrays.signal_flaws import Flaws
from elephant_ppmt_adapters.basics.intervals import merged
from elephant_ppmt_adapters.basics.messages import intervals_text, listing
from elephant_ppmt_adapters.basics.notes import Note

_KINDS = {"artefact": "artefacts", "dropout": "dropouts (stretches of one value)"}
_HARMLESS_CLIPPING = 0.05  # of the samples; Gaussian noise then keeps 98% of its coherence


def flaw_notes(flaws: dict[str, list[Flaws]]) -> list[Note]:
    """Return the notes on the flaws of some signals in each trial."""
    notes = []
    for kind, what in _KINDS.items():
        by_name = {name: [getattr(one, kind) for one in trials] for name, trials in flaws.items()}
        flawed = {name: trials for name, trials in by_name.items() if any(map(len, trials))}
        if not flawed:
            continue
        times = [merged(np.vstack(trial)) for trial in zip(*flawed.values(), strict=True)]
        trials = [number for number, rows in enumerate(times) if len(rows)]
        where = f" (trials {listing(trials)})" if len(times) > 1 else ""
        notes.append(
            Note(
                kind,
                f"signal {listing(flawed)} has {what} at {intervals_text(np.vstack(times))}"
                f"{where}, which can ruin the estimate; leave them out with "
                "exclude=find_artifacts(signal)",
                list(flawed),
            )
        )
    shares = {name: trials[0].clipped for name, trials in flaws.items()}
    if clipped := {name: share for name, share in shares.items() if share > _HARMLESS_CLIPPING}:
        amount = "about" if len(clipped) == 1 else "up to"
        notes.append(
            Note(
                "signal-clipped",
                f"signal {listing(clipped)} is clipped in {amount} {max(clipped.values()):.0%} of "
                "its samples, which lowers its power and coherence, and adds harmonics",
                list(clipped),
            )
        )
    return notes
