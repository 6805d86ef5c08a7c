import neo
import numpy as np
import pytest
import quantities as pq
from elephant.trials import TrialsFromBlock, TrialsFromLists

from elephant_ppmt import Published
from helpers import SINGLE_PRECISION, analyse, assert_matrices_close, segment_of
from simulations import as_trials, at_peak


def test_trials_on_their_own_clocks_pool_like_one_recording(simulation, result):
    block = as_trials(simulation, 12)
    trials = analyse(block)
    np.testing.assert_allclose(trials.times.magnitude, [2, 6, 10])
    assert trials.annotations["n_trials"] == 5
    by_position = at_peak(result.psd(1), 8).reshape(5, 3, -1).mean(axis=0)
    np.testing.assert_allclose(at_peak(trials.psd(1), 8), by_position, rtol=0.01)
    ours, whole = (at_peak(r.average().coherence(0, 1), 8) for r in (trials, result))
    np.testing.assert_allclose(ours, whole, atol=0.03)
    lists = [[*s.spiketrains, *s.analogsignals] for s in as_trials(simulation, 12).segments]
    for form in (TrialsFromBlock(block), TrialsFromLists(lists)):
        np.testing.assert_array_equal(analyse(form).matrix(), trials.matrix())


def test_each_window_uses_the_trials_that_cover_it(units, lfp):
    spans = [(0, 12), (20, 25), (30, 33)] * pq.s
    lists = [[*(u.time_slice(*span) for u in units), lfp.time_slice(*span)] for span in spans]
    with pytest.warns(UserWarning, match="1 trials are shorter than a window"):
        ragged = analyse(TrialsFromLists(lists))
    first, second = (analyse(None, items[-1]).psd(0).magnitude for items in lists[:2])
    expected = [(first[0] + second[0]) / 2, *first[1:]]
    np.testing.assert_allclose(ragged.psd(1).magnitude, expected, rtol=1e-6)


def test_trials_that_share_a_clock_keep_it(simulation):
    lists = [
        [item.time_shift(-item.t_start - 4 * pq.s) for item in (*s.spiketrains, *s.analogsignals)]
        for s in as_trials(simulation, 12).segments
    ]
    np.testing.assert_allclose(
        analyse(TrialsFromLists(lists), t_start=0 * pq.s).times.magnitude, [2, 6]
    )


@pytest.mark.filterwarnings("ignore:.*clipped")
@pytest.mark.parametrize("method", ["calibrated", Published(n_iterations=2)])
def test_pooled_trials_are_realisations_of_one_path(units, lfp, method):
    block = neo.Block()
    block.segments.extend(
        [segment_of(units[:3], lfp * 0.5), segment_of(units[3:], (lfp * 1.5).rescale("mV"))]
    )
    options = {"method": method, "max_frequency": 10}
    pooled = analyse(block, pool_trials=True, **options)
    tolerance = SINGLE_PRECISION if method == "calibrated" else 1e-6
    assert_matrices_close(pooled.matrix(), analyse(units, lfp, **options).matrix(), tolerance)
