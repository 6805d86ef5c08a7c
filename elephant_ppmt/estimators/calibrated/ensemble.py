"""An ensemble as one channel: the weighted sum of its units, and the power that they share.

One unit's noise is independent of another's, so the products of different units hold the shared
drive alone. They are the power of the sum less the powers of its terms. A unit that is much of
the ensemble has too few partners, and adds its own power above a smooth floor.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...multitaper.evidence import Profile, Rows
from ...multitaper.layout import Layout
from ...multitaper.spans import ratio
from ...multitaper.tapers import power_of, scaled_tapers
from ...multitaper.transform import UnitTransform
from ...multitaper.units import Units
from ..options import Calibrated
from ..sources import Block
from .alignment import Alignment, align
from .floor import band_edge, smooth_floor, white_floor
from .survey import folds_of, survey
from .whittle import smoothing_weight

# From this share of the weight on, the products with other units say less than a unit's own
# power does. It is passed by the units of a pair, and by none of three equal ones.
_LEADING_SHARE = 0.4


class Ensemble:
    """A `Source` of the relative firing rate. It is fitted once, then read in any rows."""

    def __init__(self, units: Units, layout: Layout, options: Calibrated) -> None:
        white = options.noise == "poisson"
        self._units = units = units.merged() if white else units
        self._layout, self._folds = layout, folds_of(layout) * (units.n_units > 1)
        self._mean_counts = units.counts.sum(axis=1) / units.usable.sum()
        means = self._mean_counts / layout.window_bins
        self._poisson = poisson = 2 * layout.bin_size * means
        edge = layout.window_bins // 2 if white else band_edge(layout)
        seen = survey(units, layout, edge / layout.window_size)
        if units.n_units > 1:
            alignment = align(seen, means, poisson)
        else:
            one = np.ones((1, 1, 1))
            alignment = Alignment(one / means, one, poisson[None], poisson[None])
        bands = (np.rint(layout.frequencies * layout.window_size).astype(int) - 1) // seen.width
        bands = bands.clip(0, len(alignment.power) - 1)
        precision = means**2 / np.median(alignment.power, axis=0)
        self._shares = precision / precision.sum()
        self._floors = {
            u: white_floor(seen, poisson[u], layout)
            if white
            else smooth_floor(seen, u, poisson[u], layout)
            for u in np.flatnonzero(self._shares > _LEADING_SHARE).tolist()
        }
        self._weigh(alignment, bands, means)
        self._hidden = self._hidden_products(means)
        self._transform = UnitTransform(
            units, layout, scaled_tapers(layout), layout.cycles_per_bin, layout.n_frequencies
        )
        drive = alignment.second_drive
        self.diagnostics: dict[str, Any] = {
            "fitted_frequency_smoothing": smoothing_weight(options.frequency_smoothing),
            "dispersion": float(np.median(self._noise.sum(axis=0)) / poisson.sum()),
            "largest_unit_share": float(self._shares.max()),
            "phase_agreement": alignment.agreement,
            "second_drive": 0.0 if drive is None else (drive + 0.5) * seen.hertz,
        }

    def _weigh(self, alignment: Alignment, bands: np.ndarray, means: np.ndarray) -> None:
        """Set the weights and the units' noise on the grid, and what the products add up to."""
        layout, leads = self._layout, list(self._floors)
        weights = alignment.weights[:, bands].swapaxes(1, 2) / np.sqrt(layout.binning_gain)
        self._weights = np.ascontiguousarray(weights, np.complex64)  # (fold, unit, frequency)
        self._noise, own = alignment.noise[bands].T, alignment.power[bands].T
        for u, floor in self._floors.items():
            self._noise[u] = own[u] = floor.level * self._poisson[u]
        squares = np.mean(np.abs(weights) ** 2, axis=0)
        self._own = np.sum(squares * own, axis=0).astype(np.float32)
        shares = alignment.shares[:, bands] ** 2
        self._cross_share = 1 - shares.sum(axis=2)
        self._lead_share = shares[..., leads].sum(axis=2)
        # Units that swell together have more pairs of spikes, by as much as they are weighted.
        rates, _, scale = self._rates(slice(None))
        together = (rates * scale @ rates.T + 1) / (scale.sum() + 1)
        np.fill_diagonal(together, 0)

        def pairs(parts: np.ndarray) -> np.ndarray:
            parts = parts / parts.sum(axis=-1, keepdims=True)
            return ratio(np.sum(parts @ together * parts, axis=-1), 1 - np.sum(parts**2, axis=-1))

        usual = pairs(self._shares[None])
        self._swell = ratio(usual, pairs(np.abs(alignment.weights) * means))[:, bands]

    def _hidden_products(self, means: np.ndarray) -> np.ndarray:
        """Return the power (fold, frequency) that hidden spikes take from a row of even rates.

        Spikes hide each other at lags near zero, so that is the same at all frequencies.
        """
        if not self._units.hidden:
            return np.zeros((len(self._weights), 1), np.float32)
        rates = self._units.counts[:, self._units.usable] / self._layout.window_bins
        products = np.mean(rates.sum(axis=0) ** 2 - np.sum(rates**2, axis=0))
        density = 2 * self._layout.bin_size * means.sum() * self._units.hidden / products
        parts = self._weights * means[:, None]
        between = np.abs(parts.sum(axis=1)) ** 2 - np.sum(np.abs(parts) ** 2, axis=1)
        return np.asarray(density * between, np.float32)

    def _rates(self, rows: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the units' and the ensemble's relative rate, and the scale on a row's products.

        Products grow as the square of the rate, and this makes them count as its first power,
        like cross-products with a signal. One spike more keeps the scale finite.
        """
        rates = self._units.counts[:, rows] / self._mean_counts[:, None]
        rate = self._shares @ rates
        return rates, rate, 1 / (rate + np.sum(self._shares**2 / self._mean_counts))

    def transform(self, rows: np.ndarray) -> Block:
        """Return the ensemble in some rows."""
        layout, shares = self._layout, self._shares
        shape = len(rows), layout.n_frequencies
        values = np.empty((layout.n_tapers, *shape), np.complex64)
        power, between, leading = np.zeros((3, *shape), np.float32)
        rates, rate, scale = self._rates(rows)
        pairs, loudness = rate**2 - shares**2 @ rates**2, np.zeros(len(rows))
        leads, crowding = list(self._floors), ratio(pairs, np.array(1 - shares @ shares))
        lead_rates = rates[leads] * (rates[leads] - 1 / self._mean_counts[leads, None])
        spike_pairs = pairs + shares[leads] ** 2 @ lead_rates
        shot = self._transform.shot(rows) if leads else rates
        for fold in np.unique(self._folds[rows]):
            for at in self._transform.blocks(np.flatnonzero(self._folds[rows] == fold)):
                terms = self._transform(rows[at])
                weights, own = self._weights[fold], np.zeros_like(power[at])
                for u, floor in self._floors.items():
                    seen, square = power_of(terms[u], (1,)), np.abs(weights[u]) ** 2
                    under = floor.of(seen, shot[u, at])
                    excess = square * (seen - floor.dip * under)
                    leading[at] += excess
                    own -= excess
                    chance = under[:, 0] / (self._poisson[u] * self._mean_counts[u])
                    pairs[at] += shares[u] ** 2 * (rates[u, at] ** 2 - chance)
                terms *= weights[:, None, None]
                total = terms.sum(axis=0) if len(terms) > 1 else terms[0]
                values[:, at] = total = total.swapaxes(0, 1)
                power[at] = whole = apart = power_of(total)
                if len(shares) > 1:
                    apart = power_of(terms, (0, 2))
                    between[at] = (whole - apart) * self._swell[fold]
                    if self._units.hidden:
                        between[at] += np.outer(crowding[at], self._hidden[fold])
                loudness[at] = (own + apart) @ (1 / self._own) / shape[1]
        weight = 1 - np.sum(np.delete(shares, leads) ** 2)
        factor = ratio(1.0, self._cross_share + self._lead_share).astype(np.float32)[
            self._folds[rows]
        ]
        factor *= scale[:, None]
        # A row without two spikes has no products, only the error of its floor.
        paired = spike_pairs > 1e-9 * rate**2
        factor[~paired] = pairs[~paired] = 0
        between *= factor
        leading *= factor
        shared, pairs = between + leading, scale * pairs / weight
        spread = scale**2 * spike_pairs.clip(0) / weight * ratio(loudness, rate) ** 2
        usable, spikes = self._units.usable[rows], self._units.counts[:, rows].sum(axis=0)
        tally = [
            np.einsum("rf,rf->f", shared, shared),
            pairs @ shared,
            between.sum(axis=0),
            leading.sum(axis=0),
        ]
        sums = np.broadcast_arrays(*tally, pairs.sum(), pairs @ pairs, spread.sum())
        weights = np.column_stack([usable, rate, pairs, spread, spikes])
        return Block(values, Rows(power, shared, weights), np.array(sums))

    def profile(self, tally: np.ndarray, tapers: np.ndarray) -> Profile:
        """Return the noise of `shared`, given the sum of all blocks' tallies."""
        squares, slope, between, leading, weight, weight_squares, spread = tally
        cross, lead = self._cross_share.mean(axis=0), self._lead_share.mean(axis=0)
        gains = np.mean(np.abs(self._weights) ** 2, axis=0, dtype=float) / (cross + lead)
        parts = gains * self._noise
        of_cross = (parts.sum(axis=0) ** 2 - np.sum(parts**2, axis=0)).clip(0)
        of_leads, common, bias = np.zeros((3, len(tapers)))
        for u, floor in self._floors.items():
            of_leads += parts[u] ** 2 * (1 + floor.scatter)
            common += parts[u] ** 2 * floor.scatter
            bias += (gains[u] * self._poisson[u] * floor.bias) ** 2
        # The hole's depth is read off one zone of lags, to a fifth or better.
        bias += (self._hidden.mean(axis=0) / (cross + lead) / 5) ** 2
        noise, n_tapers = np.sqrt(of_cross + of_leads), self._layout.n_tapers
        common /= noise**2
        # Spikes that bunch within a row scatter more than even ones. Most frequencies show it.
        scatter = np.sqrt(n_tapers * (squares - ratio(slope**2, weight_squares)).clip(0))
        scatter -= ratio(slope.clip(0), np.sqrt(weight_squares))
        bunching = max(float(np.median(ratio(scatter, noise * np.sqrt(spread)))), 1)
        if len(self._shares) > 1 and self._floors:
            # What a leading unit has beyond its share may be a higher gain, or a rhythm of its own.
            expected = ratio(lead, cross)
            variance = (of_leads + expected**2 * of_cross) * spread * bunching**2 / n_tapers
            beyond = (leading - expected * between).clip(0)
            bias += ratio((beyond**2 - 4 * variance).clip(0), weight**2)
        floor_level = np.sum(parts, axis=0) * (cross + lead)
        noise *= bunching
        tilt = np.full(len(noise), 1 / (1 + np.sum(self._shares**2 / self._mean_counts)))
        return Profile(tapers, floor_level, noise, common, np.sqrt(bias), self._evoked(), tilt)

    def _evoked(self) -> np.ndarray:
        """Return the power of the subtracted mean over trials, where it is clearly no noise."""
        layout, per_spike = self._layout, self._transform.evoked()
        if per_spike is None:
            return np.zeros(layout.n_frequencies)
        mean = np.einsum("u,uwkf->kwf", self._shares * layout.window_bins, per_spike)
        trials = np.bincount(layout.row_window)
        power = trials @ power_of(mean) / layout.binning_gain / layout.n_rows
        chance = self._own * layout.n_windows / layout.n_rows
        return np.where(power > 4 * chance, power - chance, 0)
