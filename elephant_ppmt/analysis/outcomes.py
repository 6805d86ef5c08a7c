"""What the user should know about how the fit of each ensemble went."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from elephant_ppmt_adapters.basics.messages import listing
from elephant_ppmt_adapters.basics.notes import Note

from ..estimators.calibrated.ensemble import NEARLY_ALL
from ..estimators.calibrated.weights import CANCELLING
from ..estimators.interface import Estimate
from ..inference.leakage import leaking_pairs


def outcome_notes(annotations: dict[str, Any]) -> list[Note]:
    """Return the notes that a result's annotations call for."""

    def ensembles(key: str, flagged: Callable[[Any], bool]) -> dict[str, Any]:
        values = zip(annotations["channel_names"], annotations.get(key, []), strict=False)
        return {name: value for name, value in values if flagged(value)}

    notes = []
    if clipped := ensembles("clipped_share", bool):
        notes.append(
            Note(
                "spikes-clipped",
                f"method {annotations['method']!r} counts one spike per unit and bin, which "
                f"clipped up to {max(clipped.values()):.2%} of an ensemble's spikes; a smaller "
                "bin_size loses fewer",
                list(clipped),
            )
        )
    if unsettled := ensembles("converged", lambda converged: not converged):
        notes.append(
            Note(
                "not-converged",
                f"the fit of {listing(unsettled)} did not converge in "
                f"{annotations['max_iterations']} iterations, so its power may be off; raise "
                "Calibrated(max_iterations=...)",
                list(unsettled),
            )
        )
    if ruled := ensembles("largest_unit_share", lambda share: NEARLY_ALL < share < 1):
        notes.append(
            Note(
                "one-unit-dominates",
                f"one unit is nearly all of {listing(ruled)} ({min(ruled.values()):.0%} or more "
                "of its spikes), so the result describes that unit; give it its own ensemble",
                list(ruled),
            )
        )
    if cancelled := ensembles("phase_agreement", lambda length: length < CANCELLING):
        notes.append(
            Note(
                "phases-cancel",
                f"the preferred phases of the units in {listing(cancelled)} cancel, so the "
                "ensemble has no one phase; power and coherence allow for it",
                list(cancelled),
            )
        )
    return notes


def leakage_notes(estimate: Estimate, annotations: dict[str, Any]) -> list[Note]:
    """Return a note on the spike-signal pairs that look like waveforms in the signal."""
    if estimate.moments is None:
        return []
    names, first_signal = annotations["channel_names"], annotations["n_ensembles"]
    leaking = (leaking_pairs(pooled.evidence) for pooled in estimate.moments.pools.batches)
    found = sorted((i, j) for pairs in leaking for i, j in pairs if i < first_signal <= j)
    if not found:
        return []
    message = (
        f"{listing(f'{names[i]} ~ {names[j]}' for i, j in found)} are coherent at all high "
        "frequencies, the signature of spike waveforms that leak into the LFP; use "
        "remove_spike_leakage, or another electrode"
    )
    channels = sorted({channel for pair in found for channel in pair})
    return [Note("spike-leakage", message, [names[channel] for channel in channels])]
