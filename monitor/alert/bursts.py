"""The recent events, each judged by the burst that it ends."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from monitor.alert.background import Background
from monitor.records.alerts import ADJACENT_ROTATIONS
from monitor.settings.alerts import AlertSettings

# The largest burst that is tried. Twice the usual rate, for this many events, is a one in 10^9.
MOST_RUNS = 64

_MOST_PULSES_IN_A_RUN = 64


class Moment(NamedTuple):
    """The end of one rotation, by each of the alerter's clocks."""

    pulse: int
    mjd: float
    decided_mjd: float
    clock_s: float
    """Data time that never runs backwards."""
    live_ns: int


@dataclass
class Run:
    """Adjacent events, which count as one."""

    pulse: int
    """The first that it ever had: its name."""
    pulses: list[int]
    mjd: float
    clock_s: float
    live_ns: int
    far_hz: float = 0.0
    since_pulse: int = 0
    """Names the first run of the rarest burst that ends here."""


class Bursts:
    def __init__(self, settings: AlertSettings) -> None:
        self._longest_s = settings.longest_burst_s
        self.background = Background(settings.background)
        self.runs: list[Run] = []
        self._last_event_live_ns = 0

    def add(self, now: Moment, own_live_ns: int) -> Run | None:
        """Take in an event. Return its run, unless it only lengthens the last one."""
        unseen = now.live_ns - own_live_ns == self._last_event_live_ns
        self._last_event_live_ns = now.live_ns
        if self.runs:
            last = self.runs[-1]
            if now.pulse - last.pulses[-1] <= (ADJACENT_ROTATIONS if unseen else 1):
                last.pulses = [*last.pulses[1 - _MOST_PULSES_IN_A_RUN :], now.pulse]
                return None
        self.runs.append(Run(now.pulse, [now.pulse], now.mjd, now.clock_s, now.live_ns))
        self.background.add(now.live_ns)
        self._judge(len(self.runs) - 1, now.live_ns)
        return self.runs[-1]

    def forget_oldest(self) -> Run | None:
        return self.runs.pop(0) if len(self.runs) >= MOST_RUNS else None

    def veto(self, pulse: int, live_ns: int) -> Run | None:
        """Take an event out, and judge those after it again. Return its run if that is gone."""
        for index, run in enumerate(self.runs):
            if pulse in run.pulses:
                run.pulses.remove(pulse)
                if run.pulses:
                    return None
                del self.runs[index]
                self.background.remove(run.live_ns)
                for later in range(index, len(self.runs)):
                    self._judge(later, live_ns)
                return run
        return None

    def _judge(self, index: int, live_ns: int) -> None:
        run = self.runs[index]
        spans_s = []
        for earlier in reversed(self.runs[:index]):
            if run.clock_s - earlier.clock_s > self._longest_s:
                break
            spans_s.append((run.live_ns - earlier.live_ns) / 1e9)
        run.far_hz, taken_in = self.background.posterior(live_ns).far_hz(spans_s)
        run.since_pulse = self.runs[index - taken_in].pulse

    def snapshot(self) -> dict[str, Any]:
        return {
            "runs": [
                [r.pulse, list(r.pulses), r.mjd, r.clock_s, r.live_ns, r.far_hz, r.since_pulse]
                for r in self.runs
            ],
            "last_event_live_ns": self._last_event_live_ns,
            "background": self.background.snapshot(),
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.runs = [Run(pulse, list(pulses), *rest) for pulse, pulses, *rest in snapshot["runs"]]
        self._last_event_live_ns = snapshot["last_event_live_ns"]
        self.background.restore(snapshot["background"])
