"""An ensemble's latent auto-spectrum, from its own evidence alone."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from ...multitaper.evidence import ChannelEvidence
from ...multitaper.layout import Layout
from ...multitaper.pooling import cells_with_data, filled, inflation, row_weights
from ...multitaper.spans import Spans, ratio
from ..options import Calibrated
from .neighbourhoods import Track, choose_spans, fixed_spans, thinned
from .whittle import RESTING_LEVEL, Periodogram, choose_weight, fit_log_power

_LEAST_POWER = 0.03  # of its standard error; the data cannot support a lower figure
_CLEAR_PEAK = 4.0  # standard errors, over three bandwidths
_CLEARLY_LOWER = 6.0  # a log-likelihood ratio


def latent_power(
    channel: ChannelEvidence, layout: Layout, options: Calibrated
) -> tuple[np.ndarray, float]:
    """Return the spectrum, shape (window, frequency), and the frequency smoothing used."""
    weights = row_weights(channel)
    spans = power_spans(channel, weights, layout, options)
    usable = cells_with_data(weights, spans)
    power = np.full((len(usable), layout.n_frequencies), np.nan)
    if not usable.any():
        return power, np.nan
    data, noise = periodogram(channel, weights, spans)
    data, noise = data.rows(usable), noise[usable]
    if len(usable) > 1 and options.time_smoothing == "auto":
        whole, level = periodogram(channel, weights, Spans(replace(layout, pooled=True)))
        average = np.log(_fit(whole, options)[0] * level / noise)
        data = replace(data, guide=_guide(data, average.astype(np.float32)))
    fitted, weight = _fit(data, options)
    fitted = np.maximum(fitted, _LEAST_POWER / np.sqrt(data.dof))
    power[usable] = fitted * noise / layout.binning_gain
    return power, weight


def _fit(data: Periodogram, options: Calibrated) -> tuple[np.ndarray, float]:
    """Return S / noise, and the frequency smoothing that the options give or the data chooses."""
    if (given := options.frequency_smoothing) != "auto":
        return np.exp(fit_log_power(data, float(given))), float(given)
    weight = choose_weight(data)
    return _restore_peaks(np.exp(fit_log_power(data, weight)), data), weight


def _restore_peaks(fitted: np.ndarray, data: Periodogram) -> np.ndarray:
    """Give a clear peak back the band power that smoothing its logarithm took."""
    width = 2 * round(3 / data.spacing) + 1
    seen, kept = (
        uniform_filter1d(power, width, axis=1, mode="constant").clip(1e-12)
        for power in (data.values - 1, fitted)
    )
    clarity = np.minimum(kept**2 * data.dof * (3 / _CLEAR_PEAK**2), 1e6) ** 2
    return fitted * (1 + clarity / (1 + clarity) * (np.clip(seen / kept, 0.5, 4) - 1))


def _guide(data: Periodogram, average: np.ndarray) -> np.ndarray:
    """Return the recording's average as the prior of each cell, unless the cell is clearly lower.

    A weak rhythm that takes the whole recording to detect then shows in every window, but a
    strong one leaves no ghost where it is absent.
    """
    share = np.minimum(np.maximum(data.values, 1) / (1 + np.exp(average)), 1)
    against = data.dof * (share - np.log(share) - 1)
    against = maximum_filter1d(against, 2 * round(2 / data.spacing) + 1, axis=1)
    belief = np.exp(-((against / _CLEARLY_LOWER) ** 2))
    return np.minimum(RESTING_LEVEL + belief * (average - RESTING_LEVEL), average)


def power_spans(
    channel: ChannelEvidence, weights: np.ndarray, layout: Layout, options: Calibrated
) -> Spans:
    """Return the windows that each cell of an auto-spectrum pools."""
    if (spans := fixed_spans(layout, options.time_smoothing)) is not None:
        return spans
    excess, noise = _excess_and_noise(channel)
    columns = thinned(layout)
    excess, weights = (rows.take(columns, axis=1, mode="clip") for rows in (excess, weights))
    total = layout.sum_trials(weights)
    track = Track(
        ratio(layout.sum_trials(weights * excess), total).astype(np.float32),
        (layout.n_tapers * total).astype(np.float32),
        np.where(total > 0, ratio(layout.sum_trials(weights * noise), total), 1).astype(np.float32),
    )
    return choose_spans(track, layout)


def periodogram(
    channel: ChannelEvidence, weights: np.ndarray, spans: Spans
) -> tuple[Periodogram, np.ndarray]:
    """Return the pooled power of each cell relative to its noise, and that noise."""
    layout = spans.layout
    excess, noise = _excess_and_noise(channel)
    total, noise_sum = spans.total(weights), spans.total(weights * noise)
    values = np.maximum(1 + ratio(spans.total(weights * excess), noise_sum), 0)
    rows = ratio(noise_sum**2, spans.total((weights * noise) ** 2))
    dof = np.maximum(layout.n_tapers * rows / inflation(weights, spans), 1)
    dof = np.broadcast_to(dof, values.shape)
    resting = np.broadcast_to(np.float32(RESTING_LEVEL), values.shape)
    spacing = 2 / layout.points_per_band
    data = Periodogram(values.astype(np.float32), dof.astype(np.float32), spacing, resting)
    return data, ratio(noise_sum, total)


def _excess_and_noise(channel: ChannelEvidence) -> tuple[np.ndarray, np.ndarray]:
    assert channel.floor is not None and channel.noise is not None
    return filled(channel.power - channel.floor[:, None]), filled(channel.noise[:, None])
