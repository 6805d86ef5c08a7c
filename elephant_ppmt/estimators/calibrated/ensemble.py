"""Choose how an ensemble's drive is told from its spiking noise."""

from __future__ import annotations

from ...multitaper.layout import Layout
from ...multitaper.units import Units
from ..options import Calibrated
from ..sources import Source
from .lone_unit import LoneUnit
from .population import Population
from .whittle import smoothing_weight

NEARLY_ALL = 0.8  # of the spikes; a unit with more has too few partners to share power with


def as_source(units: Units, layout: Layout, options: Calibrated) -> Source:
    """Return an ensemble as a population, or with its spikes summed as one unit."""
    spikes = units.counts.sum(axis=1)
    is_white = options.noise == "poisson"
    largest = 1.0 if is_white else float(spikes.max() / spikes.sum())
    source: Source
    if largest > NEARLY_ALL:
        source = LoneUnit(units.merged() if units.n_units > 1 else units, layout, is_white)
    else:
        source = Population(units, layout)
    source.diagnostics |= {
        "fitted_frequency_smoothing": smoothing_weight(options.frequency_smoothing),
        "largest_unit_share": largest,
        "second_drive": 0.0,  # no longer searched for; programs may still read it
    }
    return source
