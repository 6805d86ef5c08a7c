"""A first look at an ensemble, without tapers: each unit's power, and what the units share.

Spike spectra are nearly flat, so they need no tapers to be seen roughly, and one transform a row
gives every independent coefficient.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...multitaper.layout import Layout
from ...multitaper.tapers import power_of, row_blocks
from ...multitaper.transform import UnitTransform
from ...multitaper.units import Units

N_FOLDS = 5  # a row's weights come from the other four fifths of the recording
_MOST_ENTRIES = 1 << 25  # of the covariances, which bounds their memory; bands widen beyond it


@dataclass(frozen=True)
class Survey:
    """Densities of the units' counts per bin, at the Fourier frequencies of a window from 1 on."""

    power: np.ndarray  # (unit, frequency)
    covariance: np.ndarray  # (fold, band, unit, unit): the sum of X_u conj(X_v); empty for one unit
    width: int  # frequencies per band
    hertz: float  # per band
    rows: np.ndarray  # (fold,): usable rows
    independent: float  # the share of those that count as independent


def folds_of(layout: Layout) -> np.ndarray:
    """Return each row's fold. Runs of a few window lengths keep overlapping rows together."""
    run = max(min(4 * layout.gap, layout.n_rows // N_FOLDS), 1)
    return np.argsort(layout.time_order) // run % N_FOLDS


def survey(units: Units, layout: Layout, top: float) -> Survey:
    """Return the survey up to `top` hertz."""
    n_units, length = units.n_units, layout.window_bins
    needed = int(np.ceil(top * layout.window_size - 1e-9))
    width = max(round(2 * layout.nw), -(-needed * N_FOLDS * n_units**2 // _MOST_ENTRIES))
    n_bands = -(-needed // width)
    boxcar = np.full((1, length), np.sqrt(2 * layout.bin_size / length))
    transform = UnitTransform(units, layout, boxcar, 1 / length, n_bands * width)
    power, folds = np.zeros((n_units, n_bands * width)), folds_of(layout) * (n_units > 1)
    covariance = np.zeros((N_FOLDS * (n_units > 1), n_bands, n_units, n_units), np.complex64)
    # As in the estimate, rows count by their spikes and not by the square of that.
    spikes = units.counts.sum(axis=0, dtype=float)
    counted = spikes / (spikes + 1)
    scales = np.sqrt(spikes.sum() / counted.sum() / (spikes + 1), dtype=np.float32)[:, None]
    for fold in np.unique(folds):
        rows = np.flatnonzero((folds == fold) & units.usable)
        for block in row_blocks(len(rows), min(n_units, 16) * length // 8):
            values = transform(rows[block])[:, :, 0]
            values.view(np.float32)[:] *= scales[rows[block]]
            power += power_of(values, (1,))
            if n_units > 1:
                # Each band's run of values moves as one item.
                runs = values.view(f"V{width * values.itemsize}").transpose(2, 0, 1)
                bands = runs.copy().view(values.dtype).reshape(n_bands, n_units, -1)
                covariance[fold] += bands @ bands.conj().swapaxes(1, 2)
    n_rows = units.usable.sum()
    even = counted.sum() ** 2 / np.sum(counted**2) / n_rows
    rows = np.bincount(folds[units.usable], minlength=N_FOLDS)
    return Survey(
        power / n_rows,
        covariance,
        width,
        width / layout.window_size,
        rows,
        even * layout.step_bins / layout.window_bins,
    )
