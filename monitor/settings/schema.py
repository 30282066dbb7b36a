"""Define every setting, with its default for Vela. The longer sections have their own files."""

import math
import re
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, ValidationInfo, field_validator, model_validator
from pydantic_core import PydanticCustomError

from monitor.records.arrays import DAY_S
from monitor.records.epoch import FIRST_DATE_MJD
from monitor.records.shapelet import MAX_ORDERS, Prior
from monitor.records.sites import BARYCENTRE, degrees_of, site_named
from monitor.records.sources import SAME_SOURCE
from monitor.records.stokes import Basis
from monitor.records.timing import Frame, Position
from monitor.settings.alerts import AlertSettings
from monitor.settings.band import MOST_RM, BandSettings
from monitor.settings.capture import CaptureSettings
from monitor.settings.durations import HOW_TO_WRITE, seconds_of, with_likelier_unit
from monitor.settings.load import RelativePath, Section
from monitor.settings.network import NetworkSettings, PublishSettings
from monitor.settings.notify import NotifySettings
from monitor.settings.sockets import CurveSettings, Endpoint

VELA_PERIOD_S = 0.08938955
_VELA_NAMES = re.compile(r"vela( pulsar)?|(psr)?[ _]?(j?0835-4510|b?0833-45)", re.IGNORECASE)
_VELA_DEGREES = (128.83588, -45.17635)
_VELA_DRIFT_HZ = -1.395e-12
_VELA_PERIOD_MJD = 57734.5
SAME_PERIOD = 0.01
"""Periods that differ by more than this fraction belong to different pulsars."""
FEWEST_BINS = 64
"""With fewer bins in a rotation, the window is too short to tell a pulse from its baseline."""
MOST_BINS = 1 << 17
SHORTEST_PERIOD_S = 1e-3
LONGEST_PERIOD_S = 100.0
# Rounding a window down to whole cells keeps more than this fraction, so a shorter one is gated.
_ROUNDED_WINDOW = 0.98
# The prefilter follows a pulse no further than this from the window's centre.
_MOST_TAU_WINDOWS = 0.25


def is_vela_period(period_s: float) -> bool:
    return math.isclose(period_s, VELA_PERIOD_S, rel_tol=SAME_SOURCE)


def _check_address(text: str) -> str:
    match = re.fullmatch(r"[\w.:\[\]-]+:(\d+)", text)
    if text and not (match and int(match[1]) < 65536):
        raise ValueError(f"{text!r} should be a host and a port, like 127.0.0.1:9464")
    return text


class PulsarSettings(Section):
    name: str = "Vela"
    """Alerts give the pulsar this name."""
    period: float = Field(VELA_PERIOD_S, ge=SHORTEST_PERIOD_S, le=LONGEST_PERIOD_S)
    """Fold `samples` at this topocentric period, in seconds or with a unit (`89.39ms`). An error of
    0.02% is tolerated, and the daemon keeps the period up to date."""
    dm: float = Field(67.97, ge=0, le=1e4)
    """Dedisperse at this DM, in pc/cm^3."""
    rm: float = Field(31.38, ge=-MOST_RM, le=MOST_RM)
    """Remove this rotation measure, in rad/m^2. The default applies only to Vela."""
    ephemeris: RelativePath | None = None
    """Fold `samples` by this TEMPO polyco, tempo2 predictor or `.par` file. For TOAs, the `.par`
    file is the starting model."""
    site: str = ""
    """The data's times refer to this site: an observatory's name or tempo code, `LATITUDE LONGITUDE
    HEIGHT` (degrees north and east, metres), or `barycentre`."""
    ra: float | None = Field(None, ge=0, lt=360)
    """Give the J2000 right ascension in degrees or as hh:mm:ss. Vela's is built in."""
    dec: float | None = Field(None, ge=-90, le=90)
    """Give the declination in degrees or as dd:mm:ss."""
    min_elevation_deg: float = Field(0.0, ge=0, lt=90)
    """The pulsar counts as up above this elevation."""

    @field_validator("period", mode="before")
    @classmethod
    def _to_seconds(cls, given: Any) -> Any:
        try:
            period_s = seconds_of(given) if isinstance(given, str) else given
        except ValueError:
            raise PydanticCustomError("duration", f"it {HOW_TO_WRITE}") from None
        if (
            isinstance(period_s, int | float)
            and LONGEST_PERIOD_S < period_s < 1e6 * LONGEST_PERIOD_S
        ):
            limit = f"it is in seconds, and at most {LONGEST_PERIOD_S:g}"
            raise PydanticCustomError(
                "duration", f"{limit}; did you mean {with_likelier_unit(period_s)}?"
            )
        return period_s

    @field_validator("ra", "dec", mode="before")
    @classmethod
    def _to_degrees(cls, given: Any, info: ValidationInfo) -> Any:
        angle = degrees_of(str(given))
        return given if angle is None else angle * (15 if info.field_name == "ra" else 1)

    @model_validator(mode="after")
    def _check_position(self) -> Self:
        if (self.ra is None) != (self.dec is None):
            raise ValueError("give both ra and dec")
        return self

    @property
    def _is_named_vela(self) -> bool:
        return bool(_VELA_NAMES.fullmatch(self.name.strip()))

    @property
    def is_vela(self) -> bool:
        return self._is_named_vela and math.isclose(self.period, VELA_PERIOD_S, rel_tol=SAME_PERIOD)

    @property
    def position(self) -> Position | None:
        if self.ra is not None and self.dec is not None:
            return self.ra, self.dec
        return _VELA_DEGREES if self._is_named_vela else None

    def rm_of(self, stated: float | None) -> float:
        """Return the rotation measure to remove, given the one that the data states, if any.

        A stated 0 means that the data is already corrected, and so wins over the setting.
        """
        if "rm" in self.model_fields_set and stated != 0:
            return self.rm
        if stated is None:
            return self.rm if self.is_vela else 0.0
        return stated

    def known_period_s(self, mjd: float) -> float | None:
        """Return Vela's period at `mjd` from its spin-down, or None for another pulsar.

        Data with no date gets the period of 2016.
        """
        elapsed_s = (mjd - _VELA_PERIOD_MJD) * DAY_S if mjd > FIRST_DATE_MJD else 0.0
        return VELA_PERIOD_S * (1 - _VELA_DRIFT_HZ * elapsed_s) if self._is_named_vela else None

    def frame(self, stated: Frame) -> Frame:
        """Return the data's frame, with Vela's known position and spin-down if this is Vela."""
        if self.is_vela:
            # A header gives only where the telescope pointed, so Vela's true position wins.
            stated = replace(stated, position=_VELA_DEGREES, drift_hz=_VELA_DRIFT_HZ)
        return stated

    def over(self, frame: Frame) -> Frame:
        """Return `frame` with the site and position of these settings, where they are given.

        Barycentric times stay barycentric.
        """
        if site := site_named(self.site):
            systems = (s if s.site == BARYCENTRE else s._replace(site=site) for s in frame.systems)
            frame = replace(frame, systems=tuple(systems))
        return frame if self.ra is None else replace(frame, position=self.position)


class PolarisationSettings(Section):
    enabled: bool = True
    """Measure polarisation. Total intensity alone is several times quicker to dedisperse."""
    basis: Basis = "linear"
    """The feed has this basis, which `AABB` and `AABBCRCI` need."""
    pol_type: Literal["AABBCRCI", "IQUV"] | None = None
    """A SIGPROC file's four IFs are `AABBCRCI` or `IQUV`. By default their values decide."""


class IngestSettings(CurveSettings):
    endpoint: Endpoint = "tcp://127.0.0.1:5555"
    """The stream uses this ZeroMQ endpoint."""
    socket: Literal["sub", "pull"] = "sub"
    """Receive on this [kind of socket](stream.md#sockets)."""
    bind: bool = False
    """Listen at the endpoint instead of connecting to it."""
    topic: str = ""
    """With `sub`, receive only topics that begin with this. `send` uses it as its topic."""
    gnuradio_tsamp_s: float | None = Field(None, ge=1e-9, le=LONGEST_PERIOD_S)
    """Read a GNU Radio ZMQ sink with this sampling time."""
    max_bins: int = Field(8192, ge=FEWEST_BINS, le=MOST_BINS)
    """Fold `samples` into at most this many bins."""
    channels: BandSettings = BandSettings()
    polarisation: PolarisationSettings = PolarisationSettings()
    max_jump_s: float = Field(30 * DAY_S, gt=0)
    """Ten messages must agree on a longer jump forward in time."""
    idle_s: float = Field(5.0, gt=0)
    """After a silence this long, and at least three messages long, classify the last rotations
    without their later neighbours."""


class PrefilterSettings(Section):
    template: RelativePath | None = None
    """Use this [template](formats.md#templates) instead of learning one."""
    learn_rotations: int = Field(48, ge=16, le=2048)
    """Sum this many rotations to find the pulse. A faint source needs more."""
    broad_ratio: float = Field(3.0, gt=1)
    """A pulse this many times wider than usual is `broad`."""
    rows: Literal["auto", "continuous", "cyclic"] = "auto"
    """A pulse that crosses the end of a row continues in the next (`continuous`), or wraps around,
    as after PSRCHIVE has rotated it (`cyclic`)."""


class ModelSettings(Section):
    threshold_ln_bf: float = 1.0
    """A pulse with a lower ln B is an event, if at most one ordinary pulse in 1000 is as low."""
    full_null_ln_bf: float = -8.0
    """An event with a lower ln B is a `full_null`. The limit rises under 8192 bins, where noise has
    a higher ln B."""
    window_turns: float = Field(0.2, ge=0.1, le=0.3)
    """Watch and fit this fraction of a rotation. Raise it for a pulse wider than 0.1."""
    orders: int = Field(6, ge=1, le=MAX_ORDERS)
    """Fit this many shapelet coefficients."""
    spike_probability: float = Field(0.1, gt=0, lt=1)
    """A coefficient is 0 with this prior probability."""
    beta_min_turns: float = Field(1e-9 * DAY_S / VELA_PERIOD_S, gt=0)
    """The prior on width starts here, or at one bin if that is wider."""
    beta_max_turns: float = Field(1e-7 * DAY_S / VELA_PERIOD_S, ge=0.02, le=0.3)
    """The prior on width ends here."""
    tau_windows: float = Field(0.1, ge=0.02, le=_MOST_TAU_WINDOWS)
    """The arrival time may be off centre by this fraction of the window."""

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.beta_min_turns >= self.beta_max_turns:
            raise ValueError("beta_min_turns should be less than beta_max_turns")
        return self

    def prior(self, window_bins: int, bin_s: float, period_s: float) -> Prior:
        """Return the shapelet prior for a window of `window_bins` bins.

        If a gate has cut the window short, tau keeps its usual range in seconds as far as it can.
        """
        span_s = (window_bins - 1) * bin_s
        reach = self.tau_windows
        usual_bins = self.window_turns * period_s / bin_s
        if 0 < window_bins < _ROUNDED_WINDOW * usual_bins - 1:
            reach = min(reach * usual_bins / window_bins, _MOST_TAU_WINDOWS)
        return Prior(
            orders=self.orders,
            baseline_terms=2,
            spike_probability=self.spike_probability,
            tau_min_s=(0.5 - reach) * span_s,
            tau_max_s=(0.5 + reach) * span_s,
            beta_min_s=max(self.beta_min_turns * period_s, bin_s),
            beta_max_s=self.beta_max_turns * period_s,
        )


class ConfirmSettings(Section):
    every_pulse: bool = False
    """Compute ln B for every pulse, and not only for candidates."""
    lost_rotations: int = Field(20, ge=1, le=1000)
    """A longer run of absent pulses is lost signal."""
    min_snr: float = Field(0.0, ge=0)
    """Nothing is live time below this median S/N."""
    standout_sigma: float = Field(5.0, ge=0)
    """A pulse this far below the usual one is an event, whatever its ln B. Sigma includes noise and
    pulse-to-pulse scatter. 0 turns this off."""
    hindsight_s: float = Field(10.0, ge=0)
    """Veto an event if the signal is lost within this time."""
    self_test_s: float = Field(300.0, ge=0)
    """Run a self-test this often, or never if 0."""
    self_test_ratio: float = Field(0.1, ge=0, lt=1)
    """A self-test dims its pulse to this flux ratio."""


class StorageSettings(Section):
    keep_pulses_days: float | None = Field(None, gt=0)
    """Keep only this many days of rotations, not counting gaps. By default all are kept."""


class FollowUpSettings(Section):
    enabled: bool = True
    """Fit each event again with a sampler, at low priority."""
    sampler: str = "dynesty"
    """Use this bilby sampler, which must give an evidence."""
    nlive: int | None = Field(None, ge=25)
    """Use this many live points. The default is that of `fit`."""
    time_limit_s: float = Field(1800.0, gt=0)
    """Stop a follow-up or a solution that takes longer."""
    solve: bool = True
    """Run `solve` after a glitch and after each later visit."""


class HttpSettings(Section):
    listen: Annotated[str, AfterValidator(_check_address)] = "127.0.0.1:9464"
    """Serve the metrics and the status page here. Port 0 takes a free one, and `""` serves
    nothing."""


class Settings(Section):
    pulsar: PulsarSettings = PulsarSettings()
    ingest: IngestSettings = IngestSettings()
    prefilter: PrefilterSettings = PrefilterSettings()
    model: ModelSettings = ModelSettings()
    confirm: ConfirmSettings = ConfirmSettings()
    alerts: AlertSettings = AlertSettings()
    notify: NotifySettings = NotifySettings()
    storage: StorageSettings = StorageSettings()
    capture: CaptureSettings = CaptureSettings()
    follow_up: FollowUpSettings = FollowUpSettings()
    http: HttpSettings = HttpSettings()
    publish: PublishSettings = PublishSettings()
    network: NetworkSettings = NetworkSettings()
