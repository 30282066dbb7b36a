"""Every setting, with its default for Vela. The longer sections have files of their own."""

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
"""Periods that differ by a larger part are those of two pulsars."""
FEWEST_BINS = 64
"""With fewer in a rotation, the window is too short to tell a pulse from its baseline."""
MOST_BINS = 1 << 17
SHORTEST_PERIOD_S = 1e-3
LONGEST_PERIOD_S = 100.0
# The window of a whole rotation is rounded down to whole cells, and keeps more than this part.
_ROUNDED_WINDOW = 0.98
# The prefilter follows a pulse no further from the window's centre.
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
    """Shown in alerts."""
    period: float = Field(VELA_PERIOD_S, ge=SHORTEST_PERIOD_S, le=LONGEST_PERIOD_S)
    """As seen at the telescope, in seconds or with a unit (`89.39ms`). `samples` are folded with
    it, and it may be off by 2 parts in 10,000. The daemon then keeps it up to date. A `pulses`
    message carries its own."""
    dm: float = Field(67.97, ge=0, le=1e4)
    """Dispersion measure, in pc/cm^3."""
    rm: float = Field(31.38, ge=-MOST_RM, le=MOST_RM)
    """Rotation measure, in rad/m^2, which is removed before polarised channels are summed. If it is
    given, it wins over the data's own. The default is used only for Vela."""
    ephemeris: RelativePath | None = None
    """A TEMPO polyco, a tempo2 predictor or a `.par` file, by which `samples` are folded in place
    of `period`. The daemon takes up a new one without a restart. For TOAs, the `.par` file is the
    starting model."""
    site: str = ""
    """The site to which the data's times refer: an observatory's name or tempo code, `LATITUDE
    LONGITUDE HEIGHT` in degrees north, degrees east and metres, or `barycentre`. It is needed to
    see a glitch between nights, and to fold by a `.par` file. It wins over a file's own."""
    ra: float | None = Field(None, ge=0, lt=360)
    """The J2000 right ascension, in degrees or as hh:mm:ss. Vela's is known by its name."""
    dec: float | None = Field(None, ge=-90, le=90)
    """The declination, in degrees or as dd:mm:ss."""
    min_elevation_deg: float = Field(0.0, ge=0, lt=90)
    """The lowest elevation at which the dish can track, such as 30 at Parkes. The pulsar counts as
    up while it is higher."""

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

    @field_validator("site", mode="before")
    @classmethod
    def _to_text(cls, given: Any) -> Any:
        """YAML takes a tempo code such as 7 for a number."""
        return str(given) if type(given) is int else given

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
        """Return the rotation measure to remove from channels that state this one, or none."""
        if "rm" in self.model_fields_set and stated != 0:
            return self.rm
        if stated is None:
            return self.rm if self.is_vela else 0.0
        return stated

    def known_period_s(self, mjd: float) -> float | None:
        """Vela's, from its spin-down since 2016; that of 2016 for data with no date."""
        elapsed_s = (mjd - _VELA_PERIOD_MJD) * DAY_S if mjd > FIRST_DATE_MJD else 0.0
        return VELA_PERIOD_S * (1 - _VELA_DRIFT_HZ * elapsed_s) if self._is_named_vela else None

    def frame(self, stated: Frame) -> Frame:
        """What is stated of the data, with what is known of Vela if that is what it is of."""
        if self.is_vela:
            # A header's position is where the telescope pointed.
            stated = replace(stated, position=_VELA_DEGREES, drift_hz=_VELA_DRIFT_HZ)
        return stated

    def over(self, frame: Frame) -> Frame:
        """The site and the position of these settings win, but barycentric times stay so."""
        if site := site_named(self.site):
            systems = (s if s.site == BARYCENTRE else s._replace(site=site) for s in frame.systems)
            frame = replace(frame, systems=tuple(systems))
        return frame if self.ra is None else replace(frame, position=self.position)


class PolarisationSettings(Section):
    enabled: bool = True
    """Without it only the total intensity is used, which is several times quicker to dedisperse."""
    basis: Basis = "linear"
    """That of the feed, for `AABB` and `AABBCRCI`. If it is given, it wins over a file's own."""
    pol_type: Literal["AABBCRCI", "IQUV"] | None = None
    """What the four IFs of a SIGPROC file are. If it is unset, their values decide."""


class IngestSettings(CurveSettings):
    endpoint: Endpoint = "tcp://127.0.0.1:5555"
    """The ZeroMQ endpoint of the stream."""
    socket: Literal["sub", "pull"] = "sub"
    """`sub` never holds the sender up; `pull` makes it wait for a slow monitor."""
    bind: bool = False
    """Listen at the endpoint. Otherwise the monitor connects to it."""
    topic: str = ""
    """With `sub`, take only the topics that begin with this; `pull` takes every topic. `send`
    gives its messages this topic."""
    gnuradio_tsamp_s: float | None = Field(None, ge=1e-9, le=LONGEST_PERIOD_S)
    """Take the stream as that of a GNU Radio ZMQ sink, with samples this many seconds apart."""
    max_bins: int = Field(8192, ge=FEWEST_BINS, le=MOST_BINS)
    """The most bins into which `samples` are folded."""
    channels: BandSettings = BandSettings()
    polarisation: PolarisationSettings = PolarisationSettings()
    max_jump_s: float = Field(30 * DAY_S, gt=0)
    """If the stream's time jumps forward by more than this, or back by over a minute, ten messages
    in a row must agree before it is accepted."""
    idle_s: float = Field(5.0, gt=0)
    """When the stream has been silent this long, or for three messages' time if that is longer,
    the rotations that wait for later neighbours are judged without them."""


class PrefilterSettings(Section):
    template: RelativePath | None = None
    """A file with the mean profile over one rotation. Without it the profile is learned."""
    learn_rotations: int = Field(48, ge=16, le=2048)
    """How many rotations are summed to find the pulse. Raise it for a faint source."""
    broad_ratio: float = Field(3.0, gt=1)
    """A pulse this many times wider than usual is `broad`."""
    rows: Literal["auto", "continuous", "cyclic"] = "auto"
    """Where a pulse goes on past the end of a row: in the next row (`continuous`), or at the start
    of the same one (`cyclic`, as after PSRCHIVE has rotated it). `auto` tells from the data."""


class ModelSettings(Section):
    threshold_ln_bf: float = 1.0
    """A pulse with ln B below this is an event, provided that at most one ordinary pulse in 1000
    is."""
    full_null_ln_bf: float = -8.0
    """An event below this is a `full_null`, and otherwise a `quasi_null`. Noise has a higher ln B
    in fewer bins, so under 8192 bins this limit is raised to match."""
    window_turns: float = Field(0.2, ge=0.1, le=0.3)
    """The part of a rotation, centred on the pulse, that is fitted."""
    orders: int = Field(6, ge=1, le=MAX_ORDERS)
    """The number of shapelet coefficients."""
    spike_probability: float = Field(0.1, gt=0, lt=1)
    """The prior probability that a coefficient is 0."""
    beta_min_turns: float = Field(1e-9 * DAY_S / VELA_PERIOD_S, gt=0)
    """The least width, 0.0864 ms for Vela. It is raised to one bin where it is less."""
    beta_max_turns: float = Field(1e-7 * DAY_S / VELA_PERIOD_S, ge=0.02, le=0.3)
    """The greatest width, 8.64 ms for Vela."""
    tau_windows: float = Field(0.1, ge=0.02, le=_MOST_TAU_WINDOWS)
    """How far the arrival time may lie from the window's centre, as a part of the window."""

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.beta_min_turns >= self.beta_max_turns:
            raise ValueError("beta_min_turns should be less than beta_max_turns")
        return self

    def prior(self, window_bins: int, bin_s: float, period_s: float) -> Prior:
        """A window that a gate has cut short keeps the usual reach in tau, as far as it can."""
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
    """Give every pulse its Bayes factor, and not only the prefilter's candidates."""
    lost_rotations: int = Field(20, ge=1, le=1000)
    """A longer run of absent pulses is lost signal."""
    min_snr: float = Field(0.0, ge=0)
    """Below this median S/N nothing is live time, even if a null could be told."""
    standout_sigma: float = Field(5.0, ge=0)
    """A pulse that lies this far below its neighbours is an event, whatever its ln B. Sigma
    includes both the noise and the scatter of pulse energies. With 0, only a low ln B makes an
    event."""
    hindsight_s: float = Field(10.0, ge=0)
    """An event is vetoed after all if the signal is lost within this time of it."""
    self_test_s: float = Field(300.0, ge=0)
    """The data time between self-tests; 0 for none."""
    self_test_ratio: float = Field(0.1, ge=0, lt=1)
    """The part of the usual flux to which a self-test dims its pulse."""


class StorageSettings(Section):
    keep_pulses_days: float | None = Field(None, gt=0)
    """The daemon keeps this many days' worth of the newest rotations; gaps do not count. Events,
    alerts, live time and the rotations within an hour of an alert are never removed. If it is
    unset, all rotations are kept."""


class FollowUpSettings(Section):
    enabled: bool = True
    """Fit each event again with a sampler, in a child process of the lowest priority."""
    sampler: str = "dynesty"
    """`dynesty`, `pymultinest`, or any other of bilby's that gives an evidence."""
    nlive: int | None = Field(None, ge=25)
    """Its number of live points, in place of the default of `fit`."""
    time_limit_s: float = Field(1800.0, gt=0)
    """A follow-up or a solution that takes longer is ended."""
    solve: bool = True
    """Run `solve` in such a process too, after a glitch and after each later visit."""


class HttpSettings(Section):
    listen: Annotated[str, AfterValidator(_check_address)] = "127.0.0.1:9464"
    """The address of the metrics and the status page. Port 0 takes a free one; `""` is none."""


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
