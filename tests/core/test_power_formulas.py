"""The steps from measured power to reported power, against their definitions (Eq. 11 to 24)."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, signal, special, stats

from by_hand import HERTZ, LAYOUT, N_BLOCKS, N_ROWS, coupling, power
from elephant_ppmt.core import link, noise_floor
from elephant_ppmt.core.multitaper import points_per_estimate
from elephant_ppmt.core.spectra import latent_coherency, positive_power
from elephant_ppmt.core.windows import WindowGrid

DOF = 3 * N_BLOCKS * N_ROWS
PEAK = np.exp(-0.5 * ((HERTZ - 8) / 0.5) ** 2)


@pytest.mark.parametrize("smoothing", [0.3, 4.0])
@pytest.mark.parametrize("floor_error", [0, 0.1])
def test_smoothed_power_minimises_whittles_cost(smoothing, floor_error):
    latent = 0.3 * PEAK + 0.06 * np.random.default_rng(0).normal(size=len(HERTZ))
    noise = np.hypot(2.0, floor_error * np.sqrt(DOF))  # a floor's error counts as further noise
    rest, step = np.log(2.0 / 100), 0.25 / 0.5  # the grid's spacing, in half-bandwidths

    def cost(log_power):
        whole = np.exp(log_power) + noise
        misfit = DOF / 2 * np.sum(np.log(whole) + (latent + noise) / whole) * step
        roughness = smoothing / 2 * np.sum(np.diff(log_power) ** 2) / step
        return misfit + roughness + 0.005 / 2 * np.sum((log_power - rest) ** 2) * step

    best = optimize.minimize(
        cost, np.full(len(HERTZ), -3.0), method="L-BFGS-B", tol=1e-12, options={"maxfun": 10**5}
    ).x
    found = positive_power(power(latent, 2.0, floor_error=floor_error), LAYOUT, smoothing)[0]
    np.testing.assert_allclose(found, np.exp(best.clip(rest)), rtol=0.08)  # it stops at 5% steps


def test_by_default_detected_power_is_kept_and_the_rest_is_smoothed():
    channel = power(0.5 * PEAK - 0.02, 1.0)
    found, smoothed = (positive_power(channel, LAYOUT, weight)[0] for weight in ("auto", 1.0))
    share = stats.norm.cdf(channel.score[0] - stats.norm.isf(0.005))
    expected = share * channel.value[0].clip(0) + (1 - share) * smoothed
    np.testing.assert_allclose(found, expected, rtol=0.01)
    assert found[HERTZ == 8] == pytest.approx(0.48)
    assert smoothed[HERTZ == 16] == pytest.approx(0.01)


@pytest.mark.parametrize(
    ("cross", "latent"), [(1.2, 2.0), (0.3, 0.1), (0.02, 0.06), (0.25, 0.02), (0.01, -0.1)]
)
def test_coherence_at_one_frequency_is_that_of_equation_24(cross, latent):
    pair = coupling(cross * np.exp(0.7j), first=latent, second=4.0, noise=1.0)
    bias, error = pair.bias[0, 0], 1 / np.sqrt(DOF)
    assert bias == pytest.approx(((max(latent, 0) + 1) * 4 - cross**2) / (DOF - 1))
    least = max(latent, error)
    belief = stats.norm.cdf(max(latent / error - 1, cross / np.sqrt(bias) - 2.58, -1))
    coherence = max(cross**2 - bias, bias / 2) * belief * least / (least**2 + error**2) / 4
    expected = np.sqrt(min(coherence, 1)) * np.exp(0.7j)
    np.testing.assert_allclose(latent_coherency(pair), expected, rtol=0.005)


def test_two_signals_have_the_ordinary_coherency():
    np.testing.assert_allclose(latent_coherency(coupling(2j, noise=0.0)), 2j / np.sqrt(8))


def inverted(rate, error=1e-3, evoked=0.0, **options):
    spectrum = np.ones((1, 1)) * rate
    each = np.ones(spectrum.shape)
    arguments = spectrum[None], np.ones((1, 1, 1)), error * each, evoked * each
    return link.invert_link(*arguments, LAYOUT, **{"max_iterations": 60} | options)


def rate_of_a_line(variance):
    """Return the rate's spectrum under a Gaussian line at 4 Hz, whose harmonics are Bessel's."""
    variances = 2 * special.iv(HERTZ / 4, variance) / special.i0(variance)
    return variances * (HERTZ % 4 == 0) / 0.25


@pytest.mark.parametrize("variance", [0.3, 1.0, 2.0])
def test_the_link_gives_a_line_back_without_its_harmonics(variance):
    rate = rate_of_a_line(variance)
    found = inverted(rate + 0.05)
    latent = found.latent_share[0] * (rate + 0.05) - 0.05
    assert found.converged.all()
    assert 0 < found.iterations[0] < 60
    assert latent[HERTZ == 4] == pytest.approx(min(variance / 0.25, rate[15]), rel=0.03)
    assert abs(latent[HERTZ == 8]) < 0.2 * rate[HERTZ == 8]


def test_the_link_spares_what_is_not_clear_and_tells_when_it_ran_out():
    rate = rate_of_a_line(1.0)
    assert (inverted(rate, error=rate.max() / 2.9).latent_share == 1).all()
    assert inverted(rate + 0.05, error=rate.max() / 3.1).iterations[0] > 0
    assert not inverted(rate_of_a_line(2.0), max_iterations=1).converged[0]


def test_only_what_stands_above_the_plateau_counts_as_clear():
    rate = rate_of_a_line(1.0)
    assert inverted(rate + 2, error=rate.max() / 2.9).iterations[0] == 0


def test_a_point_of_a_coarse_grid_stands_for_its_bandwidth():
    coarse = replace(LAYOUT, frequency_resolution=4.0)  # the tapers' whole bandwidth is 1 Hz
    rate = rate_of_a_line(1.0)[None] * 0.25
    ones = np.ones(rate.shape)
    found = link.invert_link(rate[None], np.ones((1, 1, 1)), 1e-3 * ones, 0 * ones, coarse, 60)
    np.testing.assert_allclose(found.latent_share, inverted(4 * rate[0]).latent_share, atol=0.01)


def test_a_plateau_goes_through_the_link_only_if_it_is_taken_for_a_drive():
    flat = np.full(len(HERTZ), 0.05)
    assert (inverted(flat).latent_share == 1).all()
    assert inverted(flat, broadband=True).latent_share[0, 10] < 0.95
    assert link.plateau(-flat[None], LAYOUT) == 0
    assert link.plateau(flat[None, :27], LAYOUT) == 0
    assert link.plateau(flat[None, :28], LAYOUT) == 0.05


WIDE = WindowGrid(0.002, 500, 500, 1.0, 100, 2.0, 3, np.arange(100))
BINS = np.arange(1.0, WIDE.n_fourier + 1)
BURSTS = 1 + 0.8 * np.exp(-0.5 * (BINS / 25) ** 2)


def test_a_smooth_floor_is_the_posterior_mean_of_its_gaussian_process():
    found = noise_floor.smooth_floor(BURSTS, 20, WIDE)
    hertz = WIDE.frequencies

    def kernel(distance):  # the spectrum of a Gaussian over lags, of 10 ms
        return np.exp(-0.5 * (2 * np.pi * 0.01 * distance) ** 2)

    prior = found.synthesis.T @ found.synthesis
    mirrored = (kernel(hertz[:, None] - hertz) + kernel(hertz[:, None] + hertz)) / 2
    np.testing.assert_allclose(prior, mirrored, atol=0.01)
    seen = hertz >= 4  # the blur joins the others to zero
    noise = np.diag(BURSTS[:100][seen] ** 2 * points_per_estimate(WIDE) / (20 * 3))
    gain = prior[:, seen] @ np.linalg.inv(prior[seen][:, seen] + noise)
    np.testing.assert_allclose(found.level, 1 + gain @ (BURSTS[:100][seen] - 1), rtol=0.004)
    np.testing.assert_allclose((found.analysis @ found.synthesis)[seen], gain.T, atol=0.003)
    left = np.eye(100)
    left[:, seen] -= gain
    np.testing.assert_allclose(found.error, np.sqrt(np.diag(left @ prior @ left.T)), rtol=0.02)


@pytest.mark.parametrize(("height", "width"), [(3.0, 1.5), (0.6, 1.5), (0.8, 3.0)])
def test_a_floor_passes_under_a_peak(height, width):
    peak = height * np.exp(-0.5 * ((BINS - 40) / width) ** 2)
    found = noise_floor.smooth_floor(BURSTS + peak, 100, WIDE)
    np.testing.assert_allclose(found.level[10:], BURSTS[10:100], rtol=0.03)
    assert not found.analysis[38:42].any()
    assert found.analysis[[15, 70]].any(axis=1).all()


def test_a_trough_that_no_floor_follows_counts_as_its_error():
    trough = 1 - 0.7 * (np.abs(BINS - 40) < 5)
    found, even = (noise_floor.smooth_floor(values, 100, WIDE) for values in (trough, BURSTS**0))
    assert even.error[70] < 0.02
    assert found.error[70] == pytest.approx(0.7 - 4 / np.sqrt(300), rel=0.01)


def test_each_row_has_the_floor_of_its_own_spikes():
    found = noise_floor.smooth_floor(BURSTS, 1000, WIDE)
    tapers = signal.windows.dpss(500, 2, 3)
    leaked = np.mean(np.abs(np.fft.rfft(tapers)[:, 1:101]) ** 2, axis=0) / 500
    np.testing.assert_allclose(found.dip, 1 - leaked, atol=1e-5)
    shot = np.array([0.5, 3.0])
    rows = np.outer(shot, BURSTS[:100])
    np.testing.assert_allclose(found.of(rows * found.dip, shot), rows, rtol=0.01)
    halved = replace(found, dip=np.full(100, 0.5))
    np.testing.assert_allclose(halved.of(rows / 2, shot), rows, rtol=0.01)


@pytest.mark.parametrize(("level", "taken"), [(1.019, 1), (1.022, 1.022), (0.97, 0.97)])
def test_a_white_floor_leaves_the_poisson_level_only_where_that_is_clear(level, taken):
    periodogram = np.full(250, level)  # 150 values of 100 rows have an error of 0.0082
    periodogram[[50, 200]] = 10, 2.1
    found = noise_floor.white_floor(periodogram, 100, WIDE)
    np.testing.assert_allclose(found.level, taken)
    np.testing.assert_allclose(found.of(np.ones((1, 100)), np.array([2.0])), 2 * taken, rtol=1e-6)
    assert not found.error.any()


def test_a_white_floor_needs_two_bandwidths_above_the_grid():
    def grid(n_frequencies):
        return WindowGrid(0.002, 500, 500, 1.0, n_frequencies, 2.0, 3, np.arange(1))

    top = 250 - 8 - (WIDE.n_fourier - 100)
    assert noise_floor.measures_white_floor(grid(top))
    assert not noise_floor.measures_white_floor(grid(top + 1))
