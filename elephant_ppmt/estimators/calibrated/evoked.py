"""The power of the response that `subtract_evoked` takes out of an ensemble's spikes."""

from __future__ import annotations

import numpy as np

from ...multitaper.layout import Layout
from ...multitaper.tapers import power_of
from ...multitaper.transform import UnitTransform


def evoked_power(
    transform: UnitTransform, shares: np.ndarray, floor: np.ndarray, layout: Layout
) -> np.ndarray:
    """Return the power of the mean relative rate over trials, less its spiking noise."""
    per_spike = transform.evoked()
    if per_spike is None:
        return np.zeros(layout.n_frequencies)
    mean = np.einsum("u,uwkf->kwf", shares * layout.window_bins, per_spike)
    trials = np.bincount(layout.row_window)
    power = trials @ power_of(mean) / layout.binning_gain
    return np.asarray((power - floor * layout.n_windows).clip(0) / layout.n_rows)
