"""
Is there a slow rhythm in each state?
=====================================

Head-direction cells of the thalamus were recorded without an LFP, in running and in two states of
sleep. All states have some slow power, but only slow-wave sleep has a peak.

.. image:: /figures/sleep_states.png
   :alt: Slow power and its frequency in each state

Run ``python sleep_states.py FOLDER``, where the folder holds ``thalamus-sleep.npz``.
"""

# sphinx_gallery_thumbnail_path = "figures/sleep_states.png"
import sys
from pathlib import Path

import neo
import numpy as np
import quantities as pq

from elephant_ppmt import compare_groups, plots, ppmt_evolutionary_spectrum

stored = np.load(Path(sys.argv[1]) / "thalamus-sleep.npz")
durations, owners = stored["durations"], stored["unit"]
starts = np.cumsum(durations) - durations  # each state has its own clock, so lay them end to end
times = stored["spike_times"] + starts[stored["state"]]
states = neo.Epoch(starts * pq.s, durations * pq.s, stored["state_names"], name="state")
units = [neo.SpikeTrain(np.sort(times[owners == n]), sum(durations), "s") for n in set(owners)]

options = {"window_size": 10 * pq.s, "max_frequency": 8 * pq.Hz, "bin_size": 20 * pq.ms}
result = ppmt_evolutionary_spectrum(units, **options)
table = result.rhythm(0.5, 2.5, by=states)
tests = compare_groups(result, 0.5, 2.5, by=states, of="rhythm")
print(table.filter(regex="group$|seconds|power($|_[lh])|frequency|^q").round(3).to_string())
print(tests.filter(regex="_p$").T)
plots.band(table).savefig("sleep_states.png", dpi=90)
