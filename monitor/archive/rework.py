"""Work out the spin model, the background and the alerts again, after an exclusion or its undoing.

The stored rotations go through timing and the alerter once more, from the last state that was kept
before the data in question. They do so twice, with the change and without it. The difference says
which alerts to revise, and the monitor goes on from the run with the change.
"""

import copy
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from monitor.alert.revision import Revision, lives_of
from monitor.ephemeris.spin_parameters import frame_for
from monitor.errors import InputError
from monitor.pipeline import Pipeline
from monitor.records.acts import Act
from monitor.records.alerts import Alert
from monitor.records.arrays import Table
from monitor.records.dates import when
from monitor.records.faults import Fault
from monitor.records.findings import Findings, merge
from monitor.records.timing import Frame
from monitor.settings.schema import Settings
from monitor.store.exclusions import rulings_of, runs_of, span_to_come, why_nothing_is_undone
from monitor.store.pages import LAST_PULSE
from monitor.store.reader import Results
from monitor.store.states import STAGES, state_before
from monitor.store.verdicts import StoredVerdicts, frame_of_toas, needs_toas
from monitor.store.writer import Writer
from monitor.vetoes.rules import SET_ASIDE, Veto

NOT_IN_A_NETWORK = (
    "a network's data cannot be excluded; exclude it at the member, and the network will retract "
    "any glitch that rests on that member alone"
)
_RULED_BY_TIMING = (Veto.NONE, Veto.WRONG_DATE, Veto.WRONG_RATE)
"""A rerun makes the rulings with these reasons anew. It takes any other ruling as given."""


@dataclass(frozen=True)
class Reworked:
    findings: Findings
    """These are the rulings and the alerts' records that must be stored and sent."""
    parts: dict[str, Any]
    """These parts of the snapshot replace the monitor's own."""
    outcome: str


class _Rerun:
    """A rerun feeds stored verdicts to timing and the alerter, with some stretches left out."""

    def __init__(self, pipeline: Pipeline, standing: Iterable[Fault]) -> None:
        """Go on from a pipeline that has been restored, given the rulings that set data aside."""
        self.pipeline = pipeline
        self._left_out = [each for each in standing if each.reason not in _RULED_BY_TIMING]
        self._found = [Findings(alerts=tuple(pipeline.alerter.recent_alerts()))]

    def feed(self, verdicts: Table) -> None:
        is_left_out = np.isin(verdicts["veto"], SET_ASIDE)
        for each in self._left_out:
            first, stop = verdicts["pulse"].searchsorted([each.first_pulse, each.last_pulse + 1])
            is_left_out[first:stop] = True
        for leave_out, run in runs_of(verdicts, is_left_out):
            if leave_out:
                self._found.append(self.pipeline.pass_over(run))
            else:
                found = self.pipeline.feed_findings(Findings(run))
                self._found.append(replace(found, verdicts=run[:0].copy()))

    def finish(self, is_paused: bool) -> Findings:
        """Return the alerts with which the rerun began, and all it found except the verdicts."""
        return merge([*self._found, self.pipeline.flush() if is_paused else Findings()])


class Rework:
    """A rework carries out one exclusion or undoing.

    It only reads until `finish`, so any thread may run it.
    """

    def __init__(
        self, results: Results, act: Act, settings: Settings, live: dict[str, Any], is_drill: bool
    ) -> None:
        """Prepare both reruns.

        `live` is the daemon's snapshot, or is empty for a replay or survey.
        """
        if results.is_network:
            raise InputError(NOT_IN_A_NETWORK)
        self._act = act
        self._quiet_s = settings.alerts.quiet_s
        standing = _standing(results.rulings())
        excluded = [each for each in standing if each.reason == Veto.EXCLUDED]
        self._rulings = rulings_of(results.db, act, excluded)
        self._old_span = live.get("exclusion.span") and tuple(live["exclusion.span"])
        now_excluded = _standing([*excluded, *self._rulings])
        self._new_span = (
            span_to_come(results.db, act, now_excluded, self._old_span) if live else None
        )
        if act.kind == "undo" and not self._rulings and self._new_span == self._old_span:
            raise InputError(why_nothing_is_undone(act, excluded))

        first_pulse = min((each.first_pulse for each in self._rulings), default=LAST_PULSE)
        self._state = state_before(results.db, first_pulse)
        frame = _frame_of(results, settings, live)
        by_toas = not live and needs_toas(results.db, frame)
        self._stored = StoredVerdicts(self._state, frame, by_toas)
        self._has_begun = False
        self._now_mjd = self._state.parts.get("alert.clock", {}).get("mjd", 0.0)

        def rerun(rulings: list[Fault]) -> _Rerun:
            pipeline = Pipeline(settings, frame=frame, id_prefix="drill-" * is_drill)
            pipeline.restore(_only(copy.deepcopy(self._state.parts), STAGES))
            return _Rerun(pipeline, _standing(rulings))

        self._without = rerun(standing)
        self._changed = rerun([*standing, *self._rulings])

    def catch_up(self, results: Results) -> None:
        """Run on to the end of the store."""
        for verdicts in self._stored.read(results.db):
            self._now_mjd = verdicts["decided_mjd"].item(-1)
            self._without.feed(verdicts)
            self._changed.feed(verdicts)
        # The rulings cover what the first read gave. Data that comes later is excluded by its time.
        if not self._has_begun:
            self._has_begun = True
            self._without.pipeline.exclusion.span_mjd = self._old_span
            self._changed.pipeline.exclusion.span_mjd = self._new_span

    def finish(
        self, results: Results, store: Writer, live: dict[str, Any], is_paused: bool
    ) -> Reworked:
        """Catch up for the last time, revise the store's timing, and return the other changes."""
        self.catch_up(results)
        without = self._without.finish(is_paused)
        changed = self._changed.finish(is_paused)

        revision = Revision(results.alerts(), self._quiet_s, self._now_mjd, str(self._act))
        excluded = self._rulings if self._act.kind == "exclude" else []
        revision.compare(lives_of(without.alerts), lives_of(changed.alerts), excluded)
        pipeline = self._changed.pipeline
        live_alerter = {name.removeprefix("alert."): part for name, part in live.items()}
        pipeline.alerter.adopt(revision.adopted, live_alerter)

        store.revise_timing(self._rulings, changed.toas, changed.phase_steps)
        faults = [*self._rulings, *self._revise_rulings(results, without.faults, changed.faults)]
        findings = Findings(
            alerts=tuple(revision.records),
            faults=tuple(replace(each, mjd=self._now_mjd) for each in faults),
            excluded_to=changed.excluded_to,
        )
        parts = _only(pipeline.checkpoint(), (*STAGES, "exclusion.")) if live else {}
        return Reworked(findings, parts, self._outcome(revision.records))

    def _revise_rulings(
        self, results: Results, without: Iterable[Fault], changed: Iterable[Fault]
    ) -> Iterator[Fault]:
        """Yield the monitor's own rulings that the act changes."""
        stored = _latest(results.rulings())
        earlier = results.rulings(self._state.last_fault)
        former = _latest([*earlier, *without])
        wanted = _latest([*earlier, *changed])
        for key, fault in (stored | wanted).items():
            if fault.reason == Veto.EXCLUDED:
                continue
            old = stored.get(key)
            if _effect(former.get(key)) == _effect(wanted.get(key)):
                fault = old or replace(fault, state="cleared")
            elif key not in wanted:
                summary = f"This ruling no longer holds. {self._act}"
                fault = replace(fault, state="cleared", reason=Veto.NONE, summary=summary)
            # A ruling's tallies leave out any excluded rotations, so it must be stored again if
            # those have changed.
            is_recounted = fault.state == "set aside" and any(map(fault.overlaps, self._rulings))
            if is_recounted or _effect(fault) != _effect(old):
                yield fault

    def _outcome(self, records: list[Alert]) -> str:
        sentences = []
        if self._act.kind == "exclude" and self._rulings:
            start = when(self._rulings[0].start_mjd, self._act.time_scale)
            end = when(self._rulings[-1].end_mjd, self._act.time_scale)
            sentences.append(f"The data from {start} to {end} is set aside.")
        elif self._act.kind == "exclude":
            sentences.append("All of it that has come was excluded already.")
        verbs = {"retraction": "retracted", "initial": "raised", "update": "corrected"}
        firsts = {record.id: record for record in reversed(records)}
        sentences += [f"The alert {name} is {verbs[each.type]}." for name, each in firsts.items()]
        if not records:
            sentences.append("No alert has changed.")
        if self._changed.pipeline.exclusion.span_mjd:
            sentences.append(self._changed.pipeline.doubt)
        elif self._old_span and not self._new_span:
            sentences.append("All the data that comes from now on is watched again.")
        return " ".join(sentences)


def _only(parts: dict[str, Any], prefixes: tuple[str, ...]) -> dict[str, Any]:
    return {name: part for name, part in parts.items() if name.startswith(prefixes)}


def _effect(fault: Fault | None) -> tuple[str, int] | None:
    """Return what a ruling does. One that clears a stretch has the same effect as no ruling."""
    if not fault or fault.state == "cleared":
        return None
    return fault.state, fault.last_pulse if fault.state == "set aside" else 0


def _latest(rulings: Iterable[Fault]) -> dict[tuple[int, bool], Fault]:
    """Return the last ruling on each stretch. Exclusions are kept apart from the monitor's own."""
    return {(each.first_pulse, each.reason == Veto.EXCLUDED): each for each in rulings}


def _standing(rulings: Iterable[Fault]) -> list[Fault]:
    return [each for each in _latest(rulings).values() if each.state == "set aside"]


def _frame_of(results: Results, settings: Settings, live: dict[str, Any]) -> Frame:
    """Return what the stored arrival times mean, by the daemon's spin model or else by the TOAs."""
    if timing := live.get("timing.checkpoint"):
        return settings.pulsar.over(Frame.from_plain(timing["frame"]))
    frame = frame_of_toas(results.db)
    if not frame.position:  # Before format 7 a TOA did not keep its position.
        frame = replace(frame, position=frame_for(settings.pulsar, Frame(), None).position)
    return settings.pulsar.over(frame)
