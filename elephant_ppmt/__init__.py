"""Evolutionary spectra and spike-LFP coherence of the latent processes behind spike trains.

The names exported here, and those of `elephant_ppmt.plots` and `elephant_ppmt.simulate`, are
public. The other modules are not.
"""

import sys

from elephant_ppmt_adapters import (
    PPMTWarning,
    cut_trials,
    find_artifacts,
    from_arrays,
    from_pynapple,
    from_spikeinterface,
    join_segments,
    read_nwb,
    read_series,
    regress_out,
    remove_spike_leakage,
)

from ._version import __version__
from .core.options import Calibrated, Published
from .result import EvolutionarySpectrum
from .result.cluster_tests import Clusters, cluster_test
from .result.compare import compare, compare_groups
from .result.evolutionary import load
from .result.summarize import summarize
from .spectrum import ppmt_evolutionary_spectrum

__all__ = [
    "Calibrated",
    "Clusters",
    "EvolutionarySpectrum",
    "PPMTWarning",
    "Published",
    "__version__",
    "cluster_test",
    "compare",
    "compare_groups",
    "cut_trials",
    "find_artifacts",
    "from_arrays",
    "from_pynapple",
    "from_spikeinterface",
    "join_segments",
    "load",
    "ppmt_evolutionary_spectrum",
    "read_nwb",
    "read_series",
    "regress_out",
    "remove_spike_leakage",
    "summarize",
]


# A pickle names the module that held a class or function, so those of earlier releases lead here.
_FORMER_MODULES = (
    *("estimators", "estimators.options", "storage"),
    *("result.comparisons", "result.group_tests", "result.study"),
)
sys.modules.update({f"{__name__}.{name}": sys.modules[__name__] for name in _FORMER_MODULES})
