"""How many independent products a pair's tapers give.

A peak narrower than the bandwidth correlates a channel's tapers and neighbouring frequencies, and
a still narrower one its windows. If both channels have such a peak, chance coherence is larger
than the taper count suggests. How much larger follows from pairing any row of one channel with
any row of the other, which is a product of two small matrices.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .layout import Layout
from .spans import ratio
from .tapers import frequency_distance, power_of

_SAMPLE_ROWS = 128
_TRUSTED_ROWS = 7.0  # rows at which a measured correlation gets half its weight
_LARGEST_SERIAL = 0.9


class PairTapers(NamedTuple):
    """Arrays (..., frequency)."""

    alone: np.ndarray  # independent tapers in one row
    summed: np.ndarray  # the same per row, in a sum of many
    spacing: np.ndarray  # the distance to the next frequency, as a flat spectrum would have it


def taper_covariances(values: np.ndarray, rows: np.ndarray, layout: Layout) -> np.ndarray:
    """Return sums over a sample of rows, of shape (5, taper * taper, frequency). They add up.

    `values` are the coefficients (taper, row, frequency) of `rows`, which are in time order. The
    sums are of products within a row of unit power, within a row of usual loudness, with the
    next frequency and with the next window. The last entry holds the numbers of rows.
    """
    n_tapers, gap, windows = layout.n_tapers, layout.gap, layout.row_window[rows]
    places = np.flatnonzero(windows % gap == 0)
    places = places[:: -(-np.count_nonzero(layout.row_window % gap == 0) // _SAMPLE_ROWS)]
    followed = places + gap < len(rows)
    followed[followed] = windows[places[followed] + gap] == windows[places[followed]] + gap
    sample = values[:, places]
    power = power_of(sample).astype(float)
    usual = power.mean(axis=0) if len(power) else np.ones(layout.n_frequencies)

    def scaled(part: np.ndarray, size: np.ndarray) -> np.ndarray:
        return (part * np.sqrt(ratio(1.0, size)).astype(part.real.dtype)).astype(np.complex64)

    def levelled(part: np.ndarray, own: np.ndarray) -> np.ndarray:
        # An artefact must not decide the measurement.
        return scaled(part, ratio(own, usual).mean(axis=1, keepdims=True) * usual)

    level = levelled(sample, power)
    unit = scaled(sample, power)
    later = values[:, places[followed] + gap]
    partners = [
        (unit, unit),
        (level, level),
        (level, np.roll(level, -1, axis=2)),
        (level[:, followed], levelled(later, power_of(later).astype(float))),
    ]
    sums = np.zeros((5, n_tapers**2, layout.n_frequencies), np.complex64)
    for out, (ours, theirs) in zip(sums, partners, strict=False):
        out[:] = np.vstack([np.sum(taper * theirs, axis=1) for taper in ours.conj()])
    usable = power.any(axis=1)
    sums[4] = np.count_nonzero(usable) + 1j * np.count_nonzero(usable & followed)
    return sums


def pair_tapers(first: np.ndarray, second: np.ndarray, layout: Layout) -> PairTapers:
    """Return the counts for channels with these covariances, which may have leading axes."""
    n_tapers = layout.n_tapers
    inner = np.einsum(
        "...kf,...kf->...f",
        first[..., :4, :, :].view(np.float32),
        second[..., :4, :, :].view(np.float32),
    )
    products = np.moveaxis(inner[..., ::2] + inner[..., 1::2], -2, 0).astype(float)
    traces = [
        own[..., :2, :: n_tapers + 1, :].real.sum(axis=-2, dtype=float) for own in (first, second)
    ]
    powers = np.moveaxis(traces[0] * traces[1], -2, 0)
    counts = [own[..., 4, 0, :1] for own in (first, second)]
    sampled = (np.minimum(*(count.real for count in counts)) - 1).clip(0)
    trust = sampled**2 / (sampled**2 + _TRUSTED_ROWS**2)
    excess = (n_tapers * ratio(products[:2], powers) - 1).clip(0, n_tapers - 1)
    alone, summed = n_tapers / (1 + trust * excess)
    followed = np.minimum(*(count.imag for count in counts))
    share = ratio(counts[0].imag * counts[1].imag, counts[0].real * counts[1].real)
    serial = ratio(products[3], powers[1] * share) * summed
    serial = np.where(serial * followed > 2 * n_tapers, np.minimum(serial, _LARGEST_SERIAL), 0)
    adjacent = ratio(
        products[2], np.sqrt((products[1] * np.roll(products[1], -1, axis=-1)).clip(0))
    )
    step = layout.frequency_resolution
    spacing = step - trust * (step - frequency_distance(layout, adjacent)).clip(0)
    return PairTapers(alone, summed * (1 - serial) / (1 + serial), spacing)
