"""Spike times of simulated neurons, given the rate that drives them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

_BURST_INTERVALS = (0.003, 0.007)  # seconds
_MOST_FOLLOWERS = 4


@dataclass(frozen=True)
class Neuron:
    """How a neuron turns its rate into spikes. The defaults make it Poisson."""

    bursts: float = 0.0
    regularity: float = 1.0
    dead_time: float = 0.0

    def spikes(
        self, rng: np.random.Generator, gain: np.ndarray, sampling_rate: float, rates: np.ndarray
    ) -> list[np.ndarray]:
        """Return spike times for each of `rates` times `gain`, which is held around samples."""
        cumulative = np.append(0, np.cumsum(gain)) / sampling_rate
        edges = (np.arange(len(cumulative)) - 0.5).clip(0) / sampling_rate
        counts = rng.poisson(rates * cumulative[-1])
        if self.regularity == 1:
            rescaled = [np.sort(rng.uniform(0, cumulative[-1], n)) for n in counts]
        else:
            rescaled = [self._renewal(rng, rate, cumulative[-1]) for rate in rates]
        events = (np.interp(of_unit, cumulative, edges) for of_unit in rescaled)
        return [self._recovered(self.with_bursts(rng, of_unit, edges[-1])) for of_unit in events]

    def _renewal(self, rng: np.random.Generator, rate: float, length: float) -> np.ndarray:
        """Return gamma intervals in rescaled time, which began long before it."""
        lead = 20 * max(self.regularity, 1)
        expected = rate * length + lead
        size = int(expected + 8 * np.sqrt(expected / self.regularity))
        times = (np.cumsum(rng.gamma(self.regularity, 1 / self.regularity, size)) - lead) / rate
        return times[(times >= 0) & (times < length)]

    def with_bursts(self, rng: np.random.Generator, events: np.ndarray, stop: float) -> np.ndarray:
        """Return the events and the spikes that follow them before `stop`."""
        if not self.bursts:
            return events
        shape = len(events), _MOST_FOLLOWERS
        followed = np.logical_and.accumulate(rng.random(shape) < self.bursts, axis=1)
        later = events[:, None] + np.cumsum(rng.uniform(*_BURST_INTERVALS, shape), axis=1)
        return np.sort(np.append(events, later[followed & (later < stop)]))

    def _recovered(self, times: np.ndarray) -> np.ndarray:
        if not self.dead_time:
            return times
        kept = [-np.inf]
        for time in times.tolist():
            if time - kept[-1] >= self.dead_time:
                kept.append(time)
        return np.array(kept[1:])
