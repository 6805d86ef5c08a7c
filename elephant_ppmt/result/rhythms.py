"""The question of `EvolutionarySpectrum.rhythm`: each channel's power and frequency in a band."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from elephant_ppmt_adapters.basics.messages import listing

from ..analysis.settings import channel_index
from ..estimators.batches import batches_of
from ..estimators.pooled import Pooled, Pools
from ..inference.rhythm import Rhythm
from ..multitaper.evidence import DENSITIES
from ..storage.blocks import channel_units, stored
from .annotations import ESTIMATOR_VERSION, estimator_version
from .comparable import check_channels, unit_scales
from .contents import moments_of, source_of
from .doubts import signal_notes
from .questions import Answer, Compared, Part, Question, joined, with_limits
from .tables import counts_of, half_bandwidth, resolution_notes

if TYPE_CHECKING:
    from .evolutionary import EvolutionarySpectrum


class RhythmQuestion(Question):
    """A question whose subjects are channels. Power is in the units of a result to be `like`."""

    def __init__(
        self,
        result: EvolutionarySpectrum,
        low: Any,
        high: Any,
        channels: Any,
        level: float,
        like: EvolutionarySpectrum | None = None,
    ) -> None:
        self._pools = moments_of(result).pools
        super().__init__(result, low, high, level)
        self.channels = _asked(result, channels)
        if estimator_version(result.annotations) < ESTIMATOR_VERSION:
            raise ValueError(
                "rhythm needs a result of this release, as in earlier ones an ensemble's power "
                "depended on its partners; analyse the recording again"
            )
        names = result.channel_names
        self.pairs = [(channel, channel) for channel in self.channels]
        self.names = {"channel": [names[channel] for channel in self.channels]}
        self.notes += resolution_notes(result, self.edges, [])
        self.notes += signal_notes(self._pools, self.pairs, self.edges, names, "adds to its power")
        in_units = result if like is None else like
        self._units = dict(zip(in_units.channel_names, channel_units(in_units), strict=True))
        self._scales = np.ones((len(names), 1))
        if like is not None:
            self._scales[self.channels, 0] = unit_scales(result, like, self.channels)

    def put_to(self, second: EvolutionarySpectrum) -> RhythmQuestion:
        """Return the same question for another result."""
        names = self.names["channel"]
        check_channels(second, names)
        return RhythmQuestion(second, *self.band, names, self.level, like=self.result)

    @cached_property
    def whole(self) -> Answer:
        """The answer of all rows, which needs no data."""
        return self._of_pools(self._pools)

    def parts(self) -> Iterator[Part]:
        """Yield all channels as one part."""
        data = source_of(self.result, "by").data
        used = np.any([batch.rows for batch in batches_of(data, [], self.channels)], axis=0)
        yield Part(list(range(len(self.channels))), used, self._answer_from)

    def _answer_from(self, rows: np.ndarray) -> Answer:
        source = source_of(self.result, "by")
        batches = batches_of(source.data, [], self.channels, rows)
        return self._of_pools(Pools([source.pool(batch, range(0)) for batch in batches]))

    def _of_pools(self, pools: Pools) -> Answer:
        positions: dict[Pooled, list[int]] = {}
        for position, channel in enumerate(self.channels):
            positions.setdefault(pools.of(channel), []).append(position)
        return joined(
            (listed, self._answer(pooled, [self.channels[n] for n in listed]))
            for pooled, listed in positions.items()
        )

    def _answer(self, pooled: Pooled, channels: list[int]) -> Answer:
        places = np.array([pooled.evidence.place[channel] for channel in channels])
        power, scales = pooled.power(places), self._scales[channels]
        densities = {name: getattr(power.sums, name) * scales for name in DENSITIES}
        power = replace(power, sums=power.sums._replace(**densities))
        between = pooled.evidence.profiles.scatter[places, :1] ** -2.0
        rhythm = Rhythm(power, between, pooled.layout, self.edges)
        sizes = self.result.annotations.get("n_units", [])
        n_units = np.array([sizes[c] if c < len(sizes) else np.nan for c in channels])
        of_units = rhythm.own_frequency.where(n_units[:, None] > 1, rhythm.frequency)
        measures = {"power": rhythm.power, "frequency": rhythm.frequency, "own_frequency": of_units}

        n_rows, n_spikes = power.sums.n_rows.sum(axis=0), power.sums.n_spikes.sum(axis=0)
        has_data = power.sums.rate.sum(axis=0) > 0
        columns = counts_of(self.result, n_units, n_rows[:, 0], n_spikes[:, 0])
        columns |= with_limits({"power": rhythm.power_interval(self.level)}, has_data)
        names = self.result.channel_names
        squares = (self._units[names[channel]] ** 2 for channel in channels)
        columns["power_unit"] = np.array([unit.dimensionality.string for unit in squares])
        for name in ("frequency", "own_frequency"):
            columns |= with_limits({name: measures[name].interval(self.level)}, has_data)
        columns["p"] = np.where(has_data, rhythm.p, np.nan)[:, 0]
        size = np.where(n_spikes > 0, n_spikes, n_rows) * has_data
        return Answer(columns, {name: Compared(found, size) for name, found in measures.items()})


def peak_frequencies(result: EvolutionarySpectrum, channels: list[int]) -> list[list[float]]:
    """Return each channel's peaks, from octaves that overlap by half. They need statistics."""
    found: list[list[float]] = [[] for _ in channels]
    low = blur = half_bandwidth(result)
    top = result.frequencies.magnitude[-1]
    while result.has_statistics and low < top:
        high = min(max(2 * low, low + 4 * blur), top)
        columns = RhythmQuestion(result, low, high, channels, 0.95).whole.columns
        widths = columns["frequency_high"] - columns["frequency_low"]
        for peaks, peak, width in zip(found, columns["frequency"], widths, strict=True):
            if np.isfinite(peak) and all(abs(peak - seen) > blur + width for seen in peaks):
                peaks.append(float(peak))
        low = top if high == top else (low + high) / 2
    return [sorted(peaks) for peaks in found]


def _asked(result: EvolutionarySpectrum, channels: Any) -> list[int]:
    """Return the channels that `channels` names, or all that were estimated."""
    names, held = result.channel_names, [channel for channel, _ in stored(result, "psd")]
    if channels is None:
        return held
    is_list = isinstance(channels, Sequence | np.ndarray) and not isinstance(channels, str)
    asked = [channel_index(channel, names) for channel in (channels if is_list else [channels])]
    if not asked:
        raise ValueError("channels is empty")
    if absent := [names[channel] for channel in asked if channel not in held]:
        raise ValueError(f"the channel {listing(absent)} was not estimated; add it to pairs")
    return list(dict.fromkeys(asked))
