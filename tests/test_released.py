"""What released versions offered: import paths, signatures, flags and pickles."""

import inspect
import json
import pickle
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import elephant_ppmt_adapters
from elephant_ppmt import Calibrated, EvolutionarySpectrum, Published
from elephant_ppmt.cli import main

SIGNATURES = {
    "elephant_ppmt:ppmt_evolutionary_spectrum": (
        "spiketrains, signals=None, *, window_size, max_frequency, frequency_resolution=None, "
        "bin_size=None, overlap=0.0, nw=2.0, num_tapers=None, t_start=None, t_stop=None, "
        "exclude=None, pairs=None, pool_trials=False, method='calibrated', n_jobs=None, "
        "progress=None"
    ),
    "elephant_ppmt:Calibrated": (
        "frequency_smoothing='auto', time_smoothing='auto', max_iterations=60"
    ),
    "elephant_ppmt:Published": (
        "alpha=0.4, rho=0.2, n_iterations=16, taper_gain=1.0, noise_variance=None"
    ),
    **{
        f"{package}:read_nwb": (
            "source, *, units=None, group_by=None, lfp='auto', channels=None, lfp_source=None, "
            "trials=None, t_start=None, t_stop=None, units_table=None"
        )
        for package in ("elephant_ppmt", "elephant_ppmt_adapters")
    },
    "elephant_ppmt:load": "path",
    **{
        f"elephant_ppmt:EvolutionarySpectrum.{name}": arguments
        for name, arguments in {
            "psd": "self, i",
            **dict.fromkeys(("csd", "coherence", "phase", "p_values"), "self, i, j"),
            "coherence_interval": "self, i, j, level=0.95",
            "average": "self, t_start=None, t_stop=None",
            "matrix": "self",
            "plot": "self, pairs=None, *, max_pairs=4, level=0.95",
            "save": "self, path, *, overwrite=False",
            "from_block": "block",
        }.items()
    },
    "elephant_ppmt.plots:spectrogram": "result, i, *, ax=None",
    "elephant_ppmt.plots:coherogram": "result, i, j, *, alpha=0.05, ax=None",
    "elephant_ppmt.plots:phase": "result, i, j, *, alpha=0.05, ax=None",
    "elephant_ppmt.plots:spectrum": "result, i, *, level=0.95, ax=None",
    "elephant_ppmt.plots:coherence": "result, i, j, *, level=0.95, ax=None",
    "elephant_ppmt.plots:overview": "result, pairs=None, *, max_pairs=4, level=0.95, figure=None",
    "elephant_ppmt.simulate:coupling": (
        "*, seed=None, firing_rate=2.0, coherence=0.64, phase=-0.8, n_units=20, frequency=8.0, "
        "bandwidth=None, modulation=0.7, duration=300.0, onset=None, sampling_rate=1250.0"
    ),
    "elephant_ppmt.simulate:case_1": "*, seed=None, n_units=20, duration=2000.0",
    "elephant_ppmt.simulate:case_2": "*, seed=None, n_units=20, duration=2000.0",
    "elephant_ppmt.simulate:anaesthesia": "*, seed=None",
    "elephant_ppmt.simulate:table_error": "estimate, truth",
    "elephant_ppmt.simulate:Simulation": "spiketrains, signals, latent, settings, truth",
    "elephant_ppmt.simulate:Simulation.estimate": "self, **options",
    "elephant_ppmt.simulate:Simulation.oracle": "self, **options",
    "elephant_ppmt_adapters:ensemble_means": (
        "spiketrains, *, bin_size=None, t_start=None, t_stop=None, exclude=None, clip=False"
    ),
    "elephant_ppmt_adapters:aligned_signals": "signals, grid, *, exclude=None",
    "elephant_ppmt_adapters:TimeGrid": "t_start, bin_size, n_bins",
    "elephant_ppmt.cli:main": "argv=None",
}
FLAGS = {
    "demo": "--seed --traceback",
    "info": "--traceback",
    "run": (
        "--window --max-frequency --frequency-resolution --bin-size --overlap --nw --num-tapers "
        "--method --pairs --pool-trials --units --where --no-units --units-table --group-by --lfp "
        "--channels --lfp-source --trials --t-start --t-stop -o --output --plot --format "
        "--overwrite --n-jobs --scheduler --progress --no-progress --traceback"
    ),
}


@pytest.mark.parametrize("name", SIGNATURES)
def test_released_arguments_keep_their_place_kind_and_default(name):
    released = inspect.signature(eval(f"lambda {SIGNATURES[name]}: None")).parameters
    current = inspect.signature(pkgutil.resolve_name(name)).parameters
    positional = [key for key, p in released.items() if p.kind is p.POSITIONAL_OR_KEYWORD]
    assert list(current)[: len(positional)] == positional
    for key, parameter in released.items():
        default = getattr(current[key].default, "magnitude", current[key].default)
        assert (current[key].kind, default) == (parameter.kind, parameter.default)
    assert all(p.default is not p.empty for key, p in current.items() if key not in released)


@pytest.mark.parametrize("command", FLAGS)
def test_released_flags_remain(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    listed = re.findall(r"(?:^  |, )(--?[a-z-]+)", capsys.readouterr().out, re.M)
    assert set(FLAGS[command].split()) <= set(listed)


def test_the_second_release_keeps_its_arguments_and_flags(capsys):
    """In the file, a star marks an argument that can only be given by name."""
    released = json.loads((Path(__file__).parent / "saved" / "interface-0.2.json").read_text())
    for name, text in released["arguments"].items():
        current = list(inspect.signature(pkgutil.resolve_name(name)).parameters)
        positional = [key for key in text.split() if not key.startswith("*")]
        assert current[: len(positional)] == positional
        assert set(text.replace("*", "").split()) <= set(current)
    with pytest.raises(SystemExit, match="0"):
        main(["run", "--help"])
    listed = re.findall(r"(?:^  |, )(--?[a-z-]+)", capsys.readouterr().out, re.M)
    assert set(released["flags of run"].split()) <= set(listed)


def test_what_the_first_release_pickled_still_works():
    """The file holds a simulated result and its average, with the numbers that they gave."""
    saved = pickle.loads((Path(__file__).parent / "saved" / "format-1.pickle").read_bytes())
    result, averaged = saved["result"], saved["averaged"]
    assert isinstance(result, EvolutionarySpectrum)
    assert saved["options"] == [Calibrated(time_smoothing=2), Published(alpha=0.5)]
    assert (result.channel_names, result.pairs) == (["units", "lfp"], [(0, 1)])
    assert (result.frequencies.shape, result.times.shape) == ((4,), (6,))
    np.testing.assert_array_equal(result.matrix(), saved["matrix"])
    np.testing.assert_array_equal(averaged.coherence(0, 1).magnitude, saved["pooled_coherence"])
    np.testing.assert_allclose(result.p_values(0, 1).magnitude, saved["p_values"], rtol=1e-5)
    spans = result.average(t_stop=result.times[3]), result.average(t_start=result.times[2])
    of_spans = np.mean([span.psd("lfp").magnitude for span in spans], axis=0)
    np.testing.assert_allclose(of_spans, result.average().psd("lfp").magnitude, rtol=1e-5)
    for pooled in (averaged, result.average()):
        p = pooled.p_values(0, 1).magnitude  # its Beta law allowed for uneven power; ours is plain
        np.testing.assert_allclose(np.log(p), np.log(saved["pooled_p_values"]), atol=0.7)
        # The first release shrank a coherence from 18 tapers by an eighth.
        assert 1 <= pooled.coherence(0, 1)[0, 1] / saved["pooled_coherence"][0, 1] < 1.15
        assert pooled.psd(0).magnitude[0, 1] == pytest.approx(saved["pooled_psd"][0, 1], 0.05)
        low, high = pooled.coherence_interval(0, 1)
        assert low[0, 1] < 0.64 < high[0, 1]


@pytest.mark.parametrize(
    "path",
    [
        *("arrays.aligned_signals", "arrays.ensemble_means", "artifacts.find_artifacts"),
        *("grid.TimeGrid", "joining.join_segments", "leakage.remove_spike_leakage"),
        *("nwb.reader.read_nwb", "trials.cut_trials", "basics.notes.PPMTWarning"),
        *("basics.time_grid.TimeGrid", "preprocessing.trials.cut_trials"),
    ],
)
def test_released_pickles_find_the_adapters(path):
    module, name = path.rsplit(".", 1)
    found = pickle.loads(f"celephant_ppmt_adapters.{module}\n{name}\n.".encode())
    assert found is getattr(elephant_ppmt_adapters, name)


@pytest.mark.parametrize(
    "path", ["estimators.options.Calibrated", "result.study.summarize", "simulate.rhythm.coupling"]
)
def test_released_pickles_open_before_the_package_is_imported(path):
    module, name = path.rsplit(".", 1)
    code = f"import pickle; print(pickle.loads(b'celephant_ppmt.{module}\\n{name}\\n.').__name__)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == name
