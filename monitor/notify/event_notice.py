"""A null or a broad pulse as a backend is told of it, so that it can save the voltages."""

import math
from datetime import UTC, datetime

from monitor.notify.notice import VERSION, Notice, Origin, iso_time
from monitor.records.chunks import Band
from monitor.records.dates import TimeScale, unix_s
from monitor.records.epoch import FIRST_DATE_MJD
from monitor.records.findings import Event
from monitor.records.sites import GEOCENTRE
from monitor.timing.barycentre import topocentric_mjd


def event_notice(event: Event, origin: Origin, scale: TimeScale, band: Band | None) -> Notice:
    """Return an event's notice. As in an alert's, a value that is not known is left out."""
    pulsar = origin.settings.pulsar
    # We dedisperse to the highest channel. Only the sender knows what it dedispersed to.
    reference_mhz = float(band.frequencies_mhz().max()) if band and not band.dedispersed else None
    notice = {
        "id": f"{'drill-' if origin.is_drill else ''}event-{event.mjd:.9f}",
        "record_number": 1,
        "alert_datetime": iso_time(datetime.now(UTC)),
        "alert_tense": origin.tense,
        "mission": origin.settings.notify.telescope,
        "instrument": "glitch-monitor",
        "version": VERSION,
        "pulsar": pulsar.name,
        "simulated": origin.simulated,
        "event": event.kind.label,
        "pulse": event.pulse,
        "snr": event.snr if math.isfinite(event.snr) else None,
        "usual_snr": event.usual_snr if math.isfinite(event.usual_snr) else None,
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
            notice[key] = iso_time(datetime.fromtimestamp(unix_s(start_mjd) + offset_s, UTC))
    return {key: value for key, value in notice.items() if value is not None}
