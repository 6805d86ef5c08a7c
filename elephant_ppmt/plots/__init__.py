"""Figures of an `EvolutionarySpectrum`, of its tests and of its tables.

Each plot draws into `ax`, or into a new figure, and follows Matplotlib's rcParams. Maps show all
their values, and outline those that are significant. Curves are paler where they are uncertain.
"""

import sys

from .curves import coherence, phase_histogram, spectrum
from .images import clusters, coherogram, coupled_power, phase, spectrogram
from .panels import overview
from .table_plots import band, comparison, summary

__all__ = [
    "band",
    "clusters",
    "coherence",
    "coherogram",
    "comparison",
    "coupled_power",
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
