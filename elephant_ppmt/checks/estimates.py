"""Warn of what distorts an estimate: a poor fit, spike leakage, hum, or a drifting phase."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from elephant_ppmt_adapters.diagnostics import Diagnostic, listing

from ..core.analysis import Analysis, SpectralEstimate
from ..core.block_sums import BlockSums
from ..core.fitting import NEARLY_ALL
from ..core.multitaper import eigencoefficients, power_of, spectral_window
from ..core.numerics import ratio, squared
from ..core.spectra import distinct, positions_in
from ..core.weights import CANCELLING
from ..core.windows import Pair, WindowGrid
from ..stats.band import band_widths

_FROM = 70.0  # Hz; above most rhythms, and where a waveform's power begins
_LEAST_RANGE = 10.0  # Hz
_N_PROBES = 16
_CLEAR = 3.0  # times the coherence's bias; its p-value is 0.05
MAINS = (50.0, 60.0)  # hertz
_SURE = 1e-7  # the probability of a false alarm in one pair; a table may have thousands
_HARMLESS = 0.1  # of the coupling
_LEAKED = 0.1  # of a signal's power in a band


def outcome_warnings(annotations: dict[str, Any]) -> list[Diagnostic]:
    """Return the warnings that a result's annotations call for."""

    def ensembles(key: str, flagged: Callable[[Any], bool]) -> dict[str, Any]:
        values = zip(annotations["channel_names"], annotations.get(key, []), strict=False)
        return {name: value for name, value in values if flagged(value)}

    diagnostics = []
    if clipped := ensembles("clipped_share", bool):
        diagnostics.append(
            Diagnostic(
                "spikes-clipped",
                f"method {annotations['method']!r} counts one spike per unit and bin, which "
                f"clipped up to {max(clipped.values()):.2%} of an ensemble's spikes; a smaller "
                "bin_size loses fewer",
                list(clipped),
            )
        )
    if unsettled := ensembles("converged", lambda converged: not converged):
        diagnostics.append(
            Diagnostic(
                "not-converged",
                f"the fit of {listing(unsettled)} did not converge in "
                f"{annotations['max_iterations']} iterations, so its power may be off; raise "
                "Calibrated(max_iterations=...)",
                list(unsettled),
            )
        )
    if ruled := ensembles("largest_unit_share", lambda share: NEARLY_ALL < share < 1):
        diagnostics.append(
            Diagnostic(
                "one-unit-dominates",
                f"one unit is nearly all of {listing(ruled)} ({min(ruled.values()):.0%} or more "
                "of its spikes), so the result describes that unit; give it its own ensemble",
                list(ruled),
            )
        )
    if cancelled := ensembles("phase_agreement", lambda length: length < CANCELLING):
        diagnostics.append(
            Diagnostic(
                "phases-cancel",
                f"the preferred phases of the units in {listing(cancelled)} cancel, so the "
                "ensemble has no one phase; power and coherence allow for it",
                list(cancelled),
            )
        )
    return diagnostics


def leakage_warnings(estimate: SpectralEstimate, annotations: dict[str, Any]) -> list[Diagnostic]:
    """Return a warning of the spike-signal pairs that look like waveforms in the signal."""
    if estimate.analysis is None:
        return []
    names, first_signal = annotations["channel_names"], annotations["n_ensembles"]
    leaking = (leaking_pairs(pooled.sums) for pooled in distinct(estimate.analysis.spectra))
    found = sorted((i, j) for pairs in leaking for i, j in pairs if i < first_signal <= j)
    if not found:
        return []
    message = (
        f"{listing(f'{names[i]} ~ {names[j]}' for i, j in found)} are coherent at all high "
        "frequencies, the signature of spike waveforms that leak into the LFP; use "
        "remove_spike_leakage, or another electrode"
    )
    channels = sorted({channel for pair in found for channel in pair})
    return [Diagnostic("spike-leakage", message, [names[channel] for channel in channels])]


def leaking_pairs(sums: BlockSums) -> list[Pair]:
    """Return the pairs that are clearly coherent over the high frequencies, up to the last.

    A rhythm falls off on its upper side. Leakage does not.
    """
    frequencies = sums.grid.frequencies
    if frequencies[-1] < _FROM + _LEAST_RANGE or not sums.pairs:
        return []
    frequency_bins = np.linspace(
        np.searchsorted(frequencies, _FROM), len(frequencies) - 1, _N_PROBES
    )
    cross = sums.cross_of_summed_spikes[..., frequency_bins.astype(int)]
    null_value = squared(cross).sum(axis=0) * sums.inflation
    strength = ratio(squared(cross.sum(axis=0)), null_value)
    quarters = strength.reshape(len(strength), 4, -1).mean(axis=2)
    clear = (quarters[:, 2:] > _CLEAR).all(axis=1) & (3 * quarters[:, 3] > quarters.max(axis=1))
    clear &= quarters.mean(axis=1) > 2 * _CLEAR
    return [pair for pair, found in zip(sums.pairs, clear, strict=True) if found]


def phase_turn(cross: np.ndarray) -> np.ndarray:
    """Return the radians by which each pair's phase turns over the blocks of (block, pair).

    It is zero unless the turn is sure, and costs the pooled coupling over a tenth.
    """
    n = len(cross)
    if n < 8:
        return np.zeros(cross.shape[1])
    derotated = np.fft.fft(cross, 16 * n, axis=0)
    shares = ratio(squared(derotated), n * squared(cross).sum(axis=0))
    best, steady = shares.max(axis=0), shares[0]
    p_coupled = (1 - best).clip(0) ** (n - 1)
    p_steady = ratio(1 - best, 1 - steady).clip(0) ** (n - 1.5)
    is_turning = (np.maximum(p_coupled, p_steady) < _SURE) & (steady < (1 - _HARMLESS) * best)
    turns = 2 * np.pi * n * np.fft.fftfreq(16 * n)
    return np.where(is_turning, turns[shares.argmax(axis=0)], 0)


def mains_lines(
    power: np.ndarray, frequencies: np.ndarray, half_width: float, band: tuple[float, float]
) -> list[float]:
    """Return the mains frequencies at which a spectrum has a line that matters to a band."""
    inside = (frequencies >= band[0]) & (frequencies <= band[1])
    lines = {
        mains * n for mains in MAINS for n in range(1, int((band[1] + half_width) / mains) + 1)
    }
    found = []
    for line in sorted(lines):
        distance = np.abs(frequencies - line) / half_width
        on, beside = distance <= 1, (distance > 1.2) & (distance <= 2)
        if not (np.any(on & inside) and beside.any()):
            continue
        level = power[beside].max()
        is_narrow = power[distance.argmin()] > 2 * level
        excess = np.sum(power[on & inside] - level)
        if is_narrow and excess > _HARMLESS * power[inside].sum():
            found.append(line)
    return found


def leaked_power(power: np.ndarray, grid: WindowGrid) -> np.ndarray:
    """Return about what the tapers' side lobes bring to each frequency of a spectrum.

    The lobes are taken at their tops. Power near zero may be a trend, which leaks more than a line.
    """
    n, spacing = grid.n_frequencies, grid.frequency_resolution
    # Past the bins' Nyquist frequency, the tapers' window rises again to a copy of its main lobe.
    farthest = min((2 * n + 1) * spacing * grid.window_size + 1, grid.window_bins / 2)
    cycles = np.arange(0, farthest, 1 / 8)
    window = spectral_window(grid, cycles / grid.window_size) / grid.n_tapers
    tops = np.maximum.accumulate(window[::-1])[::-1] * grid.bin_size * spacing
    distances = np.abs(np.arange(-2 * n, 2 * n + 1)) * spacing * grid.window_size
    lobes = np.where(distances > grid.nw + 1, np.interp(distances, cycles, tops), 0)
    two_sided = np.hstack([power[::-1], power[0], power]).astype(float)
    of_lines = np.convolve(lobes, two_sided, "valid")[n + 1 :]
    trend = power_of(eigencoefficients(np.linspace(-1, 1, grid.window_bins)[None], grid))[0]
    is_slow = grid.frequencies <= grid.half_bandwidth * (1 + 1e-9)
    if not is_slow.any():
        return of_lines
    of_trend = trend * ratio(power, trend)[is_slow].min()
    return np.maximum(of_lines, of_trend * (grid.frequencies > 2 * grid.half_bandwidth))


def phase_drift_warnings(
    analysis: Analysis, pairs: list[Pair], band: tuple[float, float], names: list[str]
) -> list[Diagnostic]:
    """Return a warning of the pairs whose phase turns steadily, as it does if a clock drifts."""
    frequencies, turns = analysis.grid.frequencies, np.zeros(len(pairs))
    first = np.searchsorted(frequencies, band[0])
    stop = np.searchsorted(frequencies, band[1], "right")
    for pooled, positions in positions_in(analysis.spectra, pairs).items():
        indices = pooled.sums.indices_of([pairs[position] for position in positions])
        cross = pooled.sums.cross[..., first:stop].sum(axis=2)[:, indices]
        turns[positions] = np.abs(phase_turn(cross))
    turning = [
        f"{names[i]} ~ {names[j]}" for (i, j), turn in zip(pairs, turns, strict=True) if turn
    ]
    if not turning:
        return []
    return [
        Diagnostic(
            "phase-turns",
            f"the phase of {listing(turning, 3)} turns by up to {turns.max():.1f} rad over the "
            "recording, which lowers pooled coupling. Either a clock drifts or the coupling "
            "changes; look at band(by=...)",
        )
    ]


def signal_warnings(
    analysis: Analysis,
    channels: list[int],
    band: tuple[float, float],
    names: list[str],
    effect: str = "lowers the band's coupling",
) -> list[Diagnostic]:
    """Return warnings of signals that have mains hum in a band, or power that has leaked in."""
    grid, (frequency_bins, widths) = analysis.grid, band_widths(analysis.grid, *band)
    humming, lines, swamped = [], set(), {}
    for channel in channels:
        if (power := signal_power(analysis, channel)) is None:
            continue
        if found := mains_lines(power, grid.frequencies, grid.half_bandwidth, band):
            humming.append(names[channel])
            lines.update(found)
        if (
            leaked_power(power, grid)[frequency_bins] @ widths
            > _LEAKED * power[frequency_bins] @ widths
        ):
            swamped[names[channel]] = grid.frequencies[power.argmax()]
    diagnostics = []
    if humming:
        diagnostics.append(
            Diagnostic(
                "mains-hum",
                f"signal {listing(humming, 3)} has a line at {min(lines):g} Hz, like mains hum, "
                f"which {effect}; regress it out, or move the band",
                humming,
            )
        )
    if swamped:
        diagnostics.append(
            Diagnostic(
                "taper-leakage",
                f"signal {listing(swamped, 3)} has so much power near {min(swamped.values()):g} Hz "
                f"that it leaks through the tapers into the band, which {effect}; "
                "filter it out first, with a high-pass if it is a slow wander",
                list(swamped),
            )
        )
    return diagnostics


def signal_power(analysis: Analysis, channel: int) -> np.ndarray | None:
    """Return a channel's pooled spectrum; None if it has spiking noise, which hides any leakage."""
    power = analysis.spectra[channel].power([channel])
    return None if power.is_noisy.any() else power.value[0]
