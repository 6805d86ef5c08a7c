"""Bounds for shares of tries, from the binomial law.

`n` counts independent tries. Outcomes at neighbouring frequencies hang together, so the default
grid gives one try for every two points, and the points at one peak give one try between them.
"""

from scipy import stats

RISK = 2e-4  # that a true rate falls beyond one bound; ten runs of the suite check about 700


def assert_at_most(share, rate, n):
    assert share <= stats.binom.isf(RISK, n, rate) / n + 1e-9, f"{share} for {rate}"


def assert_at_least(share, rate, n):
    assert share >= stats.binom.ppf(RISK, n, rate) / n - 1e-9, f"{share} for {rate}"


def assert_rate(share, rate, n):
    assert_at_least(share, rate, n)
    assert_at_most(share, rate, n)
