"""Fit the waveforms that spikes leave in an LFP.

Leakage is a short kernel on each spike train. Real coupling looks the same at low frequencies, so
the kernel is first fitted to the high ones alone, and then also to those that it leaves uncoupled.
Each counts by one over the cleaned signal's spectrum. The rest follows from a prior that a waveform
fades with the lag, whose size and speed are fitted too.
"""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, ndimage
from scipy import signal as dsp

from .lagged_spikes import LaggedSpikes

_FIRST_PASSES = 3  # which take the high frequencies alone
_PASSES = 10  # of weighting and fitting
_HIGH = (110.0, 150.0)  # hertz; the fit's weight rises from nothing to full between them
_RISING = (0.0002, 0.0005, 0.0015)  # seconds; the prior's time constants before the peak
_FADING = (0.0005, 0.001, 0.002, 0.004)  # and after it
_LOOSENESS = 30.0  # widens the prior, or what it shrinks would add up over the units
_GAMMA = (25.0, 110.0)  # hertz
_BROAD = 30.0  # hertz of coupling, across which a waveform cannot be interpolated
_CONVINCING = 6.0  # the log-likelihood by which a waveform must beat none


def fit_waveforms(values: np.ndarray, spikes: LaggedSpikes) -> np.ndarray:
    """Return the waveforms in one column, which is NaN where it has no say."""
    known, leak = np.isfinite(values), np.zeros(len(values))
    if np.count_nonzero(known) < 4 * spikes.piece or not np.ptp(values[known]):
        return leak
    kernels = np.zeros((len(spikes.correlations), len(spikes.offsets)))
    counts = spikes.counts()[known]
    for number in range(_PASSES):
        rest = np.interp(np.arange(len(values)), np.flatnonzero(known), (values - leak)[known])
        trust = _trust(counts, rest[known], spikes, high_alone=number < _FIRST_PASSES)
        weights = _weighting(rest[known], spikes.piece, trust)
        step, wave = _improvement(kernels, rest, known, weights, spikes)
        if not step.any():
            break
        kernels += step
        leak += wave
    return leak


def _trust(
    counts: np.ndarray, values: np.ndarray, spikes: LaggedSpikes, high_alone: bool
) -> np.ndarray:
    """Return each frequency's say in the fit: full for the high ones, and for uncoupled ones."""
    frequencies = fft.rfftfreq(spikes.piece, 1 / spikes.rate)
    highs = np.sin(np.interp(frequencies, _HIGH, [0, np.pi / 2])) ** 2
    if high_alone:
        return highs
    significance = _significance(counts, values, spikes.piece)
    return np.asarray(np.maximum(highs, _uncoupled(significance, frequencies < _HIGH[0])))


def _improvement(
    kernels: np.ndarray,
    rest: np.ndarray,
    known: np.ndarray,
    weights: np.ndarray,
    spikes: LaggedSpikes,
) -> tuple[np.ndarray, np.ndarray]:
    """Return a step of the kernels (unit, lag) that explains more of `rest`, and its signal."""
    slope = spikes.around(known * _weighted(rest, weights))
    lags = spikes.offsets / spikes.rate
    units = zip(_weighted_correlations(spikes, weights), slope, kernels, strict=True)
    fits = [_kernel(linalg.toeplitz(own), pull, kernel, lags) for own, pull, kernel in units]
    fitted, penalties = np.array(fits).swapaxes(0, 1)
    step = fitted - kernels
    # Units were solved as if they never fired together, so the step's length is fitted too.
    wave = spikes.waves(step)
    gain = np.sum(step * (slope - penalties * kernels))
    curvature = wave @ (known * _weighted(wave, weights)) + np.sum(penalties * step**2)
    length = np.clip(gain / max(curvature, 1e-300), 0.2, 1)
    return length * step, length * wave


def _weighted(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    padded = np.pad(values, len(weights) // 2, mode="reflect", reflect_type="odd")
    return np.asarray(dsp.oaconvolve(padded, weights, "valid"))


def _weighted_correlations(spikes: LaggedSpikes, weights: np.ndarray) -> np.ndarray:
    """Return each train's filtered autocorrelation, over as many lags as a kernel has."""
    both_ways = np.hstack([spikes.correlations[:, :0:-1], spikes.correlations])
    filtered = dsp.oaconvolve(both_ways, weights[None], "same", axes=1)
    zero = spikes.correlations.shape[1] - 1
    return np.asarray(filtered[:, zero : zero + len(spikes.offsets)])


class _Fit(NamedTuple):
    support: float  # the log-likelihood beyond that of no waveform
    kernel: np.ndarray
    penalties: np.ndarray  # the precision of the prior at each lag


def _kernel(
    information: np.ndarray, slope: np.ndarray, kernel: np.ndarray, lags: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a unit's most probable waveform, and the precision of its prior at each lag."""
    evidence = slope + information @ kernel
    from_peak = lags - lags[np.abs(evidence).argmax()]
    fits = [_Fit(_CONVINCING, np.zeros(len(lags)), np.zeros(len(lags)))]
    for rising, fading in product(_RISING, _FADING):
        envelope = np.exp(np.minimum(from_peak / rising, -from_peak / fading)).clip(1e-6)
        if fit := _fit_within(envelope, information, evidence):
            fits.append(fit)
    best = max(fits, key=lambda fit: fit.support)
    return best.kernel, best.penalties


def _fit_within(envelope: np.ndarray, information: np.ndarray, evidence: np.ndarray) -> _Fit | None:
    """Return the fit under a prior of this shape, at the size that suits the evidence best."""
    strengths, shapes = np.linalg.eigh(information * np.outer(envelope, envelope))
    if not strengths[-1] > 0:
        return None
    projections = shapes.T @ (envelope * evidence)
    variances = np.logspace(-1, 7, 33)[:, None] / strengths[-1]
    widening = 1 + variances * strengths.clip(0)
    scores = np.sum(variances * projections**2 / widening - np.log(widening), axis=1) / 2
    variance = _LOOSENESS * variances[scores.argmax()]
    kernel = envelope * (shapes @ (projections / (1 / variance + strengths.clip(0))))
    return _Fit(scores.max(), kernel, 1 / (variance * envelope**2))


def is_confounded(cleaned: np.ndarray, leak: np.ndarray, spikes: LaggedSpikes) -> bool:
    """Tell whether what was removed rivals a broad gamma coupling that is left."""
    known, piece = np.isfinite(cleaned), spikes.piece
    counts = spikes.counts()[known]
    frequencies, left = dsp.csd(counts, cleaned[known], spikes.rate, nperseg=piece)
    removed = dsp.csd(counts, leak[known], spikes.rate, nperseg=piece)[1]
    coupled = _significance(counts, cleaned[known], piece) > 5
    coupled &= (frequencies >= _GAMMA[0]) & (frequencies <= _GAMMA[1])
    is_broad = coupled.sum() * frequencies[1] > _BROAD
    return bool(is_broad and np.abs(removed[coupled]).sum() > np.abs(left[coupled]).sum() / 2)


def _significance(counts: np.ndarray, values: np.ndarray, piece: int) -> np.ndarray:
    """Return the coherence at each frequency, in multiples of what chance gives."""
    coherence = np.nan_to_num(dsp.coherence(counts, values, nperseg=piece)[1])
    n_independent = 1.9 * len(values) / piece
    return np.asarray(ndimage.uniform_filter1d(coherence * n_independent, 5))


def _uncoupled(significance: np.ndarray, is_low: np.ndarray) -> np.ndarray:
    """Return a gain that is 1 in the least coupled third of the low frequencies, and then falls."""
    nearby = ndimage.maximum_filter1d(significance, 5)
    usual = max(np.quantile(nearby[is_low], 1 / 3), 2)
    return np.sqrt(usual / nearby.clip(usual))


def _weighting(values: np.ndarray, piece: int, trust: np.ndarray) -> np.ndarray:
    """Return the symmetric filter whose gain is the squared trust over the spectrum."""
    power = dsp.welch(values, nperseg=piece, average="median")[1]
    # Above an anti-alias filter there is next to nothing, which must not get all the weight.
    root = np.sqrt(2 / np.maximum(power, 1e-6 * power.max()))
    root *= trust
    taps = np.roll(fft.irfft(root, piece), piece // 2)
    window = dsp.get_window("hann", piece)
    taps = (taps - taps @ window / window.sum()) * window
    return dsp.correlate(taps, taps)
