"""Sums by block that are written by hand, so that each statistic of them has a known answer."""

import numpy as np

from elephant_ppmt.core.block_sums import PowerSums
from elephant_ppmt.core.moments import Calibration, Coupling, power_from
from elephant_ppmt.core.windows import WindowGrid
from elephant_ppmt.stats.band import Band

N_BLOCKS, N_ROWS = 24, 10
LAYOUT = WindowGrid(0.005, 800, 800, 0.25, 80, 2.0, 3, np.arange(N_BLOCKS * N_ROWS))
HERTZ = LAYOUT.frequencies
EDGES = (6.0, 14.0)


def in_blocks(values):
    """Return the sums (block, item, frequency) of rows that have some spectra."""
    return N_ROWS * np.asarray(values) * np.ones((N_BLOCKS, 1, len(HERTZ)))


def power(latent, noise=0.0, frequency_bins=slice(None), n_blocks=N_BLOCKS, **calibration):
    """Return a channel whose blocks have exactly this latent power and spiking noise."""
    whole, shared = (
        in_blocks(part)[:n_blocks, :, frequency_bins] for part in (latent + noise, latent)
    )
    rows = np.full((*shared.shape[:2], 1), float(N_ROWS))
    given = {"tapers": 3, "floor_error": 0, "latent_share": 1, "least_share": 1} | calibration
    given = {"n_choices": 1, "unfound": 0} | given
    by_frequency = {key: np.full(shared.shape[1:], float(value)) for key, value in given.items()}
    is_noisy = np.full((shared.shape[1], 1), noise > 0)
    sums = PowerSums(whole, whole, shared, rows, rows, rows, rows)
    return power_from(sums, Calibration(is_noisy, **by_frequency))


def coupling(
    cross, first=2.0, second=4.0, noise=1.0, hiss=0.0, frequency_bins=slice(None), **calibration
):
    """Return a pair. `noise` is the first channel's spiking noise, and `hiss` the second's."""
    each = np.ones(in_blocks(cross).shape[1:])
    first, second = first * each, second * each
    spikes = power(first, noise, frequency_bins, **calibration)
    sums = in_blocks(cross)[: len(spikes.weights), :, frequency_bins] + 0j
    return Coupling(
        first=spikes,
        second=power(second, hiss, frequency_bins, len(sums)),
        cross_sums=sums,
        summed_sums=sums,
        joint_rate=spikes.sums.rate,
        latent_share=np.ones(1),
        inflation=1.0,
        tapers=3 * spikes.sums.n_segments.sum(axis=0),
    )


def band(cross, edges=EDGES, **options):
    return Band(
        LAYOUT,
        edges,
        lambda frequency_bins: coupling(cross, frequency_bins=frequency_bins, **options),
    )


def scatter(size, seed=0, n_items=1, centred=True):
    """Return complex noise whose mean over the blocks is exactly zero, if it is `centred`."""
    noise = np.random.default_rng(seed).standard_normal((N_BLOCKS, n_items, len(HERTZ), 2)) @ [
        size,
        1j * size,
    ]
    return noise - centred * noise.mean(axis=0)


def variance(measure):
    return np.sum(measure.errors**2, axis=0)
