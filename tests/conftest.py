import gc
import os
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import quantities as pq
from hypothesis import settings
from threadpoolctl import threadpool_limits

from elephant_ppmt import simulate
from elephant_ppmt.cli import main

matplotlib.use("agg")
settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--reseed", type=int, default=0, help="draw other numbers from every seed")


def pytest_collection_finish():
    gc.freeze()  # or each collection would walk through all that has been imported


def pytest_configure(config):
    threadpool_limits(1)  # the tests run side by side, so further threads would only wait
    if shift := config.getoption("--reseed"):
        seeded = np.random.default_rng
        np.random.default_rng = lambda seed=None: seeded(
            [*seeded(seed).integers(0, 2**31, 2), shift]
        )


@pytest.fixture(scope="session")
def data():
    if "PPMT_DATA" not in os.environ:
        pytest.skip("PPMT_DATA does not name the folder of recordings and reference outputs")
    return Path(os.environ["PPMT_DATA"])


@pytest.fixture(scope="session")
def demo_folder(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(place := tmp_path_factory.mktemp("demo"))
        assert main(["demo"]) == 0
    return place / "ppmt-demo"


@pytest.fixture(scope="session")
def simulation():
    return simulate.coupling(seed=2000, duration=60 * pq.s, n_units=6, firing_rate=6)


@pytest.fixture(scope="session")
def units(simulation):
    return simulation.spiketrains["units"]


@pytest.fixture(scope="session")
def lfp(simulation):
    return simulation.signals[0]


@pytest.fixture(scope="session")
def result(simulation):
    return simulation.estimate()
