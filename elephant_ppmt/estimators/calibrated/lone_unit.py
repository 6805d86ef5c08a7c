"""One unit as a channel: its power above a noise floor (docs/theory.md, Eq. 11)."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...multitaper.blocks import Chunk
from ...multitaper.evidence import Profile, Sums
from ...multitaper.layout import Layout
from ...multitaper.tapers import power_of
from ...multitaper.transform import UnitTransform
from ...multitaper.units import Units
from ..sources import Leader, Transformed
from .evoked import evoked_power
from .floor import smooth_floor, white_floor
from .members import EachUnit


class LoneUnit:
    """A `Source` of the relative firing rate, with a floor that is smooth or else `white`."""

    is_weighted = False

    def __init__(self, units: Units, layout: Layout, white: bool) -> None:
        """Add the units up. Unless the floor is `white`, coupled power is still their mean."""
        self.members = EachUnit(units, layout) if units.n_units > 1 and not white else None
        self._unit = unit = units.merged() if units.n_units > 1 else units
        self._layout = layout
        self._mean_count = unit.counts.sum() / layout.n_rows
        mean = self._mean_count / layout.window_bins
        self._poisson = 2 * layout.bin_size * mean
        self._weights = (1 / (mean * np.sqrt(layout.binning_gain))).astype(np.float32)
        self._tapered = UnitTransform.tapered(unit, layout)
        self._shot = self._tapered.shot(np.arange(layout.n_rows))[0]
        n_fourier = layout.window_bins // 2 if white else layout.n_fourier
        fit = white_floor if white else smooth_floor
        self._floor = fit(self._periodogram(n_fourier), self._independent_rows(), layout)
        self.profiles: dict[Leader, Profile] = {None: self._profile()}
        self.diagnostics: dict[str, Any] = {
            "dispersion": float(np.median(self._floor.level)),
            "phase_agreement": 1.0,
        }

    def transform(self, chunk: Chunk) -> Transformed:
        """Return the unit in some rows."""
        rows = chunk.rows
        values = self._tapered(rows)[0]
        of_counts = power_of(values, (1,))
        floor = self._floor.of(of_counts, self._shot[rows])
        shared = (of_counts - self._floor.dip * floor) * self._weights**2
        power = of_counts * self._weights**2
        n_spikes = self._unit.counts[0, rows, None].astype(float)
        rate = n_spikes / self._mean_count
        # The floor at the lowest frequency is the variance that spiking adds to a row's count.
        rate_product = rate**2 - floor[:, :1] / (self._poisson * self._mean_count)
        sums = Sums(
            power=power,
            summed_power=power,
            shared=shared,
            n_rows=np.ones(rate.shape),
            rate=rate,
            rate_product=rate_product,
            n_spikes=n_spikes,
        )
        values *= self._weights
        units = self.members.transform(rows) if self.members else None
        return Transformed(values.T[:, None], sums.map(lambda by_row: by_row[:, None]), units=units)

    def _profile(self) -> Profile:
        poisson = self._poisson * self._weights.astype(float) ** 2
        floor = poisson * self._floor.level
        return Profile.plain(len(floor))._replace(
            floor=floor,
            floor_error=poisson * self._floor.error,
            evoked=evoked_power(self._tapered, np.ones(1), floor, self._layout),
            is_rate=np.ones(len(floor)),
        )

    def _periodogram(self, n_fourier: int) -> np.ndarray:
        """Return the mean periodogram, relative to that of Poisson spikes."""
        transform = UnitTransform.untapered(self._unit, self._layout, n_fourier)
        rows = np.arange(self._layout.n_rows)
        total = sum(power_of(transform(part), (0, 1, 2)) for part in transform.blocks(rows))
        return np.asarray(total / (len(rows) * self._poisson), float)

    def _independent_rows(self) -> float:
        """Return how many rows of equal counts, without overlap, the unit's rows are worth."""
        counts = self._unit.counts[0].astype(float)
        even = counts.sum() ** 2 / np.sum(counts**2)
        return float(even * self._layout.step_bins / self._layout.window_bins)
