"""Record which stretch of time each capture holds, and for which alerts."""

import json
import logging
import math
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from monitor.files import atomic_write
from monitor.ingest.timeline import BELIEVED_JUMP_S
from monitor.records.alerts import Alert, Level
from monitor.records.arrays import DAY_S
from monitor.settings.capture import CaptureSettings

log = logging.getLogger(__name__)

CAPTURES_FOLDER = "captures"
NOTE_NAME = ".capture.json"


@dataclass(frozen=True)
class Capture:
    folder: Path
    """The folder is named after the capture's first alert."""
    era: int
    start_mjd: float
    end_mjd: float
    alerts: dict[str, str]
    """Each alert's id maps to `warning`, `glitch` or `retracted`."""

    @property
    def holds_glitch(self) -> bool:
        return Level.GLITCH.label in self.alerts.values()

    def overlaps(self, era: int, start_mjd: float, end_mjd: float) -> bool:
        return era == self.era and start_mjd <= self.end_mjd and self.start_mjd <= end_mjd

    def save(self) -> None:
        fields = asdict(self)
        del fields["folder"]
        with atomic_write(self.folder / NOTE_NAME) as draft:
            draft.write_text(json.dumps(fields))


class Catalogue:
    """A catalogue lists the captures of one results folder.

    Only the stream's thread changes it, and does no I/O in doing so. `captures` is always replaced
    whole, so that the writing thread can read it.
    """

    def __init__(self, folder: Path, settings: CaptureSettings, least_era: int) -> None:
        self._folder = folder / CAPTURES_FOLDER
        self._settings = settings
        self.captures = _read_captures(self._folder)
        """The oldest capture is first."""
        self.era = max([least_era, *(each.era for each in self.captures)])
        """A new era begins whenever the data's time does. Times compare only within one era."""
        self.latest_mjd = -math.inf

    def begin_era(self) -> None:
        self.era += 1
        self.latest_mjd = -math.inf

    def follow_time(self, first_mjd: float, last_mjd: float) -> None:
        """Note the span of the latest data, and begin a new era if time has jumped back."""
        if (self.latest_mjd - first_mjd) * DAY_S > BELIEVED_JUMP_S:
            self.begin_era()
        self.latest_mjd = last_mjd

    def capture_of(self, alert_id: str) -> Capture | None:
        return next((each for each in reversed(self.captures) if alert_id in each.alerts), None)

    def add_alert(self, alert: Alert) -> None:
        """Update the captures for any record of an alert. A record may repeat after a restart."""
        if alert.state == "retracted":
            shared = [each for each in self.captures if alert.id in each.alerts]
            self._mark(shared, alert.id, "retracted")
        elif alert.level >= Level.WARNING and not self.capture_of(alert.id):
            self._claim(alert)

    def _mark(self, shared: list[Capture], alert_id: str, standing: str) -> None:
        """Record an alert's level, or its retraction, in each of the `shared` captures."""
        self.captures = tuple(
            replace(each, alerts=each.alerts | {alert_id: standing}) if each in shared else each
            for each in self.captures
        )

    def _claim(self, alert: Alert) -> None:
        """Lengthen the newest capture that the alert overlaps, or else begin one."""
        before_s, after_s = self._settings.before_s, self._settings.after_s
        # A glitch that came in a gap needs the end of the visit before.
        trigger_mjd = (alert.spin_up and alert.spin_up.gap_start_mjd) or alert.trigger_mjd
        start_mjd = min(trigger_mjd, alert.mjd) - before_s / DAY_S
        end_mjd = alert.mjd + after_s / DAY_S
        shared = [each for each in self.captures if each.overlaps(self.era, start_mjd, end_mjd)]
        if alert.level < Level.GLITCH:
            # A long chain of warnings must not all be kept for good with one glitch.
            earliest_mjd = end_mjd - 2 * (before_s + after_s) / DAY_S
            shared = [each for each in shared if each.start_mjd >= earliest_mjd]
        self._mark(shared, alert.id, alert.level.label)
        # An alert that has ended is new only if an exclusion has brought it back.
        if alert.state != "open":
            return
        if old := self.capture_of(alert.id):
            start_mjd = min(start_mjd, old.start_mjd)
            longer = replace(old, start_mjd=start_mjd, end_mjd=max(end_mjd, old.end_mjd))
            self.captures = tuple(longer if each is old else each for each in self.captures)
        else:
            alerts = {alert.id: alert.level.label}
            new = Capture(self._folder / alert.id, self.era, start_mjd, end_mjd, alerts)
            self.captures = (*self.captures, new)


def _read_captures(folder: Path) -> tuple[Capture, ...]:
    captures = []
    for path in folder.glob(f"*/{NOTE_NAME}"):
        try:
            note = json.loads(path.read_text())
            span_mjd = float(note["start_mjd"]), float(note["end_mjd"])
            captures.append(Capture(path.parent, int(note["era"]), *span_mjd, dict(note["alerts"])))
        except (OSError, LookupError, TypeError, ValueError):
            log.warning("%s cannot be read, so that capture is left as it is", path)
    return tuple(sorted(captures, key=lambda each: (each.era, each.end_mjd)))
