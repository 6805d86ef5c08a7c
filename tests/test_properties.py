import neo
import numpy as np
import pytest
import quantities as pq
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import upfirdn

from elephant_ppmt import Published, simulate
from elephant_ppmt.core.semidefinite import repair
from elephant_ppmt_adapters.resampling import _filtered
from helpers import SINGLE_PRECISION, analyse, assert_close, assert_matrices_close, signal, train

pytestmark = pytest.mark.filterwarnings("ignore:.*(clipped|did not converge|too few frequencies)")

seeds = st.integers(0, 10_000)
methods = st.sampled_from(
    ["calibrated", "calibrated", "psth", "state-space", Published(n_iterations=2)]
)
SMALL = {"window_size": 2 * pq.s, "max_frequency": 12}


def recording(seed, rate=5.0, seconds=12, **options):
    simulation = simulate.coupling(
        seed=seed,
        firing_rate=rate,
        n_units=6,
        duration=seconds * pq.s,
        sampling_rate=200,
        **options,
    )
    units, lfp = simulation.spiketrains["units"], simulation.signals[0].magnitude
    noise = 30 * np.random.default_rng(seed).standard_normal((len(lfp), 2))
    return [units[:3], units[3:5], units[5:]], signal(lfp + noise, 200)


def assert_valid(result):
    matrix = result.matrix()
    matrix = matrix[np.isfinite(matrix).all(axis=(1, 2, 3))]
    np.testing.assert_array_equal(matrix, matrix.conj().swapaxes(2, 3))
    scale = np.sqrt(np.einsum("...ii->...i", matrix).real).clip(1e-150)
    assert np.linalg.eigvalsh(matrix / scale[..., None] / scale[..., None, :]).min() > -1e-10
    for pair in result.pairs:
        coherence = result.coherence(*pair).magnitude
        assert not ((coherence < 0) | (coherence > 1)).any()


@given(seeds, st.floats(1, 100), st.floats(0, 0.98), methods)
def test_matrix_is_hermitian_and_semidefinite(seed, rate, coherence, method):
    result = analyse(*recording(seed, rate, coherence=coherence), method=method, **SMALL)
    assert np.isfinite(result.matrix()).all()
    assert_valid(result)
    assert_valid(result.average())


@given(seeds, st.sampled_from([0, 0.5]), st.sampled_from([1, 2, 3.5]), st.integers(0, 2399))
def test_intervals_nest_by_level_also_with_missing_data(seed, overlap, nw, hole):
    ensembles, lfp = recording(seed)
    lfp[hole, 0] = np.nan * pq.uV
    whole = analyse(ensembles, lfp, overlap=overlap, nw=nw, **SMALL)
    for result in (whole, whole.average()):
        assert_valid(result)
        for pair in ((0, 1), (0, 3), (3, 4)):
            coherence, p = result.coherence(*pair).magnitude, result.p_values(*pair).magnitude
            low, high = (limit.magnitude for limit in result.coherence_interval(*pair))
            known = np.isfinite(coherence)
            inner = [limit.magnitude for limit in result.coherence_interval(*pair, level=0.8)]
            assert (np.diff([low, *inner, high], axis=0)[:, known] >= -1e-6).all()
            np.testing.assert_array_equal((p >= 0) & (p <= 1), known)


@given(seeds, methods, st.sampled_from([-3.7, 4397.0023, 1.7e9]), st.sampled_from(["V", "mV"]))
def test_unit_order_time_origin_and_units_do_not_matter(seed, method, origin, unit):
    ensembles, lfp = recording(seed)
    # Times on a 2^-16 s clock can be moved to a Unix time without rounding.
    ensembles = [[train(np.floor(t.magnitude * 65536) / 65536, 12) for t in e] for e in ensembles]
    expected = analyse(ensembles, lfp, method=method, **SMALL)
    moved = [[train(t.magnitude + origin, origin + 12, origin) for t in e[::-1]] for e in ensembles]
    rescaled = signal(lfp.rescale(unit).magnitude, 200, origin, unit)
    actual = analyse(
        moved, rescaled, method=method, window_size=2000 * pq.ms, max_frequency=0.012 * pq.kHz
    )
    scale = np.array([1, 1, 1, *[float(pq.Quantity(1, unit).rescale("uV"))] * 2])
    tolerance = 1e-6 if isinstance(method, Published) else SINGLE_PRECISION
    assert_matrices_close(actual.matrix() * np.outer(scale, scale), expected.matrix(), tolerance)
    np.testing.assert_allclose(actual.times.magnitude - origin, expected.times.magnitude, atol=1e-6)


@given(seeds, st.integers(0, 4), st.integers(0, 4))
def test_repair_gives_a_semidefinite_matrix_and_leaves_one_alone(seed, n_ensembles, n_signals):
    rng, n = np.random.default_rng(seed), n_ensembles + n_signals + 1
    upper = np.triu(rng.random((50, n, n)) ** 0.3 * np.exp(6.3j * rng.random((50, n, n))), 1)
    upper[0] /= n
    roots = rng.uniform(0.1, 10, n)
    before = (upper + upper.conj().swapaxes(1, 2) + np.eye(n)) * np.outer(roots, roots)
    repair(matrices := before.copy(), list(range(n_ensembles)), list(range(n_ensembles, n)))
    np.testing.assert_array_equal(matrices[0], before[0])
    np.testing.assert_array_equal(*(np.einsum("pii->pi", m) for m in (matrices, before)))
    assert np.linalg.eigvalsh(matrices / np.outer(roots, roots)).min() > -1e-10


def test_only_the_matrix_is_repaired():
    ensembles, lfp = recording(2000, rate=20, coherence=0.98)
    result = analyse(ensembles, lfp, **SMALL)
    cross = result.csd(0, 2).magnitude
    assert np.abs(result.matrix()[..., 0, 2] / cross - 1).max() > 0.01
    signals_alone = analyse(ensembles[2:], lfp, pairs=[(1, 2), (0, 0)], **SMALL)
    assert_close(result.csd(3, 4), signals_alone.csd(1, 2), rtol=1e-6)


@pytest.mark.parametrize(
    "study",
    [
        {"n_units": 1},
        {"n_units": 1, "firing_rate": 0.05},
        {"duration": 4 * pq.s},
        {"firing_rate": 200},
        {"modulation": 2.5},
        {"modulation": 2.5, "firing_rate": 200},
        {"modulation": 2.5, "firing_rate": 0.05},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_extremes_are_finite(study):
    whole = simulate.coupling(seed=2000, **{"duration": 60 * pq.s} | study).estimate()
    for result in (whole, whole.average()):
        for values in (result.matrix(), result.p_values(0, 1), *result.coherence_interval(0, 1)):
            assert np.isfinite(values).all()


@given(
    st.lists(st.floats(0, 8), min_size=1, max_size=30),
    st.sampled_from([0.5, 1, 12, 49, 50]),
    st.sampled_from([None, 0.3, 0.5]),
    st.sampled_from([None, 10 * pq.ms]),
    st.sampled_from([None, 1]),
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.filterwarnings("ignore:.*has dropouts")
def test_any_few_spikes_on_any_grid_are_finite(times, top, spacing, bin_size, tapers):
    values = np.random.default_rng(0).standard_normal(1600)
    values[400:1200] = 0
    options = {"frequency_resolution": spacing, "bin_size": bin_size, "num_tapers": tapers}
    spikes = neo.SpikeTrain(sorted(times), 8, "s")
    whole = analyse(spikes, signal(values, 200), window_size=2 * pq.s, max_frequency=top, **options)
    for result in (whole, whole.average()):
        for values in (result.matrix(), result.p_values(0, 1), *result.coherence_interval(0, 1)):
            assert np.isfinite(values).all()


@given(n_taps=st.integers(2, 90), down=st.integers(1, 9), n=st.integers(1, 400))
def test_filtering_by_matrix_products_is_scipys(n_taps, down, n):
    rng = np.random.default_rng(n)
    taps, samples = rng.standard_normal(n_taps), rng.standard_normal(n)
    assert_close(_filtered(taps, samples, 1, down), upfirdn(taps, samples, 1, down), atol=1e-12)
