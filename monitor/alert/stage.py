"""Turn verdicts, news of spin-ups and rulings on visits into the records of alerts."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np

from monitor.alert.counting import Counting
from monitor.alert.depolarisation import Depolarisation
from monitor.alert.flicker import Flicker
from monitor.alert.glitch import Glitches
from monitor.alert.migration import from_format_1
from monitor.alert.sequence import AlertSequence
from monitor.records.alerts import Alert, AlertStatus, Level
from monitor.records.arrays import DAY_S, Floats, Table
from monitor.records.faults import Ruling
from monitor.records.findings import LateVeto
from monitor.records.state import Snapshot, Stateful
from monitor.records.timing import GlitchUpdate
from monitor.settings.alerts import AlertSettings, DipCounts
from monitor.vetoes.rules import Veto


class Alerter(Stateful):
    """The alerter gives the same results however the stream is cut, and across a restart."""

    # The store writes a part again whenever it changes, so the clock is a part by itself.
    SAVED: ClassVar = {
        "clock": {
            "live_ns": "_live_ns",
            "mjd": "_mjd",
            "rewound_days": "_rewound_days",
            "broad_pulse": "_broad_pulse",
        },
        "glitch": "_glitches",
        "**": ["_flicker"],
    }
    _broad_pulse: int | None = None

    def __init__(self, settings: AlertSettings, id_prefix: str = "") -> None:
        self._settings = settings
        self._flicker = Flicker(settings, AlertSequence(f"{id_prefix}flicker"))
        self._glitches = Glitches(settings.quiet_s, AlertSequence(f"{id_prefix}glitch"))
        self._live_ns = 0
        self._mjd = -1e9
        self._rewound_days = 0.0  # This sums the backward steps of data time.

    @property
    def glitch_sequence(self) -> AlertSequence:
        """Return the records of glitches, to which a network adds its own."""
        return self._glitches.sequence

    def feed(
        self,
        verdicts: Table,
        late_vetoes: Sequence[LateVeto] = (),
        glitch_updates: Sequence[GlitchUpdate] = (),
        rulings: Sequence[Ruling] = (),
    ) -> list[Alert]:
        """Return the records that the next rotations call for.

        A late veto must come with the verdict of its `at_pulse`. A ruling is applied just before
        the verdict in its row.
        """
        alerts: list[Alert] = []
        first = 0
        for ruling in (*rulings, None):
            stop = ruling.row if ruling else len(verdicts) + 1
            until = verdicts["pulse"][stop] if stop < len(verdicts) else math.inf
            vetoes = [veto for veto in late_vetoes if veto.at_pulse < until]
            late_vetoes = [veto for veto in late_vetoes if veto.at_pulse >= until]
            updates = [
                replace(u, row=u.row - first) for u in glitch_updates if first <= u.row < stop
            ]
            alerts += self._feed_rows(verdicts[first:stop], vetoes, updates)
            alerts += self._apply_ruling(ruling) if ruling else ()
            first = stop
        return alerts

    def _apply_ruling(self, ruling: Ruling) -> list[Alert]:
        ladder = self._flicker.ladder
        fault = ruling.fault
        if not fault:
            ladder.history.mark(ruling.first_pulses)
            return []
        ladder.apply_ruling(fault)
        if fault.state != "set aside":
            return []
        if fault.reason == Veto.OTHER_SOURCE:  # All the polarisation so far was that source's.
            self._flicker.depolarisation = Depolarisation()
        alerts = [*self._flicker.sequence.retract(fault), *self._glitches.sequence.retract(fault)]
        self._glitches.forget_unless_open()
        return alerts

    def _feed_rows(
        self, verdicts: Table, late_vetoes: list[LateVeto], glitch_updates: list[GlitchUpdate]
    ) -> list[Alert]:
        clock_s = self._clock_s(verdicts["mjd"]) if len(verdicts) else np.empty(0)
        glitches = [
            *self._glitches.feed(glitch_updates, verdicts, clock_s, self._rewound_days * DAY_S)
        ]
        if not len(verdicts):
            return [alert for _, alert in glitches]
        self._flicker.depolarisation.feed(verdicts)
        counting = Counting(self._flicker, verdicts, clock_s, self._live_ns, self._broad_pulse)
        raised = [*counting.run(late_vetoes), *glitches]
        self._live_ns = int(counting.live_ns[-1])
        self._broad_pulse = counting.broad_pulse
        return [alert for _, alert in sorted(raised, key=lambda pair: pair[0])]

    def start_again(self, why: str, background: "Alerter") -> list[Alert]:
        """End the open alerts, forget the recent bursts, and go on from a copy of a background."""
        both = self._flicker.sequence, self._glitches.sequence
        ended = [
            sequence.follow("ended", self._mjd, summary=why) for sequence in both if sequence.open
        ]
        history = background._flicker.ladder.history.snapshot()
        self._live_ns = background._live_ns
        depolarisation = self._flicker.depolarisation if background is self else Depolarisation()
        self._flicker = Flicker(self._settings, both[0])
        self._flicker.depolarisation = depolarisation
        self._flicker.ladder.history.restore(history)
        self._glitches = Glitches(self._settings.quiet_s, both[1])
        self._broad_pulse = None
        return ended

    def withdraw(self, alert: Alert, why: str, mjd: float) -> Alert:
        """Retract an alert of any age, given its last record."""
        sequence = (
            self._glitches.sequence if alert.level == Level.GLITCH else self._flicker.sequence
        )
        record = sequence.follow_record(alert, "retracted", mjd, summary=f"Retracted. {why}")
        self._glitches.forget_unless_open()
        return record

    def date_alerts(self, pulses: dict[str, int]) -> None:
        """Note the rotation at which each alert was raised, given by the alert's id."""
        for sequence in (self._flicker.sequence, self._glitches.sequence):
            if sequence.latest:
                sequence.pulse = pulses.get(sequence.latest.id, sequence.pulse)

    def recent_alerts(self) -> list[Alert]:
        """Return the last record of each alert of which there may yet be news."""
        return [*self._flicker.sequence.recent, *self._glitches.sequence.recent]

    def adopt(self, records: dict[str, Alert], announced: dict[str, Any]) -> None:
        """After a rerun, go on from what was really announced by the alerter with that snapshot."""
        self._flicker.sequence.adopt(records, announced.get("flicker"))
        self._glitches.sequence.adopt(records, announced.get("glitch"))
        self._glitches.forget_unless_open()

    def recount(self, counts: Sequence[DipCounts]) -> None:
        """Put these counts in place of the monitor's own."""
        self._flicker.ladder.history.recount(counts)

    def alert_status(self) -> AlertStatus:
        alerts = tuple(filter(None, (self._flicker.sequence.open, self._glitches.sequence.open)))
        events, live_s = self._flicker.ladder.background_events()
        return AlertStatus(
            level=max((alert.level for alert in alerts), default=Level.NONE),
            far_hz=self._flicker.recent_far_hz((self._mjd + self._rewound_days) * DAY_S),
            background_events=events,
            background_live_s=live_s,
            learning=self._flicker.ladder.is_learning(),
            open_alerts=alerts,
        )

    def restore(self, snapshot: Snapshot) -> None:
        if "history" not in snapshot:
            snapshot = from_format_1(snapshot, self._settings.background.delay_s)
        super().restore(snapshot)

    def _clock_s(self, mjd: Floats) -> Floats:
        """Return data time in seconds, with its backward steps taken out."""
        steps = (mjd[1:] < mjd[:-1]).nonzero()[0] + 1 if len(mjd) > 1 else ()
        days = np.empty(len(mjd))
        for start, stop in pairwise((0, *steps, len(mjd))):
            self._rewound_days += max(self._mjd - float(mjd[start]), 0.0)
            self._mjd = float(mjd[stop - 1])
            days[start:stop] = mjd[start:stop] + self._rewound_days
        return days * DAY_S
