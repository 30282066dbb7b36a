"""Add findings to the end of a store, within its writer's transaction."""

import sqlite3
from typing import NamedTuple

from monitor.records.arrays import DAY_S, Table
from monitor.records.dips import Sensitivity
from monitor.records.findings import Findings
from monitor.store import rows, schema
from monitor.store.set_aside import add_fault, extend_exclusion


class Extent(NamedTuple):
    """An extent says how far a store's rotations go."""

    next_pulse: int = 0
    recorded_s: float = 0.0
    last_mjd: float | None = None
    live_ns: int = 0


def extent_of(db: sqlite3.Connection) -> Extent:
    query = (
        "SELECT last_pulse + 1, recorded_s, last_mjd,"
        " (SELECT coalesce(sum(nanoseconds), 0) FROM tallies WHERE cause = ?)"
        " FROM pages ORDER BY first_pulse DESC LIMIT 1"
    )
    return Extent(*db.execute(query, (schema.LIVE,)).fetchone() or ())


def append(db: sqlite3.Connection, findings: Findings, before: Extent) -> Extent:
    """Store the findings, with their rotations as one page, and return the store's new extent."""
    verdicts = findings.verdicts
    after = before
    if len(verdicts):
        after = Extent(
            int(verdicts["pulse"][-1]) + 1,
            before.recorded_s + float(verdicts["period_s"].sum()),
            float(verdicts["mjd"][-1]),
            before.live_ns + int(verdicts["live_ns"].sum()),
        )
        page = rows.page_row(verdicts, before.next_pulse, after.recorded_s)
        db.execute(*rows.insertion("pages", page))
        _add_to_hours(db, verdicts, before)
    _write_findings(db, findings, before.live_ns)
    return after


def _add_to_hours(db: sqlite3.Connection, verdicts: Table, before: Extent) -> None:
    db.executemany(
        "INSERT INTO tallies VALUES (?, ?, ?, ?) ON CONFLICT DO UPDATE SET"
        " rotations = rotations + excluded.rotations,"
        " nanoseconds = nanoseconds + excluded.nanoseconds",
        rows.tally_rows(verdicts, before.next_pulse, before.last_mjd),
    )
    sums = ("rotations", "nanoseconds", *Sensitivity._fields)
    db.executemany(
        "INSERT INTO sensitivity VALUES (?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE SET "
        + ", ".join(f"{name} = {name} + excluded.{name}" for name in sums),
        rows.sensitivity_rows(verdicts),
    )


def _write_findings(db: sqlite3.Connection, findings: Findings, live_ns: int) -> None:
    verdicts = findings.verdicts
    live_s = (live_ns + verdicts["live_ns"].cumsum()) / 1e9
    for event in findings.events:
        passed = verdicts["pulse"].searchsorted(event.pulse, "right")
        until_s = live_s[passed - 1] if passed else live_ns / 1e9
        db.execute(*rows.insertion("events", rows.event_row(event, until_s)))
    db.executemany("INSERT INTO dips VALUES (?, ?, ?, ?, ?, ?, ?)", rows.dip_rows(verdicts, live_s))
    for late in findings.late_vetoes:
        db.execute("UPDATE events SET veto = ? WHERE pulse = ?", (late.veto.reason, late.pulse))
        db.execute("DELETE FROM dips WHERE pulse = ?", (late.pulse,))
        db.execute("REPLACE INTO late_vetoes VALUES (?, ?)", (late.pulse, late.veto.reason))
    for test in findings.self_tests:
        db.execute(*rows.insertion("self_tests", vars(test)))
    for pulse in findings.reference_pulses:
        flux = pulse.flux.astype("<f2").tobytes()
        db.execute(*rows.insertion("specimens", vars(pulse) | {"flux": flux}))
    for toa in findings.toas:
        db.execute(*rows.insertion("toas", {"mjd": toa.mjd_day + toa.seconds / DAY_S} | vars(toa)))
    for step in findings.phase_steps:
        db.execute(*rows.insertion("phase_steps", vars(step)))
    for fault in findings.faults:
        add_fault(db, fault)
    if findings.excluded_to:
        extend_exclusion(db, *findings.excluded_to)
    for alert in findings.alerts:
        db.execute(*rows.insertion("alerts", rows.alert_row(alert)))
