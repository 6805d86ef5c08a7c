"""The coupling study: units driven by a rhythm that is coherent with an LFP."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import neo
import numpy as np
import quantities as pq
from scipy import fft
from scipy.signal import hilbert

from elephant_ppmt_adapters.basics.argument_types import Frequency
from elephant_ppmt_adapters.basics.physical_units import hertz, optional_seconds, seconds

from ..estimators.checks import check_count, check_number
from .neurons import Neuron
from .simulation import Simulation, as_trains, assemble

_LFP_DEVIATION = 100.0  # uV, of its rhythm
_BACKGROUND = 0.02  # the 1/f noise at the peak, as a share of the LFP's power there
_FIELD_WIDTH = 0.15  # Hz


def coupling(
    *,
    seed: int | None = None,
    firing_rate: Frequency | Sequence[Frequency] = 2 * pq.Hz,
    coherence: float = 0.64,
    phase: float = -0.8,
    n_units: int = 20,
    frequency: Frequency = 8 * pq.Hz,
    bandwidth: Frequency | None = None,
    modulation: float = 0.7,
    duration: pq.Quantity = 300 * pq.s,
    onset: pq.Quantity | None = None,
    sampling_rate: Frequency = 1250 * pq.Hz,
    delay: pq.Quantity | None = None,
    bursts: float = 0.0,
    regularity: float = 1.0,
    dead_time: pq.Quantity | None = None,
    fields: float = 0.0,
    private: float = 0.0,
    gain_range: tuple[float, float] = (1.0, 1.0),
    phase_spread: float = 0.0,
) -> Simulation:
    """Simulate an ensemble whose log-rate is a Gaussian rhythm, beside an LFP with 1/f noise.

    Parameters
    ----------
    seed : int, optional
        The same seed gives the same rhythms at every firing rate.
    firing_rate : Quantity or float, or one for each unit
        Mean over the units, whose own rates run from half to one and a half times that.
        Bursts add spikes to it, and a dead time takes some away.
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
    delay : Quantity, optional
        Time by which the LFP lags, on top of `phase`.
    bursts : float
        Chance that a spike is followed by another, 3 to 7 ms later, up to four times.
    regularity : float
        Shape of the gamma intervals: 1 is Poisson, and 4 is like an interneuron.
    dead_time : Quantity, optional
        Time after a spike in which the unit cannot fire.
    fields : float
        Standard deviation of a slow term of each unit's own log-rate, like a place field.
    private : float
        Standard deviation of each unit's own rhythm, a sixteenth above `frequency`.
    gain_range : (float, float)
        Each unit follows the rhythm with a gain drawn from this range.
    phase_spread : float
        Each unit's phase is drawn within so many radians of `phase`. The truth is that of a
        unit with gain 1 at `phase`.
    """
    check_number("coherence", coherence, lambda c: 0 <= c <= 1 - _BACKGROUND, "from 0 to 0.98")
    check_number("phase", phase, lambda _: True, "a number of radians")
    check_count("n_units", n_units)
    sizes = {"modulation": modulation, "fields": fields, "private": private}
    for name, size in (*sizes.items(), ("phase_spread", phase_spread)):
        check_number(name, size, lambda m: m >= 0, "zero or more")
    check_number("bursts", bursts, lambda b: 0 <= b <= 1, "a chance from 0 to 1")
    check_number("regularity", regularity, lambda r: r > 0, "positive")
    if np.shape(gain_range) != (2,) or not 0 <= gain_range[0] <= gain_range[1] < np.inf:
        raise ValueError(f"gain_range must be (low, high), from zero on; got {gain_range!r}")
    neuron = Neuron(bursts, regularity, optional_seconds(dead_time, "dead_time") or 0.0)
    rates, lag = _unit_rates(firing_rate, n_units), optional_seconds(delay, "delay") or 0.0
    peak, rate = hertz(frequency, "frequency"), hertz(sampling_rate, "sampling_rate")
    width = 0.075 * peak if bandwidth is None else hertz(bandwidth, "bandwidth")
    switch = optional_seconds(onset, "onset") or 0.0
    if rate < 6.25 * peak:
        raise ValueError(f"sampling_rate must be {6.25 * peak:g} Hz or more; got {rate:g} Hz")
    n_samples = max(round(seconds(duration, "duration", positive=True) * rate), 2)
    rng = np.random.default_rng(seed)

    def band(f: np.ndarray) -> np.ndarray:
        return _bell(f, peak, width)

    def turn(f: np.ndarray) -> np.ndarray:
        return np.exp(1j * (phase - 2 * np.pi * f * lag))

    def background(f: np.ndarray) -> np.ndarray:
        at_peak = band(np.array(peak)) * _BACKGROUND / (1 - _BACKGROUND)
        return at_peak * peak / np.maximum(f, peak / 100)

    grid = fft.rfftfreq(n_samples, 1 / rate)

    def draw(power: np.ndarray) -> np.ndarray:
        return fft.rfft(rng.standard_normal(n_samples)) * np.sqrt(power * rate / 2)

    shared, own, noise = (draw(shape(grid)) for shape in (band, band, background))
    mixing = np.sqrt(coherence / (1 - _BACKGROUND)) * (np.arange(n_samples) >= switch * rate)
    latent = mixing * fft.irfft(shared * turn(grid).conj(), n_samples)
    latent = modulation * (latent + np.sqrt(1 - mixing**2) * fft.irfft(own, n_samples))
    lfp = _LFP_DEVIATION * fft.irfft(shared + noise, n_samples)
    if fields or private or phase_spread or tuple(gain_range) != (1, 1):
        analytic, times = hilbert(latent), []
        alone = 2 * fields**2 * _bell(grid, 0, _FIELD_WIDTH)
        alone += private**2 * _bell(grid, peak * 17 / 16, width)
        for own_rate in rates[:, None]:
            gain = rng.uniform(*gain_range) * np.exp(1j * rng.uniform(-1, 1) * phase_spread)
            log_rate = (gain * analytic).real
            log_rate = log_rate + (fft.irfft(draw(alone), n_samples) if fields or private else 0)
            variance = abs(gain * modulation) ** 2 + fields**2 + private**2
            times += neuron.spikes(rng, np.exp(log_rate - variance / 2), rate, own_rate)
    else:
        times = neuron.spikes(rng, np.exp(latent - modulation**2 / 2), rate, rates)

    def density(start: float, stop: float, f: np.ndarray) -> np.ndarray:
        link = mixing[round(start * rate) : round(stop * rate)].mean() * turn(f)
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


def _bell(f: np.ndarray, peak: float, width: float) -> np.ndarray:
    return np.exp(-0.5 * ((f - peak) / width) ** 2) / (width * np.sqrt(2 * np.pi))


def _unit_rates(given: Any, n_units: int) -> np.ndarray:
    if not isinstance(given, list | tuple) and not np.ndim(given):
        return hertz(given, "firing_rate") * (0.5 + (np.arange(n_units) + 0.5) / n_units)
    if len(given) != n_units:
        raise ValueError(f"firing_rate has {len(given)} values, but n_units is {n_units}")
    return np.array([hertz(own, "firing_rate") for own in given])
