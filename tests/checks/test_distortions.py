"""The signs of a turning phase, of mains hum and of leakage, on both sides of their thresholds."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import signal

from by_hand import HERTZ, LAYOUT
from elephant_ppmt.checks.estimates import leaked_power, leaking_pairs, mains_lines, phase_turn


def turning(radians, n_blocks=20, noise=0.01):
    jitter = np.random.default_rng(0).normal(size=(n_blocks, 2)) @ [noise, 1j * noise]
    cross = 3 * (np.exp(1j * radians * np.arange(n_blocks) / n_blocks) + jitter)
    return phase_turn(cross[:, None])[0]


@pytest.mark.parametrize("radians", [-9.0, 1.3, 2.0, 30.0])
def test_a_steady_turn_is_measured(radians):
    assert turning(radians) == pytest.approx(radians, abs=0.2)


def test_a_turn_must_be_sure_and_cost_a_tenth():
    assert turning(0.9) == 0  # the mean over a turn of 1.1 radians loses a tenth of its square
    assert turning(6.0, n_blocks=7) == 0 != turning(6.0, n_blocks=8)
    assert turning(6.0, noise=1.0) == 0 != turning(6.0, noise=0.45)
    assert turning(2.0, noise=0.45) == 0


GRID = np.arange(1.0, 200)


def lines_in(band, centre, height, width=1):
    power = 3 * (1 + height * (np.abs(GRID - centre) <= width))
    return mains_lines(power, GRID, 2.0, band)


def test_hum_is_a_narrow_line_that_matters_to_the_band():
    assert lines_in((40, 80), 60, 5) == [60]
    assert lines_in((120, 149), 150, 5) == [150]
    assert lines_in((40, 80), 55, 5) == []
    assert lines_in((62, 80), 50, 5) == []
    assert lines_in((40, 80), 60, 5, width=4) == []
    assert lines_in((40, 80), 60, 5, width=2) == [60]
    assert lines_in((57, 63), 60, 0.9) == [] != lines_in((57, 63), 60, 1.1)
    assert lines_in((31, 80), 60, 1.8) == [] != lines_in((31, 80), 60, 1.9)


def spectrum_of(series):
    tapered = signal.windows.dpss(800, 2, 3) * (series - series.mean())
    return 2 * 0.005 * np.mean(np.abs(np.fft.rfft(tapered)[:, 1:81]) ** 2, axis=0)


def test_the_leakage_of_a_line_is_bounded_closely():
    wave = 2 * np.pi * 3.125 * 0.005 * np.arange(800)
    power = spectrum_of(np.cos(wave)) + spectrum_of(np.sin(wave))
    shares = (leaked_power(power, LAYOUT) / power)[HERTZ > 6]
    assert 0.6 < shares.min() < shares.max() < 2.5
    assert (leaked_power(power, LAYOUT) / power)[12] < 0.01


def test_a_trend_leaks_as_it_does_through_the_tapers():
    power = spectrum_of(np.linspace(0, 50, 800))
    np.testing.assert_allclose(leaked_power(power, LAYOUT)[HERTZ > 4], power[HERTZ > 4], rtol=0.01)


def leaks(strengths, top=150.0, inflation=1.0):
    """Tell whether a pair leaks, given its strength over chance in each quarter above 70 Hz."""
    frequencies = np.linspace(top / 150, top, 150)
    edges = np.linspace(69, top + 0.1, 5)
    strength = np.array([0, *strengths])[np.digitize(frequencies, edges)]
    mean, spread = np.sqrt(strength / 40), np.sqrt(1 - strength / 40)
    cross = 2j * (mean + spread * np.tile([1, -1], 20)[:, None])
    sums = SimpleNamespace(
        grid=SimpleNamespace(frequencies=frequencies),
        pairs=[(0, 1)],
        cross_of_summed_spikes=cross[:, None],
        inflation=inflation,
    )
    return leaking_pairs(sums) == [(0, 1)]


def test_leakage_is_coherence_that_does_not_fall_off():
    assert leaks([6.2] * 4)
    assert not leaks([5.8] * 4)
    assert not leaks([8] * 4, inflation=1.5)
    assert leaks([0, 0, 3.2, 24])
    assert not leaks([0, 0, 2.8, 24])
    assert leaks([20, 20, 10, 7])
    assert not leaks([20, 20, 10, 6])
    assert leaks([10] * 4, top=80.0)
    assert not leaks([10] * 4, top=79.5)
