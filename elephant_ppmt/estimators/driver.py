"""The path of all estimators but the paper's: data becomes sums, and the sums become spectra.

With `Calibrated` options the last step smooths and undoes spiking noise. Without, it is the direct
multitaper estimate.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..multitaper.layout import Pair
from .data import Data
from .interface import Estimate, Runner
from .moments import FromData, Moments
from .options import Calibrated
from .pooled import Pooled, Pools
from .windowed import Windowed


def estimate(
    data: Data, pairs: list[Pair], options: Calibrated | None, run: Runner, average: bool = False
) -> Estimate:
    """Return the spectra, pooled or of each window, and the moments behind them."""
    source = FromData(data, options, run)
    batches = source.batches(pairs, channels=source.data.channels)
    columns = source.kept_columns(pairs)
    if average:
        pools = Pools([source.pool(batch, columns=columns) for batch in batches])
        return pooled_estimate(Moments(pools, source))
    followed = [source.follow(batch, columns) for batch in batches]
    moments = Moments(Pools([windowed.pooled for windowed in followed]), source)
    diagnostics = moments.pools.diagnostics
    powers, spectra = dict[int, np.ndarray](), dict[Pair, np.ndarray]()
    for windowed in followed:
        channels = windowed.evidence.channels
        found = source.run.here(windowed.spectrum, list(range(len(channels))))
        powers |= dict(zip(channels, found, strict=True))
    for windowed in followed:
        spectra |= _cross_spectra(windowed, powers, source)
    return Estimate(_with_powers(spectra, powers), moments, diagnostics)


def pooled_estimate(moments: Moments) -> Estimate:
    """Return the spectra of all windows together."""
    batches: Sequence[Pooled] = moments.pools.batches
    powers, spectra = dict[int, np.ndarray](), dict[Pair, np.ndarray]()
    for pooled in batches:
        values = pooled.spectra.astype(pooled.evidence.cross.real.dtype)
        powers |= dict(zip(pooled.evidence.channels, values[:, None], strict=False))
    for pooled in batches:
        for (i, j), coherency in zip(pooled.evidence.pairs, pooled.coherencies, strict=True):
            spectra[i, j] = _scaled(coherency[None], powers[i], powers[j])
    return Estimate(_with_powers(spectra, powers), moments, moments.pools.diagnostics)


def _cross_spectra(
    windowed: Windowed, powers: dict[int, np.ndarray], source: FromData
) -> dict[Pair, np.ndarray]:
    pairs = windowed.evidence.pairs

    def cross_spectrum(place: int) -> np.ndarray:
        i, j = pairs[place]
        return _scaled(windowed.coherency(place), powers[i], powers[j])

    return dict(zip(pairs, source.run.here(cross_spectrum, list(range(len(pairs)))), strict=True))


def _scaled(coherency: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the cross-spectrum whose squared magnitude over both powers is the coherence."""
    return np.asarray(coherency * (np.sqrt(first) * np.sqrt(second)))


def _with_powers(
    spectra: dict[Pair, np.ndarray], powers: dict[int, np.ndarray]
) -> dict[Pair, np.ndarray]:
    return {(channel, channel): power for channel, power in powers.items()} | spectra
