"""Run the daemon's one loop: receive a message, feed the pipeline, store, and then tell."""

import logging
import math
import time
from collections.abc import Callable
from functools import partial

from monitor.daemon.drills import Streams
from monitor.daemon.metrics import Metrics
from monitor.daemon.receiver import Receiver
from monitor.daemon.state import Condition, with_rejections
from monitor.errors import Rejected
from monitor.records.alerts import Level

log = logging.getLogger(__name__)

_TICK_S = 0.5
# A state that comes and goes is logged no more often than this.
_LOG_INTERVAL_S = 5.0
WHY_DROPPED = {
    "repeat": "its data had come before",
    "late": "later data had already come",
    "time_jump": "its time is far from that of the messages around it",
}


class Loop:
    def __init__(self, streams: Streams, receiver: Receiver, metrics: Metrics) -> None:
        self.streams = streams
        self._receiver = receiver
        self._metrics = metrics
        self.ticked_at_s = self.received_at_s = time.monotonic()
        self._logged = self.condition
        self._may_log_at_s = -math.inf
        self._used_at_s = -math.inf
        self._tick()

    @property
    def condition(self) -> Condition:
        return self.streams.working.condition

    def run(self, should_stop: Callable[[], bool]) -> None:
        while not should_stop():
            came = self._process_message()
            for stream in self.streams.current:
                stream.flush_if_silent()
            if time.monotonic() >= self.ticked_at_s + _TICK_S or not came:
                self._tick()
        for stream in self.streams.current:
            stream.flush()
        for recorder in self.streams.recorders:
            recorder.finish()
        self._tick()

    def _process_message(self) -> bool:
        """Wait briefly for a message and process it. Return whether one came."""
        receiver = self._receiver
        stream = self.streams.working
        if not (message := receiver.receive(_TICK_S)):
            return False
        began_s = time.monotonic()
        try:
            chunks = receiver.decode(message)
            del message  # Its frames may be large.
            stream = self.streams.stream_for(any(chunk.simulated for chunk in chunks))
            dropped = stream.feed(chunks, receiver.overloaded)
        except Rejected as error:
            receiver.drop(error.reason, str(error))
            stream.blame_rejection()
            return True
        for reason, messages in dropped.items():
            receiver.drop(reason, WHY_DROPPED[reason], messages)
        self.received_at_s = time.monotonic()
        if not dropped:
            self._used_at_s = self.received_at_s
        self._metrics.latency.observe(self.received_at_s - began_s)
        return True

    def _tick(self) -> None:
        self.ticked_at_s = time.monotonic()
        for stream in self.streams.current:
            stream.with_rejections = partial(
                with_rejections,
                rejections=self._receiver.rejections,
                used_at_s=self._used_at_s,
                now_s=self.ticked_at_s,
            )
        self.streams.tick()
        real = self.streams.real
        drill = self.streams.drill
        working = self.streams.working
        usual_snr = working.pipeline.observer.confirmer.usual_snr
        self._metrics.show_state(working.condition, usual_snr, working.sensitivity)
        self._metrics.show_alerts(real.alert_status, real.glitch_limit)
        self._metrics.show_drill(bool(drill), drill.alert_status.level if drill else Level.NONE)
        self._log_change()

    def _log_change(self) -> None:
        # Each message may be wrong in its own way, and the receiver logs that now and then.
        still_rejecting = self.condition.is_rejecting and self._logged.is_rejecting
        is_news = self.condition != self._logged and not still_rejecting
        if is_news and self.ticked_at_s >= self._may_log_at_s:
            self._logged = self.condition
            self._may_log_at_s = self.ticked_at_s + _LOG_INTERVAL_S
            log.info("Now %s.", self.condition)
