"""Signs that a band's coupling is not what it seems: a turning phase, hum or leakage."""

from __future__ import annotations

import numpy as np

from ..multitaper.arrays import ratio, squared
from ..multitaper.layout import Layout
from ..multitaper.tapers import eigencoefficients, power_of, spectral_window

MAINS = (50.0, 60.0)  # hertz
_SURE = 1e-7  # the chance of a false sign in one pair; a table may have thousands
_HARMLESS = 0.1  # of the coupling


def phase_turn(cross: np.ndarray) -> np.ndarray:
    """Return the radians by which each pair's phase turns over the blocks of (block, pair).

    It is zero unless the turn is sure, and costs the pooled coupling over a tenth.
    """
    n = len(cross)
    if n < 8:
        return np.zeros(cross.shape[1])
    turned = np.fft.fft(cross, 16 * n, axis=0)
    shares = ratio(squared(turned), n * squared(cross).sum(axis=0))
    best, steady = shares.max(axis=0), shares[0]
    p_coupled = (1 - best).clip(0) ** (n - 1)
    p_steady = ratio(1 - best, 1 - steady).clip(0) ** (n - 1.5)
    is_turning = (np.maximum(p_coupled, p_steady) < _SURE) & (steady < (1 - _HARMLESS) * best)
    turns = 2 * np.pi * n * np.fft.fftfreq(16 * n)
    return np.where(is_turning, turns[shares.argmax(axis=0)], 0)


def mains_lines(
    power: np.ndarray, frequencies: np.ndarray, blur: float, band: tuple[float, float]
) -> list[float]:
    """Return the mains frequencies at which a spectrum has a line that matters to a band."""
    inside = (frequencies >= band[0]) & (frequencies <= band[1])
    lines = {mains * n for mains in MAINS for n in range(1, int((band[1] + blur) / mains) + 1)}
    found = []
    for line in sorted(lines):
        distance = np.abs(frequencies - line) / blur
        on, beside = distance <= 1, (distance > 1.2) & (distance <= 2)
        if not (np.any(on & inside) and beside.any()):
            continue
        level = power[beside].max()
        is_narrow = power[distance.argmin()] > 2 * level
        excess = np.sum(power[on & inside] - level)
        if is_narrow and excess > _HARMLESS * power[inside].sum():
            found.append(line)
    return found


def leaked_power(power: np.ndarray, layout: Layout) -> np.ndarray:
    """Return about what the tapers' side lobes bring to each frequency of a spectrum.

    The lobes are taken at their tops. Power near zero may be a trend, which leaks more than a line.
    """
    n, spacing = layout.n_frequencies, layout.frequency_resolution
    cycles = np.arange(0, (2 * n + 1) * spacing * layout.window_size + 1, 1 / 8)
    window = spectral_window(layout, cycles / layout.window_size) / layout.n_tapers
    tops = np.maximum.accumulate(window[::-1])[::-1] * layout.bin_size * spacing
    distances = np.abs(np.arange(-2 * n, 2 * n + 1)) * spacing * layout.window_size
    lobes = np.where(distances > layout.nw + 1, np.interp(distances, cycles, tops), 0)
    two_sided = np.hstack([power[::-1], power[0], power]).astype(float)
    of_lines = np.convolve(lobes, two_sided, "valid")[n + 1 :]
    trend = power_of(eigencoefficients(np.linspace(-1, 1, layout.window_bins)[None], layout))[0]
    is_slow = layout.frequencies <= layout.half_bandwidth * (1 + 1e-9)
    if not is_slow.any():
        return of_lines
    of_trend = trend * ratio(power, trend)[is_slow].min()
    return np.maximum(of_lines, of_trend * (layout.frequencies > 2 * layout.half_bandwidth))
