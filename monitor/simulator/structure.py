"""Vary the shape from pulse to pulse, by its components, its microstructure and its spikes."""

from collections.abc import Sequence

import numpy as np
from pydantic import Field
from scipy.special import ndtri

from monitor.records.arrays import Float32s, Floats
from monitor.settings.load import Section
from monitor.settings.schema import VELA_PERIOD_S
from monitor.simulator.profile import Component, gaussians
from monitor.simulator.seeds import Stream, uniforms

# Microstructure is the sum of this many waves, with periods from half to twice the typical one.
_WAVES = 3


class BrightPulses(Section):
    """A bright pulse has a narrow spike. The defaults are those measured at IAR."""

    share: float = Field(default=0.0054, ge=0, le=0.1)
    """This share of all pulses is bright."""
    height: float = Field(default=7.0, ge=1)
    """The spike's top is this many times as high as the peak of the median pulse."""
    width_turns: float = Field(default=0.29e-3 / VELA_PERIOD_S, gt=0, le=0.05)
    """The spike has this half-width at 1/e."""
    centre_turns: float = Field(default=-0.34e-3 / VELA_PERIOD_S, ge=-0.1, le=0.1)
    """The spike comes this long after the pulse's arrival time."""
    pairing: float = Field(default=7.0, ge=0, le=10)
    """A bright pulse is this many times commoner right after another."""


GIANT_MICROPULSES = BrightPulses(
    share=2e-4,
    height=40,
    width_turns=0.05e-3 / VELA_PERIOD_S,
    centre_turns=-2.2e-3 / VELA_PERIOD_S,
    pairing=1,
)
"""The height of giant micropulses was measured at Parkes. The other values are assumed."""


class Structure(Section):
    """Structure is how single pulses vary. The defaults are Vela's, scaled with the period."""

    component_scatter: float = Field(default=0.3, ge=0, le=3)
    """The ln of each component's height varies independently, with this standard deviation."""
    microstructure_share: float = Field(default=0.8, ge=0, le=1)
    """This share of pulses has microstructure."""
    microstructure_depth: float = Field(default=0.3, ge=0, le=3)
    """Resolved microstructure scatters ln intensity by this much about the smooth pulse."""
    microstructure_turns: float = Field(default=0.4e-3 / VELA_PERIOD_S, gt=0)
    """Microstructure has this typical period."""
    bright: tuple[BrightPulses, ...] = (BrightPulses(), GIANT_MICROPULSES)
    """Each entry describes one kind of bright pulse."""


def varied_pulses(
    bins: Float32s,
    nbin: int,
    profile: Sequence[Component],
    structure: Structure,
    seed: int,
    first: int,
) -> Float32s:
    """Return consecutive pulses from number `first` on, each with the mean profile's energy.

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
    """Return the indices of the bright pulses, given a uniform number for each pulse.

    Being bright is a Markov chain, so that bright pulses can come in pairs.
    """
    after_bright = kind.share * kind.pairing
    after_usual = kind.share * (1 - after_bright) / (1 - kind.share)
    chosen: list[int] = []
    for pulse in np.flatnonzero(chances < max(after_bright, after_usual)).tolist():
        if chances[pulse] < (after_bright if chosen[-1:] == [pulse - 1] else after_usual):
            chosen.append(pulse)
    return np.array(chosen, np.intp)
