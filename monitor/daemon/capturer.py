"""Write the captures from a thread of their own, to which each stream hands its rotations."""

import logging
import math
import threading
import time
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from monitor.capture.buffer import Buffer
from monitor.capture.room import Room
from monitor.capture.rows import Setup
from monitor.daemon.metrics import Metrics
from monitor.notify.notice import Origin
from monitor.pipeline import Pipeline
from monitor.records.alerts import Alert
from monitor.records.arrays import DAY_S
from monitor.records.rotations import Block
from monitor.records.sources import Source, names_same_pulsar
from monitor.records.stokes import npol_of
from monitor.settings.schema import Settings
from monitor.store.errors import OUR_BUG
from monitor.store.lasting import LastingStore
from monitor.store.schema import DRILL_FOLDER

log = logging.getLogger(__name__)

# A crash loses the blocks that wait. They wait at most this long, unless the disk is slow.
_WRITE_INTERVAL_S = 1.0
_BATCH_BYTES = 4 << 20
# This holds 90 s of Vela, at 8192 bins and four polarisations.
_MOST_WAITING_BYTES = 128 << 20
# A disk may accept some writes and refuse others, so it counts as failing until this long after its
# last failure.
_RECOVERY_S = 5.0
_LAST_WRITES_S = 10.0
# Real data counts as stopped once none has come for this long.
_REAL_PAUSE_S = 5.0
_MOST_SHOWN = 8


class Parcel(NamedTuple):
    """A parcel is one block of rotations, with the buffer to which it is to be written."""

    buffer: Buffer
    setup: Setup
    run: int
    """Parcels that share this number are in time order."""
    block: Block

    @property
    def size_bytes(self) -> int:
        return self.block.flux.nbytes * self.setup.npol


class Capturer:
    """The capturer writes queued blocks in its own thread, so that no disk can hold up an alert."""

    def __init__(self, folder: Path, settings: Settings, metrics: Metrics) -> None:
        self.real = Buffer(folder, settings, is_drill=False)
        self.drill = Buffer(folder / DRILL_FOLDER, settings, is_drill=True)
        self.room = Room(settings.capture, (self.real, self.drill))
        self.trouble = ""
        """This says why rotations are not being saved, and is empty if they are."""
        self._failed_at_s = -math.inf
        self._parcels: deque[Parcel] = deque()
        self._waiting_bytes = 0
        self._is_closing = False
        self._real_at_s = -math.inf
        self._is_stalled = False
        """This is true once a simulation has waited for the writer in vain.

        It then waits no more.
        """
        self._changed = threading.Condition()
        self._lost = metrics.counter("capture_lost_rotations", "Rotations that were not buffered.")
        failing = metrics.gauge("capture_failing", "1 while rotations cannot be buffered.")
        failing.set_function(lambda: bool(self.trouble))
        metrics.measure(
            "capture_size_bytes", "The size of the buffer and the captures.", self.room.used_bytes
        )
        kept = metrics.gauge("capture_bins_ratio", "The bins saved, over those that come.")
        kept.set_function(lambda: min((b / a for a, b in self.room.bins.values()), default=1))
        self._thread = threading.Thread(target=self._work, name="capture", daemon=True)
        self._thread.start()

    def put(self, parcel: Parcel) -> None:
        """Queue a block, or drop it if the disk is too far behind."""

        def has_room() -> bool:
            return self._waiting_bytes < _MOST_WAITING_BYTES

        with self._changed:
            # A simulation may be sent faster than any disk can write, so it waits for room. Real
            # data never waits, and no simulation may wait while real data is coming.
            if not parcel.setup.simulated:
                self._real_at_s = time.monotonic()
            elif not self._is_stalled and time.monotonic() > self._real_at_s + _REAL_PAUSE_S:
                self._is_stalled = not self._changed.wait_for(has_room, _WRITE_INTERVAL_S)
            if not has_room():
                self._fail("the disk is too slow for the stream", len(parcel.block.mjd))
                return
            self._parcels.append(parcel)
            self._waiting_bytes += parcel.size_bytes
            if self._waiting_bytes >= _BATCH_BYTES:
                self._changed.notify_all()

    def close(self) -> None:
        with self._changed:
            self._is_closing = True
            self._changed.notify_all()
        self._thread.join(_LAST_WRITES_S)

    def _work(self) -> None:
        is_last = False
        while not is_last:
            with self._changed:
                self._changed.wait_for(
                    lambda: self._is_closing or self._waiting_bytes >= _BATCH_BYTES,
                    _WRITE_INTERVAL_S,
                )
                batch = self._pop_batch()
                is_last = self._is_closing and not self._parcels
            for (buffer, setup, _), parcels in groupby(batch, lambda parcel: parcel[:3]):
                self._write(buffer, setup, [parcel.block for parcel in parcels])
            for buffer in self.room.buffers:
                self._write(buffer)

    def _pop_batch(self) -> list[Parcel]:
        batch = []
        rest_bytes = self._waiting_bytes - _BATCH_BYTES
        while self._parcels and self._waiting_bytes > rest_bytes:
            batch.append(self._parcels.popleft())
            self._waiting_bytes -= batch[-1].size_bytes
        self._is_stalled = False
        self._changed.notify_all()
        return batch

    def _write(
        self, buffer: Buffer, setup: Setup | None = None, blocks: Sequence[Block] = ()
    ) -> None:
        """Write some blocks or, if no setup is given, sort the buffer's files."""
        rotations = sum(len(block.mjd) for block in blocks)
        try:
            if setup:
                buffer.write(setup, blocks, self.room.reserve)
            else:
                buffer.sort()
        except OSError as error:
            self._fail(error.strerror or str(error), rotations)
        except Exception as error:  # The thread must outlive whatever one block holds.
            self._fail(f"{error!r}; {OUR_BUG}", rotations)
        if blocks and self.trouble and time.monotonic() > self._failed_at_s + _RECOVERY_S:
            self.trouble = ""
            log.info("The capture is being written again.")

    def _fail(self, trouble: str, rotations: int) -> None:
        if not self.trouble:
            log.error("the capture is losing rotations (%s); watching and alerts go on", trouble)
        self.trouble = trouble
        self._failed_at_s = time.monotonic()
        self._lost.inc(rotations)


class StreamCapture:
    """This class hands one stream's rotations and alerts to the capture, and writes nothing."""

    def __init__(
        self, capturer: Capturer, store: LastingStore, pipeline: Pipeline, origin: Origin
    ) -> None:
        self._capturer = capturer
        self._pipeline = pipeline
        self._origin = origin
        self._buffer = capturer.drill if origin.is_drill else capturer.real
        self.catalogue = self._buffer.catalogue
        self._run = 0
        self._kind: tuple[object, ...] = ()
        self._setup: Setup | None = None
        self._is_on = origin.settings.capture.enabled
        if self._is_on:
            pipeline.observer.tap_blocks = self._add
        if self._is_on and (latest := pipeline.observer.ingest.latest):
            self.catalogue.follow_time(latest.mjd, latest.mjd)
            # A crash may have come before a capture began, or an exclusion may have changed the
            # alerts since the last run.
            open_alerts = pipeline.alerter.alert_status().open_alerts
            self.capture_alerts([*store.glitches.values(), *open_alerts])
        else:
            self.catalogue.begin_era()

    @property
    def notes(self) -> list[str]:
        """Return what the page should say if the capture is losing rotations or averaging bins."""
        if trouble := self._capturer.trouble:
            return [f"The capture is losing rotations: {trouble}."]
        given, saved = self._capturer.room.bins.get(self._buffer, (0, 0))
        averaging = f"To fit its room on disk, the capture averages {given} bins to {saved}."
        return [averaging] if saved < given else []

    def latest(self) -> list[dict[str, object]]:
        """Return the captures that are on disk: those of glitches first, and then the newest."""
        present = [each for each in reversed(self.catalogue.captures) if each.folder.is_dir()]
        chosen = sorted(present, key=lambda each: not each.holds_glitch)[:_MOST_SHOWN]
        return [{"folder": str(each.folder), "alerts": list(each.alerts)} for each in chosen]

    def capture_alerts(self, alerts: Iterable[Alert]) -> dict[str, str]:
        """Begin or amend the captures of some alerts, and return their folders by alert id."""
        folders = {}
        for alert in alerts if self._is_on else ():
            is_new = not self.catalogue.capture_of(alert.id)
            self.catalogue.add_alert(alert)
            if capture := self.catalogue.capture_of(alert.id):
                folders[alert.id] = str(capture.folder)
                if is_new:
                    log.info("The pulses around %s are saved in %s.", alert.id, capture.folder)
        return folders

    def _add(self, block: Block) -> None:
        """Queue a block. Most blocks are like the one before, so its setup is used again."""
        kind = (
            block.label,
            block.period_s,
            block.segment,
            block.flux.shape[1],
            npol_of(block.stokes),
        )
        if kind != self._kind:
            self._kind = kind
            self._setup = self._setup_of(block)
        if not self._setup:
            return
        first_mjd = block.mjd.item(0)
        if (first_mjd - self.catalogue.latest_mjd) * DAY_S < 0.75 * block.period_s:
            self._run += 1
        self.catalogue.follow_time(first_mjd, block.mjd.item(-1))
        if self._setup.era != self.catalogue.era:
            self._setup = replace(self._setup, era=self.catalogue.era)
        self._capturer.put(Parcel(self._buffer, self._setup, self._run, block))

    def _setup_of(self, block: Block) -> Setup | None:
        """Return how a block is to be saved.

        Return None for a diode or another pulsar, which would push ours out of the buffer.
        """
        if self._pipeline.sources.veto_of(Source(block.label, block.period_s)):
            return None
        pulsar = self._origin.settings.pulsar
        names_a_pulsar = names_same_pulsar(block.label, pulsar.name) is not None
        return Setup(
            block.label if names_a_pulsar else pulsar.name,
            pulsar.over(self._pipeline.observer.frame),
            self._origin.simulated,
            npol_of(block.stokes),
            block.flux.shape[1],
            block.tsamp_s,
            block.segment,
            self.catalogue.era,
        )
