"""A band's formulas on sums that are written by hand, so that each answer is known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.signal.windows import dpss

from by_hand import EDGES, HERTZ, LAYOUT, N_BLOCKS, N_ROWS, band, coupling, power, scatter, variance
from elephant_ppmt.core.multitaper import points_per_estimate
from elephant_ppmt.stats import coherence, rhythm
from elephant_ppmt.stats.band import (
    CONSTANT,
    FREE,
    PARABOLA,
    EnsembleBand,
    band_widths,
    mean_of_units,
    unit_weights,
)
from elephant_ppmt.stats.coherence import Explained
from elephant_ppmt.stats.timing import Timing
from helpers import assert_close
from rates import assert_at_least, assert_at_most


def test_widths_tile_a_band():
    frequency_bins, widths = band_widths(LAYOUT, 6.05, 6.625)
    assert_close(HERTZ[frequency_bins], [6, 6.25, 6.5])
    assert_close(widths, [0.075, 0.25, 0.25])


def test_flat_spectra_give_their_closed_forms():
    found = band(2 * np.exp(0.5j) + scatter(1e-3))
    assert_close(found.coupled_power(0.95), 8 * 2**2 / 4, rtol=1e-3)
    assert_close(found.coherence(0.95).value, 0.5, rtol=1e-3)
    assert_close(found.classical_coherence, 2**2 / (3 * 4))
    assert_close(Timing(found).phase.value, 0.5)
    assert (found.terms, found.is_leakage) == (CONSTANT, False)
    assert found.p < 1e-10


@pytest.mark.parametrize(
    ("gain", "terms"), [((HERTZ - 10) ** 2 / 16, PARABOLA), (np.cos(3 * HERTZ), FREE)]
)
def test_a_gain_gets_the_terms_that_it_needs(gain, terms):
    found, second = band(gain * HERTZ + scatter(0.01), second=HERTZ), HERTZ
    frequency_bins, widths = band_widths(LAYOUT, *EDGES)
    assert found.terms == terms
    assert_close(
        found.coupled_power(0.95).value, (gain**2 * second)[frequency_bins] @ widths, rtol=1e-4
    )
    of_constant = ((gain * second)[frequency_bins] @ widths) ** 2 / (
        second[frequency_bins] @ widths
    )
    assert_close(found.explained_by(CONSTANT).coupled_power.value, of_constant, atol=1e-4)


def test_a_bands_p_shares_its_level_among_three_tests():
    for tests, expected in (((0.009, 1, 1), 0.01), ((1, 1e-3, 1), 0.02), ((1, 1, 1e-3), 0.02)):
        found = band(1.0)
        vars(found)["tests"] = tuple(np.full((1, 1), p) for p in tests)
        assert_close(found.p, expected)
    for p, terms in ((0.0024, PARABOLA), (0.0026, CONSTANT)):
        found = band(1.0)
        vars(found)["tests"] = tuple(np.full((1, 1), value) for value in (1, p, 1))
        assert found.terms == terms
    assert_close(band(scatter(1.0)).p, 1)


def test_errors_are_those_of_differentiating_by_each_block():
    """A block that counts a little more moves each measure by its deviation."""
    delayed = 2 * np.exp(-2j * np.pi * 0.02 * HERTZ)
    cross = delayed + scatter(0.02)
    first, second = 2 + scatter(0.02, 1).real, 4 + scatter(0.02, 2).real

    def measures(found):
        explained, timing = found.explained_by(FREE), Timing(found)
        return explained.coupled_power, explained.coherence, timing._slope

    def values(block, step):
        moved = [part + step * (part[block] - part.mean(axis=0)) for part in (cross, first, second)]
        found = band(moved[0], first=moved[1], second=moved[2])
        return np.ravel([measure.value for measure in measures(found)])

    slopes = np.array([values(block, 0.01) - values(block, -0.01) for block in range(N_BLOCKS)])
    found = band(cross, first=first, second=second)
    errors = found.coupling.sampling.errors(slopes[:, None] / (0.02 * N_BLOCKS))
    actual = np.ravel([variance(measure) for measure in measures(found)])
    assert_close(actual, np.sum(errors**2, axis=0)[0], rtol=0.01)


def test_a_delay_is_the_slope_of_the_phase_and_has_the_interval_of_a_regression():
    cross = 2 * np.exp(0.3j - 2j * np.pi * 0.11 * (HERTZ - 10)) + scatter(0.2)
    timing = Timing(found := band(cross))
    delay, low, high = np.ravel(timing.delay_interval(0.9))
    assert_close([delay, timing.phase.value.item()], [0.11, 0.3], rtol=1e-3)
    frequency_bins, widths = band_widths(LAYOUT, *EDGES)
    turns = (cross / cross.mean(axis=0)).imag[:, 0, frequency_bins]
    slopes, means = np.polyfit(HERTZ[frequency_bins] - 10, turns.T, 1, w=np.sqrt(widths))
    sampling = found.coupling.sampling
    margins = [
        stats.t.ppf(0.95, sampling.dof.item())
        * np.linalg.norm(sampling.errors(by_block[:, None, None] / N_BLOCKS))
        for by_block in (slopes / (2 * np.pi), means)
    ]
    assert_close([delay - low, high - delay], margins[0], rtol=0.01)
    assert timing.p_of_line > 0.99
    flat = Timing(band(cross / cross.mean(axis=0)))
    phase, low, high = np.ravel(flat.phase_interval(0.9))
    assert_close([phase - low, high - phase], margins[1], rtol=0.01)


def test_without_coupling_or_a_line_there_is_no_phase_or_delay():
    none = Timing(band(1e-3 + scatter(1.0)))
    assert_close(np.diff(np.ravel(none.phase_interval(0.95))[1:]), 2 * np.pi)
    bent = Timing(band(2 * np.exp(0.05j * (HERTZ - 10) ** 2) + scatter(0.1)))
    for timing in (none, bent, Timing(band(2 + scatter(0.1), edges=(9.9, 10.2)))):
        assert_close(np.ravel(timing.delay_interval(0.95)), [np.nan, -np.inf, np.inf])


def test_the_limits_of_a_band_on_a_peak_reach_to_what_the_blur_took():
    peak = np.exp(-0.5 * ((HERTZ - 10) / 0.4) ** 2) + 1e-3
    on, beside = (band(peak, edges, second=peak) for edges in ((9.5, 10.5), (11, 13)))
    value, low, high = np.ravel(on.coupled_power(0.95))
    window = np.mean(abs(np.fft.fft(dpss(800, 2, 3))) ** 2, axis=0) / 800
    blurred = np.convolve(peak, np.roll(window, 20)[:41], "same")
    frequency_bins, widths = band_widths(LAYOUT, 9.5, 10.5)
    assert low == pytest.approx(value)
    assert_close(high - value, (peak - blurred)[frequency_bins] @ widths, rtol=0.05)
    value, low, high = np.ravel(beside.coupled_power(0.95))
    assert high == pytest.approx(value) and low < 0.7 * value
    assert beside.is_leakage and not on.is_leakage


def test_coherence_needs_latent_power_and_enough_of_it():
    error = 1 / np.sqrt(3 * N_ROWS * N_BLOCKS)
    for first, is_sound in ((2.5 * error, False), (2.7 * error, True)):  # 99% is 2.58 errors
        assert Explained(coupling(np.sqrt(first), first)).is_sound.all() == is_sound
    assert not Explained(coupling(3.0)).is_sound.any()  # its coherence would be 9 / 8
    _, low, high = Explained(coupling(0.2, first=0.02)).coherence_interval(0.95)
    assert_close(low, 0.2**2 / (1.02 * 4))  # the classical coherence
    assert_close(high, 1)


def test_coherence_reaches_over_all_that_the_link_could_do():
    options = {"noise": 1e-6, "latent_share": 0.8}
    mild = Explained(coupling(1.5, least_share=0.7, **options))
    unlinked = 1.5**2 / (2 * 4)
    assert_close(
        np.array(mild.coherence_interval(0.95))[:, 0, 0],
        unlinked / np.array([0.8, 1, 0.7]),
        rtol=1e-5,
    )
    assert mild.is_determined().all()
    assert not Explained(coupling(1.5, least_share=0.5, **options)).is_determined().any()


def test_powers_limits_and_test_have_the_gamma_law():
    tapers = 3 * N_ROWS
    law = stats.gamma(tapers, scale=1 / tapers)
    found = power(0.8, noise=1.0, n_blocks=1)
    expected = 1.8 / law.ppf([0.95, 0.05]) - 1
    assert_close(rhythm.power_interval(found, 0.9)[:, 0, 0], expected, rtol=2e-3)
    assert_close(rhythm.power_p_values(found), law.sf(1.8), rtol=0.05)
    best_of_two = rhythm.power_p_values(power(0.2, 1.0, n_blocks=1, n_choices=2))
    assert_close(best_of_two, 1 - law.cdf(1.2) ** 2, rtol=0.01)
    doubted = power(0.8, 1.0, n_blocks=1, latent_share=0.9, least_share=0.5, unfound=0.25)
    limits = rhythm.power_interval(doubted, 0.9)[:, 0, 0]
    assert_close(limits, expected * [0.5, 0.9] + [0, 0.25], rtol=2e-3)


def test_one_blocks_coherence_has_the_beta_law_and_its_known_variance():
    found = coupling(2.0, noise=0.0, n_blocks=1)
    assert_close(coherence.p_values(found), stats.beta.sf(0.5, 1, 29))
    assert_close(variance(Explained(found).coherence), 2 * 0.5 * (1 - 0.5) ** 2 / 29, rtol=0.05)


def test_units_count_by_their_spikes_unless_all_lie_in_one_block():
    gains = np.array([1.0, 2j, -3])[:, None]
    units = coupling(gains, first=np.full((3, 1), 4.0), second=np.full((3, 1), 4.0))
    n_spikes = np.array([10, 30, 60])
    mean = mean_of_units(Explained(units), n_spikes, coupling(1.0).sampling)
    assert_close(mean.value, np.average([1, 4, 9], weights=n_spikes) / 4)
    rate = units.joint_rate.copy()
    rate[1:, 2] = 0
    assert_close(unit_weights(replace(units, joint_rate=rate), n_spikes)[0, :, 0], [0.25, 0.75, 0])


def test_the_test_of_a_constant_gain_is_the_f_test_of_the_bands_sum():
    cross, (frequency_bins, widths) = 0.05 + scatter(1.0), band_widths(LAYOUT, *EDGES)
    sums = cross[:, 0, frequency_bins] @ widths
    f = N_BLOCKS * abs(sums.mean()) ** 2 / sums.var(ddof=1)
    assert_close(band(cross, second=HERTZ).tests[0], stats.f.sf(f, 2, 2 * N_BLOCKS - 2))


@pytest.mark.rate
def test_further_terms_need_frequencies_and_hold_their_level():
    for high, expected in ((8.1, [True, False, False]), (8.3, [True, True, False])):
        assert [band(1.0, (7.9, high)).has_terms(terms) for terms in range(3)] == expected
    assert [band(1.0, (7.9, high)).has_terms(FREE) for high in (8.6, 8.7)] == [False, True]
    found = band(2 + scatter(1.0, n_items=300, centred=False))
    for p in (*found.tests[1:], Timing(found).p_of_line):
        assert_at_most(np.mean(p < 0.2), 0.2, n=300)
        assert_at_least(np.mean(p < 0.2), 0.15, n=300)  # they may err on the safe side


def test_one_blocks_frequencies_share_their_errors_as_the_tapers_do():
    frequency_bins, widths = band_widths(LAYOUT, *EDGES)
    tapers, lags = dpss(800, 2, 3), abs(np.subtract.outer(range(33), range(33)))
    overlaps = np.fft.fft(tapers[:, None] * tapers)[..., :33]
    correlation = (np.sum(abs(overlaps) ** 2, axis=(0, 1)) / 3)[lags]
    of_one = Explained(coupling(0.0, n_blocks=1, frequency_bins=frequency_bins)).coupled_power.bias[
        0, 0
    ]
    expected = of_one * (widths @ correlation @ widths) / widths.sum()
    assert_close(
        band(0.0, n_blocks=1).explained_by(CONSTANT).coupled_power.bias, expected, rtol=0.01
    )


def test_a_bands_coherence_allows_for_the_error_of_its_latent_power():
    found = band(1.0, first=0.5, noise=3.0, floor_error=0.02)
    (_, widths), n_alike = band_widths(LAYOUT, *EDGES), points_per_estimate(LAYOUT)
    of_noise = n_alike * np.sum((3 * widths) ** 2) / (3 * N_ROWS * N_BLOCKS)
    relative_variance = (of_noise + (8 * 0.02) ** 2) / (8 * 0.5) ** 2
    assert_close(found.explained.coherence.value, 0.5)
    assert_close(found.explained.coherence.error, 0.5 * 0.02 / 0.5)
    assert_close(found.coherence(0.95).value, 0.5 / (1 + relative_variance))


def test_coherence_may_pass_one_only_by_its_error():
    noise = scatter(0.05)[..., :1]
    for cross, is_sound in ((2.83, True), (2.95, False)):  # the coherence is 1.001, and 1.09
        assert Explained(coupling(cross + noise)).is_sound.all() == is_sound
    assert (Explained(coupling(2.83 + noise)).coherence_interval(0.95).value <= 1).all()
    assert Explained(coupling(2.8, latent_share=0.5)).is_sound.all()  # only the link takes it past


def test_a_noisy_second_channel_must_show_power_and_counts_with_its_noise():
    assert not Explained(coupling(0.1, second=0.05, hiss=1.0)).second_is_detected.any()
    assert_close(band(0.1, second=0.05, hiss=1.0).coupled_power(0.95).high, np.inf)
    found = Explained(coupling(0.2, first=0.02, hiss=1.0))
    assert found.second_is_detected.all()
    assert_close(found.coherence_interval(0.95).low, 0.2**2 / (1.02 * 5))
    assert_close(coherence.coherence_interval(coupling(scatter(1.0)), 0.95)[0], 0)
    assert_close(coherence.determined(coupling(2.0)), 1)


def test_a_signals_power_has_the_t_interval_of_its_blocks():
    found = power(4 + scatter(0.05).real)
    sampling = coupling(1.0).sampling
    error = np.linalg.norm(sampling.errors(scatter(0.05).real / N_BLOCKS), axis=0)
    low, high = rhythm.power_interval(found, 0.9)
    assert_close((high - low) / 2, stats.t.ppf(0.95, sampling.dof) * error, rtol=2e-3)
    floor_alone = power(4.0, noise=1e-3, floor_error=0.02, tapers=1e9)
    low, high = rhythm.power_interval(floor_alone, 0.9)
    assert_close((high - low) / 2, stats.norm.ppf(0.95) * 0.02, rtol=1e-3)


def test_the_blur_of_a_peak_does_not_shrink_its_delay():
    window = np.mean(abs(np.fft.fft(dpss(800, 2, 3))) ** 2, axis=0) / 800
    peak = np.exp(-0.5 * ((HERTZ - 10) / 0.6) ** 2 - 2j * np.pi * 0.03 * HERTZ)
    blurred = np.convolve(peak, np.roll(window, 20)[:41], "same")
    timing = Timing(band(blurred + scatter(1e-3), (8, 12), first=1e-4, second=1e-4, noise=1e-4))
    assert -timing._slope.value / (2 * np.pi) < 0.026
    assert_close(timing.delay_interval(0.95).value, 0.03, rtol=0.06)


def test_a_phase_is_known_where_the_bands_sum_is_significant():
    found = band(np.linspace(0.001, 0.2, 200)[:, None] + scatter(1.0)[:, :1])
    np.testing.assert_array_equal(Timing(found).has_phase(0.8), found.tests[0] < 0.2)
    assert 0.5 < np.mean(found.tests[0] < 0.2) < 0.9


def test_an_ensembles_test_is_the_better_of_its_sums_and_its_units():
    gains, n_spikes = 0.08 * np.array([1, -1, 1j, -1j])[:, None], np.array([10, 20, 30, 40])
    units = gains + scatter(1.0, n_items=4)
    frequency_bins, widths = band_widths(LAYOUT, *EDGES)
    parts = (units[..., frequency_bins] @ widths * np.sqrt(n_spikes))[:, None]
    of_units = coupling(1.0).sampling.parts_p(parts).item()
    for summed in (scatter(1.0), 0.2 + scatter(1.0)):
        alone = band(summed)
        found = EnsembleBand(LAYOUT, EDGES, alone.spectra, band(units).spectra, n_spikes)
        assert_close(found.power_tests[0], 2 * min(of_units, alone.tests[0].item()))
        assert_close(found.power_tests[1:], 1)
    assert of_units < 0.05


def test_chance_is_the_unexplained_power_over_the_tapers():
    assert_close(coupling(2.0).bias, (3 * 4 - 2**2) / (3 * N_ROWS * N_BLOCKS - 1))


def test_linear_power_counts_swings_of_the_rate_within_a_block_as_power():
    steady = power(2.0, noise=1.0)
    swinging = replace(steady, sums=steady.sums._replace(rate_product=4 * steady.sums.rate))
    assert_close(swinging.of_rate, 0.5)
    assert_close(swinging.linear, 2.0)
