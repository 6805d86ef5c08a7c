import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager

import joblib
import numpy as np
import psutil
import pytest
import quantities as pq
from distributed import Client, LocalCluster

from elephant_ppmt import Published, load, read_nwb, simulate
from elephant_ppmt.cli import main
from elephant_ppmt.cli.run import Outcome, on_cluster
from helpers import analyse, assert_same_result, plain_nwb, write

pytestmark = [pytest.mark.xdist_group("processes"), pytest.mark.filterwarnings("ignore:.*clipped")]


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "dashboard_address": None,
        "silence_logs": 50,
    }
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as connected:
        yield connected


def wait_for(condition):
    deadline = time.monotonic() + 90
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return found


@contextmanager
def killing_a_busy_worker(client):
    client.wait_for_workers(2)
    pids, killed = client.run(os.getpid), []

    def kill():
        busy = wait_for(
            lambda: [
                w.address for w in list(client.cluster.scheduler.workers.values()) if w.processing
            ]
        )
        os.kill(pids[busy[0]], signal.SIGKILL)
        killed.append(busy[0])

    thread = threading.Thread(target=kill, daemon=True)
    thread.start()
    yield
    thread.join(1)
    assert killed


@pytest.mark.parametrize("method", ["calibrated", Published(n_iterations=2)])
@pytest.mark.parametrize("backend", ["threading", "loky", "multiprocessing"])
def test_workers_do_not_change_the_result(units, lfp, method, backend):
    inputs, options = ([units[:3], units[3:]], lfp), {"method": method, "max_frequency": 10}
    with joblib.parallel_config(backend=backend):
        parallel = analyse(*inputs, n_jobs=2, **options)
    assert_same_result(parallel, analyse(*inputs, n_jobs=1, **options))


def test_a_small_call_starts_no_workers(units, lfp, monkeypatch):
    monkeypatch.setattr(joblib, "Parallel", None)
    assert analyse([units[:3], units[3:]], lfp).pairs == [(0, 1), (0, 2), (1, 2)]


@pytest.mark.slow
def test_ensembles_run_on_a_cluster_and_survive_a_lost_worker(client, units, lfp):
    inputs = [[unit] for unit in units], lfp
    serial, pooled = analyse(*inputs, n_jobs=1), analyse(*inputs, n_jobs=1, average=True)
    with joblib.parallel_config(backend="dask"):
        before = client.cluster.scheduler.n_tasks
        assert_same_result(analyse(*inputs), serial)
        assert client.cluster.scheduler.n_tasks >= before + 6
        assert_same_result(analyse(*inputs, average=True), pooled)
        with killing_a_busy_worker(client):
            assert_same_result(analyse(*inputs), serial)


@pytest.mark.slow
def test_files_are_spread_over_a_cluster_and_survive_a_lost_worker(client, units, lfp, tmp_path):
    files = [write(plain_nwb(units[k:], lfp), tmp_path / f"{k}.nwb") for k in range(3)]
    options = f"--window 4s --max-frequency 25Hz --scheduler {client.scheduler.address}".split()
    with killing_a_busy_worker(client):
        assert main(["run", *map(str, files), *options, "-o", str(tmp_path / "out")]) == 0
    results = sorted((tmp_path / "out").iterdir())
    for source, saved in zip(files, results, strict=True):
        expected = analyse(read_nwb(source, max_frequency=25))
        np.testing.assert_array_equal(load(saved).matrix(), expected.matrix())


@pytest.mark.slow
def test_ctrl_c_leaves_no_workers_and_no_files(tmp_path):
    simulation = simulate.coupling(seed=0, duration=600 * pq.s, sampling_rate=1250)
    write(plain_nwb(simulation.spiketrains["units"], simulation.signals[0]), tmp_path / "a.nwb")
    command = "run a.nwb --window 4s --max-frequency 25Hz --method published --n-jobs 2 -o r.nwb"
    with subprocess.Popen(
        [sys.executable, "-m", "elephant_ppmt", *command.split()],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        parent = psutil.Process(process.pid)
        wait_for(lambda: sum(child.cpu_times().user > 2 for child in parent.children()) >= 2)
        children = parent.children(recursive=True)
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.communicate(timeout=60)[1]
    assert process.returncode == 130
    wait_for(
        lambda: all(not c.is_running() or c.status() == psutil.STATUS_ZOMBIE for c in children)
    )
    assert [path.name for path in tmp_path.iterdir()] == ["a.nwb"]


def test_a_whole_probe_is_refused_with_a_way_out_and_shows_progress(units, lfp, capsys):
    channels = lfp.duplicate_with_new_data(np.repeat(lfp.magnitude, 64, axis=1))
    with pytest.raises(ValueError, match="average=True"):
        analyse([[units[0].copy()] for _ in range(400)], channels, pairs="spike-lfp")
    analyse(read_nwb(plain_nwb(units, lfp)), average=True, progress=True)
    assert "windows" in capsys.readouterr().err


@pytest.mark.slow
def test_a_file_that_kills_its_workers_fails_and_the_others_go_on(client):
    class FakeJob:
        def __init__(self, label):
            self.label = label

        def __call__(self):
            return os._exit(1) if self.label == "deadly" else Outcome(self.label)

    jobs = [FakeJob("a"), FakeJob("b"), FakeJob("deadly")]
    scheduler = client.cluster.scheduler
    allowed, scheduler.allowed_failures = scheduler.allowed_failures, 0
    try:
        errors = {o.label: o.error for o in on_cluster(jobs, client.scheduler.address)}
    finally:
        scheduler.allowed_failures = allowed
    assert "its workers died" in errors["deadly"]
    assert (errors["a"], errors["b"]) == (None, None)
