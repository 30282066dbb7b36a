"""Keep the daemon's folding up to date, by a fresh ephemeris or else by its own spin model.

The ephemeris is read in a thread, so that the stream never waits for it.
"""

import logging
import math
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from monitor.daemon.metrics import Metrics
from monitor.ephemeris.folding import EphemerisSpin
from monitor.ephemeris.read import Ephemeris, read_ephemeris
from monitor.errors import InputError
from monitor.ingest.timeline import BELIEVED_JUMP_S
from monitor.pipeline import Pipeline
from monitor.records.arrays import DAY_S
from monitor.records.chunks import OBSERVATION_GAP_S, FluxChunk, Samples
from monitor.records.epoch import UNIX_EPOCH, Epoch
from monitor.settings.schema import PulsarSettings

log = logging.getLogger(__name__)


_LOOK_S = 0.5
_RETRY_S = 300.0
_NOTICE_S = 2 * DAY_S


_UPDATE_S = 60.0
# A new period costs a few rotations, so it waits until the pulsar is away, unless the old one is
# nearly as far off as the tracking can follow. These are the fractional errors allowed.
_OFF_WHILE_AWAY = 1e-5
_OFF_IN_VIEW = 1.5e-4


class EphemerisWatch:
    """This class folds by the newest ephemeris, and reads its file again when that changes.

    With no `pulsar.ephemeris`, it keeps the folding period up to date instead.
    """

    def __init__(
        self,
        pulsar: PulsarSettings,
        pipeline: Pipeline,
        metrics: Metrics,
        already_read: Ephemeris | None = None,
    ) -> None:
        self._expiry = metrics.gauge(
            "ephemeris_expiry_timestamp_seconds", "When the ephemeris ends; +Inf if it never does."
        )
        self._expiry.set(math.inf)
        self._path = pulsar.ephemeris
        self._site = pulsar.site
        self._ephemeris_spin = EphemerisSpin(pipeline.observer.ingest, self._ephemeris_at)
        self._period_updater = PeriodUpdater(pipeline)
        self._closed = threading.Event()
        self._data_end: Epoch | None = None
        self._time = UNIX_EPOCH.after(time.time())
        """This is the data's time, or the clock's until data has come."""
        self._warned_of: Ephemeris | None = None
        if self._path:
            stamp = _stamp(self._path)
            self._set_newest(already_read or read_ephemeris(self._path, self._site, self._time))
            self._in_use = self._newest
            threading.Thread(target=self._watch, args=(self._path, stamp), daemon=True).start()

    @property
    def newest(self) -> Ephemeris | None:
        return self._newest if self._path else None

    def close(self) -> None:
        self._closed.set()

    def prepare(self, chunks: Iterable[FluxChunk]) -> Iterator[FluxChunk]:
        """Yield the chunks, or pieces of them, having set the folding for each.

        The caller must feed each to the pipeline before asking for the next.
        """
        for chunk in chunks:
            if not (isinstance(chunk, Samples) and self._follows_on(chunk)):
                yield chunk
            elif self._path:
                yield from self._ephemeris_spin.prepare(chunk)
            else:
                self._period_updater.update(chunk.start)
                yield chunk

    def _follows_on(self, chunk: Samples) -> bool:
        start = chunk.start
        jump_s = start.seconds_since(self._data_end or start)
        self._data_end = start.after(len(chunk.flux) * chunk.step_s)
        return abs(jump_s) <= BELIEVED_JUMP_S

    def _ephemeris_at(self, now: Epoch) -> Ephemeris:
        self._time = now
        newest = self._newest
        # Tomorrow's file may be put in place today.
        if newest.spin.covers(now) or not self._in_use.spin.covers(now):
            self._in_use = newest
        left_s = newest.spin.end.seconds_since(now)
        if 0 < left_s < _NOTICE_S and not newest.model and self._warned_of is not newest:
            self._warned_of = newest
            log.warning("%s runs out in %.1f hours; replace it", newest.path, left_s / 3600)
        return self._in_use

    def _set_newest(self, ephemeris: Ephemeris) -> None:
        self._newest = ephemeris
        self._show_expiry(endless=bool(ephemeris.model))

    def _show_expiry(self, endless: bool) -> None:
        self._expiry.set(math.inf if endless else self._newest.spin.end.seconds_since(UNIX_EPOCH))

    def _watch(self, path: Path, read: object) -> None:
        seen = read
        retry_at_s = -math.inf
        while not self._closed.wait(_LOOK_S):
            before = seen
            seen = _stamp(path)
            if seen == before != read:
                read = seen
                self._read_again(path)
            if self._newest.is_due(self._time) and time.monotonic() >= retry_at_s:
                try:
                    self._set_newest(self._newest.extended(self._time))
                except InputError as error:
                    log.warning("%s; trying again in %.0f s", error, _RETRY_S)
                    retry_at_s = time.monotonic() + _RETRY_S
                    self._show_expiry(endless=False)

    def _read_again(self, path: Path) -> None:
        try:
            new = read_ephemeris(path, self._site, self._time)
        except InputError as error:
            log.warning("keeping the old ephemeris: %s", error)
            return
        if new.spin.identity != self._newest.spin.identity:
            self._set_newest(new)
            log.info("Read a new ephemeris from %s%s.", path, "" if new.model else f" ({new.span})")


def _stamp(path: Path) -> object:
    with suppress(OSError):
        status = path.stat()
        return status.st_ino, status.st_size, status.st_ctime_ns
    return None


class PeriodUpdater:
    """This class sets the folding period from the daemon's spin model, if there is no ephemeris."""

    def __init__(self, pipeline: Pipeline) -> None:
        self._timing = pipeline.timing
        self._ingest = pipeline.observer.ingest
        self._looked = Epoch(0, 0.0)

    def update(self, now: Epoch) -> None:
        if abs(now.seconds_since(self._looked)) < _UPDATE_S:
            return
        self._looked = now
        period_s = self._timing.apparent_period_s(now)
        if period_s and self._ingest.may_fold_at(period_s):
            away = self._timing.seen_ago_s(now) > OBSERVATION_GAP_S
            off = abs(period_s / self._ingest.folding_period_s - 1)
            if off > (_OFF_WHILE_AWAY if away else _OFF_IN_VIEW):
                self._ingest.fold_at(period_s)
                log.info("Folding at %.9f s, by the spin model.", period_s)
