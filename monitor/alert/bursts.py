"""Keep the recent faint pulses at one depth, each with the rarity of the burst that it ends."""

from dataclasses import dataclass, field
from typing import Annotated, ClassVar, NamedTuple

from pydantic import BeforeValidator, PlainSerializer

from monitor.alert.background import Conditions, Rate
from monitor.alert.poisson import MOST_RUNS
from monitor.records.dips import are_adjacent
from monitor.records.faults import Fault
from monitor.records.state import Stateful

UNTESTED_HZ = 1e99

_MOST_PULSES_IN_A_RUN = 64


class Moment(NamedTuple):
    """A moment is the end of one rotation, by each of the alerter's clocks."""

    pulse: int
    mjd: float
    decided_mjd: float
    clock_s: float
    """This clock is data time, but never runs backwards."""
    live_ns: int


class Dip(NamedTuple):
    at: Moment
    conditions: Conditions
    rungs: int
    """The dip reaches this many rungs."""
    flux_ratio: float
    is_event: bool
    follows_broad: bool


class FaintPulse(NamedTuple):
    pulse: int
    mjd: float
    flux_ratio: float
    """The flux ratio is 0 for an event."""


@dataclass
class Run:
    """A run is adjacent faint pulses, which count as one. It has the first's times and depth."""

    pulse: int
    """A run is named by the first pulse that it ever had, even if that is later vetoed."""
    pulses: list[int]
    mjd: float
    clock_s: float
    live_ns: int
    far_hz: float
    since_pulse: int
    """The rarest burst that ends with this run begins with the run of this name."""
    snr_range: int
    flux_ratio: float
    """The flux ratio is 0 for an event."""
    later: list[FaintPulse] = field(default_factory=list)
    """These pulses lengthened the run."""

    @property
    def deepest(self) -> FaintPulse:
        """Return the faintest pulse that has not been vetoed, or the first of several events."""
        first = FaintPulse(self.pulse, self.mjd, self.flux_ratio)
        standing = [each for each in (first, *self.later) if each.pulse in self.pulses]
        return min(standing, key=lambda each: each.flux_ratio, default=first)

    def lengthen(self, faint: FaintPulse) -> None:
        self.pulses = [*self.pulses, faint.pulse][-_MOST_PULSES_IN_A_RUN:]
        self.later = [*self.later, faint][-_MOST_PULSES_IN_A_RUN:]


# A run is saved as the list of its values. Before format 8 that had no `later`.
_SavedRun = Annotated[
    Run,
    BeforeValidator(lambda values: vars(Run(*values))),
    PlainSerializer(lambda run: list(vars(run).values())),
]


@dataclass
class _Forgotten:
    """This summary stands for those runs of the latest alert that are too old to be kept."""

    runs: int = 0
    far_hz: float = UNTESTED_HZ
    clock_s: float = 0.0
    flux_ratio: float = 0.0


class Span(NamedTuple):
    """An alert rests on the runs between two pulses that are at least this rare."""

    first_pulse: int
    last_pulse: int
    far_hz: float

    def is_carried_by(self, run: Run) -> bool:
        return self.first_pulse <= run.pulse <= self.last_pulse and run.far_hz <= self.far_hz


class Evidence(NamedTuple):
    """The evidence sums up an alert's bursts at one depth."""

    far_hz: float
    """The rarest burst has this false-alarm rate."""
    runs: list[Run]
    number: int
    """The number of runs includes those that are forgotten."""
    span_s: float
    flux_ratio: float
    """The shallowest run has this flux ratio. It is 0 if all are events."""


class Bursts(Stateful):
    """This class holds the recent runs of one test, and gives each its false-alarm rate."""

    SAVED: ClassVar = {"runs": "runs", "last_live_ns": "_last_live_ns", "forgotten": "_forgotten"}
    runs: list[_SavedRun]
    _forgotten: _Forgotten

    def __init__(self, share: float, longest_s: float) -> None:
        """`share` is the part of all false alarms that may come from this test."""
        self.share = share
        self._longest_s = longest_s
        self.runs = []
        self._last_live_ns = 0
        self._forgotten = _Forgotten()

    def add(self, dip: Dip) -> Run | None:
        """Add a dip, and return the new run that it begins, or None if it lengthens the last."""
        pulse, mjd, _, clock_s, live_ns = dip.at
        live_s = (live_ns - self._last_live_ns) / 1e9
        period_s = dip.conditions.period_s
        self._last_live_ns = live_ns
        flux_ratio = 0.0 if dip.is_event else max(dip.flux_ratio, 0.0)
        if self.runs and are_adjacent(pulse - self.runs[-1].pulses[-1], live_s, period_s):
            self.runs[-1].lengthen(FaintPulse(pulse, mjd, flux_ratio))
            return None
        depth = dip.conditions.snr_range, flux_ratio
        self.runs.append(Run(pulse, [pulse], mjd, clock_s, live_ns, UNTESTED_HZ, pulse, *depth))
        return self.runs[-1]

    def set_false_alarm_rates(self, rate: Rate | None, first: int = -1) -> None:
        """Give each run from the index `first` on the false-alarm rate of its rarest burst."""
        if rate is None:
            return
        for index in range(len(self.runs))[first:]:
            run = self.runs[index]
            spans_s = []
            for earlier in reversed(self.runs[:index]):
                if run.clock_s - earlier.clock_s > self._longest_s:
                    break
                spans_s.append((run.live_ns - earlier.live_ns) / 1e9)
            far_hz, earlier_runs = rate.far_hz(spans_s)
            run.far_hz = far_hz / self.share
            run.since_pulse = self.runs[index - earlier_runs].pulse

    def veto(self, pulse: int) -> tuple[int, Run] | None:
        """Remove a pulse. If that leaves its run empty, return the run's index and the run."""
        for index, run in enumerate(self.runs):
            if pulse in run.pulses:
                run.pulses = [each for each in run.pulses if each != pulse]
                return None if run.pulses else (index, self.runs.pop(index))
        return None

    def drop(self, fault: Fault) -> None:
        """Forget the runs that began in data which is now set aside."""
        self.runs = [run for run in self.runs if not fault.covers(run.pulse)]

    def begin_alert(self) -> None:
        self._forgotten = _Forgotten()

    def evidence(self, span: Span) -> Evidence:
        forgotten = self._forgotten
        carriers = [run for run in self.runs if span.is_carried_by(run)]
        if not carriers:
            return Evidence(forgotten.far_hz, [], 0, 0.0, 0.0)
        first, last = min(run.since_pulse for run in carriers), carriers[-1]
        runs = [run for run in self.runs if first <= run.pulse <= last.pulse]
        return Evidence(
            min(forgotten.far_hz, *(run.far_hz for run in carriers)),
            runs,
            forgotten.runs + len(runs),
            last.clock_s - (forgotten.clock_s if forgotten.runs else runs[0].clock_s),
            max(forgotten.flux_ratio, *(run.flux_ratio for run in runs)),
        )

    def forget_oldest(self, span: Span) -> None:
        if len(self.runs) < MOST_RUNS:
            return
        run = self.runs.pop(0)
        forgotten = self._forgotten
        if span.is_carried_by(run):
            forgotten.far_hz = min(forgotten.far_hz, run.far_hz)
        elif run.pulse > span.last_pulse or not any(
            later.since_pulse <= run.pulse and span.is_carried_by(later) for later in self.runs
        ):
            return
        if not forgotten.runs:
            forgotten.clock_s = run.clock_s
        forgotten.runs += 1
        forgotten.flux_ratio = max(forgotten.flux_ratio, run.flux_ratio)
