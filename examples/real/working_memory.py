"""
When does a neuron follow the LFP in a task?
============================================

In a working-memory task, a sample was shown from 0 to 0.5 s, and a test at 2.5 s. The maps show
when, and at which frequencies, one unit coupled to the LFP over 40 trials. The outlines are
significant clusters. Much of the coupling is a response that both channels repeat in every trial,
and the right map shows what is left without it.

.. image:: /figures/working_memory.png
   :alt: Two maps of coupled power, with and without the evoked response

The recording is from the repository sbrincat/spynal, under the MIT licence. The script takes it
from the folder that ``PPMT_DATA`` names, or else downloads it, which needs ``pip install pooch``.
The download has been tested against a local server, but not against the real address.
"""

# sphinx_gallery_thumbnail_path = "figures/working_memory.png"
import os
from pathlib import Path

import h5py
import matplotlib.pyplot as plt
import quantities as pq

from elephant_ppmt import cluster_test, from_arrays, plots, ppmt_evolutionary_spectrum

NAME = "example_WM_data.mat"
COMMIT = "6978c290920ba637f95a1f92072f32dc56e7c3ec"
SHA256 = "2f8276dc4b85b7d315065692fa9aae524e80181d7010dafc377db0e88dd9c445"

path = Path(os.environ.get("PPMT_DATA", "."), NAME)
if not path.exists():
    import pooch

    address = f"https://raw.githubusercontent.com/sbrincat/spynal/{COMMIT}/{NAME}"
    path = pooch.retrieve(address, f"sha256:{SHA256}", NAME, pooch.os_cache("elephant-ppmt"))

with h5py.File(path) as file:
    spikes = [[file[reference][()].ravel()] for reference in file["spikeTimes"][0]]  # of unit 0
    lfp = file["lfp"][:, 0]  # (trial, sample), of channel 0

clock = {"sampling_rate": 1000 * pq.Hz, "t_start": -1.5 * pq.s}
trials = from_arrays({"unit": spikes}, lfp, units="mV", trials=True, **clock)
windows = {"window_size": 0.5 * pq.s, "overlap": 0.8, "max_frequency": 60 * pq.Hz}

figure, axes = plt.subplots(1, 2, figsize=(7.1, 2.6), layout="constrained")
for ax, title in zip(axes, ("All coupling", "Without the evoked response"), strict=True):
    result = ppmt_evolutionary_spectrum(trials, subtract_evoked=ax is axes[1], **windows)
    clusters = cluster_test(result)
    print(title, clusters.table.query("p <= 0.05").round(3), sep="\n")
    plots.clusters(clusters, ax=ax).set_title(title)
axes[1].images[0].set_clim(axes[0].images[0].get_clim())
figure.savefig("working_memory.png", dpi=150)
