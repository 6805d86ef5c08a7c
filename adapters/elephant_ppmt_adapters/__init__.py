"""Neo objects and NWB files as trials, cleaned signals, and arrays on one time grid.

The names exported here are public. The modules behind them are not.
"""

import sys

from .artifacts import find_artifacts
from .diagnostics import PPMTWarning
from .leakage import remove_spike_leakage
from .nwb.behaviour import read_series
from .nwb.reader import read_nwb
from .on_grid import aligned_signals, ensemble_means
from .plain_arrays import from_arrays
from .pynapple_objects import from_pynapple
from .regression import regress_out
from .spikeinterface_objects import from_spikeinterface
from .time_grid import TimeGrid
from .trials import cut_trials, join_segments

__all__ = [
    "PPMTWarning",
    "TimeGrid",
    "aligned_signals",
    "cut_trials",
    "ensemble_means",
    "find_artifacts",
    "from_arrays",
    "from_pynapple",
    "from_spikeinterface",
    "join_segments",
    "read_nwb",
    "read_series",
    "regress_out",
    "remove_spike_leakage",
]

# A pickle names the module that held a class or function, so those of earlier releases lead here.
_FORMER_MODULES = (
    *("arrays", "arrays.on_grid", "grid", "joining"),
    *("basics", "basics.notes", "basics.time_grid"),
    *("preprocessing", "preprocessing.artifacts", "preprocessing.joining"),
    *("preprocessing.leakage", "preprocessing.regression", "preprocessing.trials"),
)
sys.modules.update({f"{__name__}.{name}": sys.modules[__name__] for name in _FORMER_MODULES})
