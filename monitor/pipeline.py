"""Join the stages in the order of the data: ingest, prefilter, confirm, timing, alert.

An `Observer` turns chunks of data into a verdict on each rotation. A `Pipeline` has an observer,
and adds what needs a memory of earlier observations: TOAs, the spin model and the alerts.

Live, replay and survey all run this code. It does no I/O and reads no clock, and what it finds does
not depend on how the data is cut into chunks.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from monitor.alert.stage import Alerter
from monitor.confirm.stage import Confirmer, Map
from monitor.ingest.arrivals import verdicts_of
from monitor.ingest.numbering import Numbering
from monitor.ingest.sources import Exclusion, SourceCheck, set_aside
from monitor.ingest.stage import Ingest
from monitor.prefilter.stage import Prefilter
from monitor.records.arrays import Floats, Table
from monitor.records.chunks import Arrivals, Chunk
from monitor.records.dates import in_scale, when
from monitor.records.faults import Ruling
from monitor.records.findings import Findings, merge
from monitor.records.rotations import Block, Measured, Verdict, missing_verdict
from monitor.records.sources import Source
from monitor.records.state import Snapshot, Stateful
from monitor.records.timing import Frame
from monitor.settings.schema import Settings
from monitor.timing.stage import Timing
from monitor.timing.visits import TimingFindings
from monitor.vetoes.rules import Veto


class Observer:
    """An observer turns chunks into verdicts, by way of ingest, the prefilter and the confirmer.

    The last two begin afresh with each observation, so a survey's workers can share them out.
    """

    def __init__(
        self,
        settings: Settings,
        template: Floats | None = None,
        frame: Frame | None = None,
        map_fits: Map = map,
    ) -> None:
        self._settings = settings
        self._template = template
        self._map_fits = map_fits
        self.frame = frame or settings.pulsar.frame(Frame())
        self.ingest = Ingest(settings.pulsar, settings.ingest)
        self.tap: Callable[[list[Measured]], None] = lambda measured: None
        """This function is shown the prefilter's measurements and windows as they pass."""
        self.tap_blocks: Callable[[Block], None] = lambda block: None
        """This function is shown the whole rotations, whose arrays never change afterwards."""
        self._last: Verdict | None = None
        self._source: Source | None = None
        self._begin_observation()

    def feed(self, chunk: Chunk) -> Iterator[Findings]:
        """Yield the findings in a chunk. Its last few rotations wait for their later neighbours."""
        if isinstance(chunk, Arrivals):
            verdicts = verdicts_of(chunk, self._last, self._settings.pulsar)
            return self._emit(Findings(verdicts, opens=self._last is None))
        if chunk.band and chunk.band.middle_mhz != self.frame.mhz:
            self.frame = replace(self.frame, mhz=chunk.band.middle_mhz)
        return self.feed_blocks(self.ingest.feed(chunk))

    def flush(self) -> Iterator[Findings]:
        """Yield the findings in the rotations that wait, as the data has ended or paused."""
        yield from self.feed_blocks(self.ingest.flush(), ended=True)
        last = self._last
        latest = self.ingest.latest
        # Rotations are missing where numbers are skipped, so a loss at the very end needs a mark.
        if latest and last is not None and last["pulse"] < latest.pulse:
            yield from self._emit(Findings(missing_verdict(last, latest.pulse, latest.mjd)))

    def feed_blocks(self, blocks: Iterable[Block], ended: bool = False) -> Iterator[Findings]:
        """Measure each of ingest's blocks as it comes, and then confirm them all at once."""
        measured: list[Measured] = []
        for block in blocks:
            if block.opens:
                yield from self._confirm(measured, ended=True)
                self._begin_observation()
                measured = []
            self._source = Source(block.label)
            self.tap_blocks(block)
            measured += self.prefilter.feed(block)
        yield from self._confirm(measured, ended)

    def _begin_observation(self) -> None:
        settings = self._settings
        confirm = settings.confirm
        self.prefilter = Prefilter(
            settings.prefilter,
            settings.model,
            confirm.self_test_s,
            self._template,
            confirm.self_test_ratio,
        )
        self.confirmer = Confirmer(confirm, settings.model, self._map_fits)

    def _confirm(self, measured: list[Measured], ended: bool) -> Iterator[Findings]:
        measured += self.prefilter.flush() if ended else ()
        self.tap(measured)
        return self._emit(self.confirmer.feed(measured, ended))

    def _emit(self, findings: Findings) -> Iterator[Findings]:
        """Yield any findings with their frame and source, and remember their last verdict."""
        if len(findings.verdicts):
            self._last = findings.verdicts[-1].copy()
            yield replace(findings, frame=self.frame, source=self._source)


class Pipeline:
    """A pipeline turns chunks into verdicts, events, TOAs and alerts."""

    def __init__(
        self,
        settings: Settings,
        template: Floats | None = None,
        frame: Frame | None = None,
        id_prefix: str = "",
    ) -> None:
        self.observer = Observer(settings, template, frame)
        self._numbering = Numbering()
        self.sources = SourceCheck(settings.pulsar)
        self.exclusion = Exclusion()
        self.timing = Timing(settings)
        self._excluded_timing = Timing(settings)
        """A second timing stage makes the TOAs of excluded data, in case that is put back."""
        self.alerter = Alerter(settings.alerts, id_prefix)
        self.compares_nights = settings.pulsar.over(self.observer.frame).compares_nights

    @property
    def doubt(self) -> str:
        """Return sentences on why the latest data is set aside or in doubt, or an empty string."""
        if span_mjd := self.exclusion.span_mjd:
            until = when(span_mjd[1], self.timing.time_scale)
            return f"The data is excluded by hand until {until}, and raises no alert until then."
        return self.sources.refusal or in_scale(self.timing.doubt, self.timing.time_scale)

    def feed(self, chunk: Chunk) -> Findings:
        """Run a chunk through all the stages, and return what is new."""
        by_count = self.observer.ingest.times_by_count
        parts = [self.feed_findings(findings) for findings in self.observer.feed(chunk)]
        if self.observer.ingest.times_by_count != by_count:
            # Times from counting rotations cannot be compared with the sender's own.
            parts.append(self._alert(Findings(), self.timing.start_again()))
        return merge(parts)

    def flush(self) -> Findings:
        """Return the findings in all that waits, as the data has ended or paused."""
        parts = [self.feed_findings(findings) for findings in self.observer.flush()]
        parts.append(Findings(toas=tuple(self._excluded_timing.flush().toas)))
        return merge([*parts, self._alert(Findings(), self.timing.flush())])

    def feed_findings(self, findings: Findings) -> Findings:
        """Add TOAs and alerts to an observer's findings.

        The observer need not be this pipeline's: a survey's workers have their own. Data of a diode
        or of another source is set aside here, before it can reach the spin model.
        """
        findings = self._numbering.place(findings)
        verdicts = findings.verdicts
        source = findings.source
        if source and not source.period_s:
            source = source._replace(period_s=verdicts["period_s"].item(0))
        if veto := self.sources.check(source):
            return self._alert(set_aside(findings, veto), TimingFindings())
        parts = []
        if source and (stand_in := self.sources.admit(source, verdicts)):
            # The pulsar has come at last, so all that was watched in its place is set aside.
            timed = self.timing.start_again()
            timed.rulings.append(Ruling(0, stand_in))
            parts.append(self._alert(Findings(), timed))
        return merge([*parts, *self._time_and_alert(findings)])

    def _time_and_alert(self, findings: Findings) -> Iterator[Findings]:
        """Time the pulsar's verdicts and raise their alerts, apart from any that are excluded."""
        verdicts = findings.verdicts
        frame = findings.frame or self.observer.frame
        was_excluding = bool(self.exclusion.span_mjd)
        if excluded := self.exclusion.count_rows(verdicts):
            yield self._feed_excluded(replace(findings, verdicts=verdicts[:excluded]), frame)
            findings = Findings(verdicts[excluded:])
        if not len(findings.verdicts):
            return
        if was_excluding:  # The exclusion has just ended, so its last TOA is complete.
            yield Findings(toas=tuple(self._excluded_timing.start_again().toas))
        yield self._alert(findings, self.timing.feed(findings.verdicts, frame))

    def pass_over(self, verdicts: Table) -> Findings:
        """Let only the time of some verdicts go by, so that an alert may end in it."""
        blank = set_aside(Findings(verdicts.copy()), Veto.EXCLUDED)
        return Findings(alerts=self._alert(blank, TimingFindings()).alerts)

    def _feed_excluded(self, findings: Findings, frame: Frame) -> Findings:
        """Make the TOAs of excluded data, but keep it from the spin model and the background."""
        verdicts = findings.verdicts
        return replace(
            findings,
            alerts=self.pass_over(verdicts).alerts,
            toas=tuple(self._excluded_timing.feed(verdicts, frame).toas),
            excluded_to=(verdicts["pulse"].item(-1), verdicts["mjd"].item(-1)),
        )

    def start_again(self, why: str, background: "Pipeline | None" = None) -> Findings:
        """End the open alerts, and keep only the background, or a copy of another pipeline's."""
        self.timing.start_again()
        return Findings(alerts=tuple(self.alerter.start_again(why, (background or self).alerter)))

    def _alert(self, findings: Findings, timed: TimingFindings) -> Findings:
        """Feed the alerter, and return the findings with its alerts and timing's results added."""
        alerts = self.alerter.feed(
            findings.verdicts, findings.late_vetoes, timed.glitch_updates, timed.rulings
        )
        if not (alerts or timed.toas or timed.steps or timed.rulings):
            return findings
        scale = self.timing.time_scale
        faults = (ruling.fault for ruling in timed.rulings if ruling.fault)
        return replace(
            findings,
            alerts=tuple(alert.in_scale(scale) for alert in alerts),
            toas=tuple(timed.toas),
            phase_steps=tuple(timed.steps),
            faults=tuple(replace(f, summary=in_scale(f.summary, scale)) for f in faults),
        )

    def snapshot(self) -> Snapshot:
        """Return what a restart needs, as named parts of plain data.

        Rotations that still wait for their neighbours are left out.
        """
        return self._snapshot_of(self._stages())

    def checkpoint(self) -> Snapshot:
        """Return only those parts of the snapshot that follow the observer. They omit nothing."""
        return self._snapshot_of(("numbering", "sources", "exclusion", "timing", "alert"))

    def restore(self, snapshot: Snapshot) -> None:
        """Restore each stage that has parts in a snapshot, and leave the others as they are."""
        for name, stage in self._stages().items():
            if keys := [key for key in snapshot if key.startswith(f"{name}.")]:
                stage.restore({key.partition(".")[2]: snapshot[key] for key in keys})

    def _snapshot_of(self, names: Iterable[str]) -> Snapshot:
        return {
            f"{name}.{part}": value
            for name in names
            for part, value in self._stages()[name].snapshot().items()
        }

    def _stages(self) -> dict[str, Stateful | Prefilter]:
        return {
            "ingest": self.observer.ingest,
            "prefilter": self.observer.prefilter,
            "confirm": self.observer.confirmer,
            "numbering": self._numbering,
            "sources": self.sources,
            "exclusion": self.exclusion,
            "timing": self.timing,
            "alert": self.alerter,
        }
