"""Neo objects and NWB files as trials, cleaned signals, and arrays on one time grid.

The names exported here are public. The modules behind them are not.
"""

import sys

from .arrays import aligned_signals, ensemble_means
from .basics import time_grid as grid
from .basics.notes import PPMTWarning
from .basics.time_grid import TimeGrid
from .nwb.behaviour import read_series
from .nwb.reader import read_nwb
from .preprocessing import artifacts, joining, leakage, trials
from .preprocessing.artifacts import find_artifacts
from .preprocessing.joining import join_segments
from .preprocessing.leakage import remove_spike_leakage
from .preprocessing.regression import regress_out
from .preprocessing.trials import cut_trials

__all__ = [
    "PPMTWarning",
    "TimeGrid",
    "aligned_signals",
    "cut_trials",
    "ensemble_means",
    "find_artifacts",
    "join_segments",
    "read_nwb",
    "read_series",
    "regress_out",
    "remove_spike_leakage",
]

# Pickles and programs of 0.1 and 0.2 may reach a public name through the module that then held it.
sys.modules.update(
    {
        f"{__name__}.grid": grid,
        f"{__name__}.artifacts": artifacts,
        f"{__name__}.joining": joining,
        f"{__name__}.leakage": leakage,
        f"{__name__}.trials": trials,
    }
)
