"""Put an ensemble's spikes from all trials on one axis of bins, with the trials end to end."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from elephant_ppmt_adapters.arrays.binning import unit_places
from elephant_ppmt_adapters.basics.neo_types import is_binned

from .placement import Placement
from .rounding import Rounding


class PlacedSpikes(NamedTuple):
    """An ensemble's spikes, sorted by unit and then by time."""

    places: np.ndarray  # in bins, with their fractions
    sizes: np.ndarray  # (unit,): its number of spikes
    seen: np.ndarray  # mask (unit, row) of when each unit was observed
    rounding: Rounding

    @property
    def seen_by_any(self) -> np.ndarray:
        """Mask of the rows in which some unit is observed; one that fires, if there are any."""
        seen = self.seen[self.sizes > 0] if self.sizes.any() else self.seen
        return np.asarray(seen.any(axis=0))


def place_spikes(ensembles: list[Any], placement: Placement) -> PlacedSpikes:
    """Return the spikes of an ensemble, given as it is in each trial."""
    grids = [grid for _, grid in placement.trials]
    places, gaps = zip(*map(unit_places, ensembles, grids), strict=True)
    seen = _seen(gaps, placement)
    trains, sizes = [np.empty(0)], np.zeros(len(seen), dtype=int)
    for unit, trial, train in _trains(places):
        centre = 0.5 * is_binned(ensembles[trial])  # the best guess of a counted spike's time
        last = np.nextafter(placement.offsets[trial + 1], 0)
        trains.append(np.minimum(train + (placement.offsets[trial] + centre), last))
        sizes[unit] += len(train)
    return PlacedSpikes(np.concatenate(trains), sizes, seen, _rounding(ensembles, places))


def _trains(places: Sequence[list[np.ndarray]]) -> Iterator[tuple[int, int, np.ndarray]]:
    """Yield each unit, trial and sorted spikes, where there are any."""
    for unit in range(max(map(len, places))):
        for trial, units in enumerate(places):
            if unit < len(units) and len(units[unit]):
                yield unit, trial, np.sort(units[unit], kind="stable")


def _seen(gaps: Sequence[list[np.ndarray | None]], placement: Placement) -> np.ndarray:
    """Return the mask (unit, row), given the unobserved time of each trial's units."""
    sizes = np.array([len(trial) for trial in gaps])
    seen = np.arange(sizes.max())[:, None] < sizes[placement.row_trial]
    for unit, rows in enumerate(seen):
        rows &= placement.untouched([own[unit] if unit < len(own) else None for own in gaps])
    return seen


def _rounding(ensembles: list[Any], places: Sequence[list[np.ndarray]]) -> Rounding:
    timed = (units for own, units in zip(ensembles, places, strict=True) if not is_binned(own))
    return sum((Rounding.of(train) for units in timed for train in units), Rounding())
