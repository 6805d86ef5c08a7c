"""A pair's latent coherency in each cell, with the attenuation by spiking noise undone."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from ...multitaper.evidence import taken
from ...multitaper.moments import DETECTED, Coupling, Power
from ...multitaper.pooling import cell_totals, pool_of, products_of, swapped
from ...multitaper.spans import Spans, for_rows, ratio
from ..options import Calibrated
from .jumps import Means, Track, bounded, find_jumps
from .link import cross_link
from .neighbourhoods import choose_spans, fixed_spans, tracked_columns
from .power import Channel


def latent_coherency(coupling: Coupling) -> np.ndarray:
    """Return the cross-spectrum over the latent powers, of magnitude up to one."""
    gain = reciprocal(coupling.first, coupling) * reciprocal(coupling.second, coupling)
    if (noisy := coupling.first.noise + coupling.second.noise > 0).any():
        # Chance adds its variance to the squared cross-spectrum. This takes that off a large one,
        # and leaves a small one half of it, as the posterior mean under Jeffreys' prior does.
        strength, chance = coupling.strength, noisy * (1 - coupling.ordinary) ** 2
        gain = gain * ratio(strength**2 + chance**2 / 2, strength * (strength + chance))
    return coupling.cross * np.sqrt(np.minimum(gain, ratio(1.0, coupling.squared)))


def reciprocal(power: Power, coupling: Coupling) -> np.ndarray:
    """Return one over a latent power, without the blow-up where it may be zero.

    S / (S^2 + error^2) is unbiased to second order. Below one standard error it is held, and it
    is weighted by the chance that there is any power, which clear coupling shows too.
    """
    if not power.is_noisy:
        return ratio(1.0, power.value)
    value = np.maximum(power.value, power.error)
    score = np.maximum(
        np.where(power.noise > 0, ratio(power.value, power.error), np.inf),
        np.sqrt(coupling.strength) - DETECTED,
    )
    return ratio(value, value**2 + power.error**2) * ndtr(score.clip(-1))


@dataclass(frozen=True)
class PairRows:
    """Two channels, with their cross-products (row, frequency) and their PairTapers."""

    first: Channel
    second: Channel
    cross: np.ndarray
    tapers: np.ndarray

    def spans(self, options: Calibrated | None) -> Spans:
        """Return the windows that each cell pools; without options, its own alone."""
        layout, channels = self.first.spans.layout, (self.first, self.second)
        if spans := fixed_spans(layout, options.time_smoothing if options else 0):
            return spans
        means = Means(self._track(tracked_columns(layout)), layout)
        jumps = find_jumps(means, [own.jumps for own in channels if own.jumps is not None])
        noisy = [own for own in channels if own.is_noisy]
        return choose_spans(means, jumps, lambda *cells: [own.power_in(*cells) for own in noisy])

    def over_cells(
        self,
        measure: Callable[[Coupling], np.ndarray],
        options: Calibrated | None,
        tail: bool = True,
    ) -> np.ndarray:
        """Return a measure of each cell, as (..., window, frequency); NaN without data."""
        layout, spans, rows = self.first.spans.layout, self.spans(options), self
        if options and self.first.is_noisy and self.second.is_noisy:
            cross, chance = self._evaluate(
                lambda own: np.array([own.cross, own.chance]), spans, False
            )
            profiles = self.first.profile, self.second.profile
            added = cross_link(cross, chance.real, *profiles, layout, options.max_iterations)
            weights = self.first.rows.weight("rate") * self.second.rows.weight("rate")
            if added.any():
                rows = replace(self, cross=self.cross - weights * for_rows(added, layout))
        values = rows._evaluate(measure, spans, tail)
        both = self.first.rows.weight("usable") * self.second.rows.weight("usable")
        return np.where(layout.sum_trials(both) > 0, values, np.nan)

    def _evaluate(
        self, measure: Callable[[Coupling], np.ndarray], spans: Spans, tail: bool
    ) -> np.ndarray:
        columns = np.arange(spans.layout.n_frequencies)
        return spans.evaluate(lambda own, part: measure(self._coupling(own, part, tail)), columns)

    def _coupling(self, spans: Spans, columns: np.ndarray, tail: bool) -> Coupling:
        channels, factor = (self.first, self.second), spans.inflation
        total = cell_totals(spans, *(channel.rows.columns(columns) for channel in channels))
        cross = spans.total(taken(self.cross, columns))
        return Coupling.of(
            products_of(total, cross, self.tapers[:, columns], factor, tail),
            [pool_of(side, factor) for side in (total, swapped(total))],
            [channel.profile.columns(columns) for channel in channels],
            spans.layout,
        )

    def _track(self, columns: np.ndarray) -> Track:
        """Return each window's own coherency, which changes of power alone do not move."""
        layout, rows = self.first.spans.layout, (self.first.rows, self.second.rows)
        weights = [own.weight("rate") > 0 for own in rows]
        first, second = (
            layout.sum_trials(own.power.take(columns, axis=1) * other).astype(float)
            for own, other in zip(rows, weights[::-1], strict=True)
        )
        cross = layout.sum_trials(self.cross.take(columns, axis=1))
        values = ratio(cross, np.sqrt(first * second)).astype(np.complex64)
        counts = layout.sum_trials(1.0 * (weights[0] & weights[1]))
        # 1 - |coherency|^2 has mean (1 - 1 / dof) under no coupling, and falls with coupling.
        dof = counts * self.tapers[0, columns]
        spare = np.maximum(dof - 1, 0)
        unexplained = np.sum((1 - np.abs(values) ** 2) * dof * (spare > 0), axis=0)
        variance = ((unexplained + 1) / (spare.sum(axis=0) + 1)).clip(1e-3, 1)
        variance /= self.tapers[1, columns]
        values -= ratio(counts.T @ values, counts.sum(keepdims=True)).astype(np.complex64)
        return Track(bounded(values, variance), counts, variance)
