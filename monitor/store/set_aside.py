"""Data that was set aside after it was stored.

No row is changed or removed, so a ruling can be undone. Readers see the tables through views that
leave those rotations out of the live time, the dips, the events and the TOAs.
"""

import sqlite3
from collections.abc import Iterator
from typing import Any

from monitor.records.dates import duration
from monitor.records.dips import Sensitivity
from monitor.records.faults import Fault
from monitor.records.rotations import blank_verdicts
from monitor.store import pages, rows, schema
from monitor.vetoes.rules import SET_ASIDE, Veto

REASONS = {veto.reason for veto in SET_ASIDE}
IS_EXCLUSION = f"(reason = '{Veto.EXCLUDED.reason}')"
"""In SQL, whether a row of `faults` is of a span that was excluded by hand, or put back."""

# The latest ruling on each stretch stands, unless a later one sets aside more around it. The
# exclusions and the monitor's own rulings never replace each other.
STANDING = f"""
SELECT number, first_pulse, last_pulse, reason, {IS_EXCLUSION} AS is_exclusion,
    (SELECT total(nanoseconds) / 1e9 FROM fault_tallies AS t
     WHERE t.number = f.number AND cause = '{schema.LIVE}') AS live_s
FROM faults AS f WHERE state = 'set aside' AND NOT EXISTS (
    SELECT 1 FROM faults AS later WHERE later.number > f.number
    AND {IS_EXCLUSION} = (f.reason = '{Veto.EXCLUDED.reason}') AND (
        later.first_pulse = f.first_pulse OR later.state = 'set aside'
        AND f.first_pulse BETWEEN later.first_pulse AND later.last_pulse
    )
)"""
_TALLIES = """
SELECT hour, cause, sum(rotations) AS rotations, sum(nanoseconds) AS nanoseconds FROM (
    SELECT * FROM main.tallies
    UNION ALL SELECT hour, cause, -rotations, -nanoseconds
        FROM fault_tallies JOIN set_aside USING (number)
    UNION ALL SELECT hour, reason, rotations, nanoseconds
        FROM fault_tallies JOIN set_aside USING (number)
) GROUP BY hour, cause HAVING sum(rotations) > 0"""
# The depths are kept by the hour, so what is left of an hour is taken to be like the whole.
_SENSITIVITY = f"""
SELECT hour, band, {
    ", ".join(
        f"s.{name} * (1.0 * kept.rotations / stored.rotations) AS {name}"
        for name in ("rotations", "nanoseconds", *Sensitivity._fields)
    )
}
FROM main.sensitivity AS s JOIN temp.tallies AS kept USING (hour)
JOIN main.tallies AS stored USING (hour, cause) WHERE cause = '{schema.LIVE}'"""
_LIVE_S = "t.live_s - (SELECT total(live_s) FROM set_aside WHERE last_pulse < pulse)"
# The live time of pruned rotations is known only from one dip to the next.
_PRUNED_LIVE = """
SELECT CAST(24 * mjd AS INTEGER), pulse, live_s / period_s, live_s * 1e9 FROM (
    SELECT mjd, pulse, period_s, live_s - lag(live_s) OVER (ORDER BY pulse) AS live_s FROM dips
    WHERE pulse BETWEEN (SELECT coalesce(max(pulse), 0) FROM dips WHERE pulse < ?1) AND ?2
) WHERE pulse >= ?1 AND live_s > 0 AND pulse > coalesce(
    (SELECT last_pulse FROM pages WHERE first_pulse <= pulse ORDER BY first_pulse DESC LIMIT 1), -1
)"""


def reason_in(table: str) -> str:
    """Return the SQL for why a row of that table is set aside, which is NULL if it is not."""
    # A TOA is left out if any of its rotations is.
    first = "pulse - arrivals + 1" if table == "toas" else "pulse"
    return (
        f"(SELECT reason FROM set_aside WHERE pulse >= first_pulse AND {first} <= last_pulse"
        " ORDER BY is_exclusion DESC)"
    )


def describe_set_aside(time_by_cause: dict[str, tuple[int, float]]) -> str:
    """Return a list such as `2 minutes (wrong date), 60 s (calibration diode)`."""
    return ", ".join(
        f"{duration(seconds)} ({cause.partition(': ')[2]})"
        for cause, (_, seconds) in time_by_cause.items()
        if cause in REASONS
    )


def add_fault(db: sqlite3.Connection, fault: Fault) -> None:
    """Store a ruling. If it sets rotations aside, count how each had been tallied."""
    row = vars(fault) | {"reason": fault.reason.reason}
    number = db.execute(*rows.insertion("faults", row)).lastrowid
    if fault.state == "set aside":
        query = "INSERT INTO fault_tallies VALUES (?, ?, ?, ?, ?)"
        db.executemany(query, [(number, *tally) for tally in _tallies_of(db, fault)])


def extend_exclusion(db: sqlite3.Connection, last_pulse: int, end_mjd: float) -> None:
    """Make the last exclusion reach as far as this, in place, as it grows with every commit."""
    query = f"SELECT number, max(last_pulse) FROM ({STANDING}) WHERE is_exclusion"
    number, reached = db.execute(query).fetchone()
    if number is None or reached >= last_pulse:
        return
    query = "UPDATE faults SET last_pulse = ?, end_mjd = ? WHERE number = ?"
    db.execute(query, (last_pulse, end_mjd, number))
    more = Fault(reached + 1, last_pulse, end_mjd, end_mjd, "set aside", Veto.EXCLUDED, "", end_mjd)
    for tally in _tallies_of(db, more):
        query = (
            "UPDATE fault_tallies SET rotations = rotations + ?4, nanoseconds = nanoseconds + ?5"
            " WHERE rowid = (SELECT max(rowid) FROM fault_tallies"
            " WHERE (number, hour, cause) = (?1, ?2, ?3))"
        )
        if not db.execute(query, (number, *tally)).rowcount:
            db.execute("INSERT INTO fault_tallies VALUES (?, ?, ?, ?, ?)", (number, *tally))


def _tallies_of(db: sqlite3.Connection, fault: Fault) -> Iterator[tuple[int, str, int, int]]:
    """An exclusion has all its rotations. Any other ruling has those that are not excluded."""
    query = f"SELECT first_pulse, last_pulse FROM ({STANDING}) WHERE is_exclusion"
    excluded = [] if fault.reason == Veto.EXCLUDED else db.execute(query).fetchall()

    def is_own(pulses: Any) -> Any:
        own = (fault.first_pulse <= pulses) & (pulses <= fault.last_pulse)
        for first_pulse, last_pulse in excluded:
            own &= (pulses < first_pulse) | (last_pulse < pulses)
        return own

    for _, records in pages.batches(db, fault.first_pulse, fault.last_pulse):
        records = records[is_own(records["pulse"])]
        verdicts = blank_verdicts(len(records))
        for name in ("pulse", "mjd", "period_s", "snr", "status", "veto"):
            verdicts[name] = records[name]
        verdicts["live_ns"] = records["live"]
        for tally in rows.tally_rows(verdicts, fault.first_pulse, None):
            if tally[1] not in (schema.MISSING, schema.BETWEEN, *REASONS):
                yield tally
    pruned = db.execute(_PRUNED_LIVE, (fault.first_pulse, fault.last_pulse))
    for hour, pulse, rotations, nanoseconds in pruned:
        if is_own(pulse):
            yield hour, schema.LIVE, round(rotations), round(nanoseconds)


def leave_out(db: sqlite3.Connection) -> bool:
    """Put views before the tables, for this connection alone. Return whether any was needed."""
    db.execute(f"CREATE TEMP TABLE set_aside AS {STANDING}")
    if not db.execute("SELECT 1 FROM set_aside").fetchone():
        return False
    views = {"tallies": _TALLIES, "sensitivity": _SENSITIVITY}
    for table in ("events", "dips", "specimens", "toas", "phase_steps"):
        names = [name for _, name, *_ in db.execute(f"PRAGMA main.table_info({table})")]
        veto = f"coalesce(nullif(veto, ''), {reason_in(table)}, '')"
        changed = {"live_s": f"{_LIVE_S} AS live_s", "veto": f"{veto} AS veto"}
        columns = ", ".join(changed.get(name, name) for name in names)
        kept = "" if table == "events" else f" WHERE {reason_in(table)} IS NULL"
        views[table] = f"SELECT {columns} FROM main.{table} AS t{kept}"
    for table, query in views.items():
        db.execute(f"CREATE TEMP VIEW {table} AS {query}")
    return True
