"""The confidence intervals of single windows' power (Eq. 28 and 34)."""

from dataclasses import replace

import neo
import numpy as np
import pytest
from scipy import stats
from scipy.signal.windows import dpss

from by_hand import LAYOUT, power
from elephant_ppmt.core.block_sums import PowerSums
from elephant_ppmt.core.time_course import PowerOverTime
from helpers import analyse

N_WINDOWS, NOISE = 60, 1.0


def windows_with(latent, step_bins=800):
    """Return the time course of a channel whose windows have some latent power over unit noise."""
    grid = replace(LAYOUT, step_bins=step_bins, segment_window=np.arange(N_WINDOWS))
    shared = latent * np.ones((N_WINDOWS, grid.n_frequencies))
    ones = np.ones((N_WINDOWS, 1))
    sums = PowerSums(shared + NOISE, shared + NOISE, shared, ones, ones, ones, ones)
    tapers = np.full(grid.n_frequencies, 3.0)
    return PowerOverTime(sums, power(shared.mean(), NOISE), tapers, grid)


@pytest.mark.parametrize("step_bins", [800, 400, 200])
def test_the_likelihood_is_a_gamma_distribution_that_counts_overlapping_windows_once(step_bins):
    tapers, inflation = dpss(800, 2, 3, norm=2), 1.0
    for lag, shift in enumerate(range(step_bins, 800, step_bins), start=1):
        correlation = np.sum((tapers[:, shift:] @ tapers[:, :-shift].T) ** 2) / 3
        inflation += 2 * correlation * (1 - lag / N_WINDOWS)
    levels, shape = np.array([[0.5, 2.0, 7.0]]), 3 / inflation
    expected = stats.gamma.logpdf(2.0 + NOISE, shape, scale=(levels[0] + NOISE) / shape)
    found = windows_with(2.0, step_bins)._log_likelihood(np.array([5]), levels)[0, 0]
    np.testing.assert_allclose(np.diff(found), np.diff(expected), rtol=1e-4)


@pytest.mark.parametrize("later", [4.0, 60.0], ids=["steady", "with a step"])
def test_margins_grow_with_the_level_as_normal_quantiles_do(later):
    scatter = np.random.default_rng(2000).gamma(3, 1 / 3, (N_WINDOWS, LAYOUT.n_frequencies))
    truth = np.repeat([4.0, later], N_WINDOWS // 2)[:, None]
    fitted = windows_with((truth + NOISE) * scatter - NOISE)
    assert (fitted.time_course is not None) == (later > 4)
    narrow, wide = (fitted.margins(level).sum(axis=0) for level in (0.5, 0.95))
    expected = stats.norm.ppf(0.975) / stats.norm.ppf(0.75)
    assert np.median(wide / narrow) == pytest.approx(expected, rel=0.3)


def test_the_lower_limit_is_zero_before_a_rhythm_starts_and_never_negative():
    rng, times = np.random.default_rng(2000), np.arange(0, 200, 0.001)
    rate = 10 * np.exp(0.8 * np.sin(2 * np.pi * 8 * times) * (times > 100))
    spikes = [times[rng.random(len(times)) < rate / 1000] for _ in range(20)]
    result = analyse([neo.SpikeTrain(unit, 200, "s") for unit in spikes])
    low = result.psd_interval(0)[0].magnitude
    at_peak = low[:, result.frequencies == 8][:, 0]
    assert low.min() == 0
    assert (at_peak[:22] == 0).all()
    assert (at_peak[27:] > 0.1).all()
