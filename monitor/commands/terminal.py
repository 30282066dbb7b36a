"""Print for a person at the terminal: events and alerts as they come, and a summary."""

import shlex
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from rich.console import Console
from rich.text import Text

from monitor.records.alerts import Alert, Level
from monitor.records.arrays import DAY_S
from monitor.records.dates import duration, utc
from monitor.records.dips import DIP_RARITY
from monitor.records.epoch import FIRST_DATE_MJD
from monitor.records.findings import Event, Findings
from monitor.records.timing import PhaseStep
from monitor.store.counts import sensitivity_of
from monitor.store.coverage import coverage_of, stored_pulsar
from monitor.store.reader import Results, open_results
from monitor.store.rows import Row
from monitor.store.schema import BETWEEN, LIVE, MISSING, NO_FLUX
from monitor.store.set_aside import REASONS
from monitor.store.timing import Search, search_of
from monitor.vetoes.rules import Veto

_STYLES = {Level.WATCH: "bold yellow", Level.WARNING: "bold red", Level.GLITCH: "bold magenta"}
_LISTED = 12


def lines_of(findings: Findings) -> Iterator[Text]:
    """Yield a line for each finding, in order of time.

    Vetoed events are left out: on a bad night there are many, and nobody need act on them.
    """
    events = [(e.mjd, _event_line(e)) for e in findings.events if e.veto == Veto.NONE]
    alerts = [(alert.mjd, _alert_line(alert)) for alert in findings.alerts]
    steps = [(step.mjd, _step_line(step)) for step in findings.phase_steps]
    faults = [(fault.mjd, _fault_line(fault.mjd, fault.summary)) for fault in findings.faults]
    lines = events + faults + alerts + steps
    yield from (line for _, line in sorted(lines, key=lambda pair: pair[0]))


def _when(mjd: float) -> str:
    return utc(mjd) if mjd > FIRST_DATE_MJD else f"{mjd * DAY_S:10.1f} s"


def _event_line(event: Event) -> Text:
    ln_bf = event.fit.ln_bf if event.fit else None
    seen_by = ", ".join(event.seen_by)
    return _event_text(event.pulse, event.mjd, event.kind.label, event.snr, ln_bf, seen_by)


def _event_text(
    pulse: int,
    mjd: float,
    kind: str,
    snr: float,
    ln_bf: float | None,
    seen_by: str,
    file: str = "",
    file_pulse: int | None = None,
) -> Text:
    evidence = "" if ln_bf is None else f", ln B {ln_bf:.1f}"
    evidence += f", seen by {seen_by}" if seen_by else ""
    where = f"  ({_as_for_fit(Path(file), file_pulse)})" if file else ""
    return Text(f"{_when(mjd)}  {kind:<10}  pulse {pulse}, S/N {snr:.1f}{evidence}{where}")


def _as_for_fit(path: Path, pulse: int | None) -> str:
    """Return a file and a pulse as they would be typed after `glitch-monitor fit`."""
    name = shlex.quote(str(path.relative_to(Path.cwd()) if Path.cwd() in path.parents else path))
    return name if pulse is None else f"{name} -p {pulse}"


def _step_line(step: PhaseStep) -> Text:
    size = f"{step.step_s * 1e3:+.3f} ms, with none in frequency; check the clock and the backend"
    return Text(f"{_when(step.mjd)}  phase step  {size}")


def _fault_line(mjd: float, summary: str) -> Text:
    return Text(f"{_when(mjd)}  fault       {summary}")


def _alert_line(alert: Alert) -> Text:
    # In any other state, the alert's summary already begins with that state.
    news = f"{alert.type}: " if alert.state == "open" else ""
    level = (f"{alert.level.label.upper():<10}", _STYLES.get(alert.level, ""))
    return Text.assemble(f"{_when(alert.mjd)}  ", level, f"  {news}{alert.summary}")


def print_summary(folder: Path, details: bool = True, doubt: str = "") -> None:
    """Print a summary of a store. Any `doubt` about the period replaces other advice on it."""
    console = Console(soft_wrap=True, highlight=False, markup=False, emoji=False)
    with open_results(folder) as results:
        for line in _summary(results, details, doubt):
            console.print(line)
        table = "alerts" if _has_no_flux(results.time_by_cause()) else "events"
    console.print(f"The tables: glitch-monitor export {shlex.quote(str(folder))} --table {table}")


def _has_no_flux(by_cause: dict[str, tuple[int, float]]) -> bool:
    return by_cause.keys() - {MISSING, BETWEEN, *REASONS} == {NO_FLUX}


def _summary(results: Results, details: bool, doubt: str) -> Iterator[Text | str]:
    run = results.last_run()
    by_cause = results.time_by_cause()
    apart = f", and {duration(by_cause.pop(BETWEEN)[1])} {BETWEEN}" if BETWEEN in by_cause else ""
    if Veto.WRONG_DATE.reason in by_cause:  # The gaps beside a wrong date are not real.
        apart = ""
    rotations = sum(count for count, _ in by_cause.values())
    seconds = sum(length_s for _, length_s in by_cause.values())
    simulated = "Simulated data, " if run["simulated"] else ""
    search = search_of(results)
    if _has_no_flux(by_cause):
        [span] = results.rows("SELECT coalesce(max(mjd) - min(mjd), 0) AS days FROM toas")
        held = (
            f"{by_cause[NO_FLUX][0]:,} arrival times in {duration(span['days'] * DAY_S or seconds)}"
        )
        yield f"{simulated}{run['source']}: {held}"
    else:
        yield f"{simulated}{run['source']}: {rotations:,} rotations in {duration(seconds)}{apart}"
        yield from _time_lines(by_cause, rotations)
        coverage = coverage_of(results, stored_pulsar(results), None)
        yield from (f"  {sentence}" for sentence in coverage.sentences)
    sensitivity = sensitivity_of(results)
    if sensitivity:
        yield (
            f"  The median pulse has S/N {sensitivity.usual_snr:,.1f}, "
            f"and ln energy scatters by {sensitivity.ln_scatter:.2f}."
        )
        yield f"  {sensitivity}"
    elif LIVE not in by_cause:
        yield "  Flicker was not tested."
    if doubt:
        yield f"  Check the period: {doubt}."
    elif 2 * by_cause.get(Veto.SIGNAL_LOST.reason, (0, 0))[0] > rotations:
        yield _seldom_seen(run)

    yield from _event_lines(results, details)
    if sensitivity:
        [live] = results.rows("SELECT sum(rotations) AS rotations FROM sensitivity")
        [dips] = results.rows("SELECT count(*) AS n FROM dips")
        expected = DIP_RARITY * live["rotations"]
        yield f"Dips: {dips['n']:,}, where log-normal pulses would give {expected:,.1f}"

    yield from _timing_lines(search)
    if faults := results.faults():
        states = Counter(fault["state"] for fault in faults)
        yield "Faults: " + ", ".join(f"{n} {state}" for state, n in states.items())
        lines = (_fault_line(fault["mjd"], fault["summary"]) for fault in faults)
        yield from _first_few(lines, len(faults)) if details else ()
    alerts = results.alerts()
    highest = {alert.id: alert for alert in sorted(alerts, key=lambda alert: alert.level)}
    retracted = {alert.id for alert in alerts if alert.state == "retracted"}
    levels = Counter("retracted" if a.id in retracted else a.level.label for a in highest.values())
    yield "Alerts: " + (", ".join(f"{n} {level}" for level, n in levels.items()) or "none")
    if details:
        yield from _first_few(map(_alert_line, shown := _turning_points(alerts)), len(shown))


def _seldom_seen(run: Row) -> str:
    pulsar = run["settings"]["pulsar"]
    period = "pulsar.ephemeris" if pulsar["ephemeris"] else "pulsar.period"
    dm = "pulsar.dm"
    if run["command"] != "survey":  # Each of a survey's files may have had its own period and DM.
        period = period if pulsar["ephemeris"] else f"{pulsar['period']:g} s; {period}"
        dm = f"{pulsar['dm']:g}; {dm}"
    advice = f"Check the period ({period}) and, with channels, the DM ({dm})."
    if "(headerless " in run["source"]:
        advice = f"Check the period ({period}), --tsamp and --dtype."
    elif run["source"].endswith("(text matrix)"):
        advice = f"Check the period ({period}), and that each line, not column, is a rotation."
    return f"  The pulse seldom showed. {advice}"


def _timing_lines(search: Search) -> Iterator[str]:
    steps = f", and {search.phase_steps:,} step(s) in phase alone" if search.phase_steps else ""
    yield f"TOAs: {search.toas:,}{steps}"
    if search.limit:
        yield f"  A glitch of delta nu / nu = {search.limit:.1e} would typically have been seen."
    else:
        yield f"  A glitch was not tested: {search.why_untested}."
    yield from (f"  {note}" for note in (search.blind_note, search.gaps_note) if note)


def _event_lines(results: Results, details: bool) -> Iterator[Text | str]:
    query = "SELECT CASE veto WHEN '' THEN kind END AS counted, count(*) AS n FROM events"
    by_first = results.rows(f"{query} GROUP BY 1 ORDER BY min(pulse)")
    kinds = {row["counted"]: row["n"] for row in by_first}
    vetoed = kinds.pop(None, 0)
    standing = sum(kinds.values())
    others = {"broad pulse(s)": kinds.pop("broad", 0), "vetoed candidate(s)": vetoed}
    events = ", ".join(f"{n:,} {kind}" for kind, n in kinds.items()) or "none"
    besides = " and ".join(f"{n:,} {what}" for what, n in others.items() if n)
    yield f"Events: {events}" + (f"; also {besides}" if besides else "")
    if details and standing:
        query = "SELECT pulse, mjd, kind, snr, ln_bf, seen_by, file, file_pulse FROM events"
        query += " WHERE veto = ''"
        yield from _first_few((_event_text(**row) for row in results.rows(query)), standing)
        if any(results.rows(f"{query} AND file_pulse NOT NULL")):
            yield "  To fit one: glitch-monitor fit FILE -p N, with the same settings and flags"


def _time_lines(by_cause: dict[str, tuple[int, float]], rotations: int) -> Iterator[str]:
    if LIVE in by_cause:
        yield f"  {by_cause[LIVE][0] / rotations:7.1%} live: a null could have been seen"
    for cause, (count, _) in by_cause.items():
        if cause != LIVE:
            why = cause if cause in (MISSING, *REASONS) else f"not live: {cause}"
            yield f"  {count / rotations:7.1%} {why} ({count:,})"


def _turning_points(alerts: list[Alert]) -> list[Alert]:
    """Return the first record of each alert at each level, and each alert's last record."""
    firsts = {(alert.id, alert.level): alert for alert in reversed(alerts)}
    kept = {*firsts.values(), *{alert.id: alert for alert in alerts}.values()}
    return [alert for alert in alerts if alert in kept]


def _first_few(lines: Iterator[Text], count: int) -> Iterator[Text | str]:
    """Yield the first few of `count` lines. The rest, which may cover years, are never made."""
    yield from (Text("  ") + line for line in islice(lines, min(count, _LISTED)))
    if count > _LISTED:
        yield f"  and {count - _LISTED:,} more"
