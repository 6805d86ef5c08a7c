"""Warn of flaws in the inputs: clocks that do not fit, artefacts, dropouts and clipping."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import neo
import numpy as np

from elephant_ppmt_adapters.artifacts import Flaws
from elephant_ppmt_adapters.diagnostics import Diagnostic, intervals_text, listing, span_text
from elephant_ppmt_adapters.neo_types import extent, is_binned
from elephant_ppmt_adapters.physical_units import seconds, spike_seconds
from elephant_ppmt_adapters.recording import Recording, Trial
from elephant_ppmt_adapters.time_grid import merged, whole

_HARMLESS_TICKS = 20  # per bin; the beat of a finer spike clock is below any noise
_LONGEST_SILENCE = 20  # mean intervals between all spikes, that a recording may start or end with
_SHORTEST_PAUSE = 10  # such silences; a shorter one could match by chance
_KINDS = {
    "artefact": "artefacts",
    "dropout": "dropouts (stretches of one value, or straight lines)",
}
_HARMLESS_CLIPPING = 0.05  # of the samples; Gaussian noise then keeps 98% of its coherence
_MANY_SPIKES = 0.25  # of all, in what may then be bursts of activity and not artefacts
_REFRACTORY = 0.0025  # seconds; in a shorter bin a neuron cannot fire twice anyway


class _Span(NamedTuple):
    start: float
    stop: float

    def __str__(self) -> str:
        return f"from {span_text(self.start, self.stop)}"


def tick_warnings(ticks: dict[str, float | None], bin_size: float) -> list[Diagnostic]:
    """Warn of each ensemble whose spike times lie on a coarse clock that beats with the bins.

    `ticks` has the period of each ensemble's clock in seconds, or None if its times are exact.
    """
    diagnostics = []
    for name, tick in ticks.items():
        if tick and bin_size / tick < _HARMLESS_TICKS and not whole(bin_size / tick, 0.01):
            message = (
                f"spike times lie on a clock of {tick:.4g} s that does not divide the bin_size of "
                f"{bin_size:g} s, which can add a false spectral line; give a multiple of it as "
                "bin_size"
            )
            diagnostics.append(Diagnostic("coarse-spike-clock", message, [name]))
    return diagnostics


def span_warnings(
    recording: Recording, missing_time: dict[int, list[np.ndarray | None]]
) -> list[Diagnostic]:
    """Return a warning if spikes and a signal hold equally much time, but not the same."""
    if len(recording.trials) > 1 or not missing_time:
        return []
    (trial,) = recording.trials
    times = [spike_seconds(train) for train in trial.trains if isinstance(train, neo.SpikeTrain)]
    spikes = np.concatenate([np.empty(0), *times])
    if len(spikes) < 2:
        return []
    ours = _Span(spikes.min(), spikes.max())
    silence = _LONGEST_SILENCE * (ours.stop - ours.start) / len(spikes)
    gaps = {}
    for channel, (missing,) in missing_time.items():
        (source,) = trial.items(channel)
        gaps[_Span(*extent(source))] = 0.0 if missing is None else np.diff(missing).sum()
    for theirs, gap in gaps.items():
        if cause := _mismatch(spikes, ours, theirs, gap, silence):
            message = (
                f"the spikes run {ours} and a signal {theirs}. If they were recorded together, "
                f"{cause}"
            )
            return [Diagnostic("clock-offset", message)]
    return []


def _mismatch(spikes: np.ndarray, ours: _Span, theirs: _Span, gap: float, silence: float) -> str:
    """Return what would explain two spans: an offset, or a pause that one clock has left out."""
    early, late = np.subtract(theirs, ours)
    longer = late - early  # by how much the signal outlasts the spikes
    # Both ends are off in the same direction, by about as much; one side may have been trimmed.
    least = min(abs(early), abs(late))
    if early * late > 0 and least > silence and abs(longer) < max(2 * silence, least):
        offset = early if abs(longer) > 2 * silence else (early + late) / 2
        return (
            f"their clocks are offset by {offset:.3g} s, which erases coupling; shift "
            "one with time_shift"
        )
    if abs(longer) < _SHORTEST_PAUSE * silence:
        return ""
    keeper, pause = "signal's", gap
    if longer < 0:
        intervals = np.diff(np.sort(spikes))
        keeper, pause = "spikes'", intervals[intervals > _SHORTEST_PAUSE * silence / 2].sum()
    if abs(abs(longer) - pause) > 2 * silence:
        return ""
    return (
        f"only the {keeper} clock has kept a pause of {pause:.3g} s, which erases coupling after "
        "it; put the pause into both"
    )


def flaw_warnings(
    flaws: dict[str, list[Flaws]], recorded: Sequence[Trial] = ()
) -> list[Diagnostic]:
    """Return warnings of the flaws of some signals in each trial."""
    diagnostics = []
    for kind, what in _KINDS.items():
        by_name = {name: [getattr(one, kind) for one in trials] for name, trials in flaws.items()}
        flawed = {name: trials for name, trials in by_name.items() if any(map(len, trials))}
        if not flawed:
            continue
        times = [merged(np.vstack(trial)) for trial in zip(*flawed.values(), strict=True)]
        trials = [number for number, rows in enumerate(times) if len(rows)]
        where = f" (trials {listing(trials)})" if len(times) > 1 else ""
        message = (
            f"signal {listing(flawed)} has {what} at {intervals_text(np.vstack(times))}{where}, "
            "which can ruin the estimate; leave them out with exclude=find_artifacts(signal)"
        )
        if kind == "artefact" and (share := _share_of_spikes(recorded, times)) > _MANY_SPIKES:
            message = (
                f"signal {listing(flawed)} swings widely at "
                f"{intervals_text(np.vstack(times))}{where}, where {share:.0%} of the spikes "
                "fall. Look at these times: keep them if they are bursts of the network, and "
                "else leave them out with exclude=find_artifacts(signal)"
            )
        diagnostics.append(Diagnostic(kind, message, list(flawed)))
    shares = {name: trials[0].clipped for name, trials in flaws.items()}
    if clipped := {name: share for name, share in shares.items() if share > _HARMLESS_CLIPPING}:
        amount = "about" if len(clipped) == 1 else "up to"
        diagnostics.append(
            Diagnostic(
                "signal-clipped",
                f"signal {listing(clipped)} is clipped in {amount} {max(clipped.values()):.0%} of "
                "its samples, which lowers its power and coherence, and adds harmonics",
                list(clipped),
            )
        )
    return diagnostics


def _share_of_spikes(trials: Sequence[Trial], intervals: list[np.ndarray]) -> float:
    """Return the share of all spikes that lie in each trial's (start, stop) rows."""
    n_inside = n_spikes = 0
    for trial, rows in zip(trials, intervals, strict=False):
        for train in (train for train in trial.trains if isinstance(train, neo.SpikeTrain)):
            n_inside += int((np.searchsorted(rows.ravel(), spike_seconds(train)) % 2).sum())
            n_spikes += len(train)
    return n_inside / max(n_spikes, 1)


def clipping_warnings(recording: Recording) -> list[Diagnostic]:
    """Return a warning of binned counts that never pass 1, though many of their bins are full."""
    clipped = []
    for channel, name in enumerate(recording.channel_names[: recording.n_ensembles]):
        counts = [trial.ensembles[channel] for trial in recording.trials]
        if not all(map(is_binned, counts)) or seconds(counts[0].bin_size, "bin_size") < _REFRACTORY:
            continue
        matrices = [binned.sparse_matrix for binned in counts]
        n_full = np.concatenate([np.ravel(matrix.sum(axis=1)) for matrix in matrices])
        n_bins = np.concatenate([np.full(matrix.shape[0], matrix.shape[1]) for matrix in matrices])
        n_doubles = np.sum(n_full**2.0 / n_bins) / 2  # that Poisson spikes would have
        highest = max(matrix.max() for matrix in matrices)
        if highest == 1 and n_doubles > max(0.025 * n_full.sum(), 20):
            clipped.append(name)
    if not clipped:
        return []
    message = (
        f"the binned counts of {listing(clipped)} never pass 1, though many bins are full. If they "
        "were clipped, power and coupled power are too low; pass the spike times, or unclipped "
        "counts"
    )
    return [Diagnostic("counts-clipped", message, clipped)]
