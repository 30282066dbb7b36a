"""The records of one kind of alert: their ids, their numbers and their order."""

from dataclasses import asdict, replace
from typing import Any, Literal

from monitor.records.alerts import Alert, Level, SpinUp
from monitor.records.arrays import DAY_S
from monitor.records.dates import utc
from monitor.records.epoch import FIRST_DATE_MJD


class AlertSequence:
    """Alerts of one kind follow each other: only the latest can have more records."""

    def __init__(self, kind: str) -> None:
        self._kind = kind
        self._alerts = 0
        self._newest_stamp = ""
        self.latest: Alert | None = None

    @property
    def open(self) -> Alert | None:
        return self.latest if self.latest and self.latest.state == "open" else None

    def begin(self, level: Level, mjd: float, **facts: Any) -> Alert:
        """The first record of an alert, with an id such as `flicker-20161212-113628`."""
        stamp = utc(mjd).replace("-", "").replace(":", "").replace(" ", "-")
        stamp = stamp if mjd > FIRST_DATE_MJD else f"{mjd * DAY_S:08.0f}s"
        self._alerts += 1
        # Data time can repeat itself, after a clock step; the count of alerts cannot.
        suffix = "" if stamp > self._newest_stamp else f"-{self._alerts}"
        self._newest_stamp = max(stamp, self._newest_stamp)
        name = f"{self._kind}-{stamp}{suffix}"
        self.latest = Alert(name, 1, level, "initial", "open", mjd, **facts)
        return self.latest

    def follow(
        self, state: Literal["open", "ended", "retracted"], mjd: float, **changes: Any
    ) -> Alert:
        """The next record of the latest alert."""
        assert self.latest
        self.latest = replace(
            self.latest,
            record_number=self.latest.record_number + 1,
            type="retraction" if state == "retracted" else "update",
            state=state,
            mjd=mjd,
            **changes,
        )
        return self.latest

    def snapshot(self) -> dict[str, Any]:
        latest = None
        if alert := self.latest:
            latest = asdict(alert) | {"level": int(alert.level), "pulses": list(alert.pulses)}
        return {"alerts": self._alerts, "newest_stamp": self._newest_stamp, "latest": latest}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._alerts, self._newest_stamp = snapshot["alerts"], snapshot["newest_stamp"]
        self.latest = None
        if saved := snapshot["latest"]:
            typed = {
                "level": Level(saved["level"]),
                "pulses": tuple(saved["pulses"]),
                "spin_up": saved["spin_up"] and SpinUp(**saved["spin_up"]),
            }
            self.latest = Alert(**saved | typed)
