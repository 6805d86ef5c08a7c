"""
Equal coupling, different firing
================================

Three simulated conditions have the same coupling, but their neurons fire in different ways.
Classical coherence, on the left, reports a difference. The calibrated estimate does not.
"""

import matplotlib.pyplot as plt
import numpy as np
import quantities as pq

from elephant_ppmt import simulate

CONDITIONS = {
    "20 Poisson units, 3 spikes/s": {"firing_rate": 3},
    "20 bursty units, 0.5 bursts/s": {"firing_rate": 0.5, "bursts": 0.55},
    "3 regular units, 30 spikes/s": {
        "n_units": 3,
        "firing_rate": 30,
        "regularity": 4,
        "modulation": 0.2,
    },
}

figure, axes = plt.subplots(1, 2, figsize=(9, 3.8), sharex=True, sharey=True, layout="constrained")
for seed, (name, design) in enumerate(CONDITIONS.items(), start=1000):
    recording = simulate.coupling(seed=seed, coherence=0.64, duration=30 * pq.min, **design)
    result = recording.estimate(average=True)
    frequencies, known = result.frequencies.magnitude, result.determined(0, 1)[0]
    value, low, high = (
        np.where(known, curve.magnitude[0], np.nan)
        for curve in (result.coherence(0, 1), *result.coherence_interval(0, 1))
    )
    axes[0].plot(frequencies, result.classical_coherence(0, 1).magnitude[0], label=name)
    axes[1].plot(frequencies, value)
    axes[1].fill_between(frequencies, low, high, alpha=0.2)

truth = recording.truth.average()
for ax, title in zip(axes, ("Classical coherence", "elephant-ppmt, 95% intervals"), strict=True):
    ax.plot(truth.frequencies.magnitude, truth.coherence(0, 1).magnitude[0], "k--", label="truth")
    ax.set(title=title, xlim=(7, 9), ylim=(0, 1), xlabel="Frequency (Hz)")
axes[0].set_ylabel("Coherence")
axes[0].legend(loc="upper left", fontsize="small")
figure.suptitle("Equal coupling to the LFP in three kinds of neuron (simulated)")
plt.savefig("rate_confound.png", dpi=110)
