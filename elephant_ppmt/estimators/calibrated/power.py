"""A channel's power in each cell, from its own evidence alone."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import polygamma

from ...multitaper.evidence import Profile, Rows
from ...multitaper.layout import Layout
from ...multitaper.moments import Power
from ...multitaper.pooling import cell_totals, pool_of
from ...multitaper.spans import Spans, for_rows, ratio
from ..options import Calibrated
from .jumps import Means, Track, bounded, find_jumps
from .link import power_link
from .neighbourhoods import choose_spans, fixed_spans, tracked_columns


@dataclass(frozen=True)
class Channel:
    """A channel's rows, and the windows that the cells of its power pool."""

    rows: Rows
    profile: Profile
    spans: Spans
    jumps: np.ndarray | None = None  # of its power, if the data chooses spans

    @property
    def is_noisy(self) -> bool:
        """Whether it has spiking noise."""
        return bool(self.profile.noise.any())

    @property
    def usable(self) -> np.ndarray:
        """Mask of the windows that have data."""
        return self.spans.layout.sum_trials(self.rows.weight("usable"))[:, 0] > 0

    def power_in(self, spans: Spans, columns: np.ndarray) -> Power:
        """Return the power of other cells, at some frequencies."""
        pool = pool_of(cell_totals(spans, self.rows.columns(columns)), spans.inflation)
        return Power.of(pool, self.profile.columns(columns), spans.layout.n_tapers)

    def power(self) -> Power:
        """Return the power of all cells."""

        def parts(spans: Spans, columns: np.ndarray) -> np.ndarray:
            power = self.power_in(spans, columns)
            return np.array(np.broadcast_arrays(power.value, power.noise, power.dof, power.common))

        return Power(*self.spans.evaluate(parts, np.arange(self.spans.layout.n_frequencies)))


def fit_channel(
    rows: Rows, profile: Profile, layout: Layout, options: Calibrated | None
) -> tuple[Channel, dict[str, Any]]:
    """Return the channel with its spans and its link, and how the fit went."""
    channel = Channel(rows, profile, Spans(layout))
    if options is None:
        return channel, {}
    if (spans := fixed_spans(layout, options.time_smoothing)) is None:
        track = _latent_track if channel.is_noisy else _signal_track
        means = Means(track(channel, tracked_columns(layout)), layout)
        channel = replace(channel, jumps=(jumps := find_jumps(means)))
    if not channel.is_noisy:
        return channel, {}
    spans = spans or choose_spans(means, jumps, lambda *cells: [channel.power_in(*cells)])
    channel = replace(channel, spans=spans)
    link = power_link(channel.power(), profile, layout, options.max_iterations)
    pairs = rows.weight("pairs").astype(np.float32)
    rows = replace(rows, link=pairs * for_rows(link.added.astype(np.float32), layout))
    outcome = {"iterations": int(link.iterations.max()), "converged": bool(link.converged.all())}
    return replace(channel, rows=rows), outcome


def _latent_track(channel: Channel, columns: np.ndarray) -> Track:
    """Return each window's power relative to the whole, with the cube root that makes it normal."""
    layout = channel.spans.layout
    whole, own = (
        channel.power_in(spans, columns) for spans in (Spans.whole(layout), channel.spans)
    )
    relative = 1 + own.value / own.noise
    # Products of different units can be far below zero, where a cube root would stretch them.
    values = np.where(relative > 1, np.cbrt(relative), (relative + 2) / 3)
    values /= np.cbrt(1 + whole.value.clip(0) / own.noise)
    pairs = channel.rows.weight("pairs")
    rows = ratio(layout.sum_trials(pairs).clip(0) ** 2, layout.sum_trials(pairs**2))
    return Track(values, rows, 1 / (9 * channel.profile.tapers[columns]))


def _signal_track(channel: Channel, columns: np.ndarray) -> Track:
    """Return the logarithm of each window's power, which scatters alike at all levels."""
    layout, usable = channel.spans.layout, channel.rows.weight("usable")
    power = channel.rows.power.take(columns, axis=1)
    rows, variance = layout.sum_trials(usable), polygamma(1, channel.profile.tapers[columns])
    logs = np.log(power.clip(np.finfo(power.dtype).tiny)) * usable
    logs = ratio(layout.sum_trials(logs), rows)
    if rows.any():
        logs -= np.median(logs[rows[:, 0] > 0], axis=0)
    return Track(bounded(logs, variance), rows, variance)
