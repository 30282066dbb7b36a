"""The shape of a pulse, and adding pulses to a time series."""

from collections.abc import Sequence

import numpy as np
from pydantic import Field

from monitor.records.arrays import Float32s, Floats
from monitor.settings.load import Section
from monitor.settings.schema import VELA_PERIOD_S

MAX_WIDTH_TURNS = 0.25

# Four widths out, a Gaussian has fallen to 1e-7: the resolution of float32.
_REACH_WIDTHS = 4


class Component(Section):
    """One Gaussian of a profile: amplitude * exp(-((x - centre) / width)^2)."""

    amplitude: float = Field(default=1.0, gt=0)
    """Height beside the other components; the S/N sets the scale."""
    centre_turns: float = Field(default=0.0, ge=-0.5, le=0.5)
    """Place after the pulse's arrival time, as a fraction of the period."""
    width_turns: float = Field(gt=0, le=MAX_WIDTH_TURNS)
    """Half-width at 1/e, as a fraction of the period."""


VELA_PROFILE = (
    Component(amplitude=0.86, width_turns=0.73e-3 / VELA_PERIOD_S),
    Component(
        amplitude=0.33, centre_turns=1.4e-3 / VELA_PERIOD_S, width_turns=1.43e-3 / VELA_PERIOD_S
    ),
)
"""Measured in 30 s at about 2.2 GHz."""


def add_pulses(
    flux: Float32s, profile: Sequence[Component], arrival_turns: Floats, snr: Floats
) -> None:
    """Add pulses to `flux` (rotations by bins), each scaled so that sqrt(sum of squares) = snr.

    Arrivals count from the first bin. Rows are one time series, so a pulse runs on into the next
    row; what falls outside `flux` is left out.
    """
    nbin = flux.shape[1]
    heights = np.array([part.amplitude for part in profile])
    centres = np.array([part.centre_turns for part in profile]) * nbin
    true_widths = np.array([part.width_turns for part in profile]) * nbin
    # A bin averages over its own length, so even the narrowest pulse cannot fall between two.
    widths = np.sqrt(true_widths**2 + 1 / 6)
    heights *= true_widths / widths
    heights /= heights.max()

    reach = _REACH_WIDTHS * widths
    near = np.arange(int((centres - reach).min()) - 1, int((centres + reach).max()) + 2)
    whole_bins, fraction = np.divmod(arrival_turns * nbin, 1)
    x = near.astype(np.float32) - fraction.astype(np.float32)[:, None]
    pulses = np.zeros_like(x)
    for height, centre, width in np.array([heights, centres, widths], np.float32).T:
        # The cap keeps far tails out of the subnormal numbers, which are many times slower.
        pulses += height * np.exp(-np.minimum(((x - centre) / width) ** 2, 30))
    pulses *= (snr / np.linalg.norm(pulses, axis=1)).astype(np.float32)[:, None]

    bins = whole_bins.astype(np.int64)[:, None] + near
    inside = (bins >= 0) & (bins < flux.size)
    np.add.at(flux.reshape(-1), bins[inside], pulses[inside])
