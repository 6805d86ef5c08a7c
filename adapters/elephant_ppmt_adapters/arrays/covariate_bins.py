"""The bins into which a covariate deals windows."""

from __future__ import annotations

from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np
import quantities as pq

from ..basics.physical_units import factor
from .covariates import Covariate

DEFAULT_BINS = 4


def bin_edges(bins: Any, means: np.ndarray, covariate: Covariate) -> np.ndarray:
    """Return rising edges in a covariate's unit.

    A number of bins gives bins of equal time, or for an angle equal arcs, the first around zero.
    """
    if isinstance(bins, Integral) and not isinstance(bins, bool):
        if covariate.period and int(bins) > 0:
            return (np.arange(int(bins) + 1) - 0.5) * covariate.period / int(bins)
        return _equal_time(int(bins), means[np.isfinite(means)], covariate.name)
    is_list = isinstance(bins, list | tuple | range | np.ndarray) and np.ndim(bins) == 1
    edges = np.array([_in_unit_of(covariate, edge) for edge in bins] if is_list else [])
    if len(edges) < 2 or not (edges[1:] > edges[:-1]).all():
        raise ValueError(f"by: bins must be a number of bins, or rising edges; got {bins!r}")
    if covariate.period and np.ptp(edges) > covariate.period * (1 + 1e-3):
        raise ValueError(
            f"by: {covariate.name!r} is an angle, so the edges may span one turn at most, which is "
            f"{covariate.period:.4g} {covariate.unit_text}; got {bins!r}"
        )
    return edges


def binned(means: np.ndarray, edges: np.ndarray, covariate: Covariate) -> np.ndarray:
    """Return the bin of each mean, or -1 for none."""
    slack = covariate.precision
    is_inside = (means >= edges[0] - slack) & (means <= edges[-1] + slack)
    return np.where(is_inside, np.digitize(means, edges[1:-1]), -1)


def bin_labels(edges: np.ndarray) -> list[str]:
    """Return a label for each bin, with as many digits as tell the edges apart."""
    for digits in range(4, 18):
        if len(set(texts := [f"{edge:.{digits}g}" for edge in edges])) == len(edges):
            break
    return [f"{low} to {high}" for low, high in pairwise(texts)]


def _in_unit_of(covariate: Covariate, edge: Any) -> float:
    if not isinstance(edge, pq.Quantity):
        return float(edge) if isinstance(edge, int | float | np.number) else np.nan
    try:
        return float(edge.magnitude) * factor(edge, covariate.units)
    except ValueError:
        raise ValueError(
            f"by: the edges are in {edge.dimensionality}, but {covariate.name!r} is in "
            f"{covariate.unit_text or 'no unit'}"
        ) from None


def _equal_time(count: int, means: np.ndarray, name: str) -> np.ndarray:
    if not 1 <= count <= len(means):
        raise ValueError(
            f"by: bins must be from 1 to the {len(means)} windows in which {name!r} is known; "
            f"got {count}"
        )
    distinct, counts = np.unique(means, return_counts=True)
    below = np.cumsum(counts)[:-1]
    wanted = np.arange(1, count) * len(means) / count
    cuts = np.abs(below[:, None] - wanted).argmin(axis=0) if len(below) else np.zeros(0, int)
    if len(np.unique(cuts)) < count - 1:
        raise ValueError(
            f"by: {name!r} is {distinct[counts.argmax()]:g} in too many windows for {count} "
            "bins of equal time; give fewer bins, or their edges"
        )
    return np.concatenate([distinct[:1], (distinct[cuts] + distinct[cuts + 1]) / 2, distinct[-1:]])
