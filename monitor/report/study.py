"""All that a report says, read from the store at one moment and worked out."""

import json
from dataclasses import dataclass

from monitor.errors import InputError
from monitor.records.alerts import Alert, SpinUp
from monitor.records.epoch import FIRST_DATE_MJD
from monitor.report.burst import Burst, find_burst
from monitor.report.cells import cells_of
from monitor.report.clocks import LiveClock, Span, Timeline
from monitor.report.events import Events, events_of
from monitor.report.rates import Count
from monitor.report.shapes import Shapes, shapes_of
from monitor.report.spans import Comparison, compare_by_default, compare_given
from monitor.report.waiting import Waiting, judge_waits
from monitor.settings.schema import ModelSettings
from monitor.store.reader import Results
from monitor.store.rows import Row
from monitor.store.schema import BETWEEN, LIVE


@dataclass(frozen=True)
class AlertHistory:
    steps: list[Alert]
    """Its first record at each level."""
    last: Alert


@dataclass(frozen=True)
class Study:
    run: Row
    """The latest."""
    pulsar: str
    simulated: bool
    model: ModelSettings
    timeline: Timeline
    clock: LiveClock
    dated: bool
    has_flux: bool
    removed_until_mjd: float | None
    """Where the rotations now begin, if retention has taken earlier ones."""
    first_mjd: float
    time_by_cause: dict[str, tuple[int, float]]
    """Rotations and seconds, without the gaps between observations."""
    alerts: list[AlertHistory]
    glitches: list[SpinUp]
    events: Events
    count: Count
    comparison: Comparison | None
    against_background: Comparison | None
    waiting: Waiting | None
    waiting_in_burst: Waiting | None
    burst: Burst | None
    shapes: Shapes


def study_of(results: Results, on: Span | None = None, off: Span | None = None) -> Study:
    alerts = _histories(results.alerts())
    standing = (history.last for history in alerts if history.last.state != "retracted")
    glitches = sorted((a.spin_up for a in standing if a.spin_up), key=lambda g: g.epoch_mjd)
    glitch_mjds = [glitch.epoch_mjd for glitch in glitches]
    cells = cells_of(results, glitch_mjds)
    if not len(cells):
        raise InputError("the results hold no rotation yet, so there is nothing to report")
    [run] = results.rows("SELECT * FROM runs ORDER BY number DESC LIMIT 1")
    [whole] = results.rows(
        "SELECT (SELECT max(simulated) FROM runs) AS simulated, min(hour) / 24.0 AS first_mjd,"
        " (SELECT min(first_pulse) FROM pages) > 0 AS removed FROM tallies"
    )
    settings = json.loads(run["settings"])
    known = settings["model"].keys() & ModelSettings.model_fields  # Another release may have more.
    model = ModelSettings(**{name: settings["model"][name] for name in known})

    timeline, events, by_cause = Timeline(cells), events_of(results), results.time_by_cause()
    by_cause.pop(BETWEEN, None)  # Beside years between observations, no other loss would show.
    clock, runs = LiveClock.of(results, cells, events.standing), events.runs
    count = Count(len(runs), by_cause.get(LIVE, (0, 0.0))[1])
    comparison = compare_given(clock, runs["mjd"], on, off) if on else None
    burst = find_burst(runs["live_s"] - runs["period_s"] / 2, count.live_s)
    within = slice(0)
    if burst and burst.significant:
        within = slice(burst.first, burst.first + burst.events - 1)
    background = settings["alerts"]["background"]
    counts = (count, Count(background["events"], background["live_seconds"]))
    names = ("all these data", "the background in the settings")
    start_mjd = float(timeline.start_mjd.min())
    return Study(
        run=run,
        pulsar=settings["pulsar"]["name"],
        simulated=bool(whole["simulated"]),
        model=model,
        timeline=timeline,
        clock=clock,
        dated=start_mjd > FIRST_DATE_MJD,
        has_flux=bool(count.live_s or cells["snr_n"].any() or cells["vetoed"].any()),
        removed_until_mjd=start_mjd if whole["removed"] else None,
        first_mjd=whole["first_mjd"] if whole["removed"] else start_mjd,
        time_by_cause=dict(sorted(by_cause.items(), key=lambda item: item[0] != LIVE)),
        alerts=alerts,
        glitches=glitches,
        events=events,
        count=count,
        comparison=comparison or compare_by_default(clock, runs["mjd"], glitch_mjds, burst),
        against_background=Comparison("settings", names, counts) if count.live_s else None,
        waiting=judge_waits(events.waits_s),
        waiting_in_burst=judge_waits(events.waits_s[within]),
        burst=burst,
        shapes=shapes_of(results, model, glitch_mjds),
    )


def _histories(records: list[Alert]) -> list[AlertHistory]:
    steps: dict[str, dict[int, Alert]] = {}
    for record in records:
        steps.setdefault(record.id, {}).setdefault(record.level, record)
    lasts = {record.id: record for record in records}
    return [AlertHistory([*steps[name].values()], last) for name, last in lasts.items()]
