"""Means, intervals and tests between groups, against SciPy and closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from elephant_ppmt.stats.contrasts import Groups, q_values, unwrapped
from elephant_ppmt.stats.estimate import (
    Estimate,
    circular_mean,
    deviate,
    fieller_interval,
    interval_of_square,
    limit_matching_test,
    plain_mean,
    t_quantile,
)
from helpers import assert_close

rng = np.random.default_rng(0)
SAMPLES = [rng.normal(mean, scale, n) for mean, scale, n in ((0, 1, 9), (1, 3, 6), (2, 2, 14))]


def measure(value, error, dof=12.0):
    return Estimate(np.array([value]), np.array([[0.6], [0.8]]) * error, np.array([dof]))


def groups_of(samples, sets=None, sizes=None):
    """Return the means of samples as groups of one pair, which are independent by default."""
    measures = [
        Estimate(np.full((1, 1), mean.value), mean.errors[:, None, None], np.full((1, 1), mean.dof))
        for mean in map(plain_mean, samples)
    ]
    sizes = np.array(sizes or [len(sample) for sample in samples], float)[:, None]
    weighted = [replace(m, weight=size) for m, size in zip(measures, sizes, strict=True)]
    return Groups.of(weighted, np.array(sets or range(len(samples))))


def test_a_plain_mean_has_the_usual_standard_error():
    mean = plain_mean(SAMPLES[0])
    assert_close(mean.value, SAMPLES[0].mean())
    assert_close(np.linalg.norm(mean.errors), stats.sem(SAMPLES[0]))
    assert mean.dof == 8
    assert_close(np.linalg.norm(plain_mean(np.array([1.0, 3])).errors), 1)
    assert plain_mean(np.ones(1)).errors == 0


def test_a_circular_mean_has_fishers_standard_error():
    angles = 3 + 0.7 * SAMPLES[0]
    mean = circular_mean(angles)
    assert_close(mean.value, stats.circmean(angles, np.pi, -np.pi))
    second_moment = np.cos(2 * (angles - mean.value)).mean()
    dispersion = (1 - second_moment) / (2 * (1 - stats.circvar(angles)) ** 2)
    assert_close(np.sum(mean.errors**2), dispersion / 8)


@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
def test_quantiles_are_scipys(level):
    dof = np.array([0.5, 0.8, 1, 2.5, 7, 40, 1e6])
    assert_close(t_quantile(dof, level), stats.t.interval(level, dof)[1], rtol=1e-4)
    assert_close(deviate(level), stats.norm.interval(level)[1])


def test_a_squares_limits_are_the_squares_of_the_magnitudes():
    bias, magnitude, error = 0.3, 1.5, 0.2
    square = measure(magnitude**2 - bias, 2 * magnitude * error)
    expected = np.square(stats.t.interval(0.9, 12, magnitude, error)) - bias
    assert_close(np.ravel(interval_of_square(replace(square, bias=bias), 0.9)), expected, rtol=1e-4)
    assert interval_of_square(replace(measure(0.1, 9), bias=bias), 0.9)[0] == -bias
    assert interval_of_square(replace(measure(-0.4, 9), bias=bias), 0.9)[1] == -bias
    assert interval_of_square(measure(1, 1, dof=0.5), 0.9) == (-np.inf, np.inf)


def test_a_lower_limit_is_above_zero_just_where_the_test_rejects():
    square, low = measure(2.0, 0.01), np.array([-1.0])
    assert limit_matching_test(low, square, np.array([0.0499]), 0.95) > 0
    assert limit_matching_test(low, square, np.array([0.0501]), 0.95) == -1
    assert limit_matching_test(-low, square, np.array([0.0501]), 0.95) == 0
    p = np.array([0.05**9])  # the magnitude is three times the one that is just significant
    assert_close(limit_matching_test(low, square, p, 0.95), 2 * (1 - 1 / 3) ** 2)
    assert limit_matching_test(-low, square, p, 0.95) == 1
    margin = stats.t.ppf(0.975, 12) * 1.5 / 4  # of the magnitude, relative to it
    expected = 2 * np.exp(-margin - margin**2) ** 2
    assert_close(limit_matching_test(low, measure(2.0, 1.5), p, 0.95), expected, rtol=1e-3)


def test_a_quotients_limits_are_fiellers():
    """At each, numerator minus limit times denominator is just significant."""
    value, error, of_denominator, z = 0.4, 0.1, 0.2, stats.norm.ppf(0.975)
    quotient = measure(value, error, dof=1e9)
    limits = np.ravel(fieller_interval(replace(quotient, bias=1e9), of_denominator, 0.95))
    of_numerator = error**2 - (value * of_denominator) ** 2
    assert_close((value - limits) ** 2, z**2 * (of_numerator + (limits * of_denominator) ** 2))
    quotient = replace(quotient, bias=0.1)
    high = fieller_interval(quotient, 0.0, 0.95)[1]
    of_magnitude = interval_of_square(quotient, 0.95)[1]
    assert_close(high, value * (value + z * error) + (1 - value) * of_magnitude)
    assert fieller_interval(quotient, 0.6, 0.95)[1] > 100  # the denominator may be zero


def test_two_independent_groups_get_welchs_test_and_interval():
    groups = replace(groups_of(SAMPLES[:2]), most_dof=np.inf)
    welch = stats.ttest_ind(*SAMPLES[:2], equal_var=False)
    assert_close(groups.p_of_no_difference(), welch.pvalue)
    _, *limits = groups.contrast(np.array([[1], [-1]]), 0.9)
    assert_close(np.ravel(limits), welch.confidence_interval(0.9), atol=1e-4)


def test_two_groups_of_the_same_blocks_get_the_paired_test_and_interval():
    first, second = SAMPLES[0], SAMPLES[0] + SAMPLES[2][:9]
    groups, paired = groups_of([first, second], sets=[0, 0]), stats.ttest_rel(first, second)
    assert_close(groups.p_of_no_difference(), paired.pvalue)
    _, *limits = groups.contrast(np.array([[1], [-1]]), 0.9)
    assert_close(np.ravel(limits), paired.confidence_interval(0.9), rtol=1e-4)


def test_groups_of_equal_size_and_scatter_get_the_analysis_of_variance():
    samples = [SAMPLES[0] + shift for shift in (0, 0.3, 0.9, 0.4)]
    groups = replace(groups_of(samples), most_dof=np.inf)
    assert_close(groups.p_of_no_difference(), stats.f_oneway(*samples).pvalue)
    capped = stats.f.sf(stats.f_oneway(*samples).statistic, 3, 3 * 8)
    assert_close(groups_of(samples).p_of_no_difference(), capped)


def test_a_slope_is_that_of_weighted_least_squares():
    places, sizes = np.array([1.0, 2, 5]), [9, 6, 14]
    means = [sample.mean() for sample in SAMPLES]
    expected = np.polyfit(places, means, 1, w=np.sqrt(sizes))[0]
    assert_close(groups_of(SAMPLES).slope(places, 0.95).value, expected)


def test_a_group_without_a_value_is_left_out_and_one_alone_has_no_test():
    expected = groups_of(SAMPLES[:2]).p_of_no_difference()
    assert_close(groups_of([*SAMPLES[:2], np.ones(1)]).p_of_no_difference(), expected)
    alone = groups_of(SAMPLES, sizes=[0, 1, 0])
    assert np.isnan(alone.p_of_no_difference()).all()
    value, low, high = alone.slope(np.arange(3.0), 0.95)
    assert np.isnan(value) and (low, high) == (-np.inf, np.inf)


def test_phases_go_the_short_way_past_groups_that_have_none():
    phases = np.array([0.0, 3, 0.1, -3, -1])
    groups = replace(groups_of([SAMPLES[0]] * 5, sizes=[0, 1, 0, 1, 1]), values=phases[:, None])
    assert_close(unwrapped(groups).values[[1, 3, 4], 0], np.unwrap(phases[[1, 3, 4]]))


def test_q_values_are_benjamini_and_hochbergs_among_those_known():
    assert_close(q_values(np.array([0.01, np.nan, 0.04, 0.03])), [0.03, np.nan, 0.04, 0.04])


def test_a_plain_interval_is_the_t_laws():
    _, *limits = measure(3.0, 0.4).interval(0.9)
    assert_close(np.ravel(limits), stats.t.interval(0.9, 12, 3, 0.4), rtol=1e-4)
