"""One unit as a channel: its power above a noise floor (docs/theory.md, Eq. 8)."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...multitaper.evidence import Profile, Sums
from ...multitaper.layout import Layout
from ...multitaper.tapers import power_of
from ...multitaper.transform import UnitTransform
from ...multitaper.units import Units
from ..sources import Transformed
from .evoked import evoked_power
from .floor import smooth_floor, white_floor


class LoneUnit:
    """A `Source` of the relative firing rate, with a floor that is smooth or else `white`."""

    def __init__(self, unit: Units, layout: Layout, white: bool) -> None:
        self._unit, self._layout = unit, layout
        self.usable = unit.usable
        self._mean_count = unit.counts.sum() / unit.usable.sum()  # per row
        mean = self._mean_count / layout.window_bins
        self._poisson = 2 * layout.bin_size * mean
        self._weights = (1 / (mean * np.sqrt(layout.binning_gain))).astype(np.float32)
        self._tapered = UnitTransform.tapered(unit, layout)
        n_fourier = layout.window_bins // 2 if white else layout.n_fourier
        fit = white_floor if white else smooth_floor
        self._floor = fit(self._periodogram(n_fourier), self._independent_rows(), layout)
        self.diagnostics: dict[str, Any] = {
            "dispersion": float(np.median(self._floor.level)),
            "phase_agreement": 1.0,
        }

    def untapered(self, rows: np.ndarray) -> np.ndarray:
        """Return the plain transform (row, Fourier frequency)."""
        transform = UnitTransform.untapered(self._unit, self._layout, self._layout.n_fourier)
        return transform(rows)[0, :, 0]

    def transform(self, rows: np.ndarray) -> Transformed:
        """Return the unit in some rows."""
        values = np.concatenate([self._tapered(own)[0] for own in self._tapered.blocks(rows)])
        own_power = power_of(values, (1,))
        floor = self._floor.of(own_power, self._tapered.shot(rows)[0])
        shared = (own_power - self._floor.dip * floor) * self._weights**2
        power = own_power * self._weights**2
        n_spikes = self._unit.counts[0, rows, None].astype(float)
        rate = n_spikes / self._mean_count
        # The floor at the lowest frequency is the variance that spiking adds to a row's count.
        rate_product = rate**2 - floor[:, :1] / (self._poisson * self._mean_count)
        sums = Sums(
            power=power,
            summed_power=power,
            shared=shared,
            n_rows=self.usable[rows, None].astype(float),
            rate=rate,
            rate_product=rate_product,
            n_spikes=n_spikes,
        )
        values *= self._weights
        coefficients = values.swapaxes(0, 1)
        return Transformed(coefficients, coefficients, sums)

    def profile(self) -> Profile:
        """Return what holds in all rows."""
        poisson = self._poisson * self._weights.astype(float) ** 2
        floor = poisson * self._floor.level
        return Profile(
            floor=floor,
            scatter=np.ones(len(floor)),
            floor_error=poisson * self._floor.error,
            evoked=evoked_power(self._tapered, np.ones(1), floor, self._layout),
            is_rate=np.ones(len(floor)),
        )

    def _periodogram(self, n_fourier: int) -> np.ndarray:
        """Return the mean periodogram, relative to that of Poisson spikes."""
        transform = UnitTransform.untapered(self._unit, self._layout, n_fourier)
        rows = np.flatnonzero(self.usable)
        total = sum(power_of(transform(own), (0, 1, 2)) for own in transform.blocks(rows))
        return np.asarray(total / (len(rows) * self._poisson), float)

    def _independent_rows(self) -> float:
        """Return how many rows of equal counts, without overlap, the unit's rows are worth."""
        counts = self._unit.counts[0].astype(float)
        even = counts.sum() ** 2 / np.sum(counts**2)
        return float(even * self._layout.step_bins / self._layout.window_bins)
