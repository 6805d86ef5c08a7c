"""Neo objects and NWB files as trials, cleaned signals, and arrays on one time grid.

The names exported here are public. The modules behind them are not.
"""

from .arrays import aligned_signals, ensemble_means
from .artifacts import find_artifacts
from .grid import TimeGrid
from .joining import join_segments
from .leakage import remove_spike_leakage
from .nwb.reader import read_nwb
from .regression import regress_out
from .trials import cut_trials

__all__ = [
    "TimeGrid",
    "aligned_signals",
    "cut_trials",
    "ensemble_means",
    "find_artifacts",
    "join_segments",
    "read_nwb",
    "regress_out",
    "remove_spike_leakage",
]
