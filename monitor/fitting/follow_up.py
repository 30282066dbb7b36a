"""Fit each counted event again with a sampler, in the background. The daemon never waits for it.

Samplers hang, abort on stale files and cut long paths, so each fit has a process and a short fresh
folder of its own, and a time limit.
"""

import logging
import math
import queue
import threading
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path

from monitor.errors import InputError
from monitor.fitting.child import NoAnswer, call_in_child
from monitor.records.findings import Case, Event, FollowUp, Outcome
from monitor.records.shapelet import Prior
from monitor.settings.schema import Settings

log = logging.getLogger(__name__)

MOST_WAITING = 16
# Two evidences disagree when they differ by more than both of these.
_AGREEMENT_SIGMA = 3.0
_AGREEMENT_LN_BF = 0.5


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
            done = self._fit(case)
            if not self._closing.is_set():
                _report(done, case)
                self._done.put(done)

    def _fit(self, case: Case) -> FollowUp:
        sampler = self._settings.sampler
        try:
            prior = self._model.prior(len(case.flux), case.bin_s, case.period_s)
            sample = partial(_sample, case, prior, sampler, self._settings.nlive)
            return call_in_child(sample, self._settings.time_limit_s, self._closing)
        except NoAnswer as end:
            if end.status is None:
                note = f"it took over {self._settings.time_limit_s:g} s"
                return FollowUp(case.pulse, sampler, "timed_out", note=note)
            note = f"it ended with status {end.status}"
        except (InputError, OSError, ValueError) as error:
            note = str(error)
        return FollowUp(case.pulse, sampler, "failed", note=note)


def _sample(case: Case, prior: Prior, sampler: str, nlive: int | None) -> FollowUp:
    """Fit a case. This runs in the child, so that the daemon never imports a sampler."""
    from monitor.fitting.samplers.evidence import sample_window
    from monitor.fitting.samplers.run import require_sampler

    require_sampler(sampler)
    flux = case.flux.astype(float)
    outdir = Path("s")  # MultiNest cuts a path at 100 characters.
    options = {"nlive": nlive} if nlive else {}
    fit = sample_window(flux, case.bin_s, prior, sampler, outdir, case.excess_variance, **options)
    if not math.isfinite(fit.ln_bf):
        raise InputError("no evidence")
    allowed = max(_AGREEMENT_LN_BF, _AGREEMENT_SIGMA * fit.ln_bf_error)
    outcome: Outcome = "agreed" if abs(fit.ln_bf - case.ln_bf) <= allowed else "disagreed"
    return FollowUp(
        case.pulse, sampler, outcome, fit.ln_bf, fit.ln_bf_error, fit.beta_s, fit.beta_error_s
    )


def _report(done: FollowUp, case: Case) -> None:
    if done.outcome == "disagreed":
        message = "pulse %d: %s gives ln B %.2f +/- %.2f, and the quadrature %.2f"
        log.warning(message, done.pulse, done.sampler, done.ln_bf, done.ln_bf_error, case.ln_bf)
    elif done.note:
        log.warning("pulse %d has no follow-up by %s: %s", done.pulse, done.sampler, done.note)
