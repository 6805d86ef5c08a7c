"""Put an ensemble's spikes from all trials on one axis of bins, with the trials end to end."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from elephant_ppmt_adapters.arrays.binning import unit_places
from elephant_ppmt_adapters.basics.neo_types import is_binned

from .placement import Placement
from .rounding import Rounding

_TRIAL_GAP = 100.0  # seconds put between trials, so that their spikes are never close


class PlacedSpikes(NamedTuple):
    """An ensemble's spikes, sorted by unit and then by time."""

    keys: np.ndarray  # as in `Units`
    times: np.ndarray  # seconds
    seen: np.ndarray  # mask (unit, row) of when each unit was observed
    fired: np.ndarray  # mask of the units that have spikes
    rounding: Rounding

    @property
    def seen_by_any(self) -> np.ndarray:
        """Mask of the rows in which some unit is observed; one that fires, if there are any."""
        return np.asarray((self.seen[self.fired] if self.fired.any() else self.seen).any(axis=0))


def place_spikes(ensembles: list[Any], placement: Placement) -> PlacedSpikes:
    """Return the spikes of an ensemble, given as it is in each trial."""
    grids = [grid for _, grid in placement.trials]
    places, gaps = zip(*map(unit_places, ensembles, grids), strict=True)
    seen = _seen(gaps, placement)
    n_bins, bin_size = int(placement.offsets[-1]), grids[0].bin_size
    dtype: type = np.int32 if (len(seen) + 1) * n_bins < 2**31 else np.int64
    keys: list[np.ndarray] = [np.empty(0, dtype)]
    times, fired = [np.empty(0)], np.zeros(len(seen), dtype=bool)
    for unit, trial, own in _trains(places):
        keys.append(own.astype(dtype) + dtype(unit * n_bins + placement.offsets[trial]))
        times.append(own * bin_size + (placement.offsets[trial] * bin_size + trial * _TRIAL_GAP))
        fired[unit] = True
    rounding = _rounding(ensembles, places)
    return PlacedSpikes(np.concatenate(keys), np.concatenate(times), seen, fired, rounding)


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
