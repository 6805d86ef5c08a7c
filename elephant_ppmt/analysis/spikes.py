"""Put an ensemble's spikes from all trials on one axis of bins, with the trials end to end."""

from __future__ import annotations

from collections.abc import Sequence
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
    # The best guess of a counted spike's time is its bin's centre.
    starts = placement.offsets[:-1] + 0.5 * np.array(list(map(is_binned, ensembles)))
    lasts, units = np.nextafter(placement.offsets[1:], 0), [np.empty(0)]
    for unit in range(len(seen)):
        trains = [trial[unit] if unit < len(trial) else units[0] for trial in places]
        counts = list(map(len, trains))
        joined = np.concatenate(trains) + np.repeat(starts, counts)
        units.append(np.sort(np.minimum(joined, np.repeat(lasts, counts)), kind="stable"))
    sizes = np.array(list(map(len, units[1:])), dtype=int)
    return PlacedSpikes(np.concatenate(units), sizes, seen, _rounding(ensembles, places))


def _seen(gaps: Sequence[list[np.ndarray | None]], placement: Placement) -> np.ndarray:
    """Return the mask (unit, row), given the unobserved time of each trial's units."""
    sizes = np.array([len(trial) for trial in gaps])
    seen = np.arange(sizes.max())[:, None] < sizes[placement.row_trial]
    for unit, rows in enumerate(seen):
        rows &= placement.untouched(
            [of_trial[unit] if unit < len(of_trial) else None for of_trial in gaps]
        )
    return seen


def _rounding(ensembles: list[Any], places: Sequence[list[np.ndarray]]) -> Rounding:
    timed = (units for given, units in zip(ensembles, places, strict=True) if not is_binned(given))
    return sum((Rounding.of(np.concatenate([np.empty(0), *units])) for units in timed), Rounding())
