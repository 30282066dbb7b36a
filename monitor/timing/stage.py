"""Turn verdicts into TOAs, phase steps, news of spin-ups and rulings on visits."""

import math
from dataclasses import replace
from itertools import pairwise
from typing import ClassVar

import numpy as np

from monitor.records.arrays import DAY_S, Table, from_plain, to_plain
from monitor.records.chunks import OBSERVATION_GAP_S
from monitor.records.dates import TimeScale
from monitor.records.epoch import Epoch
from monitor.records.sites import GEOCENTRE
from monitor.records.state import Snapshot, Stateful
from monitor.records.timing import Frame, GlitchLimit, Toa
from monitor.settings.schema import Settings
from monitor.timing import averaging
from monitor.timing.artefacts import ArtefactCheck
from monitor.timing.averaging import Mean, Minute
from monitor.timing.barycentre import delay_s
from monitor.timing.detection import Now
from monitor.timing.tracker import LONGEST_GAP_S, REWOUND_S, Tracker, delay_for
from monitor.timing.visits import TimingFindings, Visits

# A frequency with a larger fractional error is no use for folding.
_FOLDING_ERROR = 2e-5
# The whole model is saved again after this many TOAs.
_JOURNAL_TOAS = 28


class Timing(Stateful):
    """The timing stage gives the same results however the stream is cut, and across a restart."""

    SAVED: ClassVar = {
        "frame": "_frame",
        "minute": "_minute",
        "source": "_artefacts",
        "opening": "_opening",
    }
    ADDED_LATER = ("opening",)
    _frame: Frame = Frame()
    _minute: Minute
    _artefacts: ArtefactCheck
    _opening: tuple[int, float] | None = None
    """After a break, this holds the first verdict's pulse and MJD until a TOA begins a visit."""

    def __init__(self, settings: Settings) -> None:
        self._pulsar = settings.pulsar
        self._alerts = settings.alerts
        self._given_frame: Frame | None = None
        self._mean = np.zeros(1, averaging.MEAN)
        self._rows = np.zeros((averaging.MOST_ARRIVALS, 3))
        self._visits = Visits(self._alerts)
        self._minute = Minute()
        self._artefacts = ArtefactCheck()
        self._latest = -1, 0.0
        """The latest verdict had this pulse and MJD."""
        self._checkpoint: Snapshot | None = None
        self._journal: list[tuple[int, Mean]] = []
        """These TOAs have come since the checkpoint. Each has its last pulse beside it."""

    @property
    def limit(self) -> GlitchLimit | None:
        model = self.tracker.model
        return model.limit if model else None

    @property
    def time_scale(self) -> TimeScale:
        return self._frame.time_scale

    @property
    def tracker(self) -> Tracker:
        return self._visits.tracker

    @property
    def doubt(self) -> str:
        """Return why the present visit is in doubt, or an empty string if it is not."""
        return self._visits.doubt

    def feed(self, verdicts: Table, frame: Frame) -> TimingFindings:
        """Average some verdicts into TOAs, and run the spin model on through those."""
        findings = TimingFindings()
        if frame is not self._given_frame:
            self._given_frame = frame
            self._change_frame(self._pulsar.over(frame), findings)
        mjd = verdicts["mjd"]
        gaps_s = (mjd - np.append(self._latest[1], mjd[:-1])) * DAY_S
        breaks = ((gaps_s > OBSERVATION_GAP_S) | (gaps_s < -REWOUND_S)).nonzero()[0].tolist()
        how = self._frame.kind != "residuals", self._frame.residual_span_s
        for part, (first, stop) in enumerate(pairwise([0, *breaks, len(verdicts)])):
            if part or self._latest[0] < 0:
                self._end_visit(first, findings)
                self._opening = verdicts["pulse"].item(first), mjd.item(first)
                self._visits.mark_start(self._opening[0], first, findings)
            row = first
            while row < stop:
                row = averaging.gather(verdicts[:stop], row, *how, self._mean, self._rows)
                if row > first:
                    self._latest = verdicts["pulse"].item(row - 1), mjd.item(row - 1)
                if row < stop:
                    self._close_mean(row, findings)
        return findings

    def flush(self) -> TimingFindings:
        """Use what waits, as the data has ended or paused."""
        findings = TimingFindings()
        self._close_averages(0, findings)
        self._visits.rule_on_past(self._now(0), findings)
        return findings

    def start_again(self) -> TimingFindings:
        """Use what waits, and then forget the spin model and the visits."""
        findings = self.flush()
        self._forget(self._now(0), findings)
        return findings

    def apparent_period_s(self, time: Epoch) -> float | None:
        """Return the model's period at the telescope, or None if that is not well known.

        With no site, it is the latest period that was measured.
        """
        frame = self._frame
        site = self._frame.systems[0].site
        model = self.tracker.model
        last = self.tracker.last
        if not (model and last) or frame.kind != "pulses" or self.doubt:
            return None
        ahead_s = time.seconds_since(last.time) if model.reference == "barycentre" else 0.0
        if not -REWOUND_S < ahead_s < LONGEST_GAP_S:
            return None
        frequency_hz, error_hz, _ = model.spin(ahead_s)
        hour = Epoch(time.mjd, time.seconds // 3600 * 3600)  # No leap second falls within it.
        first_s, later_s = (
            delay_for(frame, model.reference, site, hour.after(s)) for s in (0, 1800)
        )
        frequency_hz *= 1 + (later_s - first_s) / 1800
        return 1 / frequency_hz if error_hz < _FOLDING_ERROR * frequency_hz else None

    def seen_ago_s(self, time: Epoch) -> float:
        last = self.tracker.last
        return abs(time.seconds_since(last.time)) if last else math.inf

    def _now(self, row: int) -> Now:
        """Return the moment of the latest verdict."""
        pulse, mjd = self._latest
        last = self.tracker.last
        mjd = max(mjd, last.mean.decided_mjd) if last and self._opening is None else mjd
        return Now(row, mjd, pulse)

    def _close_averages(self, row: int, findings: TimingFindings) -> None:
        if self._mean["arrivals"][0]:
            self._close_mean(row, findings)
        self._close_minute(findings)
        self._checkpoint = None

    def _end_visit(self, row: int, findings: TimingFindings) -> None:
        self._close_averages(row, findings)
        self._visits.end(self._now(row), findings)

    def _forget(self, now: Now, findings: TimingFindings) -> None:
        self._close_minute(findings)
        findings.glitch_updates.append(now.news("settled"))
        self._visits = Visits(self._alerts)

    def _change_frame(self, frame: Frame, findings: TimingFindings) -> None:
        if frame != self._frame:
            self._end_visit(0, findings)
        if frame.kind != self._frame.kind:
            self._forget(self._now(0), findings)
        self._frame = frame

    def _close_mean(self, row: int, findings: TimingFindings) -> None:
        averaging.close(self._mean, self._rows, self._frame.kind != "residuals")
        mean = Mean(*self._mean.item(0))
        self._mean["arrivals"] = 0
        self._add_toa(self._latest[0], mean, row, findings)
        if self._checkpoint and len(self._journal) < _JOURNAL_TOAS:
            self._journal.append((self._latest[0], mean))
        else:
            self._checkpoint = None

    def _add_toa(self, pulse: int, mean: Mean, row: int, findings: TimingFindings) -> None:
        source = self._artefacts.classify(
            mean.lock, mean.rotations, mean.snr_sum, mean.snr_square_sum
        )
        if source == "artefact":
            return
        now = Now(row, mean.decided_mjd, pulse)
        if source != "same":
            self._forget(now, findings)
        time = Epoch.from_mjd(mean.mjd).after(mean.arrival_s)
        last = self.tracker.last
        if self._minute.is_over(time) or (last and _setup(mean) != _setup(last.mean)):
            self._close_minute(findings)
        if self._opening:
            self._visits.begin(*self._opening, now, findings)
            self._opening = None
        self._visits.add_toa(mean, self._frame, now, findings)
        residual_s = mean.residual_s if self._frame.kind == "residuals" else None
        turn_s = averaging.turn_of(mean.period_s, self._frame.residual_span_s)
        self._minute.add(time, residual_s, mean.variance_s2, mean.arrivals, turn_s)

    def _close_minute(self, findings: TimingFindings) -> None:
        """Add the minute's TOA to the findings, with the spin model as it now stands."""
        model = self.tracker.model
        last = self.tracker.last
        if not (self._minute.rows and model and last):
            return
        site, name = self._frame.systems[last.mean.system]
        position = self._frame.position
        limit = model.limit.delta_nu_over_nu if model.limit else None
        code = site.code if site else ""
        blank = Toa(0, 0.0, 0.0, code, name, 0, None, model.reference, *model.spin(), limit)
        toa = replace(self._minute.close(blank, model.noise), pulse=self._visits.last_pulse)
        toa = replace(toa, mhz=self._frame.mhz)
        if position:
            toa = replace(toa, ra_deg=position[0], dec_deg=position[1])
        if site and position and not code and model.reference != "telescope":
            # Other programs know no such site, so the TOA is moved to one that they do.
            time = Epoch(toa.mjd_day, toa.seconds)
            time = time.after(delay_s(site, position, time) - delay_s(GEOCENTRE, position, time))
            toa = replace(toa, mjd_day=time.mjd, seconds=time.seconds, site=GEOCENTRE.code)
        findings.toas.append(toa)

    def snapshot(self) -> Snapshot:
        """Return the state. The model is large, so it is saved seldom, with the TOAs since."""
        if not self._checkpoint:
            self._journal = []
            self._checkpoint = self._visits.snapshot()
            self._checkpoint["checkpoint"] |= super().snapshot()
        rows = self._rows[: self._mean["arrivals"][0]].tolist()
        mean = to_plain(self._mean) | {"rows": rows, "latest": self._latest}
        return self._checkpoint | {"journal": self._journal.copy(), "mean": mean}

    def restore(self, snapshot: Snapshot) -> None:
        saved = snapshot["checkpoint"]
        super().restore(saved)
        self._given_frame = None
        if "visits" in snapshot:
            self._visits.restore(snapshot)
            self._checkpoint = {"checkpoint": saved, "visits": snapshot["visits"]}
            self._journal = [(pulse, Mean(*mean)) for pulse, mean in snapshot["journal"]]
            for pulse, mean in self._journal:
                self._add_toa(pulse, mean, 0, TimingFindings())
            self._latest = tuple(snapshot["mean"]["latest"])
        else:  # Before format 6 there were no visits, so all that the model had seen is one.
            self._visits = Visits(self._alerts, Tracker.from_checkpoint(saved))
            for plain in snapshot["journal"]:
                self._add_toa(-1, Mean(*plain), 0, TimingFindings())
            self._visits = Visits(self._alerts, self._visits.tracker)
        from_plain(snapshot["mean"], self._mean)
        self._rows[: self._mean["arrivals"][0]] = np.reshape(snapshot["mean"]["rows"], (-1, 3))


def _setup(mean: Mean) -> tuple[int, int]:
    return mean.segment, mean.system
