import numpy as np
import pytest

from monitor.prefilter import matched_filter
from monitor.prefilter.template import make_filters, window_bins
from monitor.settings.schema import ModelSettings


def without_line(values):
    x = np.arange(len(values))
    return values - np.polyval(np.polyfit(x, values, 1), x)


@pytest.mark.parametrize("nbin", [256, 1000, 8192])
def test_the_kernels_agree_with_their_numpy_twin(nbin):
    bins = window_bins(nbin, ModelSettings())
    profile = np.exp(-(((np.arange(bins) - bins / 2) / (0.012 * nbin)) ** 2))
    filters = make_filters(profile, nbin, ModelSettings(), broad_ratio=3)
    flux = np.random.default_rng(1).normal(50, size=bins) + 3 * profile + np.linspace(0, 4, bins)
    count, lags = len(filters.cells), filters.lags
    rss, level, _ = matched_filter.load(filters, flux.astype(np.float32), 1.0)
    matched_filter.match_all(filters)

    cells = flux.reshape(count, -1).sum(axis=1) / np.sqrt(filters.cell_bins)
    shape = np.zeros(count + 2 * lags)
    shape[lags + filters.shape_start :][: len(filters.shape)] = filters.shape
    shifts = [without_line(np.roll(shape, lag)[lags:-lags]) for lag in range(-lags, lags + 1)]
    expected = [s @ cells / np.linalg.norm(s) for s in shifts]
    np.testing.assert_allclose(filters.by_lag, expected, atol=2e-3)
    assert (rss, level) == pytest.approx((np.sum(without_line(flux) ** 2), flux.mean()), rel=1e-3)
