"""Latent power from spikes alone, and coupled power, where units differ in phase."""

import neo
import numpy as np
import pytest
import quantities as pq
from scipy import signal as dsp

import accuracy as study
import simulations
from accuracy import power_in, spread
from elephant_ppmt import compare_groups, simulate
from elephant_ppmt.core import alignment
from elephant_ppmt.io.packing import analysis_of
from elephant_ppmt.simulate.simulation import as_trains
from helpers import analyse as analyse_inputs
from helpers import mean_scores, train
from rates import assert_at_most, assert_rate
from simulations import Draws, analyse, near, place_cells

pytestmark = pytest.mark.filterwarnings("ignore:.*phases of the units")


def products_of(phases, noise, n_bands, seed):
    """Return the products (block, band, unit, unit) of units that share a drive of size one."""
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((20, n_bands, len(phases) + 1, 12, 2)) @ [1, 1j]
    units = phases[:, None] * values[:, :, :1] + noise * values[:, :, 1:]
    products = units @ units.conj().swapaxes(2, 3) * (1 - np.eye(len(phases)))
    return products.astype(np.complex64)


def test_evenly_spread_phases_are_found():
    true = np.exp(2j * np.pi * np.arange(12) / 12)
    products = products_of(true, 1, 3, seed=2000)
    for found in (alignment.of_all_blocks(products, True), alignment.of_other_blocks(products, 1)):
        assert np.abs(np.mean(found * true.conj(), axis=-1)).min() > 0.98
    assert alignment.p_of_no_power(products, np.zeros((20, 3)), 0).max() < 1e-10


def test_a_block_has_no_part_in_its_own_phases_or_its_neighbours():
    products = products_of(np.zeros(5), 1, 2, seed=2000)
    changed = products.copy()
    changed[7] *= -3
    before, after = (alignment.of_other_blocks(given, 1) for given in (products, changed))
    assert np.flatnonzero((before == after).all(axis=(1, 2))).tolist() == [6, 7, 8]


@pytest.mark.rate
def test_the_test_of_turned_power_holds_its_level():
    p = alignment.p_of_no_power(products_of(np.zeros(8), 1, 2000, 2000), np.zeros((20, 2000)), 0)
    for level in (0.0125, 0.2):
        assert_at_most(np.mean(p < level), level, n=len(p))
    assert_rate(np.mean(p < 0.5), 0.5, n=len(p))


def test_a_rhythm_of_any_phases_is_measured_from_spikes_alone():
    scores = mean_scores(study.any_phase, 3, rate=2, count=20)
    assert scores["power / oracle"] == pytest.approx(1, abs=0.1)
    assert scores["detected"] == scores["covered"] == 1
    assert scores["upper limit / oracle"] < 1.5


@pytest.mark.parametrize(
    "design",
    [
        {"rate": 0.1},
        {"rate": 1, "seconds": 20},
        {"rate": 0.25, "peak": 40, "width": 0.1, "seconds": 150},
    ],
    ids=str,
)
@pytest.mark.rate
def test_the_upper_limit_allows_for_phases_that_were_not_found(design):
    scores = mean_scores(study.any_phase, 4, **design)
    assert scores["power / oracle"] < 0.5
    assert scores["covered"] == 1


def test_one_rhythms_phases_do_not_erase_its_neighbour():
    for turn in (0, np.pi):
        scores = study.neighbours(2000, second=10.5, turn=turn)
        assert list(scores.values()) == pytest.approx([1, 1], abs=0.25)


def test_units_beyond_the_busiest_are_turned_toward_those(monkeypatch):
    units = spread(Draws(2000, 200), 24, 3)
    together = power_in(analyse(units), 6, 10)
    monkeypatch.setattr("elephant_ppmt.core.population.MOST_ALIGNED", 8)
    assert alignment.MOST_ALIGNED > 24
    assert power_in(analyse(units), 6, 10) == pytest.approx(together, rel=0.05)


def test_two_units_in_antiphase_have_no_power_but_their_limit_holds_it():
    draws = Draws(2000, 300)
    rhythm = 0.5 * draws.rhythm()
    pooled = analyse([draws.units(np.exp(sign * rhythm), 1, 10)[0] for sign in (1, -1)])
    assert power_in(pooled, 6, 10) < 0.02
    assert pooled.psd_interval(0)[1].magnitude[0, near(pooled, 8, 0.1)] > 0.25 / (0.7 * 2.507)


@pytest.mark.parametrize("overlap", [0, 0.5])
@pytest.mark.parametrize("flaw", [study.synapses, study.tetrodes, simulations.one_dead_time])
@pytest.mark.rate
def test_neither_synapses_nor_shadows_turn_the_units(flaw, overlap):
    n_open = n_cells = 0
    for seed in range(2000, 2003):
        draws = Draws(seed, 200)
        units = draws.units(np.ones(len(draws.times)), 8, 20)
        times = flaw([unit.magnitude for unit in units], draws.rng)
        pooled = analyse(
            as_trains([t[t < 200] for t in times], 200), window=1, top=100, overlap=overlap
        )
        n_choices = analysis_of(pooled).spectra[0].sums.profiles.n_choices[0, ::10]
        n_open, n_cells = n_open + np.sum(n_choices > 1), n_cells + len(n_choices)
    assert_at_most(n_open / n_cells, 0.025, n=n_cells)


def test_a_time_of_equal_phases_does_not_look_like_lost_power():
    draws = Draws(2000, 400)
    drive, is_late = 0.6 * dsp.hilbert(draws.rhythm()), draws.times > 300
    turns = [np.where(is_late, 1, np.exp(2j * np.pi * u / 12)) for u in range(12)]
    result = analyse([draws.units(np.exp((drive * z).real), 1, 8)[0] for z in turns], average=False)
    power = result.psd(0).magnitude[:, near(result, 8, 1)].mean(axis=1)
    assert power[78:].mean() == pytest.approx(power[:72].mean(), rel=0.3)
    assert np.median(result.power_p_values(0).magnitude[78:, near(result, 8, 0.1)]) < 0.01


def test_two_ensembles_of_any_phases_are_coherent_and_have_no_phase():
    units = [Draws(2000 + n, 300) for n in range(2)]
    drive = 0.6 * dsp.hilbert(units[0].rhythm())
    turns = np.exp(2j * np.pi * np.arange(12) / 12)
    row = analyse(
        [[d.units(np.exp((drive * z).real), 1, 4)[0] for z in turns] for d in units]
    ).band(6, 10)
    assert row.coherence[0] > 0.9 and row.coupled_power[0] == pytest.approx(0.36, rel=0.15)
    assert np.isnan(row.phase[0]) and np.isnan(row.delay[0])


@pytest.mark.filterwarnings("error")
def test_place_cells_of_one_preferred_phase_are_not_said_to_cancel():
    (units, _), _ = place_cells(2000)
    assert analyse([units[::2], units[1::2]]).annotations["phase_agreement"] == [1, 1]


def test_sparse_units_of_spread_phases_keep_their_coupled_power():
    found = []
    for seed in range(2000, 2008):
        draws = Draws(seed, 300)
        state = draws.rng.bit_generator.state
        lfp = draws.signal(draws.rhythm(8, 0.6))
        draws.rng.bit_generator.state = state
        found.append(analyse(spread(draws, 30, 0.15, turn=2), lfp).band(5, 11).coupled_power[0])
    assert np.mean(found) == pytest.approx(0.25, rel=0.15)


def test_a_unit_that_fires_in_one_block_does_not_dilute_coupled_power():
    draws = Draws(2000, 400)
    rhythm = draws.rhythm()
    steady, brief = (
        draws.units(np.exp(0.5 * rhythm), 3, 3),
        draws.units(np.exp(0.5 * rhythm), 1, 60)[0],
    )
    brief, lfp = train(brief.magnitude[brief.magnitude < 20], 400), draws.signal(rhythm)
    rows = [analyse(units, lfp).band(5, 11) for units in (steady, [*steady, brief])]
    assert rows[1].coupled_power[0] == pytest.approx(rows[0].coupled_power[0], rel=1e-3)


def test_sparse_units_earn_the_terms_of_a_delay_together():
    draws = Draws(2000, 300, 500)
    gamma = draws.rhythm(55, 12)
    units = draws.units(np.exp(0.5 * gamma), 40, 0.5)
    row = analyse(units, draws.signal(np.roll(gamma, 10)), window=1, top=100).band(20, 90).iloc[0]
    assert row.coupled_power_low < 0.25 < row.coupled_power_high and row.coupled_power > 0.15


def test_states_that_differ_in_phase_alone_have_the_same_coupled_power():
    draws = Draws(2000, 400)
    rhythm, in_b = draws.rhythm(), draws.times // 20 % 4 == 3
    signs = [np.where(in_b & (u < 8), -1, 1) for u in range(24)]
    units = [draws.units(np.exp(0.5 * sign * rhythm), 1, 4)[0] for sign in signs]
    labels = np.where(np.arange(20) % 4 == 3, "B", "A")
    states = neo.Epoch(np.arange(20) * 20 * pq.s, np.full(20, 20) * pq.s, labels)
    result = analyse(units, draws.signal(rhythm))
    assert result.band(5, 11, by=states).coupled_power.tolist() == pytest.approx(
        [0.25] * 2, rel=0.2
    )
    assert compare_groups(result, 5, 11, by=states).coupled_power_p[0] > 0.01


@pytest.mark.filterwarnings("ignore:.*(phases of the|has no spikes)")
def test_the_agreement_of_phases_never_passes_one():
    """By rounding it could, where one unit holds all of an ensemble's spikes."""
    found = simulate.coupling(seed=5, duration=12 * pq.s, n_units=2, sampling_rate=250)
    pairs = {str(n): [train([n + 0.3], 12), train([], 12)] for n in range(12)}
    result = analyse_inputs(pairs, found.signals[0], pairs="spike-lfp")
    assert max(result.annotations["phase_agreement"]) <= 1
