from dataclasses import replace

import numpy as np
import pytest
from scipy.special import logsumexp

from monitor.errors import InputError
from monitor.fitting.informed import informed_posterior, learn_shapes
from monitor.fitting.rotations import Rotation
from monitor.fitting.windows import Window
from monitor.records.shapelet import Shapelet
from tests.shapelet.windows import PERIOD_S, simulated


def window(shape, snr, pulse, late_ms=0.0):
    flux, bin_s, prior = simulated(shape, snr, 512, late_ms, seed=pulse)
    return Window(Rotation(pulse, pulse, None, PERIOD_S, flux), 0.0, bin_s, flux, prior)


@pytest.fixture(scope="module")
def shapes():
    return learn_shapes(window("vela", 25 * (n < 12), n, 0.25 * np.sin(n)) for n in range(15))


def twin(window, shapes):
    """ln B and the mean height, by a plain sum over shapes, lags and heights."""
    time_s = window.bin_s * np.arange(len(window.flux))
    line = np.linalg.qr(np.vander(time_s, 2))[0]
    flux = window.flux - line @ (line.T @ window.flux)
    lags, heights = np.linspace(-4, 4, 161), (np.arange(2000) + 0.5) / 2000 * np.ptp(window.flux)
    ln_terms = []
    for tau_s, beta_s, weights in zip(
        shapes.tau_s, shapes.beta_s, shapes.coefficients, strict=True
    ):
        g = Shapelet(tau_s, beta_s, weights).flux(time_s - shapes.lag_s * lags[:, None])
        g -= g @ line @ line.T
        gain = 2 * np.outer(g @ flux, heights) - np.outer((g * g).sum(axis=1), heights**2)
        ln_terms.append(
            -(len(flux) - 3) / 2 * np.log1p(-gain / (flux @ flux)) - lags[:, None] ** 2 / 2
        )
    by_height = logsumexp(ln_terms, axis=(0, 1))
    ln_bf = logsumexp(by_height) - logsumexp(-(lags**2) / 2) - np.log(len(ln_terms) * len(heights))
    return ln_bf, np.average(heights, weights=np.exp(by_height - by_height.max()))


@pytest.mark.parametrize(("shape", "snr"), [("vela", 0), ("vela", 5), ("vela", 40), ("dip", 10)])
def test_the_informed_bayes_factor_is_its_twins(shapes, shape, snr):
    tried = window(shape, snr, 99)
    found, (ln_bf, height) = informed_posterior(tried, shapes), twin(tried, shapes)
    assert found.ln_bf == pytest.approx(ln_bf, abs=0.03 if snr < 10 else 0.6)
    time_s = tried.bin_s * np.arange(0, len(tried.flux), 0.5)
    draws = list(zip(found.tau_s, found.beta_s, found.coefficients, strict=True))[::8]
    peaks = [Shapelet(*draw).flux(time_s).max() for draw in draws]
    assert np.mean(peaks) == pytest.approx(height, rel=0.12)


def test_only_clear_pulses_teach_and_never_about_themselves(shapes):
    assert list(shapes.pulse) == list(range(12))
    own = window("vela", 25, 3)
    spoilt = replace(shapes, beta_s=np.where(shapes.pulse == 3, 1e-2, shapes.beta_s))
    assert informed_posterior(own, spoilt).ln_bf == informed_posterior(own, shapes).ln_bf


def test_too_few_pulses_teach_nothing():
    with pytest.raises(InputError, match="this data has 3"):
        learn_shapes(window("vela", 25, n) for n in range(3))
