"""
Which frequencies entrain a pacemaker?
======================================

One neuron of the globus pallidus is driven by sine currents of 4 to 90 Hz. It locks best near its
own firing rate, and near twice that rate.

.. image:: /figures/locking_to_a_drive.png
   :alt: Phase locking at each frequency of the drive

Run ``python locking_to_a_drive.py FOLDER``, where the folder holds ``gpe-sine.npz``.
"""

# sphinx_gallery_thumbnail_path = "figures/locking_to_a_drive.png"
import sys
from pathlib import Path

import neo
import numpy as np
import pandas as pd
import quantities as pq

from elephant_ppmt import plots, ppmt_evolutionary_spectrum

stored = np.load(Path(sys.argv[1]) / "gpe-sine.npz")
is_kept = (stored["unit"] == 0) & (stored["spike_times"] < 10)
times, drives = stored["spike_times"][is_kept], stored["frequency"][is_kept]
seconds = np.arange(10_000) / 1000

rows = []
for hertz in range(4, 91, 2):
    unit = neo.SpikeTrain(times[drives == hertz], 10, "s")
    drive = neo.AnalogSignal(np.sin(2 * np.pi * hertz * seconds), "pA", sampling_rate=1 * pq.kHz)
    result = ppmt_evolutionary_spectrum(unit, drive, window_size=1 * pq.s, max_frequency=95)
    rows.append(result.phase_locking(hertz - 2, hertz + 2).assign(group=hertz, group_value=hertz))
table = pd.concat(rows, ignore_index=True)
table.attrs = {"by": "frequency of the drive (Hz)"}
print(f"{table.n_spikes.median() / 10} spikes/s; best at {table.group[table.ppc.idxmax()]} Hz")
plots.band(table).savefig("locking_to_a_drive.png", dpi=90)
