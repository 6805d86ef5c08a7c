"""The errors and tests of `sampling.py`, against closed forms and enumeration."""

from itertools import permutations, product

import numpy as np
import pytest
from scipy import stats

from elephant_ppmt.core.jackknife import Blocks, Gaussian, null_moments_of_square
from helpers import assert_close


def complex_normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal((*shape, 2)) @ [1, 1j]


def in_blocks(values, sizes=None, inflation=1.0):
    """Return the sampling, mean and deviations of one value for each block."""
    sizes = np.ones(len(values)) if sizes is None else np.asarray(sizes)
    shares = (sizes / sizes.sum())[:, None, None]
    values = np.reshape(values, (len(values), 1, -1))
    mean = np.sum(shares * values, axis=0)
    count = np.full((1, 1), float(len(values)))
    return Blocks(shares, count, inflation), mean, shares * (values - mean)


def test_the_unbiased_square_is_the_mean_product_of_different_blocks():
    values, sizes = complex_normal(6) + 1, np.arange(1, 7)
    first, second = np.transpose(list(permutations(range(6), 2)))
    products = (values[first] * values[second].conj()).real
    expected = np.average(products, weights=sizes[first] * sizes[second])
    blocks, mean, jackknife_terms = in_blocks(values, sizes)
    assert_close(blocks.unbiased_square(mean, jackknife_terms), expected)
    overlapping = in_blocks(values, sizes, inflation=1.5)[0]
    bias = abs(mean) ** 2 - expected
    assert_close(overlapping.unbiased_square(mean, jackknife_terms), expected - 0.5 * bias)


def test_the_test_of_a_complex_mean_is_the_f_test():
    values = complex_normal(9) + 0.7
    blocks, mean, jackknife_terms = in_blocks(values)
    f = 9 * abs(values.mean()) ** 2 / values.var(ddof=1)
    assert_close(blocks.neg_log_p(mean, jackknife_terms), -stats.f.logsf(f, 2, 16))
    share = abs(values.sum()) ** 2 / (9 * np.sum(abs(values) ** 2))
    overlapping = in_blocks(values, inflation=2.0)[0]
    assert_close(overlapping.neg_log_p(mean, jackknife_terms), -stats.beta.logsf(share / 2, 1, 8))
    assert in_blocks(values[:1])[0].neg_log_p(mean, jackknife_terms[:1]) == 0


@pytest.mark.parametrize("turns", [(1, -1), (1, 1j, -1, -1j)])
def test_chance_is_that_of_all_turns_of_the_blocks(turns):
    parts = complex_normal(4, 3)
    parts = parts.real if len(turns) == 2 else parts
    squares = np.sum(abs(np.array(list(product(turns, repeat=4))) @ parts) ** 2, axis=1)
    mean, spread = null_moments_of_square(parts, between_blocks=True)
    assert_close([mean, spread], [squares.mean(), squares.std()])


@pytest.mark.parametrize("inflation", [1.0, 1.7])
def test_the_test_of_a_vector_has_the_gamma_law_of_those_moments(inflation):
    values = complex_normal(8, 3) + 0.5
    blocks, mean, jackknife_terms = in_blocks(values, inflation=inflation)
    bias, spread = null_moments_of_square(values / 8, between_blocks=True)
    law = stats.gamma((bias / spread) ** 2, scale=spread**2 / bias)
    assert_close(blocks.vector_p(mean, jackknife_terms), law.sf(np.sum(abs(mean) ** 2) / inflation))
    assert in_blocks(values[:1])[0].parts_p(values[:1, None]) == 1


def test_errors_are_newey_and_wests_and_unbiased_for_independent_blocks():
    n = 12
    blocks, _, jackknife_terms = in_blocks(np.eye(n))  # each column is one block's unit of noise
    variances = np.sum(blocks.errors(jackknife_terms) ** 2, axis=0)
    assert_close(variances.sum(), 1 / n)
    bartlett = (1 - abs(np.subtract.outer(range(n), range(n))) / 3).clip(0)
    quadratic = np.einsum("bf,bc,cf->f", jackknife_terms[:, 0], bartlett, jackknife_terms[:, 0])
    assert_close(variances[0], quadratic / quadratic.sum() / n)


def test_degrees_of_freedom_are_satterthwaites_for_those_weights():
    n = 400
    bartlett = (1 - abs(np.subtract.outer(range(n), range(n))) / 3).clip(0)
    form = bartlett @ (np.eye(n) - 1 / n)
    expected = np.trace(form) ** 2 / np.trace(form @ form)
    assert_close(in_blocks(np.ones(n))[0].dof, expected, atol=1.2)
    assert in_blocks(np.ones(1))[0].dof < 0.5


def test_without_blocks_the_laws_are_those_of_gaussian_noise():
    coherence, samples, turn = 0.3, 14.0, np.exp(0.7j)
    gaussian, value = Gaussian(np.full((1, 1), samples)), np.full((1, 1), coherence**0.5 * turn)
    jackknife_terms = np.sqrt((1 - coherence) / (2 * samples)) * np.array([1, 1j])[:, None, None]
    expected = -stats.beta.logsf(coherence, 1, samples)
    assert_close(gaussian.neg_log_p(value, jackknife_terms), expected)
    assert_close(gaussian.neg_log_p(value, np.array([*jackknife_terms, value])), expected)
    assert_close(gaussian.unbiased_square(value, jackknife_terms), 0.3 - 0.7 / samples)
    assert gaussian.dof == 2 * samples
    values = np.array([[1.0, -2, 0.5]])
    assert_close(gaussian.vector_p(values, np.eye(3)[:, None]), stats.chi2.sf(5.25, 3))
