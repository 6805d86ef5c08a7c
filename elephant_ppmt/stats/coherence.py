"""Coupled power and coherence, with tests and confidence intervals (docs/theory.md, section 7).

The same equations serve one frequency and a band. A band adds up its frequencies at the end.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core.moments import DETECTED, Coupling, Power
from ..core.numerics import ratio, squared
from .estimate import WIDEST, Estimate, Interval, fieller_interval, interval_of_square

Transform = Callable[[np.ndarray], np.ndarray]
_MOST_FROM_LINK = WIDEST / 2  # of a coherence; with more, the assumption decides and not the data


def divisor(power: Power) -> np.ndarray:
    """Return a latent power to divide by, which is one standard error at least."""
    return np.maximum(power.value, power.error)


def _unchanged(values: np.ndarray) -> np.ndarray:
    return values


@dataclass(frozen=True)
class Explained:
    """A pair's coupled power and coherence.

    `fitted` keeps the part of a whitened cross-spectrum that the gain's terms span, `total` adds up
    frequencies, and `n_alike` of those share their errors.
    """

    coupling: Coupling
    fitted: Transform = _unchanged
    total: Transform = _unchanged
    widths: np.ndarray | float = 1.0
    n_alike: float = 1.0

    @cached_property
    def whitening(self) -> np.ndarray:
        """The factor that makes the cross-spectrum's square a coupled power."""
        return np.sqrt(ratio(self.widths, divisor(self.coupling.second)))

    @cached_property
    def whitened(self) -> np.ndarray:
        """The cross-spectrum with that factor, as far as the gain's terms span it."""
        return self.fitted(self.coupling.cross * self.whitening)

    @cached_property
    def residuals(self) -> np.ndarray:
        """The jackknife terms of the whitened cross-spectrum, given the second channel."""
        jackknife_terms = self.coupling.jackknife_terms
        return np.asarray(
            jackknife_terms.cross * self.whitening - self.whitened * self._second_swings
        )

    @cached_property
    def coupled_power(self) -> Estimate:
        """The first channel's power that the second explains, less its sampling bias (Eq. 35)."""
        sampling = self.coupling.sampling
        # A latent power may be so noisy that its swings would swamp the bias of the cross-spectrum.
        of_cross = self.coupling.jackknife_terms.cross * self.whitening
        is_latent = self.coupling.second.is_noisy
        residuals = (
            np.where(is_latent, of_cross, self.residuals) if is_latent.any() else self.residuals
        )
        value = self.total(sampling.unbiased_square(self.whitened, self.fitted(residuals)))
        jackknife_terms = 2 * (self.whitened.conj() * self.residuals).real
        jackknife_terms += squared(self.whitened) * self._second_swings
        bias = (self.total(squared(self.whitened)) - value).clip(0)
        return Estimate(value, sampling.errors(self.total(jackknife_terms)), sampling.dof, bias)

    @cached_property
    def coherence(self) -> Estimate:
        """The coupled power over the first channel's latent power (Eq. 36)."""
        coupled, sampling = self.coupled_power, self.coupling.sampling
        value = ratio(coupled.value, self._power)
        of_power = sampling.errors(self.total(self.coupling.jackknife_terms.first * self.widths))
        errors = coupled.errors - value.clip(0, 1) * of_power
        of_floor = value.clip(0, 1) * self._floor_error
        errors = ratio(np.concatenate([errors, [of_floor]]), self._power)
        return Estimate(value, errors, coupled.dof, ratio(coupled.bias, self._power))

    @cached_property
    def is_sound(self) -> np.ndarray:
        """Mask of where both channels show latent power, and as much as the coupling needs."""
        coherence = self.coherence
        is_detected = self._power > DETECTED * self._power_error
        least = np.minimum(coherence.value, self.unlinked)
        is_enough = least - coherence.quantile(0.95) * coherence.error <= 1 + 1e-6
        return np.asarray(is_detected & self.second_is_detected & is_enough & coherence.is_known)

    @cached_property
    def second_is_detected(self) -> np.ndarray:
        """Mask of where the second channel shows power, at the frequencies of the coupling."""
        weights = squared(self.whitened)
        scores = self.total(weights * np.minimum(self.coupling.second.score, 10))
        return np.asarray(ratio(scores, self.total(weights)) > DETECTED)

    def coherence_interval(self, level: float, shift: np.ndarray | float = 0.0) -> Interval:
        """Return the coherence with a confidence interval that holds for any link.

        The interval also reaches as far as a systematic `shift` would move the value.
        """
        coherence = self.coherence
        relative_error = ratio(self._power_error, self._power)
        low, high = fieller_interval(coherence, relative_error, level)
        for other in (shift, *(end - coherence.value.clip(0, 1) for end in self._link_range)):
            low = low + np.minimum(other, 0)
            high = high + np.maximum(other, 0)
        least = self._least_coherence(level)
        low = np.where(self.is_sound, np.maximum(low, least), least).clip(0, 1)
        high = np.where(self.is_sound, np.maximum(high, low), 1).clip(0, 1)
        value = ratio(coherence.value, 1 + relative_error**2).clip(low, high)
        return Interval(value, low, high)

    def is_determined(self, shift: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the mask of where the data pins the coherence down."""
        _, low, high = self.coherence_interval(0.95, shift)
        unlinked, fully_linked = self._link_range
        rests_on_link = fully_linked - unlinked > _MOST_FROM_LINK
        return np.asarray(self.is_sound & (high - low <= WIDEST) & ~rests_on_link)

    def _least_coherence(self, level: float) -> np.ndarray:
        """Return the lower limit that holds whatever the noise floors: that of the whole powers."""
        first, second = self.coupling.first, self.coupling.second
        weights = squared(self.whitened)
        latent = ratio(
            self.total(weights * ratio(divisor(second), second.total)), self.total(weights)
        )
        whole = self.total(np.maximum(first.total, first.linear + first.noise) * self.widths)
        low = interval_of_square(self.coupled_power, level)[0].clip(0)
        return np.minimum(
            ratio(low * latent.clip(0, 1), whole), ratio(low, self._power.clip(whole))
        )

    @cached_property
    def unlinked(self) -> np.ndarray:
        """The coherence of the rate itself, as the link is an assumption."""
        power = self.total(self.coupling.first.linear * self.widths)
        return ratio(self.coupled_power.value.clip(0), power)

    @cached_property
    def _link_range(self) -> tuple[np.ndarray, np.ndarray]:
        """The coherence without any link, and with one that acts on all the rate's power."""
        first = self.coupling.first
        least_power = self.total(first.of_rate * first.calibration.least_share * self.widths)
        fully_linked = ratio(self.coupled_power.value, least_power).clip(0, 1)
        return np.minimum(self.unlinked, 1), fully_linked

    @cached_property
    def _second_swings(self) -> np.ndarray:
        return ratio(self.coupling.jackknife_terms.second, divisor(self.coupling.second))

    @cached_property
    def _power(self) -> np.ndarray:
        return self.total(self.coupling.first.value * self.widths)

    @cached_property
    def _floor_error(self) -> np.ndarray:
        first = self.coupling.first
        return self.total(
            np.broadcast_to(first.calibration.floor_error, first.value.shape) * self.widths
        )

    @cached_property
    def _power_error(self) -> np.ndarray:
        """The standard error of the first channel's latent power, if there is none."""
        first = self.coupling.first
        variance = self.n_alike * self.total((first.noise * self.widths) ** 2 / first.dof)
        return np.sqrt(variance + self._floor_error**2)


def neg_log_p(coupling: Coupling) -> np.ndarray:
    """Return minus the logarithm of `p_values`, which is exponential under no coupling."""
    return coupling.sampling.neg_log_p(coupling.cross, coupling.jackknife_terms.cross)


def p_values(coupling: Coupling) -> np.ndarray:
    """Return the p-value of each cross-spectrum under the hypothesis of no coupling."""
    return np.exp(-neg_log_p(coupling))


def coherence_interval(coupling: Coupling, level: float) -> np.ndarray:
    """Return the confidence limits (low, high) of the latent coherence."""
    return np.array(Explained(coupling).coherence_interval(level)[1:])


def determined(coupling: Coupling) -> np.ndarray:
    """Return 1 where the data pins the coherence down, and 0 elsewhere."""
    return 1.0 * Explained(coupling).is_determined()
