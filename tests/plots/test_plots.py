import io

import neo
import numpy as np
import pytest
import quantities as pq
from matplotlib import pyplot as plt

from elephant_ppmt import Published, compare, cut_trials, plots, summarize
from helpers import analyse, epoch, seconds, segment_of, signal, simulated, train
from simulations import Draws, as_trials


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_curves_are_pooled_and_have_intervals(result):
    pooled = result.average()
    for ax, expected in (
        (plots.coherence(result, 0, 1), pooled.coherence(0, 1)),
        (plots.spectrum(result, 0), pooled.psd(0)),
    ):
        np.testing.assert_array_equal(ax.lines[0].get_ydata(), expected.magnitude[0])
        assert len(ax.collections) == 1


def test_overview_limits_itself_and_keeps_names_as_text(units, lfp):
    figure = analyse({f"${k}_{{": unit for k, unit in enumerate(units)}, lfp).plot(max_pairs=2)
    figure.savefig(io.BytesIO(), dpi=30)
    assert "3 of 7 channels, 2 of 21 pairs" in figure.get_suptitle()
    assert sum("_{ ~ lfp, pooled" in ax.get_title() for ax in figure.axes) >= 2


@pytest.mark.filterwarnings("ignore:.*clipped")
def test_overview_without_statistics_or_pairs(units, lfp):
    figure = analyse(units, lfp, max_frequency=5, method=Published(n_iterations=1)).plot()
    assert not any("faded" in ax.get_title() or "interval" in ax.get_title() for ax in figure.axes)
    for result in (analyse(units), analyse(units, average=True)):  # nothing changes: the spectrum
        (ax,) = result.plot().axes
        assert ax.get_xlabel() == "Frequency (Hz)"


def shown(ax):
    """Return the mask (window, frequency) of the cells that an image gives a value."""
    return ~np.ma.getmaskarray(ax.images[0].get_array()).T & (
        np.asarray(1.0 if (alpha := ax.images[0].get_alpha()) is None else alpha).T > 0
    )


def test_images_show_the_values_with_their_gaps(units, lfp):
    result = analyse(units, lfp, exclude=epoch((9, 10)))
    ax = plt.figure().add_subplot()
    assert plots.coherogram(result, 0, "lfp", alpha=None, ax=ax) is ax
    image = ax.images[0]
    np.testing.assert_array_equal(
        image.get_array().filled(np.nan), result.coherence(0, 1).magnitude.T
    )
    assert image.get_extent() == [0, 60, 0.125, 25.125]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Time (s)", "Frequency (Hz)")
    assert [(gap.get_x(), gap.get_width()) for gap in ax.patches if gap.get_hatch()] == [(8, 4)]
    colours = plots.phase(result, 0, 1).images[0].cmap
    np.testing.assert_allclose(colours(0.0), colours(1.0), atol=0.01)
    assert np.ptp(colours(np.linspace(0, 1, 50))[:, :3], axis=1).min() > 0.35  # none is grey
    assert "\u00b5V\u00b2/Hz" in plots.spectrogram(result, 1).images[0].figure.axes[1].get_ylabel()


def test_steady_units_look_empty_and_the_legend_says_why():
    result = analyse(*simulated(2000, 300, modulation=0))
    for ax in (
        plots.spectrogram(result, 0),
        *(f(result, 0, 1) for f in (plots.coherogram, plots.phase)),
    ):
        assert not shown(ax).any()
        assert "false discovery rate 5%" in ax.get_legend().get_texts()[0].get_text()


def test_coupling_is_drawn_from_its_onset_on():
    cells = shown(plots.phase(analyse(*simulated(2000, 400, onset=200 * pq.s)), 0, 1))
    assert cells[51:, 29:34].all()
    assert cells[:49].sum() <= 0.05 * cells.sum()


def test_figures_of_the_tables(units, lfp):
    channels = signal(lfp.magnitude * [1, 0.5])
    result = analyse([[unit] for unit in units], channels, pairs="spike-lfp")
    table = result.band(6, 10)
    (matrix,) = (ax.images[0] for ax in plots.band(table).axes if ax.images)
    np.testing.assert_allclose(
        np.sort(matrix.get_array().compressed()), np.sort(table.coupled_power[table.q < 0.05])
    )
    halves = result.average(t_stop=28 * pq.s), result.average(t_start=28 * pq.s)
    figure = plots.comparison(compare(*halves, 6, 10), names=["early", "late"])
    assert figure.get_suptitle() == "late less early"
    with pytest.raises(ValueError, match="compare"):
        plots.comparison(table)


def test_a_sparse_unit_is_shown_by_its_coupled_power_without_empty_panels():
    figure = analyse(*simulated(2000, 300, n_units=1, firing_rate=0.7)).plot()
    labels = [ax.get_ylabel() for ax in figure.axes]
    assert labels[0] == "Coupled power" and "Coupled power (1/Hz)" in labels
    assert "Coherence" not in labels


def test_units_of_a_few_spikes_do_not_set_the_scale_and_phases_lie_on_a_circle(units, lfp):
    strays = [train([5.01, 30.0]), train([9.0, 20.07, 44.0])]
    table = analyse([[unit] for unit in (*units, *strays)], lfp, pairs="spike-lfp").band(6, 10)
    table.loc[6, "coupled_power"] = -2.5
    strength, phases = plots.band(table).axes
    assert strength.get_xlim()[0] > -0.2
    assert "off the scale: 1" in [text.get_text() for text in strength.get_legend().get_texts()]
    assert phases.name == "polar"
    assert {"peak", "trough"} < {label.get_text() for label in phases.get_xticklabels()}


def test_groups_are_curves_that_mark_the_event_and_a_summary_has_its_figure(units, lfp):
    trials = cut_trials(segment_of(units, lfp), np.arange(2, 58, 4) * pq.s, around=seconds(-2, 2))
    table = analyse(trials, window_size=1 * pq.s).band(5, 11, by=1 * pq.s)
    curve, event = plots.band(table).axes[0].lines
    np.testing.assert_array_equal(curve.get_xydata(), table[["group_value", "coupled_power"]])
    assert list(event.get_xdata()) == [0, 0]
    means = summarize(analyse([[unit] for unit in units], lfp, pairs="spike-lfp").band(6, 10))
    assert plots.summary(means).axes[0].lines[0].get_xdata() == means.coupled_power[0]


def test_a_simulation_has_a_short_repr(simulation):
    assert repr(simulation) == "<Simulation of 60 s: ensembles 'units' of 6 units; signals ['lfp']>"


def test_the_histogram_holds_the_spikes_of_phase_locking(result):
    row = result.phase_locking(6, 10).iloc[0]
    bars = plots.phase_histogram(result, "lfp", 0, 6, 10).containers[0]
    counts, centres = np.transpose([(bar.get_height(), bar.get_center()[0]) for bar in bars])
    assert counts.sum() == row.n_spikes
    assert np.angle(counts @ np.exp(1j * centres)) == pytest.approx(row.phase, abs=0.02)


@pytest.mark.parametrize("kind", ["rhythm", "locking"])
@pytest.mark.filterwarnings("ignore:.*no blocks")
def test_each_kind_of_table_is_drawn(result, kind):
    method, label = {"rhythm": ("rhythm", "Power"), "locking": ("phase_locking", "Pairwise")}[kind]
    table = getattr(result, method)(4, 12)
    assert plots.band(table).axes[0].get_xlabel().startswith(label)
    groups = getattr(result, method)(4, 12, by=30 * pq.s)
    assert plots.band(groups).axes[0].get_ylabel().startswith(label)
    halves = result.average(t_stop=32 * pq.s), result.average(t_start=32 * pq.s)
    assert plots.comparison(compare(*halves, 4, 12, of=kind)).axes[0].get_title().startswith(label)


def test_a_summary_shows_its_units_in_each_groups_colour(result):
    table = result.band(6, 10, per_unit=True).assign(kind=list("aabbbb"))
    power, share, _ = plots.summary(summarize(table, by="kind")).axes
    for points, bar, rows in zip(
        power.collections[1:], share.patches, (table[:2], table[2:]), strict=True
    ):
        np.testing.assert_allclose(points.get_offsets()[:, 0], rows.coupled_power)
        np.testing.assert_allclose(points.get_facecolor()[0, :3], bar.get_facecolor()[:3])


def test_no_line_joins_categories(result):
    states = neo.Epoch([0, 30] * pq.s, [30, 30] * pq.s, ["wake", "sleep"])
    ax = plots.band(result.band(6, 10, by=states)).axes[0]
    assert [label.get_text() for label in ax.get_xticklabels()] == ["wake", "sleep"]
    assert ax.lines[0].get_linestyle() == "None"


def test_a_unit_of_two_spikes_does_not_top_the_strengths(result):
    table = result.band(6, 10, per_unit=True)
    table.loc[0, ["n_spikes", "coupled_power", "q"]] = 2, 5.0, 0.6
    names = [label.get_text() for label in plots.band(table).axes[0].get_yticklabels()]
    assert names[0].endswith(str(table.unit[0]))


def test_pooled_frequencies_are_veiled_beside_those_that_change():
    draws = Draws(2000, 240)
    result = analyse(*draws.coupled(0.9 * (draws.times > 120), rate=5))
    veils = plots.coherogram(result, 0, 1).patches
    spans = np.array([(veil.get_y(), veil.get_y() + veil.get_height()) for veil in veils])
    assert [((spans[:, 0] < f) & (f < spans[:, 1])).any() for f in (8, 20)] == [False, True]


def test_trials_that_are_epochs_stand_in_the_order_of_time(simulation):
    block = as_trials(simulation, 20)
    for segment, name in zip(block.segments, ("before", "during", "after"), strict=True):
        segment.annotate(epoch=name)
    ax = plots.band(analyse(block).band(6, 10, by="epoch")).axes[0]
    assert [label.get_text() for label in ax.get_xticklabels()] == ["before", "during", "after"]
