import copy
import pickle

import neo
import numpy as np
import pytest
import quantities as pq

import elephant_ppmt
from elephant_ppmt import EvolutionarySpectrum
from helpers import analyse, assert_close, assert_matrices_close, assert_same_result


def test_axes_and_annotations(result, units):
    assert_close(result.frequencies.rescale("Hz").magnitude, np.arange(1, 101) / 4)
    assert_close(result.times.rescale("s").magnitude, np.arange(2, 60, 4))
    assert [s.name for s in result.segments[0].analogsignals] == [
        "psd(units)",
        "csd(units, lfp)",
        "psd(lfp)",
    ]
    annotations = result.annotations
    assert (annotations["method"], annotations["nw"], annotations["num_tapers"]) == (
        "calibrated",
        2,
        3,
    )
    assert (annotations["n_units"], annotations["n_spikes"]) == ([6], [sum(map(len, units))])
    assert (annotations["converged"], annotations["bin_size"]) == ([True], 10 * pq.ms)
    assert annotations["elephant_ppmt_version"] == elephant_ppmt.__version__
    assert "2 channels, 15 windows, 100 frequencies" in repr(result)


def test_accessors_agree_with_the_matrix(result):
    matrix = result.matrix()
    np.testing.assert_array_equal(result.csd("lfp", "units").magnitude, matrix[..., 1, 0])
    assert_close(result.phase(0, -1).magnitude, np.angle(matrix[..., 0, 1]))
    expected = np.abs(matrix[..., 0, 1]) ** 2 / (matrix[..., 0, 0] * matrix[..., 1, 1]).real
    assert_close(result.coherence(1, 0).magnitude, expected)
    np.testing.assert_array_equal(result.p_values(1, 0), result.p_values(0, 1))
    np.testing.assert_array_equal(
        result.phase(0, 1).array_annotations["frequency"], result.frequencies
    )
    result.psd(0)[:] = 0 / pq.Hz
    np.testing.assert_array_equal(result.matrix(), matrix)


def test_behaves_as_a_block(result):
    for clone in (copy.deepcopy(result), pickle.loads(pickle.dumps(result))):
        assert isinstance(clone, neo.Block)
        assert_same_result(clone, result)
        clone.segments.append(extra := neo.Segment())
        clone.check_relationships()
        assert extra.block is clone
        assert len(clone.filter(measure="psd")) == 2


def test_survives_nixio(simulation, tmp_path):
    small = simulation.estimate(frequency_resolution=4).average()  # NIX is slow for each frequency
    with neo.NixIO(str(tmp_path / "r.nix"), "ow") as io:
        io.write_block(copy.deepcopy(small))
    with neo.NixIO(str(tmp_path / "r.nix"), "ro") as io:
        restored = EvolutionarySpectrum.from_block(io.read_block())
    restored.rec_datetime = None  # NixIO fills it in
    assert_same_result(restored, small)
    np.testing.assert_array_equal(restored.p_values(0, 1), small.p_values(0, 1))
    with pytest.raises(ValueError, match="holds no result"):
        EvolutionarySpectrum.from_block(neo.Block())


def test_average_takes_the_whole_windows_of_a_span(result):
    pooled = result.average(7 * pq.s, 20_000 * pq.ms)
    assert (pooled.times, pooled.annotations["t_start"]) == (14 * pq.s, 8 * pq.s)
    assert pooled.csd(0, 1).dimensionality == result.csd(0, 1).dimensionality
    assert_close(pooled.psd(1).magnitude[0], result.psd(1).magnitude[2:5].mean(axis=0))
    assert_same_result(pooled.average(), pooled)
    with pytest.raises(ValueError, match="no whole window"):
        result.average(1 * pq.s, 7 * pq.s)


def test_average_of_missing_windows_is_nan(units, lfp):
    result = analyse(units, lfp, exclude=neo.Epoch([0] * pq.s, [8] * pq.s))
    pooled = result.average(t_stop=8 * pq.s)
    for values in (pooled.matrix(), pooled.p_values(0, 1), *pooled.coherence_interval(0, 1)):
        assert np.isnan(values).all()


def test_pairs_limit_what_is_estimated(units, lfp):
    ensembles = {"a": units[:3], "b": units[3:5], "c": units[5:]}
    some, whole = analyse(ensembles, lfp, pairs=[("lfp", "a"), (1, 1)]), analyse(ensembles, lfp)
    assert some.pairs == [(0, 3)]
    assert_close(some.csd(0, 3), whole.csd(0, 3), rtol=1e-9)
    np.testing.assert_array_equal(some.average().psd("b"), whole.average().psd("b"))
    assert np.isnan(some.matrix()[..., 0, 1]).all()
    with pytest.raises(ValueError, match=r"\('a', 'b'\) was not estimated"):
        some.coherence(0, 1)


def test_large_results_are_kept_in_single_precision(units, lfp, result, monkeypatch):
    monkeypatch.setattr("elephant_ppmt.prepare.settings.SINGLE_PRECISION_FROM", 0)
    single = analyse(units, lfp)
    assert single.segments[0].analogsignals[1].dtype == np.complex64
    assert_matrices_close(single.matrix(), result.matrix(), 1e-4)
    assert_close(single.average().coherence(0, 1), result.average().coherence(0, 1), atol=1e-4)


def test_overlap_sets_the_step(units, lfp, result):
    overlapped = analyse(units, lfp, overlap=0.75)
    assert_close(overlapped.times.magnitude, np.arange(2, 59))
    assert_close(overlapped.psd(1).magnitude[::4], result.psd(1).magnitude)


def test_progress_bar_only_when_asked(units, capsys):
    analyse(units)
    assert capsys.readouterr() == ("", "")
    analyse(units, progress=True)
    assert "ensembles" in capsys.readouterr().err
