"""Neo objects and NWB files as ensemble means and signal arrays on one time grid.

The names exported here are public. The modules behind them are not.
"""

from .arrays import aligned_signals, ensemble_means
from .grid import TimeGrid
from .nwb.reader import read_nwb

__all__ = ["TimeGrid", "aligned_signals", "ensemble_means", "read_nwb"]
