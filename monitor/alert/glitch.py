"""Raise, update, retract and end a `glitch` alert, from the timing stage's news of a spin-up."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

from pydantic import Field

from monitor.alert import messages
from monitor.alert.poisson import LEAST_FAR_HZ
from monitor.alert.sequence import AlertSequence
from monitor.records.alerts import Alert, Level, SpinUp
from monitor.records.arrays import DAY_S, Floats, Table
from monitor.records.state import Stateful
from monitor.records.timing import GlitchUpdate

_UPDATE_AFTER_S = 30.0
# A size whose error has shrunk by this factor is worth an update.
_UPDATE_GAIN = 1.2

_RETRACTED = "Retracted: later arrival times show a step, a drift or chance, not a spin-up."
_UNDECIDED = "Ended. A correction will follow if later arrival times decide the size. "
_CORRECTED = "Correction: later arrival times have ruled out other sizes. "


@dataclass
class _Glitch:
    raised_clock_s: float
    announced_clock_s: Annotated[float, Field(alias="told_clock_s")]
    spin_up: SpinUp
    far_hz: float
    settled: bool = True
    """A snapshot before format 3 lacks this field. It had no spin model, so no news will come."""
    doubt: str = ""


class Glitches(Stateful):
    SAVED: ClassVar = {"fit": "_glitch", "**": ["sequence"]}
    _glitch: _Glitch | None = None

    def __init__(self, quiet_s: float, sequence: AlertSequence) -> None:
        self._quiet_s = quiet_s
        self.sequence = sequence

    def feed(
        self,
        glitch_updates: Sequence[GlitchUpdate],
        verdicts: Table,
        clock_s: Floats,
        rewound_s: float,
    ) -> Iterator[tuple[int, Alert]]:
        """Yield each record with its row. The clock leads the data by `rewound_s`."""
        row = 0
        for update in glitch_updates:
            yield from self._end_among(row, update.row, verdicts, clock_s)
            row = update.row
            if row < len(verdicts):
                rewound_s = clock_s.item(row) - verdicts["mjd"].item(row) * DAY_S
            for alert in self._apply(update, update.mjd * DAY_S + round(rewound_s)):
                yield row, alert
        yield from self._end_among(row, len(verdicts), verdicts, clock_s)

    def forget_unless_open(self) -> None:
        """Stop following a glitch whose alert has been retracted from outside."""
        if not self.sequence.open:
            self._glitch = None

    def _end_among(
        self, first: int, stop: int, verdicts: Table, clock_s: Floats
    ) -> Iterator[tuple[int, Alert]]:
        if self._glitch and self._glitch.settled:
            row = max(first, int(clock_s.searchsorted(self._glitch.raised_clock_s + self._quiet_s)))
            if row < stop:
                yield row, self._end(verdicts["decided_mjd"].item(row))

    def _apply(self, update: GlitchUpdate, clock_s: float) -> Iterator[Alert]:
        glitch = self._glitch
        spin_up = update.spin_up
        far_hz = max(update.far_hz, LEAST_FAR_HZ)
        if update.news == "found" and spin_up:
            if glitch:
                yield self._end(update.mjd)
            self._glitch = _Glitch(
                clock_s, clock_s, spin_up, far_hz, settled=False, doubt=update.doubt
            )
            yield self.sequence.begin(
                Level.GLITCH, update.mjd, update.pulse, **_facts(self._glitch)
            )
        elif glitch and update.news == "refuted":
            self._glitch = None
            yield self.sequence.follow("retracted", update.mjd, summary=_RETRACTED)
        elif glitch:
            glitch.settled = update.news == "settled"
            if spin_up:
                glitch.spin_up = spin_up
                glitch.far_hz = far_hz
                glitch.doubt = update.doubt
            if clock_s - glitch.announced_clock_s >= _UPDATE_AFTER_S and self._is_news(
                glitch.spin_up
            ):
                glitch.announced_clock_s = clock_s
                yield self.sequence.follow("open", update.mjd, **_facts(glitch))
        elif spin_up and self._is_correction(update.pulse, spin_up):
            facts = _facts(_Glitch(clock_s, clock_s, spin_up, far_hz), _CORRECTED)
            yield self.sequence.follow("ended", update.mjd, **facts)

    def _is_correction(self, pulse: int, now: SpinUp) -> bool:
        """Return whether this rules out an alias with which the glitch's alert ended."""
        latest = self.sequence.latest
        if not (latest and latest.spin_up and latest.state == "ended"):
            return False
        is_narrower = now.delta_nu_over_nu_error * 2 < latest.spin_up.delta_nu_over_nu_error
        is_news = is_narrower or not now.aliases
        return pulse == self.sequence.pulse and bool(latest.spin_up.aliases) and is_news

    def _is_news(self, now: SpinUp) -> bool:
        announced = self.sequence.latest and self.sequence.latest.spin_up
        return not announced or is_news(announced, now)

    def _end(self, mjd: float) -> Alert:
        glitch = self._glitch
        self._glitch = None
        assert glitch
        preface = _UNDECIDED if glitch.spin_up.aliases else "Ended, with this final estimate. "
        return self.sequence.follow("ended", mjd, **_facts(glitch, preface))


def is_news(announced: SpinUp, now: SpinUp) -> bool:
    """Return whether an estimate is worth a record, after the one that was last announced."""
    return (
        now.delta_nu_over_nu_error * _UPDATE_GAIN < announced.delta_nu_over_nu_error
        or abs(now.delta_nu_over_nu - announced.delta_nu_over_nu) > now.delta_nu_over_nu_error
        or bool(now.aliases) != bool(announced.aliases)
        or abs(now.epoch_mjd - announced.epoch_mjd) * DAY_S > now.epoch_error_s
        or bool(now.clock_step_ruled_out and not announced.clock_step_ruled_out)
    )


def _facts(glitch: _Glitch, preface: str = "") -> dict[str, Any]:
    return {
        "trigger_mjd": glitch.spin_up.epoch_mjd,
        "far_hz": glitch.far_hz,
        "summary": preface + messages.glitch(glitch.spin_up, glitch.far_hz, glitch.doubt),
        "spin_up": glitch.spin_up,
    }
