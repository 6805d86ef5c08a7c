"""The study of `remove_spike_leakage`, for docs/validation.md.

python benchmarks/leakage.py [--seeds 40] [--first-seed 1000]
"""

from __future__ import annotations

import warnings
from functools import partial

import neo
import numpy as np

from elephant_ppmt import remove_spike_leakage
from processes import Draws, analyse
from studies import Scores, Studies, main


def waveforms(units: list[neo.SpikeTrain], n_samples: int, rate: float) -> np.ndarray:
    """Return a waveform for each spike: a trough of 1 ms and height 1, and a slow return."""
    values = np.zeros(n_samples)
    for train in units:
        samples = (train.magnitude * rate).astype(int)[:, None] + np.arange(-5, 18)
        lags = samples / rate - train.magnitude[:, None]
        trough = np.exp(-0.5 * (lags / 0.0008) ** 2)
        hump = 0.3 * np.exp(-0.5 * ((lags - 0.004) / 0.0025) ** 2)
        np.add.at(values, samples.clip(0, n_samples - 1), hump - trough)
    return values


def removal(
    seed: int, peak: float, width: float, count: int = 10, rate: float = 5, bursts: float = 0
) -> Scores:
    """Score a gamma band's coherence against that with the LFP that never held a waveform."""
    draws = Draws(seed, 200, 1250)
    gamma = draws.rhythm(peak, width)
    units = draws.units(np.exp(0.5 * gamma), count, rate, bursts)
    clean = draws.signal(draws.shaped(lambda f: np.maximum(f, 1) ** -1.5) - 0.3 * gamma)
    leaking = draws.signal(clean.magnitude[:, 0] + waveforms(units, len(clean), draws.rate))

    def coherence(lfp: neo.AnalogSignal) -> float:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = analyse(units, lfp, window=1, top=120)
            return result.band(peak - 1.5 * width, peak + 1.5 * width)["coherence"][0]

    truth = coherence(clean)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        removed = remove_spike_leakage(leaking, units)
    error = coherence(removed) - truth
    return {
        "clean": truth,
        "cleaned needlessly": coherence(remove_spike_leakage(clean, units)),
        "cleaned": truth + error,
        "off by 0.05": abs(error) > 0.05,
        "without a word": abs(error) > 0.05 and not said,
        "said so": bool(said),
    }


STUDIES: Studies = {
    "leakage": {
        "40 ± 5 Hz": partial(removal, peak=40, width=5),
        "40 ± 5 Hz, bursty units": partial(removal, peak=40, width=5, bursts=0.55),
        "40 ± 2 Hz, 1 unit at 30 spikes/s": partial(removal, peak=40, width=2, count=1, rate=30),
        "70 ± 5 Hz": partial(removal, peak=70, width=5),
        "45 ± 7 Hz": partial(removal, peak=45, width=7),
        "50 ± 10 Hz": partial(removal, peak=50, width=10),
        "60 ± 15 Hz": partial(removal, peak=60, width=15),
    }
}

if __name__ == "__main__":
    main(STUDIES, __doc__)
