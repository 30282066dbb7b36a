from itertools import combinations

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import monitor
from monitor.fitting.plots import labels
from monitor.fitting.plots.corner_plot import plot_corner
from monitor.fitting.plots.flux import plot_data, plot_fit
from monitor.fitting.plots.samples import plot_coefficients
from monitor.fitting.plots.style import styled
from tests.shapelet.windows import DATA

NAMES = ["toa_S0", "beta_S0", "C0_S0", "C1_S0", "C2_S0", "C3_S0"]


@pytest.fixture(scope="module", params=[0, 12], ids=["null", "bright"])
def result(request):
    return monitor.fit(np.load(DATA / "pulses.npy")[request.param])


@pytest.mark.slow
@pytest.mark.parametrize("pretty", [False, True])
def test_labels_stay_on_the_page_and_clear_of_each_other(result, pretty):
    with styled(pretty):
        for figure in (
            plot_data(result),
            plot_fit(result),
            plot_coefficients(result, 0),
            plot_corner(result, NAMES, result.priors),
            plot_corner(result, ["sigma", "B0", "B1"], result.priors),
        ):
            FigureCanvasAgg(figure).draw()
            texts = [*figure.texts, *figure.legends]
            for axes in figure.axes:
                named = axes.xaxis.label, axes.yaxis.label, axes.title, *axes.texts
                texts += [text for text in named if text.get_text()]
            boxes = [text.get_window_extent() for text in texts]
            assert all(figure.bbox.contains(*box.min) for box in boxes)
            assert all(figure.bbox.contains(*box.max) for box in boxes)
            assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))


def test_the_data_lies_over_the_band_on_the_clock_of_the_toa(result):
    upper, lower = plot_fit(result, "full").axes
    (band,) = upper.collections
    (data,) = (line for line in upper.lines if line.get_label() == "Data")
    assert data.get_zorder() > band.get_zorder()
    assert data.get_ydata() == pytest.approx(result.meta_data["flux"])
    assert np.mean(data.get_xdata()) == pytest.approx(89.39 / 2, abs=0.01)
    assert lower.get_xlabel() == "Time $t$ from the start of the rotation (ms)"


def test_a_corner_gives_the_toa_in_milliseconds_and_the_share_of_a_spike(result):
    tau, *_, last = plot_corner(result, ["toa_S0", "C3_S0"], result.priors).axes
    median_ms = float(tau.get_title().strip("$").partition("^")[0])
    assert median_ms == pytest.approx(1e3 * result.posterior.toa_S0.median(), abs=0.05)
    assert last.texts[0].get_text() == f"$P(0) = {(result.posterior.C3_S0 == 0).mean():.2f}$"


def test_a_scale_and_an_offset_go_in_the_label_and_not_in_the_ticks():
    flux = 1e-40 * (1e6 + np.array([-2.0, 3.0]))
    height = labels.Quantity("F", labels.FLUX_UNIT).suited_to(flux)
    assert height.symbol == "F/10^{-40}-1000000"
    assert height.shown(flux) == pytest.approx([-2, 3])
