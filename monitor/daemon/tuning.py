"""With no ephemeris, the daemon folds at the period that its own spin model gives."""

import logging

from monitor.pipeline import Pipeline
from monitor.records.chunks import OBSERVATION_GAP_S
from monitor.records.epoch import Epoch

log = logging.getLogger(__name__)

_LOOK_S = 60.0
# A new period costs a few rotations, so it waits until the pulsar is away, unless it is nearly as
# far off as the tracking can follow.
_OFF_WHILE_AWAY, _OFF_IN_VIEW = 1e-5, 1.5e-4


class Tuner:
    def __init__(self, pipeline: Pipeline) -> None:
        self._timing, self._ingest = pipeline.timing, pipeline.observer.ingest
        self._looked = Epoch(0, 0.0)

    def tune(self, now: Epoch) -> None:
        if abs(now.seconds_since(self._looked)) < _LOOK_S:
            return
        self._looked = now
        if period_s := self._timing.apparent_period_s(now):
            away = self._timing.seen_ago_s(now) > OBSERVATION_GAP_S
            off = abs(period_s / self._ingest.folding_period_s - 1)
            if off > (_OFF_WHILE_AWAY if away else _OFF_IN_VIEW):
                self._ingest.fold_at(period_s)
                log.info("Folding at %.9f s, by the spin model.", period_s)
