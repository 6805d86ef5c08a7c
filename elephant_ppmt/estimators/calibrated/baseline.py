"""The firing rate of each row, which sets the zero of the latent process."""

from __future__ import annotations

import numpy as np

_NEIGHBOUR_SPIKES = 100.0  # enough to know the neighbours' rate to 10%
_LEAST_SHAPE = 0.5


def expected_counts(counts: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """Return the posterior mean count of each row.

    A row with many spikes keeps its count. A row with few borrows from its neighbours, as far
    as the rows are seen to agree: a gamma prior whose spread is estimated by moments.
    """
    prior = exposure * _neighbour_rate(counts, exposure)
    excess = np.sum(((counts - prior) ** 2 - counts) / (prior + 1))
    spread = np.clip(excess / np.sum(prior**2 / (prior + 1)), 0.01, 1 / _LEAST_SHAPE)
    own = prior * spread / (1 + prior * spread)
    return own * counts + (1 - own) * prior


def _neighbour_rate(counts: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """Return the rate in the nearest other rows that hold enough spikes."""
    rows = np.arange(len(counts))
    spikes, time = (np.append(0, np.cumsum(values)) for values in (counts, exposure))
    rate = np.full(len(counts), spikes[-1] / time[-1])
    for reach in 2 ** np.arange(int(np.log2(len(counts))) + 1)[::-1]:
        first, stop = np.maximum(rows - reach, 0), np.minimum(rows + reach + 1, len(counts))
        others = spikes[stop] - spikes[first] - counts
        enough = others >= _NEIGHBOUR_SPIKES
        rate[enough] = others[enough] / (time[stop] - time[first] - exposure)[enough]
    return rate
