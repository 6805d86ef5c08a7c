"""The smoother in time and its screen, against brute force and SciPy (Eq. 30 to 34)."""

from itertools import product

import numpy as np
import pytest
from scipy import stats

from elephant_ppmt.core import hmm
from elephant_ppmt.core.windows import WindowGrid

LAYOUT = WindowGrid(0.01, 100, 100, 1.0, 30, 2.0, 3, np.arange(16))


def all_paths(likelihood, prior, bias):
    """Return the likelihood, the posterior and the chance of a redraw, by trying every path."""
    n_windows, n_states = likelihood.shape
    total, posterior, redrawn = 0, np.zeros(likelihood.shape), np.zeros(n_windows)
    for path in map(np.array, product(range(n_states), repeat=n_windows)):
        fresh = bias * prior[path[1:]]
        steps = fresh + (1 - bias) * (path[1:] == path[:-1])
        weight = prior[path[0]] * steps.prod() * likelihood[np.arange(n_windows), path].prod()
        total += weight
        posterior[np.arange(n_windows), path] += weight
        redrawn[1:] += weight * fresh / steps
    return total, posterior / total, redrawn / total


@pytest.mark.parametrize("step", [1.0, 0.5])
def test_the_smoother_gives_the_posterior_of_all_paths(step):
    scores = 3 * np.eye(3)[[0, 0, 0, 2, 2]] + np.random.default_rng(0).normal(size=(5, 3))
    prior = np.full(3, 1 / 3)
    for _ in range(5):
        biases = step * np.array([0.002, 0.008, 0.03, 0.1, 0.25, 0.6])
        fits = [all_paths(np.exp(scores), prior, bias) for bias in biases]
        total, posterior, redrawn = max(fits, key=lambda fit: fit[0])
        moved = posterior.mean(axis=0) ** 2 / prior
        prior = 0.9 * moved / moved.sum() + 0.1 / 3
    found = hmm.smooth(scores[:, None], step, np.array([-np.inf]))
    np.testing.assert_allclose(found.posterior[:, 0], posterior, atol=1e-4)
    np.testing.assert_allclose(found.redrawn[1:, 0], redrawn[1:], atol=1e-4)
    assert found.log_likelihood[0] == pytest.approx(np.log(total), abs=1e-3)
    assert hmm.smooth(scores[:, None], step, np.array([np.log(total) + 1])) is None


def course_of(means, error, p=1e-9, is_rhythm=False):
    """Fit windows that show these means at frequency 10, and 0.5 at all others."""
    levels, seen = np.linspace(0, 1, 11), np.full((16, 30), 0.5)
    seen[:, 10] = means
    model = hmm.Model(
        lambda frequency_bins: stats.norm.logpdf(seen[:, frequency_bins, None], levels, error),
        lambda frequency_bins: np.tile(levels, (len(frequency_bins), 1)),
        np.zeros(1),
    )
    at_ten = np.arange(30) == 10
    return hmm.fit_time_course(model, np.where(at_ten, p, 1), at_ten & is_rhythm, LAYOUT)


def test_a_step_is_followed_with_its_flanks_its_limits_and_its_spans():
    step = np.repeat([0.2, 0.8], [6, 10])
    found = course_of(step, 0.02)
    assert found.frequency_bins.tolist() == [8, 9, 10, 11, 12]
    np.testing.assert_allclose(found.mean()[:, 2], step, atol=1e-3)
    np.testing.assert_allclose(found.mean(2)[:, 2], step**2, atol=1e-3)
    np.testing.assert_allclose(found.limits(0.95)[..., 2], [step - 0.1, step + 0.1])
    np.testing.assert_allclose(found.probability_below(0.3)[:, 2], step < 0.3, atol=1e-3)
    assert found.spans.n_windows[:, 2].tolist() == [6] * 6 + [10] * 10
    assert (found.spans.n_windows[:, 0] == 16).all()


def test_limits_stay_on_the_grid():
    limits = course_of(np.repeat([0.0, 1.0], 8), 0.02).limits(0.95)
    np.testing.assert_allclose(limits[:, [0, -1], 2], [[0, 0.9], [0.1, 1]])


def test_a_change_needs_more_support_where_more_was_searched():
    clear, weak = np.repeat([0.2, 0.8], 8), np.repeat([0.4, 0.6], 8)
    assert course_of(np.full(16, 0.45), 0.02) is None
    assert course_of(clear, 0.02, p=0.04) is None
    assert course_of(clear, 0.02, p=0.04, is_rhythm=True) is not None
    assert course_of(clear, 0.02, p=0.06, is_rhythm=True) is None
    errors = np.arange(0.07, 0.14, 0.004)
    n_rhythm, n_any = (
        sum(course_of(weak, error, is_rhythm=is_rhythm) is not None for error in errors)
        for is_rhythm in (True, False)
    )
    assert 0 < n_any < n_rhythm < len(errors)


@pytest.mark.parametrize("only_slow", [False, True])
def test_the_screen_is_the_best_of_four_chi_square_tests(only_slow):
    frequency_bins = np.arange(30)[hmm.screened_bins(LAYOUT)]
    residuals = np.random.default_rng(0).normal(0, 0.6, (16, len(frequency_bins)))
    residuals[:8, 0] += 1
    weights, variances = np.full(residuals.shape, 3.0), np.full(residuals.shape, 0.25)
    found = hmm.overdispersion_p(residuals, weights, variances, LAYOUT, only_slow=only_slow)
    dispersion = np.mean(residuals**2, axis=0) / 0.25
    misfit = np.clip(dispersion if only_slow else np.median(dispersion), 1, 2)
    tests = []
    for run in (1, 2, 4, 8):
        means = residuals.reshape(16 // run, run, -1).mean(axis=1)
        tests.append(stats.chi2.sf(np.sum(means**2, axis=0) * run / 0.25 / misfit, 16 // run - 1))
    np.testing.assert_allclose(found[frequency_bins], 4 * np.min(tests, axis=0))
    assert (np.delete(found, frequency_bins) == 1).all()


def test_the_deviance_is_that_of_the_gamma_law():
    seen = np.array([0.05, 0.5, 3.0])
    expected = 2 * (stats.expon.logpdf(seen, scale=seen) - stats.expon.logpdf(seen))
    np.testing.assert_allclose(hmm.gamma_deviance(np.array([-2, -0.5, 2.0])), expected)


def margins_of(seen, error, level=0.95):
    states = np.arange(41.0)
    scores = stats.norm.logpdf(seen[:, None, None], states, error)
    return hmm.window_margins(lambda _: scores, states[None] / 10, np.arange(1), len(seen), level)


@pytest.mark.parametrize("level", [0.8, 0.95])
def test_margins_are_those_of_a_normal_prior_that_the_windows_show(level):
    deviates = stats.norm.ppf((np.arange(700) + 0.5) / 700)
    seen = 20 + np.hypot(4.5, 3) * np.random.default_rng(0).permutation(deviates)
    trust = 4.5**2 / (4.5**2 + 3**2)
    shift, reach = trust * (seen - 20), stats.norm.ppf((1 + level) / 2) * 3 * np.sqrt(trust)
    below, above = 10 * margins_of(seen, 3.0, level)[..., 0]
    for found, expected in ((below, reach - shift), (above, reach + shift)):
        usual = (np.abs(shift) < 8) & (expected > 5)  # elsewhere the runs' margins may be wider
        assert np.median(np.abs(found - expected)[usual]) < 0.1


def test_much_steady_data_leaves_no_margin_and_a_lasting_change_leaves_some():
    noise = np.random.default_rng(1).normal(0, 6, 2100)
    assert margins_of(np.full(2100, 20.0), 6.0).max() < 0.15
    lasting = np.repeat(np.tile([-2.5, 2.5], 15), 70)
    below, above = margins_of(20 + noise + lasting, 6.5)[..., 0]
    assert np.median(above[lasting > 0]) > 0.25 < np.median(below[lasting < 0])
