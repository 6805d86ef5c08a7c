"""Where spikes lie in their bins. Rounded times lie early, as a tick on an edge starts a bin."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

_CLEAR = 4.5  # standard errors, which chance seldom reaches in any of some hundred ensembles


@dataclass(frozen=True)
class Rounding:
    """The distances of some spikes from their bins' centres, in bins."""

    total: float = 0.0
    n_spikes: int = 0

    @classmethod
    def of(cls, places: np.ndarray) -> Rounding:
        """Return those of spike times that are given in bins."""
        return cls(float(np.sum(places - np.floor(places) - 0.5)), len(places))

    def __add__(self, other: Rounding) -> Rounding:
        return Rounding(self.total + other.total, self.n_spikes + other.n_spikes)

    @property
    def lateness(self) -> float:
        """The mean distance; zero unless it is clear."""
        is_clear = abs(self.total) > _CLEAR * np.sqrt(self.n_spikes / 12)
        return self.total / self.n_spikes if is_clear else 0.0
