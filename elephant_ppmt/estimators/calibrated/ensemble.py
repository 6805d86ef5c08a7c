"""Choose how an ensemble's drive is told from its spiking noise."""

from __future__ import annotations

import numpy as np

from ...multitaper.layout import Layout
from ...multitaper.units import Units
from ..options import Calibrated, smoothing_weight
from ..sources import Fit, Series
from .lone_unit import fit_lone_unit
from .population import fit_population
from .survey import Leaders

NEARLY_ALL = 0.8  # of the spikes; a unit with more has too few partners to share power with


def is_population(units: Units, options: Calibrated) -> bool:
    """Tell whether the drive is to be found in the products of different units."""
    return _largest_share(units, options) <= NEARLY_ALL


def fit_ensemble(
    units: Units,
    layout: Layout,
    options: Calibrated,
    blocks: np.ndarray,
    leaders: Leaders,
    turned: bool,
) -> Fit:
    """Return an ensemble as a `Population`, or with its spikes summed as one unit."""
    if not units.n_units:
        return Fit(Series.silent(layout), {})
    if is_population(units, options):
        source, diagnostics = fit_population(units, layout, blocks, leaders, turned)
    else:
        source, diagnostics = fit_lone_unit(units, layout, white=options.noise == "poisson")
    common = {
        "fitted_frequency_smoothing": smoothing_weight(options.frequency_smoothing),
        "largest_unit_share": _largest_share(units, options),
        "second_drive": 0.0,  # no longer searched for; programs may still read it
    }
    return Fit(source, diagnostics | common)


def _largest_share(units: Units, options: Calibrated) -> float:
    """Return the busiest unit's share of the spikes. A white floor takes all for one unit's."""
    if options.noise == "poisson" or not units.n_units:
        return 1.0
    return float(units.counts.sum(axis=1).max() / units.counts.sum())
