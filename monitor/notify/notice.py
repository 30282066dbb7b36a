"""Make the notices of alerts and of events, as JSON in the words of the GCN core schema."""

import math
import re
import socket
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any, Literal

from monitor.records.alerts import Alert, Level
from monitor.records.chunks import Band
from monitor.records.dates import TimeScale, unix_s
from monitor.records.epoch import FIRST_DATE_MJD
from monitor.records.findings import Event
from monitor.records.sites import GEOCENTRE
from monitor.settings.schema import Settings
from monitor.timing.barycentre import topocentric_mjd

Notice = dict[str, Any]
Tense = Literal["current", "archival", "test"]

VERSION = 1


@dataclass(frozen=True)
class Origin:
    """An origin holds what notices say of the monitor and the data that they come from."""

    settings: Settings
    tense: Tense
    simulated: bool = False
    page_url: str | None = None
    is_drill: bool = False
    """This is true if the notices come from simulated messages sent to a real daemon."""
    caveats: tuple[str, ...] = ()
    """These sentences say how the stream now differs from what the settings describe."""
    captures: Mapping[str, str] = field(default_factory=dict)
    """This holds the folder in which the pulses around each alert are saved, by alert id."""


def page_url(url: str) -> str:
    """Return the server's address as others would type it, should it listen on every interface."""
    return re.sub(r"//(0\.0\.0\.0|\[::\]):", f"//{socket.gethostname()}:", url)


def expected_page_url(settings: Settings) -> str | None:
    """Return the address at which a daemon with these settings would serve its page."""
    return page_url(f"http://{settings.http.listen}") if settings.http.listen else None


def notice_of(alert: Alert, origin: Origin) -> Notice:
    """Return an alert's notice. Unknown values are left out, as the GCN schema has no nulls."""
    settings = origin.settings
    spin_up = alert.spin_up
    ra, dec = settings.pulsar.position or (None, None)
    trigger = datetime.fromtimestamp(unix_s(_trigger_utc_mjd(alert, settings)), UTC)
    notice = {
        "id": alert.id,
        "record_number": alert.record_number,
        "alert_datetime": _iso_time(datetime.now(UTC)),
        "alert_tense": origin.tense,
        "alert_type": alert.type,
        "mission": settings.notify.telescope,
        "instrument": "glitch-monitor",
        "messenger": "EM",
        "trigger_time": _iso_time(trigger) if alert.trigger_mjd > FIRST_DATE_MJD else None,
        "trigger_time_error": spin_up and spin_up.epoch_error_s,
        "ra": ra,
        "dec": dec,
        "far": alert.far_hz,
        "additional_info": ("Simulated data. " if origin.simulated else "") + alert.summary,
        # The keys from here on are our own, and not GCN's.
        "version": VERSION,
        "pulsar": settings.pulsar.name,
        "level": alert.level.label,
        "state": alert.state,
        "simulated": origin.simulated,
        "trigger_mjd": alert.trigger_mjd,
        "time_scale": alert.time_scale,
        "epoch_tdb_mjd": spin_up and spin_up.epoch_tdb_mjd,
        "pulses": list(alert.pulses) or None,
        "delta_nu_over_nu": spin_up and spin_up.delta_nu_over_nu,
        "delta_nu_over_nu_error": spin_up and spin_up.delta_nu_over_nu_error,
        "aliases": list(spin_up.aliases) if spin_up and spin_up.aliases else None,
        "gap_start_mjd": spin_up and spin_up.gap_start_mjd,
        "gap_end_mjd": spin_up and spin_up.gap_end_mjd,
        "clock_step_ruled_out": spin_up and spin_up.clock_step_ruled_out,
        "caveats": list(origin.caveats) or None,
        "capture": origin.captures.get(alert.id),
        "status_page": settings.notify.page_url or origin.page_url,
    }
    return {key: value for key, value in notice.items() if _known(value)}


def event_notice(event: Event, origin: Origin, scale: TimeScale, band: Band | None) -> Notice:
    """Return the notice of a null or a broad pulse, by which a backend can save its voltages.

    As in an alert's notice, a value that is not known is left out.
    """
    pulsar = origin.settings.pulsar
    # We dedisperse to the highest channel. Only the sender knows what it dedispersed to.
    reference_mhz = float(band.frequencies_mhz().max()) if band and not band.dedispersed else None
    notice = {
        "id": f"{'drill-' if origin.is_drill else ''}event-{event.mjd:.9f}",
        "record_number": 1,
        "alert_datetime": _iso_time(datetime.now(UTC)),
        "alert_tense": origin.tense,
        "mission": origin.settings.notify.telescope,
        "instrument": "glitch-monitor",
        "version": VERSION,
        "pulsar": pulsar.name,
        "simulated": origin.simulated,
        "event": event.kind.label,
        "pulse": event.pulse,
        "snr": event.snr,
        "usual_snr": event.usual_snr,
        "period_s": event.period_s,
        "dm": pulsar.dm,
        "reference_mhz": reference_mhz,
    }
    if (start_mjd := event.mjd) > FIRST_DATE_MJD:
        if scale == "TDB" and pulsar.position:
            start_mjd = topocentric_mjd(GEOCENTRE, pulsar.position, start_mjd)
        due_s = event.window_start_s + event.flux.shape[1] * event.bin_s / 2
        offsets_s = {"start_time": 0.0, "trigger_time": due_s, "end_time": event.period_s}
        for key, offset_s in offsets_s.items():
            notice[key] = _iso_time(datetime.fromtimestamp(unix_s(start_mjd) + offset_s, UTC))
    return {key: value for key, value in notice.items() if _known(value)}


def _trigger_utc_mjd(alert: Alert, settings: Settings) -> float:
    """Return when the trigger reached the Earth. With no position, it may be 8 minutes out."""
    position = settings.pulsar.position
    if alert.time_scale == "TDB" and position and alert.trigger_mjd > FIRST_DATE_MJD:
        return topocentric_mjd(GEOCENTRE, position, alert.trigger_mjd)
    return alert.trigger_mjd


def is_real(notice: Notice) -> bool:
    """Return whether a notice is of real data that is current. Telescopes slew on nothing else."""
    return notice["alert_tense"] == "current" and not notice["simulated"]


def level_of(notice: Mapping[str, Any]) -> Level:
    """Return the level of a notice, or of its incident."""
    return Level[notice["level"].upper()]


def made_s(notice: Notice) -> float:
    """Return when a notice was made, as a Unix time."""
    return datetime.fromisoformat(notice["alert_datetime"]).timestamp()


def _known(value: object) -> bool:
    return math.isfinite(value) if isinstance(value, float) else value is not None


def _iso_time(time: datetime) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%S.%fZ")
