"""Work out the monitor's state, and any mismatch between the stream and the settings."""

from dataclasses import dataclass, field, replace
from typing import Literal, get_args

import numpy as np

from monitor.ephemeris.read import Ephemeris
from monitor.ingest.stage import Latest
from monitor.records.arrays import Table
from monitor.records.dates import duration, utc
from monitor.records.dips import Sensitivity
from monitor.records.epoch import FIRST_DATE_MJD, Epoch
from monitor.settings.schema import SAME_PERIOD, PulsarSettings
from monitor.vetoes.rules import Veto

State = Literal["silent", "learning", "watching", "blind"]
STATES: tuple[State, ...] = get_args(State)

RECENT_ROTATIONS = 64
"""The state follows the majority of this many rotations, so that one spike does not change it."""
STILL_LEARNING = "the background rate is still being measured, so only a strong flicker stands out"

# The tracking follows a fractional error in period of 2e-4, and the Earth's motion adds up to 5e-5
# at Vela.
_STALE_PERIOD = 3e-4
# A backend that hands over files may well be some minutes behind.
_STALE_DATA_S = 900.0


@dataclass(frozen=True)
class Condition:
    """A condition is the monitor's state, with the reason for it."""

    state: State
    reason: str = ""
    is_rejecting: bool = False
    """This is true if the monitor is silent only because all that arrives is rejected."""
    rejections: str = field(default="", compare=False)
    """This sentence reports messages that were lately rejected while others were used."""

    def __str__(self) -> str:
        return f"{self.state}: {self.reason}" if self.reason else self.state


@dataclass(frozen=True)
class Rejections:
    """This describes a spell of rejected messages or connections. Its times are monotonic."""

    what: Literal["message", "connection"]
    count: int
    why: str
    """This says what was wrong with the latest of them, and may quote the sender."""
    last_s: float
    over_at_s: float
    """The spell ends at this time, unless there is another rejection."""


def with_rejections(
    condition: Condition, rejections: Rejections | None, used_at_s: float, now_s: float
) -> Condition:
    """Return the condition with any rejections added. A message was last used at `used_at_s`."""
    if not rejections:
        return condition
    what = rejections.what
    why = rejections.why
    are_over = now_s >= rejections.over_at_s
    if condition.state == "silent" and rejections.last_s > used_at_s:
        if are_over:
            return Condition("silent", f"nothing has come since a {what} was rejected: {why}")
        return Condition("silent", f"{what}s are arriving, but are rejected: {why}", True)
    if are_over:
        return condition
    count = f"One {what} was" if rejections.count == 1 else f"{rejections.count:,} {what}s were"
    return replace(condition, rejections=f"{count} lately rejected: {why}.")


def sensitivity_in(recent: Table) -> Sensitivity | None:
    """Return the mean sensitivity of the live rotations among these, or None if none is live."""
    live = recent[recent["live_ns"] > 0]
    return (
        Sensitivity(*(float(live[name].mean()) for name in Sensitivity._fields))
        if len(live)
        else None
    )


def condition_of(
    recent: Table, flowing: bool, learning_background: bool, lost: int = 0
) -> Condition:
    """Return the state that recent verdicts show. `lost` rotations are missing since the last."""
    if not flowing:
        return Condition("silent", "no data is coming")
    if 2 * lost > RECENT_ROTATIONS:
        return Condition("blind", "the rotations are missing or all NaN")
    if len(recent) == 0:
        return Condition("learning", "looking for the pulse")
    live = np.count_nonzero(recent["live_ns"])
    if 2 * live < len(recent):
        vetoes = recent["veto"][recent["veto"] > 0]
        veto = Veto(int(np.bincount(vetoes).argmax())) if len(vetoes) else Veto.NO_NEIGHBOURS
        return Condition("blind", veto.reason)
    return Condition("learning", STILL_LEARNING) if learning_background else Condition("watching")


def mismatches_of(
    pulsar: PulsarSettings, latest: Latest, lag_s: float, ephemeris: Ephemeris | None
) -> dict[str, str]:
    """Return a sentence under each of `period`, `date` and `ephemeris` that does not fit."""
    found = {"period": _period(pulsar, latest, bool(ephemeris)), "date": _date(latest.mjd, lag_s)}
    if ephemeris and not (ephemeris.model or ephemeris.spin.covers(Epoch.from_mjd(latest.mjd))):
        found["ephemeris"] = f"The ephemeris ({ephemeris.span}) does not cover the stream's date."
    return {kind: sentence for kind, sentence in found.items() if sentence}


def _period(pulsar: PulsarSettings, latest: Latest, has_ephemeris: bool) -> str:
    has = f"The stream is folded at {latest.period_s * 1e3:.6g} ms"
    known_s = pulsar.known_period_s(latest.mjd)
    off = abs(latest.period_s / known_s - 1) if known_s and latest.mjd > FIRST_DATE_MJD else 0.0
    if known_s and _STALE_PERIOD < off <= SAME_PERIOD:
        return (
            f"{has}, but on its date, {utc(latest.mjd)[:10]}, that of {pulsar.name} is "
            f"{known_s * 1e3:.5g} ms. Check the date, and the period of the backend or of "
            "pulsar.period."
        )
    expected_s = known_s or (latest.period_s if has_ephemeris else pulsar.period)
    if abs(latest.period_s / expected_s - 1) > SAME_PERIOD:
        return (
            f"{has}, but the period of {pulsar.name} is {expected_s * 1e3:.4g} ms. If this is "
            "another pulsar, alerts give the wrong name and position. Check the source, "
            "pulsar.name and pulsar.period."
        )
    return ""


def _date(mjd: float, lag_s: float) -> str:
    if mjd <= FIRST_DATE_MJD:
        return (
            "The stream has no date, so alerts can give none. Check the time that the sender gives."
        )
    if abs(lag_s) > _STALE_DATA_S:
        side = "behind" if lag_s > 0 else "ahead of"
        return (
            f"The stream's time is {duration(abs(lag_s))} {side} this host's clock. "
            "Either a clock is wrong, or this is not happening now."
        )
    return ""
