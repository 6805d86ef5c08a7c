"""The search for the units' phases and its test, against plain loops (Eq. 8 to 10)."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from elephant_ppmt.core import alignment
from elephant_ppmt.core.alignment import fit_phases
from elephant_ppmt.core.spike_transform import evoked_power
from elephant_ppmt.core.weights import cell_edges
from elephant_ppmt.core.windows import WindowGrid

N_BLOCKS, N_UNITS = 10, 6
TRUE = np.exp(1j * np.array([0.0, 0.9, -1.2, 2.0, 0.4, -0.3]))


def products(power, noise=1.0, seed=0, phases=TRUE):
    """Return (block, unit, unit) of units that share some power, with noise in each product."""
    rng = np.random.default_rng(seed)
    upper = np.triu(rng.normal(size=(N_BLOCKS, N_UNITS, N_UNITS, 2)) @ [noise, 1j * noise], 1)
    shared = power * np.outer(phases, phases.conj()) * (1 - np.eye(N_UNITS))
    return (shared + upper + upper.conj().swapaxes(1, 2)).astype(np.complex64)


def unit(values):
    return np.exp(1j * np.angle(values))


def pull_of(blocks):
    return np.sqrt(np.sum(np.abs(blocks - blocks.mean(axis=0)) ** 2, axis=(0, 2)))


def search(total, pull, phases=None, steps=14):
    phases = unit(np.linalg.matrix_power(total, 4)[:, -1]) if phases is None else phases
    for _ in range(steps):
        mean = np.average(phases, weights=pull) if pull.any() else 0
        phases = unit(phases / 2 + unit(total @ phases + pull * mean))
    return phases


def power_of(phases, total):
    return (phases.conj() @ total @ phases).real


def of_others(blocks, reach=0):
    others = (blocks[np.abs(np.arange(N_BLOCKS) - b) > reach] for b in range(N_BLOCKS))
    return np.array([search(rest.sum(axis=0), pull_of(rest)) for rest in others])


@pytest.mark.parametrize("power", [0.1, 1.0])
def test_phases_are_those_of_equation_9(power):
    blocks = products(power)
    for pulled in (True, False):
        expected = search(blocks.sum(axis=0), pulled * pull_of(blocks))
        found = alignment.of_all_blocks(blocks[:, None], pulled)[0]
        np.testing.assert_allclose(found, expected, atol=1e-3)
    for reach in (0, 1):
        found = alignment.of_other_blocks(blocks[:, None], reach)[:, 0]
        np.testing.assert_allclose(found, of_others(blocks, reach), atol=1e-3)


@pytest.mark.parametrize(("power", "hidden", "reach"), [(0.0, 0, 0), (0.5, 0, 1), (0.5, 4.0, 0)])
def test_the_test_is_that_of_equation_10(power, hidden, reach):
    blocks, phases, terms = products(power, seed=1), None, []
    for block in range(2 + reach, N_BLOCKS):
        earlier = blocks[: block - reach]
        squares = np.sum(np.abs(earlier) ** 2, axis=0) + np.eye(N_UNITS)
        partners = np.argmax(np.abs(earlier.sum(axis=0)) ** 2 / squares, axis=1)
        is_kept = ~np.eye(N_UNITS, dtype=bool)[partners]
        is_kept &= is_kept.T
        phases = search(earlier.sum(axis=0) * is_kept, pull_of(earlier), phases, steps=8)
        tried = blocks[block] * is_kept
        terms.append((power_of(phases, tried) - hidden) / np.linalg.norm(tried))
    expected = stats.t.sf(sum(terms) / np.sqrt(len(terms)), len(terms) - 1)
    found = alignment.p_of_no_power(blocks[:, None], np.full((N_BLOCKS, 1), hidden), reach)
    assert found[0] == pytest.approx(expected, rel=0.01)


def test_the_test_needs_four_blocks_to_try():
    blocks, none = products(5.0)[:, None], np.zeros((N_BLOCKS, 1))
    assert alignment.p_of_no_power(blocks[:5], none, 0)[0] == 1
    assert alignment.p_of_no_power(blocks[:6], none, 0)[0] < 0.01


LAYOUT = WindowGrid(0.01, 100, 100, 1.0, 40, 2.0, 3, np.arange(N_BLOCKS))
WIDTHS = np.diff(cell_edges(LAYOUT))
COUNTS = np.outer([1, 1, 2, 2, 3, 3], np.ones(N_BLOCKS)) * 100.0  # so the mean counts are 1 to 3


def fitted(by_cell):
    """Return the phases of an ensemble that has these products in some cells."""
    first_pass = np.zeros((N_BLOCKS, len(WIDTHS), N_UNITS, N_UNITS), np.complex64)
    for cell, blocks in by_cell.items():
        first_pass[:, cell] = blocks + 7 * np.eye(N_UNITS)  # a unit's own power has no say
    units = SimpleNamespace(counts=COUNTS, n_units=N_UNITS)
    return fit_phases(first_pass, SimpleNamespace(grid=LAYOUT, units=units, blocks=np.arange(10)))


def test_a_rhythm_turns_its_own_cells_into_the_frame_of_the_summed_spikes():
    found = fitted({10: products(3.0, noise=0.1)})
    frame = unit(COUNTS[:, 0] @ TRUE)
    np.testing.assert_allclose(found.values[:, 9:12] * TRUE / frame, 1, atol=0.05)
    assert (np.delete(found.values, [9, 10, 11], axis=1) == 1).all()
    assert found.n_choices[4:17].tolist() == [1, 1, 2, 2, 2, 3, 3, 3, 2, 2, 2, 1, 1]


def test_where_the_summed_spikes_cancel_the_frame_is_that_of_the_cell_below():
    cancelling = np.array([1, -1, 1j, -1j, 1, -1]) * np.exp(0.4j)
    below = cancelling * np.array([1, 1, 1, 1, 1, np.exp(1.2j)])
    rhythms = {7: products(3.0, 0.01, phases=below), 10: products(3.0, 0.01, phases=cancelling)}
    factors = fitted(rhythms).values[0]
    assert abs(np.angle(COUNTS[:, 0] @ factors[8])) < 0.01
    assert abs(np.angle(COUNTS[:, 0] @ (factors[9] * factors[8].conj()))) < 0.01


def test_further_units_are_turned_toward_the_busiest():
    rng, edges = np.random.default_rng(3), cell_edges(LAYOUT)
    drive = np.zeros((edges[-1], N_BLOCKS), complex)
    drive[edges[9] : edges[12]] = np.exp(2j * np.pi * rng.random((WIDTHS[9:12].sum(), N_BLOCKS)))
    further = np.exp(1j * (2.5 + rng.normal(0, 0.2, N_BLOCKS)))  # its phase in each block
    coefficients = np.array([further * drive, *(phase * drive for phase in TRUE)])
    chunk = SimpleNamespace(parts=[(block, slice(block, block + 1)) for block in range(N_BLOCKS)])
    population = SimpleNamespace(
        grid=LAYOUT,
        units=SimpleNamespace(counts=np.vstack([COUNTS[0] / 2, COUNTS]), n_units=N_UNITS + 1),
        blocks=np.arange(N_BLOCKS),
        n_blocks=N_BLOCKS,
        chunks=lambda: [(chunk, coefficients)],
    )
    first_pass = np.zeros((N_BLOCKS, len(WIDTHS), N_UNITS, N_UNITS), np.complex64)
    first_pass[:, 10] = products(3.0, noise=1e-3)
    found = fit_phases(first_pass, population)

    frame, n_points = unit(COUNTS[:, 0] @ TRUE), WIDTHS[9:12].sum()
    sums = further / frame * N_UNITS * n_points
    error = np.linalg.norm(sums - sums.mean())
    phases = unit(sums.sum() - sums + error * np.mean(TRUE / frame))
    np.testing.assert_allclose(found.values[:, 10, 0], phases.conj(), atol=1e-3)
    lost = abs(sums.sum()) - np.sum(phases.conj() * sums).real
    assert found.unfound[10] == pytest.approx(2 * lost / (N_BLOCKS * 12.5 * 12) / 3, rel=0.01)


def test_equal_phases_stay_where_turning_finds_no_more():
    assert (fitted({10: products(3.0, phases=np.ones(N_UNITS))}).values == 1).all()


def test_power_that_hidden_spikes_could_give_turns_nothing():
    hidden = 0.008 * np.sum((COUNTS[:, 0] / 100) ** 2) * WIDTHS[9:12].sum()
    assert fitted({10: products(hidden / 30, noise=1e-3)}).n_choices[10] == 1
    assert fitted({10: products(hidden / 8, noise=1e-3)}).n_choices[10] == 2


@pytest.mark.parametrize("power", [0.0, 1.5])
def test_the_upper_limit_adds_what_phases_of_all_blocks_would_find(power):
    blocks = products(power, seed=2)
    found, total = fitted({10: blocks}), blocks.sum(axis=0)
    assert (found.values[:, 10] == 1).all() == (power == 0)
    held_out = sum(map(power_of, found.values[:, 10].conj(), blocks))
    flattered = power_of(search(total, np.zeros(N_UNITS)), total)
    means = COUNTS[:, 0] / 100
    exposure = N_BLOCKS * (means.sum() ** 2 - means @ means)
    assert found.unfound[10] == pytest.approx((flattered - held_out) / exposure / 3, rel=0.01)


def test_the_evoked_power_is_that_of_the_mean_over_trials_less_its_noise():
    grid = WindowGrid(0.01, 100, 100, 1.0, 2, 2.0, 3, np.repeat([0, 1], [4, 6]))
    per_spike = np.ones((2, 2, 3, 2)) * np.array([0.01, 0.03j])[:, None, None, None]
    transform = SimpleNamespace(evoked=lambda: per_spike)
    found = evoked_power(transform, np.array([0.25, 0.75]), np.array([5.0, 500.0]), grid)
    whole = 3 * abs(0.25 + 2.25j) ** 2 / np.sinc(0.01) ** 2
    np.testing.assert_allclose(found, [whole - 5.0 * 2 / 10, 0], rtol=1e-5)
