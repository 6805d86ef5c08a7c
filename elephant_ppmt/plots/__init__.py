"""Figures of an `EvolutionarySpectrum`, and of its tables.

Each single plot draws into `ax`, or into a new figure, and returns the Axes. Channels are given
by index or name. What the data does not support is masked, with the false discovery rate held at
`alpha` over the figure; `alpha=None` shows everything.
"""

from .curves import coherence, spectrum
from .groups import summary
from .histogram import phase_histogram
from .images import coherogram, phase, spectrogram
from .panels import overview
from .tables import band, comparison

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
