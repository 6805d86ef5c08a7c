"""Simulated recordings as Neo objects, with their true spectra."""

from .paper import anaesthesia, case_1, case_2
from .rhythm import coupling
from .simulation import Simulation, table_error

__all__ = ["Simulation", "anaesthesia", "case_1", "case_2", "coupling", "table_error"]
