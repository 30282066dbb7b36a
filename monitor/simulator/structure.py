"""What makes one pulse's shape differ from the next: its components, microstructure and spikes."""

from collections.abc import Sequence

import numpy as np
from pydantic import Field
from scipy.special import ndtri

from monitor.records.arrays import Float32s, Floats
from monitor.settings.load import Section
from monitor.settings.schema import VELA_PERIOD_S
from monitor.simulator.profile import Component, gaussians
from monitor.simulator.seeds import Stream, uniforms

# Microstructure is the sum of so many waves, with periods from half to twice the typical one.
_WAVES = 3


class BrightPulses(Section):
    """Pulses with a narrow spike. The defaults are those measured at IAR."""

    share: float = Field(default=0.0054, ge=0, le=0.1)
    """Of all pulses."""
    height: float = Field(default=7.0, ge=1)
    """Of the spike's top, over the peak of the median pulse."""
    width_turns: float = Field(default=0.29e-3 / VELA_PERIOD_S, gt=0, le=0.05)
    """Its half-width at 1/e."""
    centre_turns: float = Field(default=-0.34e-3 / VELA_PERIOD_S, ge=-0.1, le=0.1)
    """Its place after the pulse's arrival time."""
    pairing: float = Field(default=7.0, ge=0, le=10)
    """How many times commoner one is right after another."""


GIANT_MICROPULSES = BrightPulses(
    share=2e-4,
    height=40,
    width_turns=0.05e-3 / VELA_PERIOD_S,
    centre_turns=-2.2e-3 / VELA_PERIOD_S,
    pairing=1,
)
"""The height was measured at Parkes. The rest is assumed."""


class Structure(Section):
    """The defaults are Vela's, scaled with the period."""

    component_scatter: float = Field(default=0.3, ge=0, le=3)
    """The standard deviation of ln of each component's height, apart from the others'."""
    microstructure_share: float = Field(default=0.8, ge=0, le=1)
    """The share of pulses that have microstructure."""
    microstructure_depth: float = Field(default=0.3, ge=0, le=3)
    """The standard deviation of ln intensity about the smooth pulse, where the bins resolve it."""
    microstructure_turns: float = Field(default=0.4e-3 / VELA_PERIOD_S, gt=0)
    """Its typical period."""
    bright: tuple[BrightPulses, ...] = (BrightPulses(), GIANT_MICROPULSES)
    """The kinds of bright pulse."""


def varied_pulses(
    bins: Float32s,
    nbin: int,
    profile: Sequence[Component],
    structure: Structure,
    seed: int,
    first: int,
) -> Float32s:
    """Consecutive pulses from number `first` on, each with the energy of the mean profile.

    `bins` is pulses by distances from the arrival time.
    """
    parts = len(profile)
    draws = uniforms(seed, Stream.STRUCTURE, first, len(bins), parts + 2 * _WAVES + 1)
    heights = np.exp(structure.component_scatter * ndtri(draws[:, :parts])).astype(np.float32)
    components = gaussians(bins, nbin, profile)
    pulses = np.einsum("pc,cpb->pb", heights, components)

    octaves, phases = np.split(draws[:, parts:-1].T[..., None].astype(np.float32), 2)
    cycles = 4 ** (octaves - 0.5) / np.float32(structure.microstructure_turns * nbin)
    # A bin averages a wave over its own length.
    waves = np.sinc(cycles) * np.cos(np.float32(2 * np.pi) * (cycles * bins + phases))
    depth = structure.microstructure_depth * (draws[:, -1:] < structure.microstructure_share)
    pulses *= np.exp((depth * np.sqrt(2 / _WAVES)).astype(np.float32) * waves.sum(axis=0))
    return np.asarray(pulses * (components.sum(axis=(0, 2)) / pulses.sum(axis=1))[:, None])


def bright_pulses(kind: BrightPulses, chances: Floats) -> np.typing.NDArray[np.intp]:
    """Which pulses are bright, given a uniform number for each. They form a Markov chain."""
    after_bright = kind.share * kind.pairing
    after_usual = kind.share * (1 - after_bright) / (1 - kind.share)
    chosen: list[int] = []
    for pulse in np.flatnonzero(chances < max(after_bright, after_usual)).tolist():
        if chances[pulse] < (after_bright if chosen[-1:] == [pulse - 1] else after_usual):
            chosen.append(pulse)
    return np.array(chosen, np.intp)
