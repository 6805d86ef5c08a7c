"""The units of an ensemble, each transformed apart."""

from __future__ import annotations

import numpy as np

from ...multitaper.layout import Layout
from ...multitaper.tapers import power_of
from ...multitaper.transform import UnitTransform
from ...multitaper.units import Units
from ..sources import UnitRows


class EachUnit:
    """Gives the coefficients of all units, laid out for one matrix product per frequency."""

    def __init__(self, units: Units, layout: Layout) -> None:
        self.units, self.layout = units, layout
        self.n_spikes = units.counts.sum(axis=1)
        self.means = self.n_spikes / (layout.n_rows * layout.window_bins)
        self.shares = self.means / self.means.sum()
        self.tapered = UnitTransform.tapered(units, layout)

    def transform(self, rows: np.ndarray) -> UnitRows:
        """Return the units in some rows."""
        layout = self.layout
        shape = layout.n_frequencies, self.units.n_units
        coefficients = np.empty((*shape, layout.n_tapers, len(rows)), np.complex64)
        power = np.empty((*shape, len(rows)), np.float32)
        for units, values in self.tapered.by_units(rows):
            coefficients[:, units] = values.transpose(3, 0, 2, 1)
            power[:, units] = power_of(values, (2,)).transpose(2, 0, 1)
        rates = self.units.counts[:, rows].T / (self.means * layout.window_bins)
        return UnitRows(coefficients, power, rates)
