"""Evolutionary spectra and spike-LFP coherence of the latent processes behind spike trains.

The names exported here, and those of `elephant_ppmt.plots` and `elephant_ppmt.simulate`, are
public. The other modules are not.
"""

from elephant_ppmt_adapters import (
    PPMTWarning,
    cut_trials,
    find_artifacts,
    join_segments,
    read_nwb,
    read_series,
    regress_out,
    remove_spike_leakage,
)

from ._version import __version__
from .estimators.options import Calibrated, Published
from .result import EvolutionarySpectrum
from .result.comparisons import compare
from .result.evolutionary import load
from .result.group_tests import compare_groups
from .result.study import summarize
from .spectrum import ppmt_evolutionary_spectrum

__all__ = [
    "Calibrated",
    "EvolutionarySpectrum",
    "PPMTWarning",
    "Published",
    "__version__",
    "compare",
    "compare_groups",
    "cut_trials",
    "find_artifacts",
    "join_segments",
    "load",
    "ppmt_evolutionary_spectrum",
    "read_nwb",
    "read_series",
    "regress_out",
    "remove_spike_leakage",
    "summarize",
]
