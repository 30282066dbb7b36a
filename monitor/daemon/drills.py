"""Keep messages that are marked `simulated` apart, as a drill with its own pipeline and store.

Whatever comes of a drill is thus marked as simulated, wherever the drill starts or stops. None of
it can join a real burst, the background or the spin model.
"""

import logging
import time
from collections.abc import Callable
from typing import Any

from monitor.daemon.recorder import Recorder
from monitor.daemon.stream import Stream
from monitor.daemon.watch import Watches
from monitor.errors import InputError, Rejected
from monitor.store.schema import DRILL_IS_OVER

log = logging.getLogger(__name__)

_SORTED_OUT = "daemon.drills_are_apart"
_REOPEN_S = 10.0
# The next drill keeps only these parts of the snapshot, so that the numbers of its rotations and
# alerts run on.
_LASTING_PARTS = ("numbering.", "alert.")


class Streams(Watches):
    """This class holds the real stream and any drill's, and chooses one for each message."""

    real: Stream
    drill: Stream | None
    """A drill is over once it is silent and real data has come after it."""

    def __init__(
        self,
        real: Stream,
        open_drills: Callable[[], Recorder],
        new_stream: Callable[[Recorder, dict[str, Any]], Stream],
    ) -> None:
        super().__init__(real)
        self._open_drills = open_drills
        self._new_stream = new_stream
        self._real_came_last = False
        self._refusal = ""
        self._refused_until_s = 0.0
        store = real.recorder.store
        self._is_mixed = store.has_mixed_in_a_drill() and not store.noted(_SORTED_OUT)

    @property
    def current(self) -> list[Stream]:
        return [self.real, self.drill] if self.drill else [self.real]

    @property
    def working(self) -> Stream:
        """Return the stream whose state counts as the monitor's."""
        return self.drill if self.drill and not self.real.is_flowing else self.real

    def close(self) -> None:
        if self.drill:
            self.drill.ephemeris.close()

    def resume_drill(self) -> None:
        """Resume a drill that a restart interrupted, and send the notices that drills still owe."""
        try:
            recorder = self._drill_recorder()
        except Rejected as error:
            log.warning("%s", error)
            return
        if not recorder.store.noted(DRILL_IS_OVER):
            self.drill = self._new_stream(recorder, recorder.store.snapshot)

    def stream_for(self, simulated: bool) -> Stream:
        """Return the stream for a message. Raise Rejected if there is nowhere to keep a drill."""
        self._real_came_last = not simulated or self.real.origin.simulated
        if self._real_came_last:
            if self._is_mixed:
                self._restart_mixed_stream()
            return self.real
        self.drill = self.drill or self._begin_drill()
        return self.drill

    def tick(self) -> None:
        if (drill := self.drill) and self._real_came_last and not drill.is_flowing:
            drill.store_and_notify(drill.pipeline.start_again("Ended: the drill is over."))
            drill.recorder.note(DRILL_IS_OVER, True)
            drill.tick()
            drill.ephemeris.close()
            drill.capture.catalogue.begin_era()  # A new era empties the drill's buffer.
            self.drill = None
            log.info("The drill is over.")
        for stream in self.current:
            stream.tick()
        for recorder in self.recorders[len(self.current) :]:
            recorder.tick()

    def _begin_drill(self) -> Stream:
        recorder = self._drill_recorder()
        before = recorder.snapshot() or recorder.store.snapshot
        drill = self._new_stream(
            recorder, {part: before[part] for part in before if part.startswith(_LASTING_PARTS)}
        )
        drill.store_and_notify(
            drill.pipeline.start_again("Ended: a new drill has begun.", self.real.pipeline)
        )
        recorder.store.start_afresh()
        recorder.note(DRILL_IS_OVER, False)
        drill.tick()
        log.info("Simulated messages are coming. This drill is kept apart, in %s.", recorder.folder)
        return drill

    def _drill_recorder(self) -> Recorder:
        if len(self.recorders) == 1 and time.monotonic() >= self._refused_until_s:
            try:
                self.recorders = [*self.recorders, self._open_drills()]
            except InputError as error:
                self._refusal = str(error)
                self._refused_until_s = time.monotonic() + _REOPEN_S
        if len(self.recorders) == 1:
            raise Rejected("drill", f"no drill can be kept: {self._refusal}")
        return self.recorders[1]

    def _restart_mixed_stream(self) -> None:
        """Start the real stream afresh, once, because an earlier release mixed a drill into it."""
        self._is_mixed = False
        why = "an earlier release mixed simulated data in"
        log.warning("the spin model and the recent bursts start afresh, as %s", why)
        self.real.store_and_notify(self.real.pipeline.start_again(f"Ended: {why}."), simulated=True)
        self.real.recorder.store.start_afresh()
        self.real.recorder.note(_SORTED_OUT, True)
