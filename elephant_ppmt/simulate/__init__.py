"""Simulated recordings as Neo objects, with their true spectra."""

import sys

from .coupling_study import coupling
from .paper import anaesthesia, case_1, case_2
from .simulation import Simulation, table_error
from .task_trials import task

__all__ = ["Simulation", "anaesthesia", "case_1", "case_2", "coupling", "table_error", "task"]


# A pickle names the module that held a function, so that of earlier releases leads here.
sys.modules[f"{__name__}.rhythm"] = sys.modules[__name__]
