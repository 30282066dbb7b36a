"""Fit each counted event again with a sampler, in the background. The daemon never waits for it.

Samplers hang, abort on stale files and cut long paths, so each fit has a process and a short fresh
folder of its own, and a time limit.
"""

import json
import logging
import math
import queue
import tempfile
import threading
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from pathlib import Path

from monitor.fitting.child import run_child
from monitor.records.findings import Case, Event, FollowUp
from monitor.settings.schema import Settings

log = logging.getLogger(__name__)

MOST_WAITING = 16
# Two evidences disagree when they differ by more than both of these.
_AGREEMENT_SIGMA = 3.0
_AGREEMENT_LN_BF = 0.5
_CHILD = ["monitor.fitting.follow_up_worker"]


class FollowUps:
    """Follow-ups wait in a bounded queue, and a thread has them fitted one at a time."""

    def __init__(self, settings: Settings, unfinished: Iterable[Case]) -> None:
        self._settings = settings.follow_up
        self._model = settings.model
        self._cases: queue.Queue[Case | None] = queue.Queue()
        self._done: queue.SimpleQueue[FollowUp] = queue.SimpleQueue()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._work, name="follow-up", daemon=True)
        self._thread.start()
        for case in unfinished:
            self._offer(case)

    def offer(self, events: Iterable[Event]) -> None:
        for event in events:
            if event.counts and event.fit:
                window = event.flux[len(event.flux) // 2]
                case = Case(
                    event.pulse,
                    event.fit.ln_bf,
                    event.period_s,
                    event.bin_s,
                    event.excess_variance,
                    window,
                )
                self._offer(case)

    def finished(self) -> Iterator[FollowUp]:
        while not self._done.empty():
            yield self._done.get()

    def close(self) -> None:
        """End any fit that is under way. It is begun again after the next start."""
        self._closing.set()
        self._cases.put(None)
        self._thread.join(timeout=1)

    def _offer(self, case: Case) -> None:
        if not self._settings.enabled:
            return
        if self._cases.qsize() < MOST_WAITING:
            self._cases.put(case)
        else:
            note = f"{MOST_WAITING} events were waiting"
            self._done.put(FollowUp(case.pulse, self._settings.sampler, "skipped", note=note))

    def _work(self) -> None:
        while (case := self._cases.get()) and not self._closing.is_set():
            try:
                with tempfile.TemporaryDirectory(
                    prefix="gm-", ignore_cleanup_errors=True
                ) as folder:
                    done = self._fit(case, Path(folder))
            except (OSError, ValueError) as error:
                done = FollowUp(case.pulse, self._settings.sampler, "failed", note=str(error))
            if not self._closing.is_set():
                _report(done, case)
                self._done.put(done)

    def _fit(self, case: Case, folder: Path) -> FollowUp:
        sampler = self._settings.sampler
        nlive = self._settings.nlive
        prior = self._model.prior(len(case.flux), case.bin_s, case.period_s)
        question = asdict(case) | {"flux": case.flux.tolist(), "prior": asdict(prior)}
        question |= {"sampler": sampler, "sampler_kwargs": {"nlive": nlive} if nlive else {}}
        (folder / "case.json").write_text(json.dumps(question))
        status = run_child(_CHILD, folder, self._settings.time_limit_s, self._closing)
        if status is None:
            note = f"it took over {self._settings.time_limit_s:g} s"
            return FollowUp(case.pulse, sampler, "timed_out", note=note)
        if status or not (folder / "answer.json").exists():
            return FollowUp(case.pulse, sampler, "failed", note=f"it ended with status {status}")
        answer = json.loads((folder / "answer.json").read_text())
        if not math.isfinite(answer.get("ln_bf", math.nan)):
            return FollowUp(case.pulse, sampler, "failed", note=answer.get("note", "no evidence"))
        allowed = max(_AGREEMENT_LN_BF, _AGREEMENT_SIGMA * answer["ln_bf_error"])
        agreed = abs(answer["ln_bf"] - case.ln_bf) <= allowed
        return FollowUp(case.pulse, sampler, "agreed" if agreed else "disagreed", **answer)


def _report(done: FollowUp, case: Case) -> None:
    if done.outcome == "disagreed":
        message = "pulse %d: %s gives ln B %.2f +/- %.2f, and the quadrature %.2f"
        log.warning(message, done.pulse, done.sampler, done.ln_bf, done.ln_bf_error, case.ln_bf)
    elif done.note:
        log.warning("pulse %d has no follow-up by %s: %s", done.pulse, done.sampler, done.note)
