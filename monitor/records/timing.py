"""Define what the timing stage knows of its input, and what it finds."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Self

from monitor.records.alerts import SpinUp
from monitor.records.dates import TimeScale
from monitor.records.sites import BARYCENTRE, Site

Position = tuple[float, float]
"""A position is a J2000 right ascension and declination, in degrees."""

COMPARABLE_S = 6 * 3600.0
"""Across a longer gap, the Earth's motion hides a glitch unless it is corrected for."""
NO_SITE = (
    "Without the telescope's site and the pulsar's position, the monitor cannot compare nights; "
    "set pulsar.site and, unless it is Vela, pulsar.ra and pulsar.dec."
)

Reference = Literal["barycentre", "telescope", "residuals"]
"""A reference says where a frequency holds. For residuals, it is only a change from a model."""

News = Literal["found", "measured", "settled", "refuted"]
"""A spin-up is `settled` once enough TOAs have followed for its alert to end."""


class System(NamedTuple):
    """A system is a site, a receiver and a backend, whose TOAs share a zero of phase."""

    site: Site | None = None
    name: str = ""


@dataclass(frozen=True)
class Frame:
    """A frame says what the arrival times of an observation mean."""

    kind: Literal["pulses", "toas", "residuals"] = "pulses"
    systems: tuple[System, ...] = (System(),)
    """Each verdict's `system` is an index into these systems."""
    position: Position | None = None
    drift_hz: float | None = None
    """The pulsar is expected to spin down at this rate, F1 / F0."""
    residual_span_s: float = 0.0
    """The residuals have this range. If it is over a turn, their turns have been counted."""
    mhz: float | None = field(default=None, compare=False)
    """The observing band is centred on this frequency, if the data says so."""

    @property
    def time_scale(self) -> TimeScale:
        return "TDB" if all(site == BARYCENTRE for site, _ in self.systems) else "UTC"

    def reaches_barycentre(self, site: Site | None) -> bool:
        """Return whether times at this site can be converted to the barycentre."""
        return site == BARYCENTRE or bool(site and self.position)

    @property
    def compares_nights(self) -> bool:
        placed = (self.reaches_barycentre(site) for site, _ in self.systems)
        return self.kind == "residuals" or all(placed)

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Self:
        """Rebuild a frame from the result of `asdict`, as JSON returns it."""
        systems = tuple(
            System(site and Site(site[0], site[1] and tuple(site[1])), name)
            for site, name in plain["systems"]
        )
        position = plain["position"] and tuple(plain["position"])
        return replace(cls(**plain), systems=systems, position=position)


@dataclass(frozen=True)
class Toa:
    """A TOA is the mean of up to a minute of arrival times, with the spin model just after them."""

    mjd_day: int
    seconds: float
    """The seconds are of UTC at the site, or of TDB if the site is the barycentre."""
    error_s: float
    site: str
    """The site is given by tempo2's code, or is empty if it is unknown."""
    system: str
    arrivals: int
    """This many pulses or rows went into the TOA."""
    residual_s: float | None
    """Only a table of residuals gives a residual. The TOA's time is then just that of its rows."""
    reference: Reference
    frequency_hz: float
    frequency_error_hz: float
    frequency_derivative_hz_s: float
    glitch_limit: float | None
    """A glitch of this delta nu / nu would have been seen by now, had it come a little earlier."""
    pulse: int = -1
    """This rotation was the last to go into the TOA."""
    ra_deg: float | None = None
    """This and `dec_deg` give the position that converts the TOA to the barycentre."""
    dec_deg: float | None = None
    mhz: float | None = None


@dataclass(frozen=True)
class PhaseStep:
    """A phase step is a jump in the arrival times, with no change of frequency."""

    mjd: float
    """The first TOA after the step has this time."""
    step_s: float
    """The step is positive if the pulses now come later. It is known only modulo a turn."""
    pulse: int = -1
    """The step was logged at this rotation."""


@dataclass(frozen=True)
class GlitchUpdate:
    """An update gives the evidence for a spin-up after one more TOA."""

    row: int
    """The update belongs at this row of its verdicts. After them all, the row is their number."""
    mjd: float
    news: News
    spin_up: SpinUp | None
    far_hz: float
    pulse: int = -1
    """The spin-up was found at this rotation."""
    doubt: str = ""
    """These sentences say what else could look the same."""


@dataclass(frozen=True)
class GlitchLimit:
    """A step of this size would have been seen, had it come just before the TOA at `mjd`."""

    delta_nu_over_nu: float
    mjd: float
