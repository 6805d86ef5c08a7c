"""Neo to arrays: from any container, through one `Recording`, to values on a time grid."""

from .on_grid import aligned_signals, ensemble_means

__all__ = ["aligned_signals", "ensemble_means"]
