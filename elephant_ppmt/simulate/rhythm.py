"""The coupling study: Poisson units driven by a rhythm that is coherent with an LFP."""

from __future__ import annotations

import neo
import numpy as np
import quantities as pq
from scipy import fft

from elephant_ppmt_adapters.aliases import Frequency
from elephant_ppmt_adapters.units import hertz, optional_seconds, seconds

from ..estimators.checks import check_count, check_number
from .simulation import Simulation, as_trains, assemble

_LFP_DEVIATION = 100.0  # uV, of its rhythm
_BACKGROUND = 0.02  # the 1/f noise at the peak, as a share of the LFP's power there


def coupling(
    *,
    seed: int | None = None,
    firing_rate: Frequency = 2 * pq.Hz,
    coherence: float = 0.64,
    phase: float = -0.8,
    n_units: int = 20,
    frequency: Frequency = 8 * pq.Hz,
    bandwidth: Frequency | None = None,
    modulation: float = 0.7,
    duration: pq.Quantity = 300 * pq.s,
    onset: pq.Quantity | None = None,
    sampling_rate: Frequency = 1250 * pq.Hz,
) -> Simulation:
    """Simulate an ensemble whose log-rate is a Gaussian rhythm, beside an LFP with 1/f noise.

    Parameters
    ----------
    seed : int, optional
        The same seed gives the same rhythms at every firing rate.
    firing_rate : Quantity or float
        Mean over the units, whose own rates run from half to one and a half times that.
    coherence : float
        Magnitude-squared coherence of log-rate and LFP at the peak, from 0 to 0.98.
    phase : float
        Of their cross-spectrum, in radians: negative when the LFP lags.
    n_units : int
    frequency : Quantity or float
        Peak of the rhythm. The study's windows hold 32 cycles, and reach 3.125 times as high.
    bandwidth : Quantity or float, optional
        Standard deviation of the Gaussian peak. Default: 0.075 times `frequency`.
    modulation : float
        Standard deviation of the log-rate.
    duration : Quantity
    onset : Quantity, optional
        Time at which the coupling switches on. Default: it is always on.
    sampling_rate : Quantity or float
        Of the LFP and the latent process.
    """
    check_number("coherence", coherence, lambda c: 0 <= c <= 1 - _BACKGROUND, "from 0 to 0.98")
    check_number("phase", phase, lambda _: True, "a number of radians")
    check_count("n_units", n_units)
    check_number("modulation", modulation, lambda m: m >= 0, "zero or more")
    peak, rate = hertz(frequency, "frequency"), hertz(sampling_rate, "sampling_rate")
    width = 0.075 * peak if bandwidth is None else hertz(bandwidth, "bandwidth")
    mean_rate = hertz(firing_rate, "firing_rate")
    switch = optional_seconds(onset, "onset") or 0.0
    if rate < 6.25 * peak:
        raise ValueError(f"sampling_rate must be {6.25 * peak:g} Hz or more; got {rate:g} Hz")
    n_samples = max(round(seconds(duration, "duration", positive=True) * rate), 2)
    rng = np.random.default_rng(seed)

    def band(f: np.ndarray) -> np.ndarray:
        return np.exp(-0.5 * ((f - peak) / width) ** 2) / (width * np.sqrt(2 * np.pi))

    def background(f: np.ndarray) -> np.ndarray:
        at_peak = band(np.array(peak)) * _BACKGROUND / (1 - _BACKGROUND)
        return at_peak * peak / np.maximum(f, peak / 100)

    grid = fft.rfftfreq(n_samples, 1 / rate)
    shared, own, noise = (
        fft.rfft(rng.standard_normal(n_samples)) * np.sqrt(shape(grid) * rate / 2)
        for shape in (band, band, background)
    )
    mixing = np.sqrt(coherence / (1 - _BACKGROUND)) * (np.arange(n_samples) >= switch * rate)
    latent = mixing * fft.irfft(shared * np.exp(-1j * phase), n_samples)
    latent = modulation * (latent + np.sqrt(1 - mixing**2) * fft.irfft(own, n_samples))
    lfp = _LFP_DEVIATION * fft.irfft(shared + noise, n_samples)
    rates = mean_rate * (0.5 + (np.arange(n_units) + 0.5) / n_units)
    times = poisson_times(rng, np.exp(latent - modulation**2 / 2), rate, rates)

    def density(start: float, stop: float, f: np.ndarray) -> np.ndarray:
        link = mixing[round(start * rate) : round(stop * rate)].mean() * np.exp(1j * phase)
        cross = modulation * _LFP_DEVIATION * link * band(f)
        powers = modulation**2 * band(f), _LFP_DEVIATION**2 * (band(f) + background(f))
        return np.moveaxis(np.array([[powers[0], cross], [cross.conj(), powers[1]]]), 2, 0)

    clock = {"sampling_rate": rate * pq.Hz, "simulated": True}
    return assemble(
        {"units": as_trains(times, n_samples / rate)},
        [neo.AnalogSignal(lfp, units=pq.uV, name="lfp", **clock)],
        neo.AnalogSignal(latent, units=pq.dimensionless, name="units", **clock),
        {"window_size": 32 / peak * pq.s, "max_frequency": 3.125 * peak * pq.Hz},
        density,
    )


def poisson_times(
    rng: np.random.Generator, gain: np.ndarray, sampling_rate: float, rates: np.ndarray
) -> list[np.ndarray]:
    """Return Poisson spike times for each of `rates` times `gain`, which is held around samples."""
    cumulative = np.append(0, np.cumsum(gain)) / sampling_rate
    edges = (np.arange(len(cumulative)) - 0.5).clip(0) / sampling_rate
    counts = rng.poisson(rates * cumulative[-1])
    return [
        np.interp(np.sort(rng.uniform(0, cumulative[-1], n)), cumulative, edges) for n in counts
    ]
