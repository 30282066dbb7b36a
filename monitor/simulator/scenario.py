"""Define the keys of a scenario file, which says what to simulate."""

from collections import Counter
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from monitor.settings.load import RelativePath, Section
from monitor.settings.schema import VELA_PERIOD_S
from monitor.simulator.energy import Scintillation, Tail
from monitor.simulator.faults import Fault
from monitor.simulator.jitter import VELA_JITTER_S
from monitor.simulator.polarisation import Polarisation
from monitor.simulator.profile import MAX_WIDTH_TURNS, VELA_PROFILE, Component
from monitor.simulator.seeds import Stream, generator
from monitor.simulator.structure import Structure

# The pulse before the null of 2016 had this width.
_BROAD_WIDTH_TURNS = 5.2e-3 / VELA_PERIOD_S


class Event(Section):
    """An event is an unusual pulse that takes the place of a usual one."""

    rotation: int = Field(ge=0)
    """The pulse is due in this row. Rows count from 0, and lost ones count too."""
    kind: Literal["full_null", "quasi_null", "faint", "broad"]
    """The pulse is absent, all but absent, merely faint, or wide."""
    snr: float | None = Field(default=None, ge=0)
    """The pulse has this optimal S/N: by default 4 for a quasi-null, and 30 for a broad one."""
    flux_ratio: float | None = Field(default=None, ge=0)
    """In place of `snr`, a pulse of the usual structure has this part of the median energy."""
    ln_bf: float | None = None
    """In place of `snr`, the pulse has this ln B in the white noise, under the default model."""
    beta_s: float | None = Field(default=None, gt=0)
    """The pulse has the shape exp(-(x / beta)^2). By default a quasi-null has the usual profile,
    and a broad pulse has a beta of 5.2 ms, scaled with the period."""

    @model_validator(mode="after")
    def _has_one_brightness(self) -> Self:
        given = [key for key in ("snr", "flux_ratio", "ln_bf") if getattr(self, key) is not None]
        if self.kind == "full_null" and (self.snr or self.flux_ratio or "ln_bf" in given):
            raise ValueError(
                f"a full_null has no {given[-1]}; use kind quasi_null for a faint pulse"
            )
        if len(given) > 1 or (self.kind == "faint" and not given):
            raise ValueError("give one of snr, flux_ratio and ln_bf")
        return self


class Glitch(Section):
    """A glitch is a sudden and lasting spin-up."""

    epoch_s: float = Field(ge=0)
    """The glitch comes this long after the start of the data."""
    delta_nu_over_nu: float = Field(default=1.43e-6, ge=-1e-2, le=1e-2)
    """The spin frequency rises by this fraction."""


class Doppler(Section):
    """The Doppler shift is a smooth drift of the period that the folding does not follow."""

    amplitude: float = Field(default=8e-7, ge=-1e-2, le=1e-2)
    """The period changes by the fraction amplitude * sin(2 pi t / cycle_s). The default is about
    what the Earth's rotation does to Vela at mid-latitudes."""
    cycle_s: float = Field(default=86164.1, gt=0)
    """The default cycle is a sidereal day."""


class RedNoise(Section):
    """Red noise is correlated from bin to bin, and is added to the white noise."""

    rms: float = Field(default=0.3, ge=0)
    """The rms is in units of the white noise in one bin."""
    timescale_s: float = Field(default=1e-3, gt=0)
    """The noise's autocorrelation falls to 1/e at this lag."""


class Timing(Section):
    """A timing table gives measured arrival times, on which simulated flux is put."""

    path: RelativePath
    """The table has the columns `mjd` and `residual`, and one line for each pulse."""
    residual_unit: str | None = None
    """The column `residual` has this unit, which is written as for `--residual-unit`."""


class Scenario(Section):
    """A scenario describes a simulated observation. The default is a quiet minute of Vela."""

    seed: int = Field(default=0, ge=0)
    """The same seed gives the same data."""
    dish: int = Field(default=0, ge=0)
    """With the same seed, each dish sees the same pulses in noise and losses of its own."""
    start_mjd: float = Field(default=57649.0, ge=0, lt=1e6)
    """The first rotation starts at this time."""
    duration_s: float = Field(default=60.0, gt=0)
    """The duration is rounded to whole rotations. Events and faults after the end are left out."""
    period_s: float = Field(default=VELA_PERIOD_S, gt=0)
    """The telescope folds at this period."""
    nbin: int = Field(default=8192, ge=16, le=2**20)
    """A rotation has this many bins."""

    phase: float = Field(default=0.5, ge=0, le=1)
    """The first pulse arrives at this phase. Near a row's end, it runs on into the next row."""
    snr: float = Field(default=25.0, ge=0)
    """The median pulse has this optimal S/N: sqrt(sum of squares) / sigma of the white noise."""
    modulation: float = Field(default=0.18, ge=0, le=5)
    """The natural logarithm of pulse energy has this standard deviation."""
    tail: Tail = "lognormal"
    """The energies have this distribution. With `heavy`, their logarithm follows Student's t."""
    least_flux_ratio: float = Field(default=0.0, ge=0, lt=1)
    """No usual pulse is fainter than this part of the median, so `events` can list all that are."""
    scintillation: Scintillation | None = None
    profile: tuple[Component, ...] = Field(default=VELA_PROFILE, min_length=1)
    """The usual pulse has these components. The default is Vela's, scaled with the period."""
    structure: Structure | None = None
    """Structure lets the shape change from pulse to pulse. `{}` gives Vela's."""
    polarisation: Polarisation | None = None
    """With this, `replay` and `send` get all four Stokes parameters. `simulate` writes only I."""
    events: tuple[Event, ...] = ()
    ln_bf_bias: float = 0.0
    """This bias, of the sampler that measured them, is subtracted from the events' `ln_bf`."""

    jitter_s: float = Field(default=VELA_JITTER_S, ge=0)
    """Arrival times have this rms scatter, which is correlated as Vela's is."""
    period_error: float = Field(default=0.0, ge=-1e-2, le=1e-2)
    """The true period exceeds `period_s` by this fraction."""
    doppler: Doppler | None = None
    glitch: Glitch | None = None
    timing: Timing | None = None
    """A table of arrival times and gaps replaces `jitter_s`, `period_error`, `doppler`, `glitch`
    and `lost_fraction`. It also gives `start_mjd` and `duration_s`, unless they are set."""

    scale: float = Field(default=1.0, gt=0)
    """The white noise in one bin has this standard deviation, in units of flux."""
    offset: float = 0.0
    """The baseline has this flux."""
    red_noise: RedNoise | None = None
    lost_fraction: float = Field(default=0.007, ge=0, lt=1)
    """This share of rotations is lost at random. The first, the last and an event's never are."""
    faults: tuple[Fault, ...] = ()

    @model_validator(mode="after")
    def _check_jitter_and_events(self) -> Self:
        if self.jitter_s > self.period_s / 10 and not self.timing:
            raise ValueError(f"jitter_s ({self.jitter_s:g}) must be under a tenth of period_s")
        widest_s = MAX_WIDTH_TURNS * self.period_s
        if any(event.beta_s and event.beta_s > widest_s for event in self.events):
            raise ValueError(f"an event's beta_s is in seconds, and at most {widest_s:.3g}")
        for rotation, count in Counter(event.rotation for event in self.events).items():
            if count > 1:
                raise ValueError(f"rotation {rotation} has {count} events; keep one")
        return self

    @property
    def rotations(self) -> int:
        """Return how many rotations the data spans, including the lost ones."""
        return max(round(self.duration_s / self.period_s), 1)

    def dish_generator(self, stream: Stream) -> np.random.Generator:
        """Return a generator whose random numbers differ from dish to dish."""
        return generator(self.seed, stream, *[self.dish] if self.dish else [])

    def profile_of(self, event: Event) -> tuple[Component, ...]:
        if event.beta_s:
            return (Component(width_turns=event.beta_s / self.period_s),)
        if event.kind == "broad":
            return (Component(width_turns=_BROAD_WIDTH_TURNS),)
        return self.profile
