"""Two simulated conditions with equal coupling and a tenfold difference in firing rate.

Classical coherence reports a change. The calibrated estimate does not.
"""

import matplotlib.pyplot as plt
import quantities as pq

from elephant_ppmt import plots, simulate

figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
for seed, rate in enumerate((0.3, 3)):
    recording = simulate.coupling(seed=seed, firing_rate=rate, coherence=0.64, duration=900 * pq.s)
    for ax, method in zip(axes, ("psth", "calibrated"), strict=True):
        plots.coherence(recording.estimate(method=method), 0, "lfp", ax=ax)
        ax.lines[-1].set_label(f"{rate} spikes/s")

truth = recording.truth.average()
for ax, title in zip(axes, ("Classical coherence", "elephant-ppmt"), strict=True):
    ax.plot(truth.frequencies.magnitude, truth.coherence(0, 1).magnitude[0], "k--", label="truth")
    ax.set(title=title, xlim=(7, 9))
axes[0].legend(ncols=3, loc="upper center", columnspacing=1)
figure.suptitle("Equal coupling at two firing rates (simulated, 20 units, 95% intervals)")
plt.savefig("rate_confound.png", dpi=110)
