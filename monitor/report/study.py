"""Read a store at one moment, and work out everything that its report says."""

from dataclasses import dataclass
from typing import Any, TypeVar

from monitor.errors import InputError
from monitor.records.acts import Act
from monitor.records.alerts import Alert, SpinUp
from monitor.records.dates import TimeScale, when
from monitor.records.epoch import FIRST_DATE_MJD
from monitor.report.data.events import Events, events_of
from monitor.report.data.every_pulse import EveryPulse, every_pulse_of
from monitor.report.data.sensitivity import hours_of
from monitor.report.data.time_axes import LiveClock, Span, Timeline, cells_of, middle_s
from monitor.report.statistics.burst import Burst, find_burst
from monitor.report.statistics.excess import Excess, faintest_of_each_run
from monitor.report.statistics.faint_pulses import Depths, depths_of
from monitor.report.statistics.pulse_shape import Shapes, shapes_of
from monitor.report.statistics.rates import Count, Waiting, classify_waits
from monitor.report.statistics.spans import (
    Comparison,
    burst_spans,
    compare,
    default_spans,
    given_spans,
)
from monitor.settings.alerts import BackgroundSettings
from monitor.settings.load import Section
from monitor.settings.schema import ConfirmSettings, ModelSettings
from monitor.store.coverage import Coverage, coverage_of, stored_pulsar
from monitor.store.phases import Phases, phases_of
from monitor.store.reader import Results
from monitor.store.rows import Row
from monitor.store.schema import BETWEEN, LIVE
from monitor.store.set_aside import describe_set_aside
from monitor.store.solutions import KeptSolution, kept_solutions
from monitor.store.timing import Search, search_of, time_scale_of
from monitor.store.track import Track, track_through

_MOST_TOAS = 4000

S = TypeVar("S", bound=Section)


@dataclass(frozen=True)
class AlertHistory:
    steps: list[Alert]
    """These are the alert's first records at each level."""
    last: Alert


@dataclass(frozen=True)
class Study:
    run: Row
    """This is the latest row of `runs`."""
    pulsar: str
    simulated: bool
    model: ModelSettings
    confirm: ConfirmSettings
    background: BackgroundSettings
    timeline: Timeline
    clock: LiveClock
    dated: bool
    time_scale: TimeScale
    has_flux: bool
    removed_until_mjd: float | None
    """Before this time only the rotations near alerts remain. It is None if none were pruned."""
    first_mjd: float
    time_by_cause: dict[str, tuple[int, float]]
    """This gives the rotations and seconds for each cause, without the gaps between observations.
    """
    coverage: Coverage
    alerts: list[AlertHistory]
    acts: list[Act]
    glitches: list[SpinUp]
    solutions: list[KeptSolution]
    search: Search
    faults: list[Row]
    phases: Phases | None
    track: Track | None
    events: Events
    count: Count
    depths: Depths | None
    comparison: Comparison | None
    waiting: Waiting | None
    waiting_in_burst: Waiting | None
    burst: Burst | None
    burst_excess: Excess | None
    """This compares a significant burst with the rest of the data, at like depths."""
    shapes: Shapes
    every_pulse: EveryPulse | None

    def when(self, mjd: float) -> str:
        return when(mjd, self.time_scale)


def study_of(results: Results, on: Span | None = None, off: Span | None = None) -> Study:
    alerts = _histories(results.alerts())
    standing = (history.last for history in alerts if history.last.state != "retracted")
    glitches = sorted((a.spin_up for a in standing if a.spin_up), key=lambda g: g.epoch_mjd)
    glitch_mjds = [glitch.epoch_mjd for glitch in glitches]
    cells = cells_of(results, glitch_mjds)
    if not len(cells):
        aside = describe_set_aside(results.time_by_cause())
        held = f"only data that is set aside, {aside}" if aside else "no rotation yet"
        raise InputError(f"the results hold {held}, so there is nothing to report")
    [whole] = results.rows("SELECT min(hour) / 24.0 AS first_mjd FROM tallies")
    unpruned_pulse = results.first_unpruned_pulse()
    unpruned = cells[cells["last_pulse"] >= unpruned_pulse]
    unpruned_mjd = float(min(unpruned["start_mjd"], default=cells["end_mjd"][-1]))
    run = results.last_run()
    settings = run["settings"]
    model = _section(ModelSettings, settings["model"])
    # A survey's counts were added to the rest before the settings were stored.
    background = _section(BackgroundSettings, settings["alerts"]["background"] | {"survey": None})

    timeline = Timeline(cells)
    events = events_of(results)
    by_cause = results.time_by_cause()
    # Beside the years between observations, no other loss of time would show.
    by_cause.pop(BETWEEN, None)
    dips = results.dips()
    hours = hours_of(results)
    clock = LiveClock.of(results, unpruned, events.standing, dips)
    count = Count(len(events.runs), by_cause.get(LIVE, (0, 0.0))[1])
    spans = given_spans(clock, on, off) if on else None
    burst = find_burst(middle_s(events.runs), count.live_s)
    spans = spans or default_spans(clock, glitch_mjds, burst)
    faint = events.runs, faintest_of_each_run(dips), hours
    within = slice(0)
    burst_excess = None
    if burst and burst.significant:
        within = slice(burst.first, burst.first + burst.events - 1)
        burst_excess = compare(burst_spans(clock, burst), *faint).more
    start_mjd = float(timeline.start_mjd.min())
    phases = phases_of(results, _MOST_TOAS)
    return Study(
        run=run,
        pulsar=settings["pulsar"]["name"],
        simulated=results.is_simulated,
        model=model,
        confirm=_section(ConfirmSettings, settings["confirm"]),
        background=background,
        timeline=timeline,
        clock=clock,
        dated=start_mjd > FIRST_DATE_MJD,
        time_scale=time_scale_of(results),
        has_flux=bool(count.live_s or cells["snr_n"].any() or cells["vetoed"].any()),
        removed_until_mjd=unpruned_mjd if unpruned_pulse else None,
        first_mjd=whole["first_mjd"] if unpruned_pulse else start_mjd,
        time_by_cause=dict(sorted(by_cause.items(), key=lambda item: item[0] != LIVE)),
        coverage=coverage_of(results, stored_pulsar(results), None),
        alerts=alerts,
        acts=results.acts(),
        glitches=glitches,
        solutions=kept_solutions(results),
        search=search_of(results),
        faults=results.faults(),
        phases=phases,
        track=track_through(phases) if phases else None,
        events=events,
        count=count,
        depths=depths_of(results, dips, hours, count.live_s - cells["live_s"].sum(), background),
        comparison=compare(spans, *faint) if spans else None,
        waiting=classify_waits(events.waits_s),
        waiting_in_burst=classify_waits(events.waits_s[within]),
        burst=burst,
        burst_excess=burst_excess,
        shapes=shapes_of(results, model, glitch_mjds),
        every_pulse=every_pulse_of(results, timeline, events, glitches, model.threshold_ln_bf),
    )


def _section(kind: type[S], stored: dict[str, Any]) -> S:
    """Build settings from their stored form, in which another release may have had other keys."""
    return kind(**{name: stored[name] for name in stored.keys() & kind.model_fields})


def _histories(records: list[Alert]) -> list[AlertHistory]:
    steps: dict[str, dict[int, Alert]] = {}
    for record in records:
        steps.setdefault(record.id, {}).setdefault(record.level, record)
    lasts = {record.id: record for record in records}
    return [AlertHistory([*steps[name].values()], last) for name, last in lasts.items()]
