"""A band's power, its peak and phase locking, on sums that are written by hand (Eq. 46 to 49)."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal, stats

from by_hand import HERTZ, LAYOUT, N_BLOCKS, N_ROWS, power, scatter, variance
from elephant_ppmt.stats.estimate import Estimate
from elephant_ppmt.stats.locking import Locking
from elephant_ppmt.stats.peak_frequency import PeakSearch
from elephant_ppmt.stats.rhythm import Rhythm, power_interval

EDGES = (6.125, 14.125)
INSIDE = (EDGES[0] < HERTZ) & (EDGES[1] > HERTZ)
DOF = 3 * N_BLOCKS * N_ROWS


def bump(centre, width=0.5, hertz=HERTZ):
    return np.exp(-0.5 * ((hertz - centre) / width) ** 2)


def rhythm(latent, noise=0.0, between=1.0, edges=EDGES, **options):
    return Rhythm(power(latent, noise, **options), np.full((1, 1), between), LAYOUT, edges)


def tapers_in_the_band():
    """Return how many independent estimates one window of white noise gives for the band."""
    waves = np.exp(2j * np.pi * 0.005 * np.outer(HERTZ[INSIDE], np.arange(800)))
    vectors = (signal.windows.dpss(800, 2, 3)[:, None] * waves).reshape(-1, 800)
    return len(vectors) ** 2 / np.sum(np.abs(vectors @ vectors.conj().T) ** 2)


@pytest.mark.parametrize("n_blocks", [1, N_BLOCKS])
def test_a_flat_band_has_the_test_and_the_limits_of_a_gamma_law(n_blocks):
    dof = n_blocks * N_ROWS * tapers_in_the_band()
    excess = 2.5 / np.sqrt(dof)
    found = rhythm(2 * excess, 2.0, n_blocks=n_blocks)
    assert found.p[0, 0] == pytest.approx(stats.gamma.sf((1 + excess) * dof, dof), rel=0.1)
    value, low, high = np.ravel(found.power_interval(0.9))
    expected = 16 * ((1 + excess) * dof / stats.gamma.ppf([0.95, 0.05], dof) - 1)
    assert value == pytest.approx(16 * excess)
    np.testing.assert_allclose([low, high], expected, rtol=0.03)
    assert found.power_interval(0.999).low[0, 0] == 0
    assert n_blocks > 1 or found.power.dof == pytest.approx(2 * dof, rel=0.03)


def test_the_lower_limit_is_zero_exactly_where_the_test_does_not_reject():
    found = rhythm(0.2 * bump(10, 1), 2.0, latent_share=0.6)
    p = found.p[0, 0]
    assert 0.05 < p < 0.5
    assert power_interval(found._band, 0.9)[0] > 0 == found.power_interval(0.95).low


def test_a_signals_power_has_no_test_and_the_errors_of_its_blocks():
    noise = scatter(0.5).real
    found = rhythm(3 + noise)
    assert np.isnan(found.p).all()
    assert found.power.value[0, 0] == pytest.approx(24)
    jackknife_terms = noise[:, 0, INSIDE].sum(axis=1) * 0.25 / N_BLOCKS
    merged, shares = (np.convolve(x, np.ones(3)) for x in (jackknife_terms, np.ones(24) / 24))
    expected = merged @ merged / (3 - shares @ shares)
    assert variance(found.power)[0, 0] == pytest.approx(expected, rel=0.1)


def test_doubts_of_the_floor_and_of_the_phases_count_as_errors():
    found = rhythm(1.0, 1.0, floor_error=0.03, unfound=0.08)
    assert variance(found.power)[0, 0] == pytest.approx((8 * 0.03) ** 2 + (8 * 0.04) ** 2)


def test_limits_allow_for_the_link_and_for_phases_that_were_not_found():
    plain = power_interval(power(1.0, 1.0), 0.95)[:, 0, 0]
    np.testing.assert_allclose(plain, 2 * DOF / stats.gamma.ppf([0.975, 0.025], DOF) - 1, rtol=1e-3)
    for share, high in ((0.95, 0.95 * plain[1]), (0.6, 1.0)):
        doubtful = power(1.0, 1.0, latent_share=share, least_share=0.5, unfound=0.2)
        found = power_interval(doubtful, 0.95)[:, 0, 0]
        np.testing.assert_allclose(found, [0.5 * plain[0], high + 0.2])
    wider = power_interval(power(1.0, 1.0, floor_error=0.1), 0.95)[:, 0, 0]
    assert np.ptp(wider) == pytest.approx(2 * 1.96 * np.hypot(2 / np.sqrt(DOF), 0.1), rel=0.03)


def test_the_limit_moves_out_on_the_side_on_which_the_blur_misleads():
    for centre, is_losing in ((6.6, True), (5.6, False)):
        value, low, high = np.ravel(rhythm(1 + 9 * bump(centre, 0.3)).power_interval(0.95))
        assert (high - value > 0.15) == is_losing == (value - low < 0.05)


@pytest.mark.parametrize("centre", [7.0, 9.13, 12.88])
def test_a_peak_on_a_sloping_background_is_placed_at_its_centre(centre):
    found = rhythm(3 - 0.05 * HERTZ + 2 * bump(centre) + scatter(0.02).real).frequency
    assert found.value[0, 0] == pytest.approx(centre, abs=0.01)


def test_the_more_prominent_peak_is_taken_and_none_beyond_the_band():
    noise = 1 + scatter(0.02).real
    assert rhythm(noise + bump(8) + 2 * bump(12)).frequency.value == pytest.approx(12, abs=0.02)
    assert rhythm(noise + bump(8) + 9 * bump(16)).frequency.value == pytest.approx(8, abs=0.02)
    assert np.isnan(rhythm(noise + 9 * bump(5.5)).frequency.value)
    assert np.isnan(rhythm(noise + 9 / HERTZ).frequency.value)


def test_an_ensemble_needs_latent_power_and_its_units_have_their_own_frequency():
    noise = scatter(0.02).real
    assert np.isnan(rhythm(bump(9) - 0.3 + noise, 1.0).frequency.value)
    ensemble = power(bump(9) + noise, 1.0)
    whole = ensemble.sums.power + N_ROWS * (bump(11) - 0.2 * bump(9))
    sums = ensemble.sums._replace(power=whole, summed_power=whole)
    found = Rhythm(replace(ensemble, sums=sums), np.full((1, 1), 0.8), LAYOUT, EDGES)
    assert found.frequency.value == pytest.approx(9, abs=0.01)
    assert found.own_frequency.value == pytest.approx(11, abs=0.01)
    assert np.isnan(rhythm(bump(9) + noise, 1.0).own_frequency.value)


SEARCH = PeakSearch(LAYOUT, EDGES)
GRID = HERTZ[SEARCH.frequency_bins]


def searched(values, errors, noise=0.0):
    spectrum = Estimate(values[None], np.array(errors)[:, None], np.full((1, 1), 1e6))
    return SEARCH.frequencies(spectrum, np.full((1, len(GRID)), noise))


def test_the_errors_of_a_frequency_follow_by_the_chain_rule():
    spectrum = 1 + 4 * bump(9, hertz=GRID)
    errors = [0.01 * bump(9.4, hertz=GRID), 0.02 * bump(8.8, 0.3, GRID)]
    found = searched(spectrum, errors)
    moved = [searched(spectrum + error, errors).value - found.value for error in errors]
    np.testing.assert_allclose(found.errors[:2], moved, rtol=0.05)
    assert found.errors[2, 0, 0] == pytest.approx(0.05 * 0.25, rel=0.02)


def test_the_errors_of_a_weak_peak_grow_as_fiellers_do():
    def error(scatter):
        spectrum = 1 + bump(9, 1, GRID)
        return searched(spectrum, [0.001 * bump(9.5, 1, GRID), scatter * spectrum]).errors[0, 0, 0]

    scale = SEARCH._scales[0]
    top = 1 + 1 / np.hypot(1, 0.25)
    relative = np.median(scale.scatter) * np.hypot(top, 1) / (top - 1)
    expected = 1 / np.sqrt(1 - (1.96 * 0.14 * relative) ** 2)
    assert error(0.14) / error(0.001) == pytest.approx(expected, rel=0.02)
    assert expected > 1.1


def test_a_lopsided_peak_moves_with_its_height():
    spectrum = 1 + 4 * bump(9, 0.4, GRID) + 2.6 * bump(10.2, 0.7, GRID)
    errors = [0.01 * bump(9, 0.1, GRID)]
    found = searched(spectrum, errors)
    moved = searched(spectrum + errors[0], errors).value - found.value
    np.testing.assert_allclose(found.errors[0], moved, rtol=0.05)


def test_the_search_reaches_beyond_the_band_and_counts_its_tries():
    assert GRID[[0, -1]].tolist() == [0.5, 20]  # from the blur to the end of the grid
    narrow = PeakSearch(LAYOUT, (10, 11))
    assert HERTZ[narrow.frequency_bins][[0, -1]].tolist() == [8, 13]
    for search, width, span, jackknife_terms in (
        (SEARCH, 8, 19.5, [0.25, 0.5, 1]),
        (narrow, 1, 5, [0.25]),
    ):
        for scale, deviation in zip(search._scales, jackknife_terms, strict=True):
            apart = np.hypot(2 * deviation, 0.5)
            n_tries = len(jackknife_terms) * (1 + width / apart) * (1 + span / (2 * apart))
            assert scale.n_tries == pytest.approx(n_tries)
            np.testing.assert_allclose(np.diff(scale.frequencies), deviation / 4)
            assert np.ptp(scale.frequencies) == pytest.approx(span, abs=deviation / 4)


def test_half_of_what_the_backgrounds_slope_moves_a_peak_counts_as_error():
    def centre(values):
        return np.average(fine, weights=(values - values.max() / 2).clip(0))

    slope, fine = -0.3, np.linspace(7, 11, 4001)
    spectrum = 9 + slope * (GRID - 9) + 4 * bump(9, hertz=GRID)
    found = searched(spectrum, [np.full(len(GRID), 1e-3)])
    width = np.hypot(0.5, 0.25)  # of the smoothed peak
    smoothed = slope * (fine - 9) + 4 * 0.5 / width * bump(9, width, fine)
    moved = centre(smoothed - smoothed[fine < 9].min()) - 9
    assert found.errors[-1, 0, 0] == pytest.approx(np.hypot(moved / 2, 0.0125), rel=0.1)


def test_the_summed_spikes_give_the_frequency_before_the_turned_units_do():
    def frequency(of_summed, n_choices):
        turned = power(2 * bump(11) + scatter(0.02).real, 1.0, n_choices=n_choices)
        summed = turned.sums.power + 0.8 * N_ROWS * (of_summed - 2 * bump(11))
        turned = replace(turned, sums=turned.sums._replace(summed_power=summed))
        return Rhythm(turned, np.full((1, 1), 0.8), LAYOUT, EDGES).frequency.value[0, 0]

    assert frequency(bump(9), n_choices=2) == pytest.approx(9, abs=0.01)
    assert frequency(0, n_choices=2) == pytest.approx(11, abs=0.01)
    assert np.isnan(frequency(0, n_choices=1))


def test_a_peak_must_stand_above_both_chance_and_the_scatter_of_the_blocks():
    def is_found(height, errors, noise=0.0):
        return np.isfinite(searched(1 + height * bump(9, 1, GRID), errors, noise).value[0, 0])

    everywhere = [np.full(len(GRID), 0.1)]  # a shift that is the same at the top and at the sides
    assert is_found(0.6, everywhere)
    assert not is_found(0.3, everywhere)
    assert is_found(0.6, everywhere, noise=5.0)
    assert is_found(1.0, [0.48 * bump(9, 1, GRID)])
    assert not is_found(1.0, [0.53 * bump(9, 1, GRID)])


@pytest.fixture
def phases():
    return np.random.default_rng(0).vonmises(1.0, 0.6, (20, 30))  # (block, spike)


def locking(phases):
    vectors = np.exp(1j * phases).sum(axis=1, keepdims=True)
    return Locking(vectors, np.full(vectors.shape, phases.shape[1]))


def test_locking_is_that_of_all_pairs_of_spikes(phases):
    found, spikes = locking(phases), phases.ravel()
    cosines = np.cos(spikes[:, None] - spikes)
    blocks = np.repeat(np.arange(20), 30)
    assert found.ppc == pytest.approx(cosines[blocks[:, None] != blocks].mean())
    assert found.between_blocks.value == pytest.approx(cosines[blocks[:, None] != blocks].mean())
    assert found.plv_interval(0.95).value == pytest.approx(1 - stats.circvar(spikes))
    assert found.phase.value == pytest.approx(stats.circmean(spikes))
    sums = np.exp(1j * phases).sum(axis=1)
    agreement = abs(sums.sum()) ** 2 / np.sum(np.abs(sums) ** 2)
    assert np.log(found.p) == pytest.approx(stats.beta.logsf(agreement / 20, 1, 19))


def test_rayleighs_test_has_its_limit_for_many_spikes():
    found = Locking(np.array([[200.0], [0]]), np.array([[5000], [5000]]))
    assert found.rayleigh_p == pytest.approx(np.exp(-4), rel=1e-3)
    two = Locking(np.array([[1.0], [1.0]]), np.array([[1], [1]]))
    assert two.rayleigh_p == pytest.approx(np.exp(3 - 5))


def test_the_errors_of_locking_are_those_of_leaving_out_a_block(phases):
    found = locking(phases)
    rest = [locking(np.delete(phases, block, axis=0)) for block in range(20)]
    shares = np.convolve(np.ones(20) / 20, np.ones(3))
    for name in ("phase", "between_blocks"):
        values = np.ravel([getattr(other, name).value for other in rest])
        merged = np.convolve((values - values.mean()) * 19 / 20, np.ones(3))
        expected = merged @ merged / (3 - shares @ shares)
        assert variance(getattr(found, name)) == pytest.approx(expected, rel=0.15)
    ppc, plv = found.ppc_interval(0.9), found.plv_interval(0.9)
    np.testing.assert_allclose(plv[1:], np.sqrt(ppc[1:]))
    reach = found.phase.quantile(0.9) * found.between_blocks.error
    assert ppc.high - ppc.low == pytest.approx(2 * reach, rel=0.02)
    assert np.ptp(found.phase_interval(0.9)) < 0.6


def test_without_locking_there_is_no_phase_and_no_lower_limit():
    found = locking(np.random.default_rng(1).uniform(0, 2 * np.pi, (20, 30)))
    assert found.p > 0.05
    assert found.ppc_interval(0.95).low <= 0 == found.plv_interval(0.95).low
    assert np.ptp(found.phase_interval(0.95)) == pytest.approx(2 * np.pi)
    in_line = Locking(0.5 + 1.5j * np.array([[1], [-1], [1], [-1]]), np.full((4, 1), 2))
    assert in_line.bias == pytest.approx(9 / 48)
    assert variance(in_line.between_blocks) == pytest.approx(2 * 0.25**2 * 9 / 48)
    assert np.isnan(Locking(np.array([[1.0], [0]]), np.array([[1], [0]])).p)
