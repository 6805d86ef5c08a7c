"""`EvolutionarySpectrum`: packing, unpacking, annotations, averaging and tables."""

from .evolutionary import EvolutionarySpectrum, load

__all__ = ["EvolutionarySpectrum", "load"]
