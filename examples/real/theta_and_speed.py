"""
Does theta run faster when the rat does?
========================================

Place cells were recorded on a linear track, without an LFP. Only the fastest third of the run has a
peak, so this recording cannot say. There the cells run a little faster than their population.

.. image:: /figures/theta_and_speed.png
   :alt: Theta power and frequency at each speed

Run ``python theta_and_speed.py FOLDER``, where the folder holds ``linear-track.npz`` and
``linear-track-speed.npz``.
"""

# sphinx_gallery_thumbnail_path = "figures/theta_and_speed.png"
import sys
from pathlib import Path

import neo
import numpy as np
import quantities as pq

from elephant_ppmt import compare_groups, plots, ppmt_evolutionary_spectrum

folder = Path(sys.argv[1])
spikes, tracking = (np.load(folder / f"linear-track{part}.npz") for part in ("", "-speed"))
times, owners = spikes["spike_times"], spikes["unit"]
clock = {"t_start": tracking["t_start"] * pq.s, "sampling_rate": tracking["rate"] * pq.Hz}
speed = neo.AnalogSignal(tracking["speed"], "1/s", name="speed in pixels", **clock)
units = [neo.SpikeTrain(times[owners == n], 6366, "s", t_start=4396) for n in np.unique(owners)]

run = {"t_start": 4400 * pq.s, "t_stop": 5290 * pq.s}
result = ppmt_evolutionary_spectrum(units, window_size=2 * pq.s, max_frequency=20 * pq.Hz, **run)
table = result.rhythm(6, 12, by=(speed, 3))
tests = compare_groups(result, 6, 12, by=(speed, 3), of="rhythm")
print(table.filter(regex="group|power$|frequency|^q").round(3).to_string())
print(tests.filter(regex="_p$|slope").T)
plots.band(table).savefig("theta_and_speed.png", dpi=90)
