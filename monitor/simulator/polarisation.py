"""Polarise simulated pulses, so that Q + iU = f I exp(2i psi) and V = v I."""

from typing import Annotated

import numpy as np
from pydantic import Field

from monitor.records.arrays import Float32s, Floats
from monitor.settings.load import Section


class Polarisation(Section):
    """The default polarisation is roughly that of Vela's mean profile at 1.4 GHz."""

    linear_fraction: float = Field(default=0.85, ge=0, le=1)
    """The usual pulse has this linear fraction at every phase."""
    scatter: float = Field(default=0.04, ge=0, le=1)
    """The linear fraction has this standard deviation between pulses. The default is a guess."""
    circular_fraction: float = Field(default=-0.06, ge=-1, le=1)
    """The circular fraction is V over I."""
    swing: float = -6.5
    """The position angle swings by 180 degrees, with this steepest slope against longitude."""
    turning_deg_per_min: float = 0.5
    """The parallactic angle turns at this rate."""
    pulses: dict[int, Annotated[float, Field(ge=0, le=1)]] = Field(default_factory=dict)
    """The pulses that are due in these rows have these linear fractions."""

    def fractions(self, due_turns: Floats, rng: np.random.Generator) -> Floats:
        """Draw the linear fraction of each pulse."""
        fractions = rng.normal(self.linear_fraction, self.scatter, len(due_turns)).clip(0, 1)
        for row, fraction in self.pulses.items():
            fractions[np.floor(due_turns) == row] = fraction
        return fractions

    def planes(
        self, flux: Float32s, fractions: Floats, longitude_turns: Floats, time_s: Floats
    ) -> Floats:
        """Return Q, U and V for some bins of the pulsar's flux."""
        angles = np.arctan(self.swing * 2 * np.pi * longitude_turns)
        angles += np.radians(self.turning_deg_per_min * time_s / 60)
        linear = flux * fractions
        circular = flux * self.circular_fraction
        return np.array([linear * np.cos(2 * angles), linear * np.sin(2 * angles), circular])
