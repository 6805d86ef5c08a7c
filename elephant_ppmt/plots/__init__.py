"""Figures of an `EvolutionarySpectrum`."""

from .figures import coherence, coherogram, overview, phase, spectrogram, spectrum

__all__ = ["coherence", "coherogram", "overview", "phase", "spectrogram", "spectrum"]
