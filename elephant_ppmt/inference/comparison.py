"""A band's coupled power, coherence and phase in several groups, made ready to be compared."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..multitaper.arrays import ratio
from .band import Band
from .differences import Groups
from .measures import Measure
from .timing import Timing


def compared(bands: list[Band], sets: np.ndarray, scales: np.ndarray) -> dict[str, Groups]:
    """Return each measure's groups. `scales` (group, pair) bring coupled power to one unit."""
    sizes = np.array([_size(band) for band in bands])
    most_terms = np.max([band.terms for band in bands], axis=0)
    found = [(band.explained, band.explained_by(most_terms)) for band in bands]
    coherences = [_with_gap(fitted.coherence, fullest.coherence) for fitted, fullest in found]
    most_terms = np.max([band.power_terms for band in bands], axis=0)
    coupled = [band.coupled_power_by(band.power_terms) for band in bands]
    powers = [
        _with_gap(power.measure, band.coupled_power_by(most_terms).measure)
        for power, band in zip(coupled, bands, strict=True)
    ]
    chances = np.array([power.chance[:, 0] for power in coupled])
    is_sound = np.array([fitted.is_sound[:, 0] for fitted, _ in found])
    timings = [Timing(band) for band in bands]
    has_phase = np.array([timing.has_phase(0.95)[:, 0] for timing in timings])
    return {
        "coupled_power": at_common_power(Groups.of(powers, sizes, sets), chances, scales),
        "coherence": Groups.of(coherences, sizes * is_sound, sets),
        "phase": unwrapped(
            Groups.of([timing.phase for timing in timings], sizes * has_phase, sets)
        ),
    }


def _size(band: Band) -> np.ndarray:
    """Return how much a group counts: its spikes, or its rows where it has no count of those."""
    sums = band.coupling.first.sums
    n_spikes = sums.n_spikes.sum(axis=0)[:, 0]
    has_data = band.coupling.joint_rate.sum(axis=0)[:, 0] > 0
    return np.where(n_spikes > 0, n_spikes, sums.rate.sum(axis=0)[:, 0]) * has_data


def _with_gap(fitted: Measure, fullest: Measure) -> Measure:
    """Count as error what the terms that only another group asks for would add to a measure."""
    return replace(fitted, errors=np.concatenate([fitted.errors, [fullest.value - fitted.value]]))


def at_common_power(groups: Groups, chances: np.ndarray, scales: np.ndarray) -> Groups:
    """Return the errors as they would be at the groups' common value, since they grow with it."""
    values, chances = groups.values * scales, chances * scales
    common = ratio(np.sum(groups.sizes * values, axis=0), groups.sizes.sum(axis=0))
    growth = np.sqrt(ratio(common.clip(0) + chances, values + chances))
    return replace(groups, values=values, errors=groups.errors * (scales * growth)[:, None])


def unwrapped(groups: Groups) -> Groups:
    """Return phases that go the short way round from each group that has one to the next."""
    values = groups.values.copy()
    last = values[(groups.sizes > 0).argmax(axis=0), np.arange(values.shape[1])]
    for group, has_phase in enumerate(groups.sizes > 0):
        values[group] = last + np.angle(np.exp(1j * (values[group] - last)))
        last = np.where(has_phase, values[group], last)
    return replace(groups, values=values)
