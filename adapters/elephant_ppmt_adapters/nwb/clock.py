"""When each sample of a series was taken, from its rate or from its timestamps."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from ..basics.filtering import BLOCK
from ..basics.intervals import complement

_PIECE = 1 << 14  # samples per fitted line: enough to average jitter, few enough to follow drift
_REGULAR = 0.02  # samples by which a regular clock may miss the fitted one
_MOST_GAPS = 100_000
_STRAYS = 16  # so few timestamps in a row may be anything


@dataclass(frozen=True)
class Run:
    """Samples without a gap. Time is linear in the sample number between the knots."""

    samples: np.ndarray
    times: np.ndarray


@dataclass(frozen=True)
class Clock:
    """The sorted runs of a series. If it is `regular`, sample k lies at start + k / rate."""

    runs: list[Run]
    rate: float
    regular: bool

    @property
    def start(self) -> float:
        """Time of the first sample."""
        return float(self.runs[0].times[0])

    @property
    def stop(self) -> float:
        """End of the last sample's period."""
        return max(float(run.times[-1]) for run in self.runs)

    @property
    def overlaps(self) -> np.ndarray:
        """The (start, stop) rows of the time that two runs claim."""
        spans = np.array([run.times[[0, -1]] for run in self.runs])
        stops = np.minimum(np.maximum.accumulate(spans[:-1, 1]), spans[1:, 1])
        return np.column_stack([spans[1:, 0], stops])[stops > spans[1:, 0]]

    @property
    def gaps(self) -> np.ndarray:
        """The (start, stop) rows of the time that no run has, or more than one."""
        between = complement(np.array([run.times[[0, -1]] for run in self.runs]))[1:-1]
        return np.vstack([between, self.overlaps])


def nominal_rate(series: Any) -> float:
    """Return a series' rate, or a rough one from its first timestamps; NaN if it has none."""
    if series.timestamps is None:
        return float(series.rate or np.nan)
    steps = _first_steps(series.timestamps)
    return 1 / step if len(steps) and (step := float(np.median(steps))) > 0 else np.nan


def _first_steps(stamps: Any) -> np.ndarray:
    steps = np.diff(np.asarray(stamps[:_PIECE], dtype=float))
    return steps[np.isfinite(steps)]


def clock_of(series: Any, n_samples: int, shift: float) -> Clock:
    """Return the clock of a series, with `shift` seconds added."""
    rate = nominal_rate(series)
    if not 0 < rate < np.inf:
        raise ValueError(f"series {series.name!r} has no positive rate and no rising timestamps")
    if series.timestamps is None:
        return regular_clock(float(series.starting_time or 0.0) + shift, rate, n_samples)
    stamps = series.timestamps
    if len(stamps) != n_samples:
        raise ValueError(
            f"series {series.name!r} has {n_samples} samples but {len(stamps)} timestamps"
        )
    edges = [0, *_gap_positions(stamps, 1 / rate, series.name), n_samples]
    shortest = max(min(_STRAYS, np.diff(edges).max() - 1), 1)
    runs = [_fit_run(stamps, a, b, shift) for a, b in pairwise(edges) if b - a > shortest]
    runs = [run for run in runs if np.ptp(run.times) * rate > np.ptp(run.samples) / 2]  # no padding
    runs.sort(key=lambda run: run.times[0])
    if not runs:
        raise ValueError(f"series {series.name!r} has no two samples in a row")
    longest = max(runs, key=lambda run: np.ptp(run.samples))
    rate = float(np.ptp(longest.samples) / np.ptp(longest.times))
    start = float(runs[0].times[0])
    if np.ptp(longest.samples) == n_samples:
        # Round figures come first, so that jitter does not cost the last window.
        for start_digits, rate_digits in ((3, 0), (3, 2), (3, 15), (15, 0), (15, 15)):
            first, tried = round(start, start_digits), round(rate, rate_digits)
            if tried and np.abs((longest.times - first) * tried - longest.samples).max() < _REGULAR:
                return regular_clock(first, tried, n_samples)
    return Clock(runs, rate, regular=False)


def regular_clock(start: float, rate: float, n_samples: int) -> Clock:
    """Return the clock of samples that are evenly spaced."""
    run = Run(np.array([0, n_samples]), np.array([start, start + n_samples / rate]))
    return Clock([run], rate, regular=True)


def _gap_positions(stamps: Any, period: float, name: str) -> list[int]:
    """Return the samples that follow a step that cannot be jitter: long, backwards or NaN."""
    first_steps = _first_steps(stamps)
    jitter = 1.5 * np.median(np.abs(first_steps - period))
    positions: list[int] = []
    for first in range(0, len(stamps) - 1, BLOCK):
        stored = np.asarray(stamps[first : first + BLOCK + 1])
        steps = np.diff(np.where(np.isfinite(stored), stored, np.nan).astype(float))
        rounding = 2 * np.spacing(np.abs(np.nan_to_num(stored[1:])))
        allowed = np.maximum(max(period / 2, 7 * jitter), rounding)
        sound = (steps >= np.minimum(period - allowed, 0)) & (steps <= period + allowed)
        positions += (first + 1 + np.flatnonzero(~sound)).tolist()
        if len(positions) > _MOST_GAPS:
            raise ValueError(f"series {name!r} has over {_MOST_GAPS:,} gaps, so no regular rate")
    return positions


def _fit_run(stamps: Any, first: int, stop: int, shift: float) -> Run:
    """Fit a line to each piece of a run; the knots are their middles and the run's ends."""
    edges = np.linspace(first, stop, -(-(stop - first) // _PIECE) + 1).astype(int)
    samples, times, slopes = [], [], []
    for low, high in pairwise(edges):
        values = np.asarray(stamps[low:high], dtype=float)
        offsets, since = np.arange(high - low) - (high - low - 1) / 2, values - values[0]
        samples.append((low + high - 1) / 2)
        times.append(values[0] + since.mean())
        slopes.append(offsets @ since / (offsets @ offsets))
    begin = times[0] + slopes[0] * (first - samples[0])
    end = times[-1] + slopes[-1] * (stop - samples[-1])
    return Run(np.array([first, *samples, stop]), np.array([begin, *times, end]) + shift)
