"""
Coupling that starts within a trial
===================================

In each of 40 simulated trials, gamma coupling starts after one second. The coherogram pools the
trials and finds that onset. The other two panels pool the time before it and after it.
"""

import matplotlib.pyplot as plt
import quantities as pq
from elephant.trials import TrialsFromLists

from elephant_ppmt import plots, ppmt_evolutionary_spectrum, simulate

design = {"frequency": 40, "n_units": 5, "firing_rate": 20, "duration": 2 * pq.s, "onset": 1 * pq.s}
recordings = [simulate.coupling(seed=seed, **design) for seed in range(40)]
trials = TrialsFromLists([[*r.spiketrains["units"], *r.signals] for r in recordings])

result = ppmt_evolutionary_spectrum(
    trials, window_size=400 * pq.ms, overlap=0.5, max_frequency=80 * pq.Hz
)

_, axes = plt.subplots(1, 3, figsize=(13, 3.6), layout="constrained")
plots.coherogram(result, 0, "lfp", ax=axes[0])
spans = {"Before": result.average(t_stop=1 * pq.s), "After": result.average(t_start=1 * pq.s)}
for ax, (name, pooled) in zip(axes[1:], spans.items(), strict=True):
    plots.coherence(pooled, 0, "lfp", ax=ax).set(title=f"{name} the onset", ylim=(0, 1))
plt.savefig("trials.png", dpi=120)
