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
from scipy.interpolate import BSpline

from .lagged_spikes import LaggedSpikes
from .residual import Residual, Spectra

_FIRST_PASSES = 3  # which take the high frequencies alone
_PASSES = 10  # of weighting and fitting
_HIGH = (110.0, 150.0)  # hertz; the fit's weight rises from nothing to full between them
_RISING = (0.0002, 0.0005, 0.0015)  # seconds; the prior's time constants before the peak
_FADING = (0.0005, 0.001, 0.002, 0.004)  # and after it
_LOOSENESS = 30.0  # widens the prior, or what it shrinks would add up over the units
_MOST_SHAPES = 64  # that a waveform is made of, as the work grows with their cube
_SHARP = 0.0005  # seconds around its peak, within which they are finest
_GAMMA = (25.0, 110.0)  # hertz
_BROAD = 30.0  # hertz of coupling, across which a waveform cannot be interpolated
_CONVINCING = 6.0  # the log-likelihood by which a waveform must beat none


def remove_waveforms(values: np.ndarray, known: np.ndarray, spikes: LaggedSpikes) -> bool:
    """Take the waveforms out of a column, fitting them to its `known` samples.

    Returns whether what was removed rivals a broad gamma coupling that is left.
    """
    extremes = values.min(where=known, initial=np.inf), values.max(where=known, initial=-np.inf)
    if np.count_nonzero(known) < 4 * spikes.piece or extremes[0] == extremes[1]:
        return False
    rest = Residual(values, known, spikes)
    kernels = np.zeros((len(spikes.correlations), len(spikes.offsets)))
    frequencies = fft.rfftfreq(spikes.piece, 1 / spikes.rate)
    highs = np.sin(np.interp(frequencies, _HIGH, [0, np.pi / 2])) ** 2
    for number in range(_PASSES):
        spectra, trust = rest.spectra(), highs  # each frequency's say in the fit
        if number >= _FIRST_PASSES:
            trust = np.maximum(highs, _uncoupled(spectra.significance, frequencies < _HIGH[0]))
        step = _improvement(kernels, rest, _weighting(spectra.power, spikes.piece, trust), spikes)
        if not step.any():
            break
        kernels += step
        rest.subtract(step)
    return bool(kernels.any()) and _is_confounded(
        rest.spectra(), rest.spectra(kernels), frequencies
    )


def _improvement(
    kernels: np.ndarray, rest: Residual, weights: np.ndarray, spikes: LaggedSpikes
) -> np.ndarray:
    """Return a step of the kernels (unit, lag) that explains more of `rest`."""
    slope = np.zeros(kernels.shape)
    for first, _, filtered in rest.weighted(weights):
        slope += spikes.around(filtered, first)
    lags = spikes.offsets / spikes.rate
    units = zip(_weighted_correlations(spikes, weights), slope, kernels, strict=True)
    fits = [_kernel(linalg.toeplitz(row), pull, kernel, lags) for row, pull, kernel in units]
    fitted, penalties = np.array(fits).swapaxes(0, 1)
    if not (step := fitted - kernels).any():
        return step
    # Units were solved as if they never fired together, so the step's length is fitted too.
    gain = np.sum(step * (slope - penalties * kernels))
    curvature = sum(wave @ filtered for _, wave, filtered in rest.weighted(weights, step))
    curvature += np.sum(penalties * step**2)
    return np.asarray(np.clip(gain / max(curvature, 1e-300), 0.2, 1) * step)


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
    basis = _smooth_shapes(from_peak)
    fits = [_Fit(_CONVINCING, np.zeros(len(lags)), np.zeros(len(lags)))]
    for rising, fading in product(_RISING, _FADING):
        envelope = np.exp(np.minimum(from_peak / rising, -from_peak / fading)).clip(1e-6)
        if fit := _fit_within(envelope, basis, information, evidence):
            fits.append(fit)
    best = max(fits, key=lambda fit: fit.support)
    return best.kernel, best.penalties


def _smooth_shapes(from_peak: np.ndarray) -> np.ndarray:
    """Return orthonormal shapes (lag, shape) that are fine at the peak, and coarser away from it.

    At the rates of an LFP, every lag is its own shape.
    """
    if len(from_peak) <= _MOST_SHAPES:
        return np.eye(len(from_peak))
    warped = np.arcsinh(from_peak / _SHARP)
    places = (warped - warped[0]) / np.ptp(warped) * (_MOST_SHAPES - 3)
    splines = BSpline.design_matrix(places, np.arange(-3.0, _MOST_SHAPES + 1), 3).toarray()
    return np.asarray(linalg.orth(splines, 1e-6))


def _fit_within(
    envelope: np.ndarray, basis: np.ndarray, information: np.ndarray, evidence: np.ndarray
) -> _Fit | None:
    """Return the fit under a prior of this shape, at the size that suits the evidence best."""
    faded = envelope[:, None] * basis
    strengths, shapes = np.linalg.eigh(faded.T @ information @ faded)
    if not strengths[-1] > 0:
        return None
    projections = shapes.T @ (evidence @ faded)
    variances = np.logspace(-1, 7, 33)[:, None] / strengths[-1]
    widening = 1 + variances * strengths.clip(0)
    scores = np.sum(variances * projections**2 / widening - np.log(widening), axis=1) / 2
    variance = _LOOSENESS * variances[scores.argmax()]
    kernel = faded @ (shapes @ (projections / (1 / variance + strengths.clip(0))))
    return _Fit(scores.max(), kernel, 1 / (variance * envelope**2))


def _is_confounded(left: Spectra, removed: Spectra, frequencies: np.ndarray) -> bool:
    coupled = (left.significance > 5) & (frequencies >= _GAMMA[0]) & (frequencies <= _GAMMA[1])
    is_broad = coupled.sum() * frequencies[1] > _BROAD
    sizes = [np.abs(spectra.cross[coupled]).sum() for spectra in (removed, left)]
    return bool(is_broad and sizes[0] > sizes[1] / 2)


def _uncoupled(significance: np.ndarray, is_low: np.ndarray) -> np.ndarray:
    """Return a gain that is 1 in the least coupled third of the low frequencies, and then falls."""
    nearby = ndimage.maximum_filter1d(significance, 5)
    usual = max(np.quantile(nearby[is_low], 1 / 3), 2)
    return np.sqrt(usual / nearby.clip(usual))


def _weighting(power: np.ndarray, piece: int, trust: np.ndarray) -> np.ndarray:
    """Return the symmetric filter whose gain is the squared trust over the spectrum."""
    # Above an anti-alias filter there is next to nothing, which must not get all the weight.
    root = np.sqrt(2 / np.maximum(power, 1e-6 * power.max()))
    root *= trust
    taps = np.roll(fft.irfft(root, piece), piece // 2)
    window = dsp.get_window("hann", piece)
    taps = (taps - taps @ window / window.sum()) * window
    return dsp.correlate(taps, taps)
