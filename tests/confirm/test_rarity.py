import numpy as np
import pytest
from scipy.special import ndtr

from monitor.confirm.rarity import amplitude_at, depth_sigma, rarity_of


def twin_rarity(amplitude, median, ln_scatter):
    """The log-normal, convolved with unit noise by a plain sum."""
    a = np.linspace(-12, 12, 400_001)
    density = np.exp(-(a**2) / 2) / np.sqrt(2 * np.pi)
    return np.sum(density * ndtr(amplitude - median * np.exp(ln_scatter * a))) * (a[1] - a[0])


@pytest.mark.slow
@pytest.mark.parametrize("median", [8, 25, 150, 1500])
@pytest.mark.parametrize("ln_scatter", [0.05, 0.15, 0.3, 0.5])
def test_the_rarity_agrees_with_the_convolution_at_every_rung(median, ln_scatter):
    amplitudes = np.linspace(-2, median, 60)
    pairs = np.array(
        [
            (rarity_of(depth_sigma(x, median, ln_scatter)), twin_rarity(x, median, ln_scatter))
            for x in amplitudes
        ]
    )
    on_ladder = pairs[(pairs[:, 1] < 1e-2) & (pairs[:, 1] > 1e-9)]
    assert len(on_ladder)
    assert on_ladder[:, 0] == pytest.approx(on_ladder[:, 1], rel=0.15, abs=0)
    assert (np.diff(pairs[:, 0]) >= 0).all()


@pytest.mark.parametrize("median", [25, 1500])
def test_the_amplitude_at_a_depth_has_that_depth(median):
    amplitude = amplitude_at(5.0, median, 0.25, 1e6)
    assert depth_sigma(amplitude, median, 0.25) == pytest.approx(5, abs=0.05)
