"""Count an ensemble's spikes as the paper's model has them: at most one for each unit and bin."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from elephant_ppmt_adapters.arrays.binning import count_spikes

from ..estimators.data import Data
from ..estimators.interface import Spikes
from .placement import Placement


def count_ensembles(data: Data, placement: Placement) -> dict[int, Spikes]:
    """Return each ensemble's units added up. One without spikes has no usable row."""
    counted = {}
    for channel, ensemble in data.ensembles.items():
        spikes = _counts(placement, channel, data.pool_trials)
        has_spikes = len(ensemble.times) > 0
        counted[channel] = spikes if has_spikes else Spikes(0 * spikes.counts, 0 * spikes.n_units)
    return counted


def count_halves(data: Data, placement: Placement) -> Iterator[tuple[Spikes, Spikes]]:
    """Yield each ensemble as two sets of units."""
    for channel in data.ensembles:
        first, second = (_counts(placement, channel, data.pool_trials, h) for h in (0, 1))
        yield first, second


def _counts(
    placement: Placement, channel: int, pool_trials: bool, half: int | None = None
) -> Spikes:
    """Return an ensemble's units added up, or only one `half` of them, 0 or 1."""
    spikes, sizes, n_clipped = [], [], 0
    for number, (trial, grid) in enumerate(placement.trials):
        taken = None if half is None else (half + number) % 2  # so single units alternate
        counted = count_spikes(trial.ensembles[channel], grid, trial.excluded, True, taken)
        spikes.append(sliding_window_view(counted.spikes, placement.length)[:: placement.step])
        sizes.append(sliding_window_view(counted.n_observed, placement.length)[:: placement.step])
        n_clipped += counted.n_clipped
    if all((size == size[:, :1]).all() for size in sizes):
        sizes = [size[:, :1] for size in sizes]

    counts = np.concatenate(spikes)[placement.order]
    n_units = np.concatenate(sizes)[placement.order]
    usable = n_units.min(axis=1, keepdims=True) > 0
    counts, n_units = counts * usable, n_units * usable
    if pool_trials:  # which are realisations of one path
        counts, n_units = placement.sum_trials(counts), placement.sum_trials(n_units)
    return Spikes(counts, n_units, n_clipped)
