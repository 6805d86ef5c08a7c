"""Figures of an `EvolutionarySpectrum`, and of its tables.

Each single plot draws into `ax`, or into a new figure, and returns the Axes. Channels are given
by index or name. What the data does not support is masked, with the false discovery rate held at
`alpha` over the figure; `alpha=None` shows everything.
"""

import sys

from .curves import coherence, phase_histogram, spectrum
from .images import coherogram, phase, spectrogram
from .panels import overview
from .table_plots import band, comparison, summary

__all__ = [
    "band",
    "coherence",
    "coherogram",
    "comparison",
    "overview",
    "phase",
    "phase_histogram",
    "spectrogram",
    "spectrum",
    "summary",
]


# A pickle names the module that held a function, so those of earlier releases lead here.
_FORMER_MODULES = "groups", "histogram", "tables"
sys.modules.update({f"{__name__}.{name}": sys.modules[__name__] for name in _FORMER_MODULES})
