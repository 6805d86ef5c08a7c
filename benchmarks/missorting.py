"""The flaws of spike sorting, applied to the spike times of simulated units."""

from __future__ import annotations

import numpy as np

Times = list[np.ndarray]


def sorted_twice(units: Times, rng: np.random.Generator) -> Times:
    """Add a unit that holds most of the first one's spikes again."""
    copied = units[0][rng.random(len(units[0])) < 0.8]
    return [*units, np.sort(copied + rng.normal(0, 1e-4, len(copied)))]


def cross_talk(units: Times, rng: np.random.Generator) -> Times:
    """Add a unit that picks up some spikes of all others."""
    spikes = np.sort(np.concatenate(units))
    return [*units, spikes[rng.random(len(spikes)) < 0.15] + 2e-4]


def split_bursts(units: Times, rng: np.random.Generator) -> Times:
    """Split two cells into the first spikes of their bursts and the rest, with some mistakes."""
    halves = []
    for times in units[:2]:
        later = (np.diff(times, prepend=-1) < 0.01) ^ (rng.random(len(times)) < 0.1)
        halves += [times[later], times[~later]]
    return [*halves, *units[2:]]


def one_dead_time(units: Times, _: np.random.Generator) -> Times:
    """Drop each spike that comes within a millisecond after one of any unit, as on a tetrode."""
    spikes = np.sort(np.concatenate(units))
    hidden = spikes[np.diff(spikes, prepend=-1) < 1e-3]
    return [times[~np.isin(times, hidden)] for times in units]
