"""Which points of a figure the data supports."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from elephant_ppmt_adapters.basics.argument_types import Channel

from ..analysis.settings import channel_index
from ..estimators.checks import check_number
from ..inference.differences import q_values
from ..result import EvolutionarySpectrum
from ..result.contents import moments_of
from ..result.evolutionary import pooled_of

_WORTH_A_PANEL = 0.05  # coherence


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
        shape = len(result.times), len(result.frequencies)
        self.is_pooled = False  # whether each window has to take the tests of all windows
        if alpha is not None and result.has_statistics:
            if shape[0] > 1 and moments_of(result).windows is None:
                result, self.is_pooled = result.average(), True
            tests |= {(c, c): result.power_p_values(c) for c in channels if is_latent(result, c)}
            tests |= {pair: result.p_values(*pair, pooled=True) for pair in pairs}
        passed = q_values(np.array([p.magnitude for p in tests.values()])) < (alpha or 0)
        self._detected = {
            key: np.broadcast_to(mask, shape) for key, mask in zip(tests, passed, strict=True)
        }
        self.tested = result

    def detected(self, i: Channel, j: Channel) -> np.ndarray | None:
        """Return the mask of the points with power (i = j) or coupling; None if all are shown."""
        return self._detected.get((i, j))

    def shows(self, i: Channel, j: Channel) -> bool:
        """Tell whether any point has power (i = j) or coupling."""
        return (detected := self.detected(i, j)) is None or bool(detected.any())

    def has_coherence(self, i: Channel, j: Channel) -> bool:
        """Tell whether any point has a coherence to draw."""
        if (coupled := self.detected(i, j)) is None:
            return True
        for result in (self.tested, pooled_of(self.tested)):
            is_clear = result.coherence_interval(i, j)[0].magnitude > _WORTH_A_PANEL
            if (coupled & is_clear & result.determined(i, j)).any():
                return True
        return False

    def pooling(self, i: Channel, j: Channel) -> str:
        """Return the end of a title, which says how sharp in time the detected points are."""
        shown = self.detected(i, j)
        if shown is None or not shown.any() or len(shown) == 1:
            return ""
        if self.is_pooled:
            return "; masked by the tests of all windows"
        usual = np.median(self.tested.pooled_time(i, j).magnitude[shown])
        return f"; a point typically pools {usual:.4g} s"

    @property
    def criterion(self) -> str:
        """How the points were tested, for a legend."""
        return f"false discovery rate {100 * (self.alpha or 0):g}%"
