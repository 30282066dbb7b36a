"""Draw the energy of each pulse, relative to that of the median pulse."""

import math
from typing import Literal

import numpy as np
from pydantic import Field
from scipy import optimize, special
from scipy.ndimage import gaussian_filter1d

from monitor.records.arrays import Floats
from monitor.settings.load import Section

Tail = Literal["lognormal", "gamma", "heavy"]

# The heavy tail is Student's t with this many degrees of freedom. One pulse in 800 is then 5 sigma
# faint, where a log-normal tail gives one in 3 million.
_HEAVY_DEGREES = 5
_KNOTS_IN_A_SCINTLE = 16


class Scintillation(Section):
    """Scintillation makes all the pulses rise and fall smoothly together."""

    ln_rms: float = Field(default=0.2, ge=0, le=3)
    """The natural logarithm of the gain has this standard deviation."""
    timescale_s: float = Field(default=600.0, ge=1)
    """The gain's Gaussian autocorrelation falls to 1/e at this lag."""


def energies(tail: Tail, ln_scatter: float, count: int, rng: np.random.Generator) -> Floats:
    """Return independent energies of median 1, whose logarithms scatter by `ln_scatter`."""
    if tail == "lognormal" or ln_scatter < 1e-4:
        return rng.lognormal(sigma=ln_scatter, size=count)
    if tail == "heavy":
        unit = math.sqrt(1 - 2 / _HEAVY_DEGREES)
        return np.exp(ln_scatter * unit * rng.standard_t(_HEAVY_DEGREES, count))
    # The logarithm of a Gamma(k) variable has the variance trigamma(k).
    shape = optimize.brentq(lambda k: special.polygamma(1, k) - ln_scatter**2, 1e-2, 1e9)
    return np.asarray(rng.standard_gamma(shape, count) / special.gammaincinv(shape, 0.5))


def scintillation_gain(times_s: Floats, sky: Scintillation, rng: np.random.Generator) -> Floats:
    """Return a gain of median 1 at each of the times, which must rise."""
    knots = (times_s - times_s[0]) / sky.timescale_s * _KNOTS_IN_A_SCINTLE
    # White noise smoothed by a Gaussian of sigma s has the autocorrelation exp(-(lag / 2s)^2),
    # and the variance 1 / (2 s sqrt(pi)).
    sigma = _KNOTS_IN_A_SCINTLE / 2
    margin = 2 * _KNOTS_IN_A_SCINTLE
    white = rng.standard_normal(int(knots[-1]) + 2 * margin + 2)
    smooth = gaussian_filter1d(white, sigma) * math.sqrt(2 * sigma * math.sqrt(math.pi))
    return np.asarray(np.exp(sky.ln_rms * np.interp(knots + margin, range(len(smooth)), smooth)))
