"""`--clusters` and `--baseline`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from elephant_ppmt import simulate
from elephant_ppmt.cli import main
from helpers import add_units, new_nwb, series, write

RUN = (
    "run task.nwb --window 250ms --overlap 0.6 --max-frequency 80Hz --trials trials --align cue "
    "--around -0.9s 1.4s"
)


@pytest.fixture(autouse=True)
def recording(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    trials = simulate.task(seed=2000, n_trials=60).segments
    units = [
        np.concatenate([t.spiketrains[u].magnitude + 1 + 2.5 * n for n, t in enumerate(trials)])
        for u in range(4)
    ]
    nwbfile = add_units(new_nwb(), units)
    nwbfile.add_acquisition(
        series(nwbfile, np.vstack([t.analogsignals[0].magnitude[:-1] for t in trials]), rate=500.0)
    )
    for column in ("cue", "condition"):
        nwbfile.add_trial_column(column, column)
    for n, trial in enumerate(trials):
        nwbfile.add_trial(2.5 * n, 2.5 * n + 2.5, cue=2.5 * n + 1, **trial.annotations)
    write(nwbfile, "task.nwb")


def test_two_conditions_give_the_same_clusters_in_a_run_and_from_their_results(capsys):
    assert (
        main(f"{RUN} --compare condition --clusters --table a.csv --plot a.png -o r.nwb".split())
        == 0
    )
    assert "ignore less attend: less coupled power" in capsys.readouterr().out
    assert (
        main(
            [
                "compare",
                "r.first.nwb",
                "r.second.nwb",
                "--clusters",
                "--table",
                "b.csv",
                "--plot",
                "b.png",
            ]
        )
        == 0
    )
    first, second = (pd.read_csv(name).drop(columns="file") for name in ("a.csv", "b.csv"))
    pd.testing.assert_frame_equal(first, second, rtol=1e-4)
    assert first["p"][0] < 0.01 and Path("a.png").exists() and Path("b.png").exists()


def test_beside_a_band_the_clusters_get_their_own_table_and_figure():
    flags = "--clusters --baseline -0.9s 0s --band 30-50Hz --table t.csv --plot f.png"
    assert main(f"{RUN} {flags}".split()) == 0
    assert {"t.csv", "t.clusters.csv", "f.png", "f.clusters.png"} < {
        p.name for p in Path().iterdir()
    }
    assert pd.read_csv("t.clusters.csv")["contrast"][0] == "less -0.9 to 0 s"


def test_a_baseline_needs_clusters(capsys):
    assert main(f"{RUN} --baseline -1s 0s".split()) == 1
    assert "--baseline needs --clusters" in capsys.readouterr().err
