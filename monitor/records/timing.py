"""What the timing stage is told of its input, and what it finds."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Self

from monitor.records.alerts import SpinUp
from monitor.records.dates import TimeScale
from monitor.records.sites import BARYCENTRE, Site

Position = tuple[float, float]
"""J2000 right ascension and declination, in degrees."""

COMPARABLE_S = 6 * 3600.0
"""Across a longer gap, the Earth's motion hides a glitch unless it is taken out."""
NO_SITE = (
    "Without the telescope's site and the pulsar's position, the monitor cannot compare nights; "
    "set pulsar.site and, unless it is Vela, pulsar.ra and pulsar.dec."
)

Reference = Literal["barycentre", "telescope", "residuals"]
"""Where a frequency holds. That of residuals is only a change from their own model's."""

News = Literal["found", "measured", "settled", "refuted"]
"""A spin-up is `settled` once enough TOAs have followed for its alert to end."""


class System(NamedTuple):
    """A site, receiver and backend, whose TOAs share a zero of phase."""

    site: Site | None = None
    name: str = ""


@dataclass(frozen=True)
class Frame:
    """What the arrival times of an observation mean."""

    kind: Literal["pulses", "toas", "residuals"] = "pulses"
    systems: tuple[System, ...] = (System(),)
    """Each verdict has its index among these."""
    position: Position | None = None
    drift_hz: float | None = None
    """The spin-down that is expected, as F1 / F0."""
    residual_span_s: float = 0.0
    """From the least residual to the greatest. If that is over a turn, the turns were counted."""
    mhz: float | None = field(default=None, compare=False)
    """The middle of the band in which the pulsar was observed, if the data says."""

    @property
    def time_scale(self) -> TimeScale:
        return "TDB" if all(site == BARYCENTRE for site, _ in self.systems) else "UTC"

    def reaches_barycentre(self, site: Site | None) -> bool:
        """Whether times at this site can be taken there."""
        return site == BARYCENTRE or bool(site and self.position)

    @property
    def compares_nights(self) -> bool:
        placed = (self.reaches_barycentre(site) for site, _ in self.systems)
        return self.kind == "residuals" or all(placed)

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Self:
        """From what JSON made of `asdict`."""
        systems = tuple(
            System(site and Site(site[0], site[1] and tuple(site[1])), name)
            for site, name in plain["systems"]
        )
        position = plain["position"] and tuple(plain["position"])
        return replace(cls(**plain), systems=systems, position=position)


@dataclass(frozen=True)
class Toa:
    """The mean of up to a minute of arrival times, and the spin model just after them."""

    mjd_day: int
    seconds: float
    """Of UTC at the site, or of TDB if that is the barycentre."""
    error_s: float
    site: str
    """tempo2's code, or empty if it is unknown."""
    system: str
    arrivals: int
    """How many pulses or rows went into it."""
    residual_s: float | None
    """From a table of residuals. The time is then only that of its rows."""
    reference: Reference
    frequency_hz: float
    frequency_error_hz: float
    frequency_derivative_hz_s: float
    glitch_limit: float | None
    """The least delta nu / nu that would by now have been seen, had it come a little earlier."""
    pulse: int = -1
    """The last rotation that went into it."""
    ra_deg: float | None = None
    """With the next, the position by which it is taken to the barycentre."""
    dec_deg: float | None = None
    mhz: float | None = None


@dataclass(frozen=True)
class PhaseStep:
    mjd: float
    """That of the first TOA after it."""
    step_s: float
    """Positive if the pulses now come later. It is known only modulo a turn."""
    pulse: int = -1
    """The rotation at which it was logged."""


@dataclass(frozen=True)
class GlitchUpdate:
    """How the case for a spin-up stands after one more TOA."""

    row: int
    """Of the verdicts that came with it; their number, if it came after them."""
    mjd: float
    news: News
    spin_up: SpinUp | None
    far_hz: float
    pulse: int = -1
    """The rotation at which the spin-up was found."""
    doubt: str = ""
    """Sentences on what else could look the same."""


@dataclass(frozen=True)
class GlitchLimit:
    delta_nu_over_nu: float
    """A step of this size would have been seen,"""
    mjd: float
    """had it come just before the TOA at this time."""
