"""What labels and covariates, such as a running speed, say about each window."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import neo
import numpy as np
import quantities as pq

from ..basics.intervals import merged
from ..basics.messages import as_text
from ..basics.physical_units import factor, in_seconds
from .unusable_time import epoch_intervals

_GAP = 5  # times the usual spacing; a longer wait for the next sample is missing data


def label_cover(epoch: neo.Epoch, starts: np.ndarray, length: float) -> dict[str, np.ndarray]:
    """Return the share of each window that each label covers, with the labels in order of time."""
    intervals = epoch_intervals(epoch, "by")
    labels = np.array(
        [as_text(label) for label in epoch.labels] or [epoch.name or "epoch"] * len(epoch)
    )
    cover = {}
    for label in dict.fromkeys(labels[np.argsort(intervals[:, 0], kind="stable")].tolist()):
        own = merged(intervals[labels == label])
        cover[label] = _integral(own, np.ones(len(own)), starts, length) / length
    return cover


def window_means(signal: Any, starts: np.ndarray, length: float) -> np.ndarray:
    """Return a signal's mean in each window; NaN unless it is known for over half of that."""
    if signal.shape[1] != 1 or len(signal) < 2:
        raise ValueError(
            f"by: the covariate needs one column of several samples; its shape is {signal.shape}"
        )
    times = in_seconds(signal.times, "by")
    order = np.argsort(times, kind="stable")
    times, values = times[order], signal.magnitude[order, 0].astype(float)
    intervals = _sample_intervals(times)
    is_known = np.isfinite(values)
    covered = _integral(intervals, 1.0 * is_known, starts, length)
    total = _integral(intervals, np.where(is_known, values, 0), starts, length)
    means = total / np.where(covered > length / 2, covered, np.nan)
    # Rounding in the running sums must not part windows of one value.
    scale = np.abs(values[is_known]).max(initial=0) or 1
    step = 2.0 ** np.floor(np.log2(scale) - 30)
    return np.asarray(np.round(means / step) * step)


def _sample_intervals(times: np.ndarray) -> np.ndarray:
    """Return the time that each sample stands for: halfway to the next, but not across a gap."""
    waits = np.diff(times)
    usual = np.median(waits)
    reach = np.concatenate([[usual], np.where(waits > _GAP * usual, usual, waits), [usual]]) / 2
    return np.column_stack([times - reach[:-1], times + reach[1:]])


def bin_edges(bins: Any, means: np.ndarray, unit: pq.Quantity) -> np.ndarray:
    """Return rising edges in a covariate's unit: as given, or those of bins of equal time."""
    if isinstance(bins, Integral) and not isinstance(bins, bool):
        return _equal_time(int(bins), means[np.isfinite(means)])
    scale = factor(bins.units, unit) if isinstance(bins, pq.Quantity) else 1
    try:
        edges = np.asarray(bins, dtype=float) * scale
    except (TypeError, ValueError):
        edges = np.empty(0)
    if edges.ndim != 1 or len(edges) < 2 or not (edges[1:] > edges[:-1]).all():
        raise ValueError(f"by: bins must be a number of bins, or rising edges; got {bins!r}")
    return edges


def _equal_time(count: int, means: np.ndarray) -> np.ndarray:
    if not 1 <= count <= len(means):
        raise ValueError(
            f"by: bins must be from 1 to the {len(means)} windows in which the covariate is "
            f"known; got {count}"
        )
    distinct, counts = np.unique(means, return_counts=True)
    below = np.cumsum(counts)[:-1]
    wanted = np.arange(1, count) * len(means) / count
    cuts = np.abs(below[:, None] - wanted).argmin(axis=0) if len(below) else np.zeros(0, int)
    if len(np.unique(cuts)) < count - 1:
        raise ValueError(
            f"by: the covariate is {distinct[counts.argmax()]:g} in too many windows for {count} "
            "bins of equal time; give fewer bins, or their edges"
        )
    return np.concatenate([distinct[:1], (distinct[cuts] + distinct[cuts + 1]) / 2, distinct[-1:]])


def _integral(
    intervals: np.ndarray, heights: np.ndarray, starts: np.ndarray, length: float
) -> np.ndarray:
    """Return the integral over each window of steps, which are sorted and do not overlap."""
    if not len(intervals):
        return np.zeros(len(starts))
    areas = heights * (intervals[:, 1] - intervals[:, 0])
    running = np.column_stack([np.cumsum(areas) - areas, np.cumsum(areas)]).ravel()
    knots = np.maximum.accumulate(intervals.ravel())
    return np.asarray(
        np.interp(starts + length, knots, running) - np.interp(starts, knots, running)
    )
