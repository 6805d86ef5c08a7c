"""Choose alpha and rho by cross-validation on held-out units."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from ...multitaper.layout import Layout
from ...multitaper.tapers import tapers_of
from ..interface import Runner, Spikes
from ..options import Published
from .basis import Basis
from .spectrum import fit_spikes, spike_likelihoods

ALPHAS = (0.0, 0.4, 0.85)
RHOS = (0.02, 0.2, 2.0)


def candidates(options: Published) -> list[Published]:
    """Return the options with each "cv" replaced by each of its candidates."""
    alphas = ALPHAS if options.alpha == "cv" else (options.alpha,)
    rhos = RHOS if options.rho == "cv" else (options.rho,)
    return [replace(options, alpha=alpha, rho=rho) for alpha, rho in product(alphas, rhos)]


def cross_validate(
    halves: Iterable[tuple[Spikes, Spikes]],
    n_ensembles: int,
    layout: Layout,
    options: Published,
    run: Runner,
) -> Published:
    """Return the candidate whose fit to half of the units best predicts the other half.

    The score is the held-out log-likelihood of the first taper's ensemble mean, summed over
    both `halves` of all ensembles.
    """
    choices = candidates(options)
    if len(choices) == 1:
        return options

    def tasks() -> Iterator[Callable[[], float]]:
        for first, second in halves:
            both_ways = (first, second), (second, first)
            for (fitted, held_out), choice in product(both_ways, choices):
                yield partial(held_out_likelihood, fitted, held_out, layout, choice)

    scores = list(run(tasks(), 2 * n_ensembles * len(choices), "cross-validation"))
    return choices[int(np.reshape(scores, (-1, len(choices))).sum(axis=0).argmax())]


def held_out_likelihood(
    fitted: Spikes, held_out: Spikes, layout: Layout, options: Published
) -> float:
    """Return the log-likelihood of some units under the smoothed states of others."""
    taper = tapers_of(layout)[0]
    states = fit_spikes(fitted, taper, layout, options).mean
    likelihoods = spike_likelihoods(held_out, options.taper_gain * taper)
    return sum(
        likelihood(Basis(layout, window).apply(states[window]))[0]
        for window, likelihood in enumerate(likelihoods)
        if likelihood is not None
    )
