"""The options of the two main estimators, and the checks on numbers that callers give."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np


def check_number(
    name: str, value: Any, valid: Callable[[Any], bool], wanted: str, *, integer: bool = False
) -> None:
    """Refuse a value that is not a finite number for which `valid` holds."""
    if isinstance(value, bool) or not isinstance(value, Integral if integer else Real):
        error = ValueError if isinstance(value, str) else TypeError
        raise error(f"{name} must be {wanted}; got {value!r}")
    if not (math.isfinite(value) and valid(value)):
        raise ValueError(f"{name} must be {wanted}; got {value!r}")


def check_count(name: str, value: Any) -> None:
    """Refuse a value that is not a positive integer."""
    check_number(name, value, lambda n: n >= 1, "an integer of 1 or more", integer=True)


def check_level(level: Any) -> None:
    """Refuse a value that is not the level of an interval."""
    check_number("level", level, lambda x: 0 < x < 1, "between 0 and 1, such as 0.95")


def check_switch(name: str, value: Any) -> bool:
    """Return a value that is True or False, or refuse it."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; got {value!r}")
    return bool(value)


def _is_word(value: Any, *words: str) -> bool:
    return isinstance(value, str) and value in words


@dataclass(frozen=True)
class Published:
    """Algorithms 1 and 2 of Rupasinghe & Babadi, as printed.

    It shows where rhythms are. It does not measure their power or coupling.

    Parameters
    ----------
    alpha : float, "auto" or "cv"
        Dependence of a window's Fourier coefficients on the last window's, from 0 to 1. "auto"
        estimates it within EM, and "cv" chooses it by cross-validation on held-out units.
    rho : float or "cv"
        Weight of the prior that keeps log variances smooth over frequency.
    n_iterations : int
        EM iterations. Stopping early suppresses noise, so this is a setting and not a limit.
    taper_gain : float
        Factor on the unit-norm tapers. The paper has 1, and its authors' code 20.
    noise_variance : float, optional
        Observation noise of continuous channels, as a share of each one's variance.
        Default: estimated from the lowest point of its spectrum.

    See Also
    --------
    Calibrated : The default estimator, which measures power and coupling.

    References
    ----------
    Rupasinghe, A. & Babadi, B. (2020). IEEE Transactions on Signal Processing.
    doi:10.1109/TSP.2020.3010197. Preprint: Multitaper Analysis of Evolutionary Spectra from
    Multivariate Spiking Observations, arXiv:1906.09359.

    Examples
    --------
    >>> run = simulate.case_1(seed=0, duration=100 * pq.s)
    >>> run.estimate(method=Published(n_iterations=2), max_frequency=0.5).has_statistics
    False
    """

    alpha: float | Literal["auto", "cv"] = 0.4
    rho: float | Literal["cv"] = 0.2
    n_iterations: int = 16
    taper_gain: float = 1.0
    noise_variance: float | None = None

    def __post_init__(self) -> None:
        if not _is_word(self.alpha, "auto", "cv"):
            check_number("alpha", self.alpha, lambda a: 0 <= a <= 1, 'from 0 to 1, "auto" or "cv"')
        if not _is_word(self.rho, "cv"):
            check_number("rho", self.rho, lambda r: r >= 0, 'zero or more, or "cv"')
        check_count("n_iterations", self.n_iterations)
        check_number("taper_gain", self.taper_gain, lambda g: g > 0, "positive")
        if self.noise_variance is not None:
            check_number("noise_variance", self.noise_variance, lambda v: v > 0, "positive")


@dataclass(frozen=True)
class Calibrated:
    """The default estimator, which corrects power and coherence for the noise of spiking.

    Parameters
    ----------
    frequency_smoothing : float or "auto"
        Weight on the squared change of log latent power over one taper half-bandwidth.
        "auto" smooths, with weight 1, only where no power is detected.
    time_smoothing : float or "auto"
        Window lengths on each side that are pooled with a window; 0 pools none. "auto" follows
        the changes that the data shows. Where it shows none, it pools all windows of a continuous
        recording, but only half a window to each side in 8 trials or more.
    max_iterations : int
        Most iterations that undo the exponential link. Reaching it raises a warning.
    noise : "measured" or "poisson"
        "measured" takes the latent power from products of different units, and gives a lone unit
        a noise floor that is smooth in frequency. "poisson" adds the units up and takes the floor
        to be white: right only for Poisson units of one phase, but the only way to see a
        broadband drive in one unit, or in counts without units.
    repair_duplicates : bool
        Count the spikes and bursts that two units share as the busier unit's. Without that, a cell
        that was sorted twice passes for a drive. `EvolutionarySpectrum.duplicates` lists such
        units.

    See Also
    --------
    Published : The paper's algorithm.
    ppmt_evolutionary_spectrum : Takes this as its `method`.

    References
    ----------
    Rupasinghe, A. & Babadi, B. (2020). IEEE Transactions on Signal Processing.
    doi:10.1109/TSP.2020.3010197. Preprint: Multitaper Analysis of Evolutionary Spectra from
    Multivariate Spiking Observations, arXiv:1906.09359.

    Examples
    --------
    Keep each window to its own data:

    >>> unsmoothed = recording.estimate(method=Calibrated(time_smoothing=0))
    >>> print(unsmoothed.pooled_time("units").max())
    4.0 s
    """

    frequency_smoothing: float | Literal["auto"] = "auto"
    time_smoothing: float | Literal["auto"] = "auto"
    max_iterations: int = 60
    noise: Literal["measured", "poisson"] = "measured"
    repair_duplicates: bool = True

    def __post_init__(self) -> None:
        for name in ("frequency_smoothing", "time_smoothing"):
            if not _is_word(value := getattr(self, name), "auto"):
                check_number(name, value, lambda v: v >= 0, 'zero or more, or "auto"')
        check_count("max_iterations", self.max_iterations)
        check_switch("repair_duplicates", self.repair_duplicates)
        if not _is_word(self.noise, "measured", "poisson"):
            raise ValueError(f'noise must be "measured" or "poisson"; got {self.noise!r}')


def smoothing_weight(smoothing: float | Literal["auto"]) -> float:
    """Return the weight of a `frequency_smoothing`; "auto" allows 1 per half-bandwidth."""
    return 1.0 if smoothing == "auto" else float(smoothing)
