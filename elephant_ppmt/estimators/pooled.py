"""The pooled estimate, from the evidence of all rows together."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..multitaper.evidence import CHANCE, LINK, USABLE, VALUE, PooledEvidence, Profile
from ..multitaper.sums import (
    channel_power,
    pair_coupling,
    places_in,
)
from ..multitaper.tapers import row_blocks
from .calibrated.coherency import latent_coherency
from .calibrated.definite import as_spectra
from .calibrated.link import cross_link, power_link
from .calibrated.whittle import positive_power
from .options import Calibrated
from .problem import Estimate


def undo_link(evidence: PooledEvidence, options: Calibrated | None) -> dict[int, dict[str, Any]]:
    """Write into new evidence what the link adds; return how each ensemble's fit went."""
    if not (options and evidence.noisy):
        return {}
    layout, limit = evidence.layout, options.max_iterations
    noisy = np.array([evidence.place[channel] for channel in evidence.noisy])
    link = power_link(
        channel_power(evidence, noisy), Profile(*evidence.profiles[:, noisy]), layout, limit
    )
    evidence.channel_spectra[LINK, noisy] = link.added
    ends = places_in(evidence.channels, evidence.channels, evidence.pairs)
    between = np.flatnonzero(np.isin(ends, noisy).all(axis=1))
    for block in row_blocks(len(between), 4 * layout.n_frequencies):
        places = between[block]
        first, second = (Profile(*evidence.profiles[:, own]) for own in ends[places].T)
        seen = evidence.pooled_csd[0, places], evidence.pair_spectra[CHANCE, places]
        evidence.pooled_csd[0, places] -= cross_link(*seen, first, second, layout, limit)
    outcomes = zip(evidence.noisy, link.iterations.tolist(), link.converged.tolist(), strict=True)
    return {c: {"iterations": count, "converged": done} for c, count, done in outcomes}


def from_evidence(evidence: PooledEvidence, options: Calibrated | None) -> Estimate:
    """Return the spectra, of one window, that follow from new pooled evidence."""
    layout, n_pairs = evidence.layout, len(evidence.pairs)
    diagnostics, power = undo_link(evidence, options), evidence.channel_spectra[VALUE].copy()
    if options and evidence.noisy:
        noisy = np.array([evidence.place[channel] for channel in evidence.noisy])
        noise, smoothing = Profile(*evidence.profiles[:, noisy]).noise, options.frequency_smoothing
        power[noisy] = positive_power(channel_power(evidence, noisy), noise, layout, smoothing)
    coherency = np.empty_like(evidence.pooled_csd[0])
    for block in row_blocks(n_pairs, 4 * layout.n_frequencies):
        coherency[block] = latent_coherency(pair_coupling(evidence, np.arange(n_pairs)[block]))
    power[evidence.channel_counts[0, :, USABLE] == 0] = np.nan
    coherency[evidence.pair_counts[0, :, USABLE] == 0] = np.nan
    powers = dict(zip(evidence.channels, power[:, None].astype(coherency.real.dtype), strict=True))
    coherencies = dict(zip(evidence.pairs, coherency[:, None], strict=True))
    return Estimate(as_spectra(powers, coherencies, evidence.noisy, True), evidence, diagnostics)
