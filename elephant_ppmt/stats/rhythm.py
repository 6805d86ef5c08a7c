"""A channel's latent power and frequency, with confidence intervals (docs/theory.md, Eq. 46)."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from ..core.alignment import with_equal_phases
from ..core.block_sums import DENSITIES
from ..core.jackknife import Blocks, independent_sources
from ..core.moments import Calibration, Power
from ..core.multitaper import correlation_matrix, smoothing_matrix
from ..core.numerics import ratio
from ..core.windows import WindowGrid
from .band import band_widths, surrounding, total
from .estimate import Estimate, Interval, deviate, t_quantile
from .peak_frequency import PeakSearch


def power_p_values(power: Power) -> np.ndarray:
    """Return the p-value of the power above the spiking noise, under no latent power."""
    return ndtr(-power.score)


def power_interval(power: Power, level: float) -> np.ndarray:
    """Return a power's confidence limits (low, high), by the cube root of a gamma variable."""
    total = power.of_rate.clip(0) + power.noise
    margin = deviate(level) / np.sqrt(power.dof)
    if len(power.sums.rate) > 1:
        blocks = Blocks.with_spikes(power.sums.rate)
        error = np.linalg.norm(blocks.errors(power.jackknife_terms), axis=0)
        measured = t_quantile(blocks.dof, level) * ratio(error, power.total)
        margin = np.maximum(measured, margin * power.is_noisy)
    margin = np.hypot(margin, deviate(level) * ratio(power.calibration.floor_error, total))
    centre = 1 - 1 / (9 * power.dof)
    low = (power.of_rate + power.noise) / (centre + margin / 3) ** 3 - power.noise
    high = total / ((centre - margin / 3) ** 3).clip(1e-3) - power.noise
    latent_share = power.calibration.latent_share
    # The link is an assumption, so the upper limit reaches to the power without it.
    high = np.maximum(high * latent_share, power.of_rate) + power.calibration.unfound
    never_fired_together = power.is_noisy & (total == 0)  # no two units, in any one segment
    high = np.where(never_fired_together, np.inf, high)
    return np.array([(low * power.calibration.least_share).clip(0), high])


class Rhythm:
    """Some channels' power at all frequencies, seen through a band. Results are (channel, 1).

    `between` is the share of an ensemble's products that are of different units, and else 1.
    """

    def __init__(
        self, power: Power, between: np.ndarray, grid: WindowGrid, edges: tuple[float, float]
    ) -> None:
        self._power, self._between, self._grid, self._edges = power, between, grid, edges
        self._frequency_bins, self._widths = band_widths(grid, *edges)
        self._search = PeakSearch(grid, edges)

    @cached_property
    def p(self) -> np.ndarray:
        """The test of no latent power; NaN for a channel without spiking noise."""
        return np.where(self._band.is_noisy, power_p_values(self._band), np.nan)

    def power_interval(self, level: float) -> Interval:
        """Return the band's power. Its confidence interval allows for the tapers' smoothing."""
        value, lost = self._band.value, self._lost
        low, high = power_interval(self._band, level)
        low = np.where(self.p >= 1 - level, 0, low + lost.clip(None, 0)).clip(0)
        high = np.maximum(high + lost.clip(0), value)
        return Interval(np.where(np.isfinite(high), value, np.nan), np.minimum(low, value), high)

    @property
    def unfound(self) -> np.ndarray:
        """The most power that units' phases which were not found could add."""
        return self._band.calibration.unfound

    @property
    def power(self) -> Estimate:
        """The same, to be compared. Power that unknown phases may hide counts as an error."""
        band = self._band
        measure = _measured(band, np.ones((1, 1)))
        further = [band.calibration.floor_error, band.calibration.unfound / 2]
        errors = np.concatenate([measure.errors, further])
        return Estimate(measure.value, errors, measure.dof * (band.total > 0))

    @cached_property
    def frequency(self) -> Estimate:
        """The frequency of the band's peak; NaN without one, or without latent power.

        It is that of the summed spikes if they show one. Turning the units' phases would line up
        cells that precess, and so give their frequency and not the population's.
        """
        power, has_power = self._power, ~(self.p >= 0.05)
        summed = replace(power, sums=with_equal_phases(power.sums, self._between**-0.5))
        found = self._peak_of(summed, has_power)
        is_aligned = power.calibration.n_choices.max(axis=1, keepdims=True) > 1
        is_open = has_power & is_aligned & np.isnan(found.value)
        return self._peak_of(power, is_open).where(is_open, found)

    @property
    def own_frequency(self) -> Estimate:
        """That of the units' own spectra; NaN for a channel that has no units apart.

        The spectra keep their floors, which are the background that the peak stands on.
        """
        sums, calibration = self._power.sums, self._power.calibration
        of_units = sums.power - self._between * sums.shared
        plain = calibration._replace(
            is_noisy=np.zeros_like(calibration.is_noisy), latent_share=np.ones(of_units.shape[1:])
        )
        sums = sums._replace(power=of_units, shared=of_units, rate_product=sums.rate)
        return self._peak_of(Power(sums, np.ones(sums.rate.shape), plain), self._between < 1)

    def _peak_of(self, power: Power, wanted: np.ndarray) -> Estimate:
        frequency_bins = self._search.frequency_bins
        power = _at(power, frequency_bins)
        spectra = _measured(
            power, correlation_matrix(self._grid, self._grid.frequencies[frequency_bins])
        )
        return self._search.frequencies(replace(spectra, dof=spectra.dof * wanted), power.noise)

    @cached_property
    def _band(self) -> Power:
        """The band's sums as those of one frequency, so that the same tests serve (Eq. 46)."""
        power, widths = _at(self._power, self._frequency_bins), self._widths
        by_frequency = power.calibration
        sums = power.sums._replace(**{n: total(getattr(power.sums, n) * widths) for n in DENSITIES})
        errors = power.total * widths / np.sqrt(power.dof)
        correlation = correlation_matrix(self._grid, self._grid.frequencies[self._frequency_bins])
        variance = total(errors @ correlation * errors)
        dof = ratio(total(power.total * widths) ** 2, variance)
        weights = (power.of_rate.clip(0) + 1e-6 * power.total) * widths

        def mean(shares: np.ndarray) -> np.ndarray:
            return ratio(total(shares * weights), total(weights))

        calibration = Calibration(
            is_noisy=by_frequency.is_noisy,
            tapers=ratio(dof, sums.n_segments.sum(axis=0)),
            floor_error=total(by_frequency.floor_error * widths),
            latent_share=mean(by_frequency.latent_share),
            least_share=mean(by_frequency.least_share),
            n_choices=by_frequency.n_choices.max(axis=1, keepdims=True),
            unfound=total(by_frequency.unfound * widths),
        )
        return Power(sums, power.weights, calibration)

    @property
    def _lost(self) -> np.ndarray:
        """What the tapers' smoothing takes from the band, by smoothing once more (Eq. 41)."""
        around, grid = surrounding(self._grid, *self._edges), self._grid.frequencies
        smoothing = smoothing_matrix(self._grid, grid[around], grid[self._frequency_bins])
        smoothed = self._power.value[:, around] @ smoothing
        return total((self._power.value[:, self._frequency_bins] - smoothed) * self._widths)


def _at(power: Power, frequency_bins: slice) -> Power:
    items = np.arange(len(power.is_noisy))
    return Power(
        power.sums.at(frequency_bins),
        power.weights,
        power.calibration.take(items, frequency_bins),
    )


def _measured(power: Power, correlation: np.ndarray) -> Estimate:
    """Return a power with the errors of its blocks, or else of a Gaussian process."""
    rate = power.sums.rate
    if len(rate) > 1:
        blocks = Blocks.with_spikes(rate)
        return Estimate(power.value, blocks.errors(power.jackknife_terms), blocks.dof)
    errors = independent_sources(correlation)[:, None] * power.total / np.sqrt(power.dof)
    return Estimate(
        power.value, errors, 2 * power.dof.min(axis=1, keepdims=True) * rate.any(axis=0)
    )
