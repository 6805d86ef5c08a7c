"""A hidden Markov smoother, for power and for coherency (docs/theory.md, section 6).

The state lies on a grid. From one window to the next it stays, or is drawn afresh from a prior.
A *track* is one frequency of one channel or pair, and arrays are (window, track, state).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_REDRAW_CHANCES = (0.002, 0.008, 0.03, 0.1, 0.25, 0.6)  # per window length
_PRIOR_FITS = 5
_EVEN_SHARE = 0.1  # of the prior stays even, so that no state is ruled out


class Smoothed(NamedTuple):
    """What all windows say about each one."""

    posterior: np.ndarray  # (window, track, state)
    redrawn: np.ndarray  # (window, track): the chance that the state is new in a window
    log_likelihood: np.ndarray  # (track,): of all windows


def smooth(log_likelihood: np.ndarray, step: float, enough: np.ndarray) -> Smoothed | None:
    """Fit the chance of a redraw and the prior, which begins even, and return the posterior.

    It gives up at once if no track's log-likelihood begins above `enough`.
    `step` is the time from one window to the next, in window lengths.
    """
    top = log_likelihood.max(axis=2, keepdims=True)
    likelihood = np.exp((log_likelihood - top).clip(-30), dtype=np.float32)
    chances = step * np.array(_REDRAW_CHANCES, np.float32)
    prior = np.full(likelihood.shape[1:], 1 / likelihood.shape[2], np.float32)
    offset = top.sum(axis=(0, 2), dtype=float)
    for _ in range(_PRIOR_FITS):
        fits = _filter(likelihood, prior, chances[:, None, None]) + offset
        if (fits.max(axis=0) < enough).all():
            return None
        chance = chances[fits.argmax(axis=0), None]
        posterior, redrawn = _posterior(likelihood, prior, chance)
        prior = _refitted(prior, posterior)
    return Smoothed(posterior, redrawn, fits.max(axis=0))


def _refitted(prior: np.ndarray, posterior: np.ndarray) -> np.ndarray:
    """Move the prior towards the states' mean posterior, by twice EM's slow step."""
    fitted = posterior.mean(axis=0) ** 2 / prior
    fitted /= fitted.sum(axis=1, keepdims=True)
    return np.asarray((1 - _EVEN_SHARE) * fitted + _EVEN_SHARE / prior.shape[1], np.float32)


def _filter(
    likelihood: np.ndarray, prior: np.ndarray, chance: np.ndarray, states: np.ndarray | None = None
) -> np.ndarray:
    """Return the log-likelihood of all windows, and write out the filtered `states` (Eq. 30)."""
    fresh, stays = chance * prior, 1 - chance
    state = np.broadcast_to(prior, fresh.shape).copy()
    totals = np.empty((len(likelihood), *state.shape[:-1], 1), np.float32)
    ones = np.ones((state.shape[-1], 1), np.float32)
    for window, of_window in enumerate(likelihood):
        state *= stays
        state += fresh
        state *= of_window
        state /= np.matmul(state, ones, out=totals[window])
        if states is not None:
            states[window] = state
    return np.asarray(np.log(totals).sum(axis=0, dtype=float)[..., 0])


def _posterior(
    likelihood: np.ndarray, prior: np.ndarray, chance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each window's posterior and chance of a redraw, by a filter each way (Eq. 31)."""
    earlier, later = np.empty((2, *likelihood.shape), np.float32)
    _filter(likelihood, prior, chance, earlier)
    _filter(likelihood[::-1], prior, chance, later[::-1])
    predicted = np.concatenate([prior[None], (1 - chance) * earlier[:-1] + chance * prior])
    posterior = predicted * later / prior
    total = posterior.sum(axis=2, keepdims=True)
    return posterior / total, (chance / total)[..., 0]


def quantile(posterior: np.ndarray, levels: np.ndarray, probability: float) -> np.ndarray:
    """Return a quantile (window, track) of states at `levels` (track, state), which rise.

    It is taken one level further out, since the truth may lie anywhere between two.
    """
    place = np.sum(np.cumsum(posterior, axis=2) < probability, axis=2).clip(0, levels.shape[1] - 1)
    outer = (place + (1 if probability > 0.5 else -1)).clip(0, levels.shape[1] - 1)
    return np.asarray(levels[np.arange(len(levels)), outer])
