"""The rate of events in quiet times: what is configured, and what the monitor has seen."""

from typing import Any, NamedTuple

import numpy as np

from monitor.alert.chance import burst_far_hz
from monitor.settings.alerts import BackgroundSettings

# Events wait for the background in at most this many batches, however many there are.
_BATCHES = 64

# Live time from the last event before the 2016 glitch back to the two before it.
_FLICKER_SPANS_S = [105.3, 1382.1]

# These give the rate to 20%. If it is then too high for a warning, more time will not help.
_ENOUGH_EVENTS = 25


class Posterior(NamedTuple):
    """The rate is Gamma(events + 1/2, live_s): the half is the Jeffreys prior."""

    events: int
    live_s: float

    def far_hz(self, spans_s: list[float]) -> tuple[float, int]:
        return burst_far_hz(np.array(spans_s, np.float64), self.events + 0.5, self.live_s)

    def is_learning(self, warning_far_hz: float) -> bool:
        flicker_far_hz, _ = self.far_hz(_FLICKER_SPANS_S)
        return self.events < _ENOUGH_EVENTS and flicker_far_hz > warning_far_hz


class Background:
    """The monitor's own events join after a delay, so that a burst is not its own background."""

    def __init__(self, settings: BackgroundSettings) -> None:
        self._settings = settings
        self._delay_ns = round(settings.delay_s * 1e9)
        self._joined = 0
        self._waiting: list[list[int]] = []  # [live_ns of its first event, events]

    def add(self, live_ns: int) -> None:
        while self._waiting and self._waiting[0][0] < live_ns - self._delay_ns:
            self._joined += self._waiting.pop(0)[1]
        if self._waiting and (live_ns - self._waiting[-1][0]) * _BATCHES <= self._delay_ns:
            self._waiting[-1][1] += 1
        else:
            self._waiting.append([live_ns, 1])

    def remove(self, live_ns: int) -> None:
        for batch in reversed(self._waiting):
            if batch[0] <= live_ns:
                batch[1] -= 1
                return
        self._joined -= 1

    def posterior(self, live_ns: int) -> Posterior:
        until_ns = live_ns - self._delay_ns
        events = self._settings.events + self._joined
        for first_ns, count in self._waiting:
            if first_ns >= until_ns:
                break
            events += count
        return Posterior(events, self._settings.live_seconds + max(until_ns, 0) / 1e9)

    def snapshot(self) -> dict[str, Any]:
        return {"joined": self._joined, "waiting": [list(batch) for batch in self._waiting]}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._joined = snapshot["joined"]
        self._waiting = [list(batch) for batch in snapshot["waiting"]]
