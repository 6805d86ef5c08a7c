"""What is compared between groups, on sums that are written by hand."""

import numpy as np

from by_hand import HERTZ, N_BLOCKS, N_ROWS, band, scatter, variance
from elephant_ppmt.stats.band import CONSTANT, PARABOLA
from elephant_ppmt.stats.contrasts import compared
from helpers import assert_close


def groups_of(*bands, scales=1.0):
    return compared(list(bands), np.arange(len(bands)), np.ones((len(bands), 1)) * scales)


def test_a_group_counts_by_its_spikes_for_the_measures_that_it_has():
    noise = scatter(0.1)
    found = groups_of(band(2 + noise), band(noise), band(0.02 + noise / 9, first=1e-3))
    sizes = {name: groups.sizes[:, 0] / (N_BLOCKS * N_ROWS) for name, groups in found.items()}
    assert_close(sizes["coupled_power"], [1, 1, 1])
    assert_close(sizes["coherence"], [1, 1, 0])
    assert_close(sizes["phase"], [1, 0, 1])


def test_errors_of_coupled_power_are_those_at_the_common_value():
    """With the same noise in both, both then have the error of a group of that value."""
    noise = scatter(0.01)[..., :1].real
    found = groups_of(band(1 + noise), band(7 + noise))["coupled_power"]
    assert_close(found.values[:, 0], [2, 98], rtol=1e-4)
    expected = variance(band(5 + noise).explained.coupled_power).item()
    assert_close(np.diag(found.covariance[0]), expected, rtol=1e-3)
    scaled = groups_of(band(1 + noise), band(7 + noise), scales=3.0)["coupled_power"]
    assert_close(scaled.values, 3 * found.values)
    assert_close(scaled.covariance, 9 * found.covariance)


def test_terms_that_only_one_group_asks_for_are_an_error_of_the_other():
    bend = (HERTZ - 10) ** 2 / 16
    clear, faint = band(1 + bend + scatter(0.01)), band(1 + 0.3 * bend + scatter(1.0))
    assert (clear.terms, faint.terms) == (PARABOLA, CONSTANT)
    fitted, fullest = faint.explained.coherence, faint.explained_by(PARABOLA).coherence
    expected = variance(fitted) + (fullest.value - fitted.value) ** 2
    assert_close(groups_of(clear, faint)["coherence"].covariance[0, 1, 1], expected.item())
