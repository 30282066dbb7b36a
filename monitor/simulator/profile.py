"""Describe the mean shape of a pulse, and sample it in bins."""

from collections.abc import Sequence

import numpy as np
from pydantic import Field

from monitor.records.arrays import Float32s, Floats, Integers
from monitor.settings.load import Section
from monitor.settings.schema import VELA_PERIOD_S

MAX_WIDTH_TURNS = 0.25

# Four widths out, a Gaussian has fallen to 1e-7: the resolution of float32.
_REACH_WIDTHS = 4


class Component(Section):
    """A component is one Gaussian of a profile: amplitude * exp(-((x - centre) / width)^2)."""

    amplitude: float = Field(default=1.0, gt=0)
    """The amplitude is relative to those of the other components, since the S/N sets the scale."""
    centre_turns: float = Field(default=0.0, ge=-0.5, le=0.5)
    """The centre comes this fraction of the period after the pulse's arrival time."""
    width_turns: float = Field(gt=0, le=MAX_WIDTH_TURNS)
    """The width is the half-width at 1/e, as a fraction of the period."""


VELA_PROFILE = (
    Component(amplitude=0.86, width_turns=0.73e-3 / VELA_PERIOD_S),
    Component(
        amplitude=0.33, centre_turns=1.4e-3 / VELA_PERIOD_S, width_turns=1.43e-3 / VELA_PERIOD_S
    ),
)
"""Vela's profile was measured in 30 s of data at about 2.2 GHz."""


def gaussians(bins: Float32s, nbin: int, profile: Sequence[Component]) -> Float32s:
    """Return each component at these distances from the arrival time, along a new first axis.

    The highest component has the height 1.
    """
    heights, centres, widths = (
        _in_bins(profile, nbin).astype(np.float32).reshape(3, -1, *[1] * bins.ndim)
    )
    # The cap keeps far tails out of the subnormal numbers, which are many times slower.
    return np.asarray(heights * np.exp(-np.minimum(((bins - centres) / widths) ** 2, 30)))


def _in_bins(profile: Sequence[Component], nbin: int) -> Floats:
    """Return the components' heights, centres and widths in bins, as binning broadens them."""
    true_widths = np.array([part.width_turns for part in profile]) * nbin
    # A bin averages over its own length, so even the narrowest pulse cannot fall between two.
    widths = np.sqrt(true_widths**2 + 1 / 6)
    heights = np.array([part.amplitude for part in profile]) * (true_widths / widths)
    return np.array(
        [heights / heights.max(), [part.centre_turns * nbin for part in profile], widths]
    )


def height_at(profile: Sequence[Component], turns: Floats | float) -> Floats:
    """Return the height of the true profile, which no bin has averaged."""
    parts = [
        p.amplitude * np.exp(-(((turns - p.centre_turns) / p.width_turns) ** 2)) for p in profile
    ]
    return np.asarray(sum(parts))


def peak_turns(profile: Sequence[Component]) -> float:
    """Return how long after the arrival time the profile is highest."""
    turns = np.linspace(-0.5, 0.5, 8193)
    return float(turns[height_at(profile, turns).argmax()])


def bins_about(
    arrival_turns: Floats, nbin: int, profile: Sequence[Component]
) -> tuple[Integers, Float32s]:
    """Return the bins that each pulse reaches, and their distances from its arrival time.

    The bins are counted from the same zero as `arrival_turns`.
    """
    _, centres, widths = _in_bins(profile, nbin)
    reach = _REACH_WIDTHS * widths
    near = np.arange(int((centres - reach).min()) - 1, int((centres + reach).max()) + 2)
    whole_bins, fraction = np.divmod(arrival_turns * nbin, 1)
    distances = near.astype(np.float32) - fraction.astype(np.float32)[:, None]
    return whole_bins.astype(np.int64)[:, None] + near, distances
