"""The alerter: verdicts in, alerts out."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from monitor.alert.bursts import Moment
from monitor.alert.flicker import Flicker
from monitor.alert.spin_up import SpinUpDetector
from monitor.records.alerts import Alert, Level, Outlook
from monitor.records.arrays import DAY_S, Floats, Table
from monitor.records.findings import LateVeto
from monitor.records.rotations import Status
from monitor.settings.alerts import AlertSettings

_COUNTS = np.zeros(256, bool)
_COUNTS[[Status.FULL_NULL, Status.QUASI_NULL]] = True

Raised = tuple[int, Alert]
"""A record, with the row that caused it."""


class Alerter:
    """Its results do not depend on how the stream is cut, nor on a stop and a `restore`."""

    def __init__(self, settings: AlertSettings) -> None:
        self._settings = settings
        self._flicker = Flicker(settings)
        self._spin_up = SpinUpDetector(settings)
        self._live_ns = 0
        self._mjd = -1e9
        self._rewound_days = 0.0  # The sum of the backward steps of data time.

    def feed(self, verdicts: Table, late_vetoes: Sequence[LateVeto] = ()) -> list[Alert]:
        """Take the next rotations. A late veto comes with the row of its `at_pulse`."""
        if not len(verdicts):
            return []
        clock_s = self._clock_s(verdicts["mjd"])
        raised = [
            *self._count_events(verdicts, clock_s, late_vetoes),
            *self._spin_up.feed(np.ascontiguousarray(verdicts), clock_s),
        ]
        return [alert for _, alert in sorted(raised, key=lambda pair: pair[0])]

    def outlook(self) -> Outlook:
        alerts = tuple(filter(None, (self._flicker.series.open, self._spin_up.series.open)))
        background = self._flicker.bursts.background.posterior(self._live_ns)
        return Outlook(
            level=max((alert.level for alert in alerts), default=Level.NONE),
            far_hz=self._flicker.recent_far_hz((self._mjd + self._rewound_days) * DAY_S),
            background_events=background.events,
            background_live_s=background.live_s,
            learning=background.is_learning(self._settings.warning_far_hz),
            open_alerts=alerts,
        )

    def snapshot(self) -> dict[str, Any]:
        """Named parts of plain JSON data. Those that change with every rotation are small."""
        clock = {"live_ns": self._live_ns, "mjd": self._mjd, "rewound_days": self._rewound_days}
        return {"clock": clock} | self._flicker.snapshot() | self._spin_up.snapshot()

    def restore(self, snapshot: dict[str, Any]) -> None:
        clock = snapshot["clock"]
        self._live_ns, self._mjd = clock["live_ns"], clock["mjd"]
        self._rewound_days = clock["rewound_days"]
        self._flicker.restore(snapshot)
        self._spin_up.restore(snapshot)

    def _clock_s(self, mjd: Floats) -> Floats:
        """Data time with its backward steps taken out."""
        steps = (mjd[1:] < mjd[:-1]).nonzero()[0] + 1 if len(mjd) > 1 else ()
        days = np.empty(len(mjd))
        for start, stop in pairwise((0, *steps, len(mjd))):
            self._rewound_days += max(self._mjd - float(mjd[start]), 0.0)
            self._mjd = float(mjd[stop - 1])
            days[start:stop] = mjd[start:stop] + self._rewound_days
        return days * DAY_S

    def _count_events(
        self, verdicts: Table, clock_s: Floats, late_vetoes: Sequence[LateVeto]
    ) -> Iterator[Raised]:
        flicker, last = self._flicker, len(verdicts) - 1
        own_ns, before_ns = verdicts["live_ns"], self._live_ns
        live_ns = own_ns.cumsum()
        self._live_ns += int(live_ns[last])

        def moment(row: int) -> Moment:
            pulse, mjd, decided_mjd = verdicts[row].item()[:3]
            total_ns = before_ns + int(live_ns[row])
            return Moment(pulse, mjd, decided_mjd, float(clock_s[row]), total_ns)

        def end_by(row: int) -> Iterator[Raised]:
            if (ends_at_s := flicker.ends_at_s) < math.inf and clock_s[row] >= ends_at_s:
                first = max(int(clock_s.searchsorted(ends_at_s)), earliest)
                yield first, flicker.end(moment(first))

        steps: list[tuple[int, LateVeto | None]] = [
            (row, None) for row in _COUNTS[verdicts["status"]].nonzero()[0].tolist()
        ]
        for veto in late_vetoes:
            steps.append((min(int(verdicts["pulse"].searchsorted(veto.at_pulse)), last), veto))
        earliest = 0
        for row, late in sorted(steps, key=lambda step: step[0]):
            yield from end_by(row)
            now = moment(row)
            if alert := flicker.veto(late, now) if late else flicker.event(now, int(own_ns[row])):
                yield row, alert
            earliest = row
        yield from end_by(last)
