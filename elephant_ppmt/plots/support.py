"""Which cells of a figure the data supports."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from elephant_ppmt_adapters.aliases import Channel

from ..analysis.settings import channel_index
from ..estimators.checks import check_number
from ..inference.differences import q_values
from ..result import EvolutionarySpectrum


def check_alpha(alpha: float | None) -> None:
    """Refuse a value that is no false discovery rate."""
    if alpha is not None:
        check_number("alpha", alpha, lambda x: 0 < x < 1, "between 0 and 1, or None")


def is_latent(result: EvolutionarySpectrum, channel: Channel) -> bool:
    """Tell whether a channel's power is measured above a noise floor."""
    spiking = channel_index(channel, result.channel_names) < result.annotations["n_ensembles"]
    return spiking and "dispersion" in result.annotations


class Support:
    """The tests of some channels' power and some pairs' coupling, corrected all together."""

    def __init__(
        self,
        result: EvolutionarySpectrum,
        alpha: float | None,
        channels: Sequence[Channel] = (),
        pairs: Sequence[tuple[Channel, Channel]] = (),
    ) -> None:
        check_alpha(alpha)
        self.alpha, tests = alpha, dict[tuple[Channel, Channel], Any]()
        if alpha is not None and result.has_statistics:
            tests |= {(c, c): result.power_p_values(c) for c in channels if is_latent(result, c)}
            tests |= {pair: result.p_values(*pair, pooled=True) for pair in pairs}
        passed = q_values(np.array([p.magnitude for p in tests.values()])) < (alpha or 0)
        self._detected = dict(zip(tests, passed, strict=True))
        self._result, self._titles = result, dict[tuple[Channel, Channel], str]()

    def detected(self, i: Channel, j: Channel) -> np.ndarray | None:
        """Return the mask of the cells with power (i = j) or coupling; None if all are shown."""
        return self._detected.get((i, j))

    def pooling(self, i: Channel, j: Channel) -> str:
        """Return the end of a title, which says how sharp in time the detected cells are."""
        shown = self.detected(i, j)
        if shown is None or not shown.any() or len(shown) == 1:
            return ""
        if (i, j) not in self._titles:  # a pair has two images
            usual = np.median(self._result.pooled_time(i, j).magnitude[shown])
            self._titles[i, j] = f"; a cell typically pools {usual:.4g} s"
        return self._titles[i, j]

    @property
    def criterion(self) -> str:
        """How the cells were tested, for a legend."""
        return f"false discovery rate {100 * (self.alpha or 0):g}%"
