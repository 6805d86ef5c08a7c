import io

import neo
import numpy as np
import pytest
import quantities as pq
from matplotlib import pyplot as plt

from elephant_ppmt import Published, cluster_test, compare, cut_trials, plots, simulate, summarize
from helpers import analyse, epoch, seconds, segment_of, signal, simulated, train
from simulations import as_trials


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


def test_overview_draws_the_strongest_pair_and_keeps_names_as_text(units, lfp):
    figure = analyse({f"${k}_{{": unit for k, unit in enumerate(units)}, lfp).plot(max_pairs=2)
    figure.savefig(io.BytesIO(), dpi=30)
    assert "the strongest of 21 pairs" in figure.get_suptitle()
    assert sum("_{ ~ lfp, pooled" in ax.get_title() for ax in figure.axes) == 2
    maps = [ax for ax in figure.axes if ax.images]
    assert len(maps) == 3 and sum(bool(ax.get_title()) for ax in figure.axes) == 7
    assert all(ax.get_shared_x_axes().joined(ax, maps[0]) for ax in maps)


@pytest.mark.filterwarnings("ignore:.*clipped")
def test_overview_without_statistics_or_pairs(units, lfp):
    figure = analyse(units, lfp, max_frequency=5, method=Published(n_iterations=1)).plot()
    assert not any("faded" in ax.get_title() or "interval" in ax.get_title() for ax in figure.axes)
    assert [ax.get_xlabel() for ax in analyse(units).plot().axes] == [
        "Time (s)",
        "",
        "Frequency (Hz)",
    ]
    assert [ax.get_xlabel() for ax in analyse(units, average=True).plot().axes] == [
        "Frequency (Hz)"
    ]


def outline(ax):
    """Return the corners (corner, 2) of an image's outline, in seconds and hertz."""
    return np.reshape([edge for lines in ax.collections for edge in lines.get_segments()], (-1, 2))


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


def test_data_with_nothing_in_it_has_all_its_values_drawn_and_no_outline():
    result = analyse(*simulated(2000, 300, modulation=0))
    of_pairs = plots.coherogram, plots.phase, plots.coupled_power
    for ax in (plots.spectrogram(result, 0), *(draw(result, 0, 1) for draw in of_pairs)):
        assert not len(outline(ax))
        assert not np.ma.is_masked(ax.images[0].get_array())
        assert np.min(ax.images[0].get_alpha() if ax.images[0].get_alpha() is not None else 1) > 0.5
        assert "found" in ax.texts[0].get_text()


def test_coupling_is_outlined_from_its_onset_on():
    times, hertz = outline(plots.phase(analyse(*simulated(2000, 400, onset=200 * pq.s)), 0, 1)).T
    at_peak = times[np.abs(hertz - 8) < 0.5]
    assert at_peak.min() == pytest.approx(200, abs=8) and at_peak.max() == 400


def test_a_long_recording_is_outlined_by_regions_and_not_by_points():
    ax = plots.coupled_power(analyse(*simulated(2000, 800, sampling_rate=250)), 0, 1)
    times, hertz = outline(ax).T
    assert hertz.min() > 5 and hertz.max() < 19  # the rhythm and its harmonic, without specks
    assert set(times[np.abs(hertz - 8) < 0.5]) == {0, 800}


def test_an_image_says_if_most_of_it_is_significant():
    inputs, window = simulated(2000, 300), 0.5 * pq.s  # which spreads the rhythm over 4 to 12 Hz
    wide, narrow = (analyse(*inputs, max_frequency=top, window_size=window) for top in (40, 12))
    for draw in (plots.coupled_power, plots.coherogram):
        assert "significant" not in draw(wide, 0, 1).texts[0].get_text()
        assert "% is significant" in draw(narrow, 0, 1).texts[0].get_text().replace("\n", " ")


def test_a_difference_has_a_centred_scale_that_one_wild_point_does_not_set():
    trials = analyse(
        simulate.task(seed=2000), window_size=0.25 * pq.s, overlap=0.6, max_frequency=80
    )
    found = cluster_test(*trials.split("condition").values())
    found.difference[0, 0] = 1e3 / pq.Hz
    ax = plots.clusters(found)
    low, high = ax.images[0].get_clim()
    assert low == -high and high < 0.1
    assert list(ax.lines[0].get_xdata()) == [0, 0]
    assert (outline(ax).min(axis=0) < [0.25, 40]).all()
    assert (outline(ax).max(axis=0) > [0.25, 40]).all()


SINGLE_PLOTS = {
    "spectrum": lambda r, ax: plots.spectrum(r, 0, ax=ax),
    "coherence": lambda r, ax: plots.coherence(r, 0, 1, ax=ax),
    "spectrogram": lambda r, ax: plots.spectrogram(r, 1, ax=ax),
    "coherogram": lambda r, ax: plots.coherogram(r, 0, 1, ax=ax),
    "phase": lambda r, ax: plots.phase(r, 0, 1, ax=ax),
    "coupled_power": lambda r, ax: plots.coupled_power(r, 0, 1, ax=ax),
    "clusters": lambda r, ax: plots.clusters(cluster_test(r), ax=ax),
    "phase_histogram": lambda r, ax: plots.phase_histogram(r, 0, 1, 6, 10, ax=ax),
    "band": lambda r, ax: plots.band(r.band(6, 10, per_unit=True), ax=ax),
    "groups": lambda r, ax: plots.band(r.band(6, 10, per_unit=True, by=20 * pq.s), ax=ax),
    "summary": lambda r, ax: plots.summary(summarize(r.band(6, 10, per_unit=True)), ax=ax),
    "comparison": lambda r, ax: plots.comparison(
        compare(r.average(*seconds(0, 28)), r.average(28 * pq.s), 6, 10), ax=ax
    ),
}


@pytest.mark.parametrize("name", SINGLE_PLOTS)
def test_in_two_columns_the_data_takes_over_half_of_its_own(result, name):
    figure, columns = plt.subplots(1, 2, figsize=(7.1, 2.4), layout="constrained")
    for ax in columns:
        SINGLE_PLOTS[name](result, ax)
    figure.draw_without_rendering()
    for ax in columns:
        assert ax.bbox.width > 0.55 * figure.bbox.width / 2
        for inside in filter(None, [ax.get_legend(), *ax.texts]):
            assert all(
                ax.bbox.padded(1).contains(*corner)
                for corner in inside.get_window_extent().corners()
            )


def test_tables_draw_into_a_subfigure_and_follow_the_rcparams(result):
    with plt.rc_context({"axes.titlesize": 7, "font.size": 6}):
        figure = plt.figure(figsize=(7.1, 2.4), layout="constrained")
        left, right = figure.subfigures(1, 2)
        table = result.band(6, 10, per_unit=True)
        assert plots.band(table, figure=left) is left
        plots.summary(summarize(table), figure=right)
    assert figure.get_size_inches().tolist() == [7.1, 2.4]
    assert [(ax.title.get_fontsize(), ax.xaxis.label.get_fontsize()) for ax in figure.axes] == [
        (7, 6)
    ] * 2


def test_figures_of_the_tables(units, lfp):
    channels = signal(lfp.magnitude * [1, 0.5])
    result = analyse([[unit] for unit in units], channels, pairs="spike-lfp")
    table = result.band(6, 10)
    (matrix,) = (ax.images[0] for ax in plots.band(table).axes if ax.images)
    np.testing.assert_allclose(
        np.sort(matrix.get_array().compressed()), np.sort(table.coupled_power)
    )
    halves = result.average(t_stop=28 * pq.s), result.average(t_start=28 * pq.s)
    figure = plots.comparison(compare(*halves, 6, 10), names=["early", "late"])
    assert figure.axes[0].get_xlabel() == "late less early"
    with pytest.raises(ValueError, match="compare"):
        plots.comparison(table)


def test_a_sparse_unit_is_shown_by_its_coupled_power():
    figure = analyse(*simulated(2000, 300, n_units=1, firing_rate=0.7)).plot()
    coupled_power = [ax.images[0].get_array() for ax in figure.axes if ax.images][-1]
    assert coupled_power.mean(axis=1).argmax() == pytest.approx(31, abs=3)  # 8 Hz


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
    power, *_, share = plots.summary(summarize(table, by="kind")).axes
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


def test_trials_that_are_epochs_stand_in_the_order_of_time(simulation):
    block = as_trials(simulation, 20)
    for segment, name in zip(block.segments, ("before", "during", "after"), strict=True):
        segment.annotate(epoch=name)
    ax = plots.band(analyse(block).band(6, 10, by="epoch")).axes[0]
    assert [label.get_text() for label in ax.get_xticklabels()] == ["before", "during", "after"]
