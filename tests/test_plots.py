import io

import neo
import numpy as np
import pytest
import quantities as pq
from matplotlib import pyplot as plt

from elephant_ppmt import Published, plots
from helpers import analyse


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_images_show_the_values_with_gaps_and_fading(units, lfp):
    result = analyse(units, lfp, exclude=neo.Epoch([9] * pq.s, [1] * pq.s))
    ax = plt.figure().add_subplot()
    assert plots.coherogram(result, 0, "lfp", ax=ax) is ax
    image = ax.images[0]
    np.testing.assert_array_equal(
        image.get_array().filled(np.nan), result.coherence(0, 1).magnitude.T
    )
    assert image.get_extent() == [0, 60, 0.125, 25.125]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Time (s)", "Frequency (Hz)")
    assert [(gap.get_x(), gap.get_width()) for gap in ax.patches] == [(8, 4)]
    assert (image.get_alpha()[31] == 1).all()
    assert np.mean(image.get_alpha()[60:] < 1) > 0.7
    colours = plots.phase(result, 0, 1).images[0].cmap
    np.testing.assert_allclose(colours(0.0), colours(1.0), atol=0.01)
    assert "\u00b5V\u00b2/Hz" in plots.spectrogram(result, 1).images[0].figure.axes[1].get_ylabel()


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
    assert sum("_{ ~ lfp" in ax.get_title() for ax in figure.axes) == 6


@pytest.mark.filterwarnings("ignore:.*clipped")
def test_overview_without_statistics_or_pairs(units, lfp):
    figure = analyse(units, lfp, max_frequency=5, method=Published(n_iterations=1)).plot()
    assert not any("faded" in ax.get_title() or "interval" in ax.get_title() for ax in figure.axes)
    assert [len(own.plot().axes) for own in (analyse(units), analyse(units, average=True))] == [
        3,
        1,
    ]
