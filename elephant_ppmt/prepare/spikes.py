"""Read an ensemble's spikes from all trials onto one axis of bins, with the trials end to end."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from elephant_ppmt_adapters.binning import (
    spike_clock,
    spike_positions,
    spike_precision,
    spikes_within,
)
from elephant_ppmt_adapters.neo_types import is_binned, n_units, unit_labels
from elephant_ppmt_adapters.recording import Recording

from ..core.data import Spikes, spike_times
from .plan import Plan

_CLEAR = 4.5  # standard errors, which chance seldom reaches in any of some hundred ensembles


class Rounding(NamedTuple):
    """Where spikes lie in their bins. Rounded times lie early, as a tick on an edge starts one."""

    total: float  # of the distances from the bins' centres, in bins
    n_spikes: int


class PlacedSpikes(NamedTuple):
    """An ensemble as it was read, before the repair of its sorting."""

    ensemble: Spikes  # the spikes that lie in a usable segment, by unit and then by time
    positions: np.ndarray  # the same spikes in bins, with their fractions
    observed: np.ndarray  # mask of the segments in which some unit is observed, excluded or not
    n_offered: int  # spikes in the time that was asked for
    n_binned: int  # those of them in a window
    rounding: Rounding
    precision: float  # to which the times are stored, in seconds
    tick: float | None  # of a coarse clock that they all lie on


def place_spikes(recording: Recording, channel: int, plan: Plan) -> PlacedSpikes:
    """Return the spikes of an ensemble."""

    given = [trial.ensembles[channel] for trial, _ in plan.trials]
    grids = [grid for _, grid in plan.trials]
    by_trial, gaps = zip(*map(spike_positions, given, grids), strict=True)
    is_timed = np.array([not is_binned(ensemble) for ensemble in given])
    positions, sizes = _end_to_end(by_trial, is_timed, plan)
    roundings = [_rounding(by_trial[trial]) for trial in np.flatnonzero(is_timed)]

    observed = _observed_segments(gaps, plan)
    usable = observed & plan.not_excluded
    if plan.grid.evoked_removed:  # one trial is all mean
        usable = plan.grid.repeated(usable)
    ensemble = Spikes(
        times=spike_times(positions, plan.t_start, plan.grid.bin_size),
        sizes=sizes,
        labels=unit_labels(max(given, key=n_units)),
        observed=usable,
        lateness=lateness_of(roundings),
    )
    if not usable.all():
        is_counted = ensemble.binned(plan.grid, plan.t_start).counted
        ensemble, positions = ensemble.only(is_counted), positions[is_counted]

    of_firing_units = observed[sizes > 0] if sizes.any() else observed
    spans = zip(recording.trials, plan.spans, strict=True)
    return PlacedSpikes(
        ensemble=ensemble,
        positions=positions,
        observed=np.asarray(of_firing_units.any(axis=0)),
        n_offered=sum(spikes_within(trial, channel, *span.offered) for trial, span in spans),
        n_binned=int(sizes.sum()),
        rounding=_together(roundings),
        precision=max(map(spike_precision, given)),
        tick=spike_clock(given[0]),
    )


def lateness_of(roundings: Sequence[Rounding]) -> float:
    """Return the spikes' mean distance from their bins' centres; zero unless it is clear."""
    total, n_spikes = _together(roundings)
    is_clear = abs(total) > _CLEAR * np.sqrt(n_spikes / 12)
    return total / n_spikes if is_clear else 0.0


def _rounding(units: list[np.ndarray]) -> Rounding:
    positions = np.concatenate([np.empty(0), *units])
    return Rounding(float(np.sum(positions - np.floor(positions) - 0.5)), len(positions))


def _together(roundings: Sequence[Rounding]) -> Rounding:
    return Rounding(sum(r.total for r in roundings), sum(r.n_spikes for r in roundings))


def _end_to_end(
    by_trial: Sequence[list[np.ndarray]], is_timed: np.ndarray, plan: Plan
) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions of all spikes in bins, unit after unit, and how many each unit has."""
    # The best guess of a counted spike's time is its bin's centre.
    starts = plan.grid.trial_offsets[:-1] + np.where(is_timed, 0.0, 0.5)
    lasts = np.nextafter(plan.grid.trial_offsets[1:], 0)
    no_spikes, units = np.empty(0), []
    for unit in range(max(map(len, by_trial))):
        trains = [trial[unit] if unit < len(trial) else no_spikes for trial in by_trial]
        counts = list(map(len, trains))
        joined = np.concatenate(trains) + np.repeat(starts, counts)
        units.append(np.sort(np.minimum(joined, np.repeat(lasts, counts)), kind="stable"))
    sizes = np.array(list(map(len, units)), dtype=int)
    return np.concatenate([no_spikes, *units]), sizes


def _observed_segments(gaps: Sequence[list[np.ndarray | None]], plan: Plan) -> np.ndarray:
    """Return the mask (unit, segment), given the unobserved time of each trial's units."""
    sizes = np.array([len(trial) for trial in gaps])
    observed = np.arange(sizes.max())[:, None] < sizes[plan.grid.trial_numbers]
    for unit, segments in enumerate(observed):
        segments &= plan.untouched([trial[unit] if unit < len(trial) else None for trial in gaps])
    return observed
