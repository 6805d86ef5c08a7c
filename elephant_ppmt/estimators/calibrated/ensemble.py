"""Choose how an ensemble's drive is told from its spiking noise."""

from __future__ import annotations

import numpy as np

from ...multitaper.layout import Layout
from ...multitaper.units import Units
from ..options import Calibrated
from ..sources import Series, Source
from .lone_unit import LoneUnit
from .population import Population
from .survey import Leaders
from .whittle import smoothing_weight

NEARLY_ALL = 0.8  # of the spikes; a unit with more has too few partners to share power with


def largest_share(units: Units, options: Calibrated) -> float:
    """Return the busiest unit's share of the spikes. A white floor takes all for one unit's."""
    if options.noise == "poisson" or not units.n_units:
        return 1.0
    return float(units.counts.sum(axis=1).max() / units.counts.sum())


def as_source(
    units: Units,
    layout: Layout,
    options: Calibrated,
    blocks: np.ndarray,
    leaders: Leaders,
    turned: bool,
) -> Source:
    """Return an ensemble as a `Population`, or with its spikes summed as one unit."""
    if not units.n_units:
        return Series.silent(layout)
    source: Source
    if (largest := largest_share(units, options)) > NEARLY_ALL:
        source = LoneUnit(units, layout, white=options.noise == "poisson")
    else:
        source = Population(units, layout, blocks, leaders, turned)
    source.diagnostics |= {
        "fitted_frequency_smoothing": smoothing_weight(options.frequency_smoothing),
        "largest_unit_share": largest,
        "second_drive": 0.0,  # no longer searched for; programs may still read it
    }
    return source
