"""The units' Fourier sums, against their definition."""

import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st

from elephant_ppmt.core.data import BinnedSpikes
from elephant_ppmt.core.multitaper import tapers_of
from elephant_ppmt.core.spike_transform import UnitTransform
from elephant_ppmt.core.windows import WindowGrid


@given(
    seed=st.integers(2000, 2100),
    rate=st.sampled_from([0.002, 0.05, 2.0]),
    step=st.sampled_from([1 / 120, 1 / 50, 0.00713]),
    n=st.integers(1, 24),
    length=st.sampled_from([120, 3000]),
)
@example(seed=2084, rate=2.0, step=1 / 120, n=1, length=120)  # dozens of spikes in each bin
def test_sums_are_those_of_the_demeaned_tapered_counts(seed, rate, step, n, length):
    rng = np.random.default_rng(seed)
    counts = rng.poisson(rate * rng.exponential(size=(3, 7, 1)) ** 3, (3, 7, length))
    counts[0, 0, 0] = 1
    observed = rng.random((3, 7)) < 0.8
    keys = np.repeat(np.arange(counts.size), counts.ravel())
    units = BinnedSpikes(keys, 3, 7 * length, np.arange(7) * length, length, observed)
    grid = WindowGrid(0.01, length, length, step / 0.01, n, 2, 3, np.arange(7))
    tapers, rows = tapers_of(grid), np.array([5, 0, 2, 3])
    seen = (counts * observed[..., None])[:, rows]
    waves = np.exp(-2j * np.pi * step * np.outer(np.arange(length), np.arange(1, n + 1)))
    expected = (seen - seen.mean(axis=2, keepdims=True))[:, :, None] * tapers @ waves
    transform = UnitTransform(units, grid, tapers, step, n)
    np.testing.assert_allclose(transform(rows), expected, atol=1e-5 * (1 + seen.max()))
    np.testing.assert_allclose(transform.shot(rows), seen @ np.sum(tapers**2, axis=0), rtol=1e-5)
