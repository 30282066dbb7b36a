"""Data that was set aside after it was stored.

No row is changed or removed, so a ruling can be undone. Readers see the tables through views that
leave those rotations out of the live time, the dips, the events and the TOAs.
"""

import sqlite3
from collections.abc import Iterator

from monitor.records.dates import duration
from monitor.records.dips import Sensitivity
from monitor.records.faults import Fault
from monitor.records.rotations import blank_verdicts
from monitor.store import pages, rows, schema
from monitor.vetoes.rules import SET_ASIDE

REASONS = {veto.reason for veto in SET_ASIDE}
REASON = "(SELECT reason FROM set_aside WHERE pulse BETWEEN first_pulse AND last_pulse)"
"""In SQL, why the row with this `pulse` is set aside, or NULL."""

# The latest ruling on each stretch stands, unless a later one sets aside more around it.
_STANDING = f"""
CREATE TEMP TABLE set_aside AS
SELECT number, first_pulse, last_pulse, reason,
    (SELECT total(nanoseconds) / 1e9 FROM fault_tallies AS t
     WHERE t.number = f.number AND cause = '{schema.LIVE}') AS live_s
FROM faults AS f WHERE state = 'set aside' AND NOT EXISTS (
    SELECT 1 FROM faults AS later WHERE later.number > f.number AND (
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
_VETO = f"coalesce(nullif(veto, ''), {REASON}, '')"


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
    query = f"INSERT INTO faults ({', '.join(row)}) VALUES (:{', :'.join(row)})"
    number = db.execute(query, row).lastrowid
    if fault.state == "set aside":
        query = "INSERT INTO fault_tallies VALUES (?, ?, ?, ?, ?)"
        db.executemany(query, [(number, *tally) for tally in _tallies_of(db, fault)])


def _tallies_of(db: sqlite3.Connection, fault: Fault) -> Iterator[tuple[int, str, int, int]]:
    for _, records in pages.batches(db, fault.first_pulse, fault.last_pulse):
        pulses = records["pulse"]
        records = records[(fault.first_pulse <= pulses) & (pulses <= fault.last_pulse)]
        verdicts = blank_verdicts(len(records))
        for name in ("pulse", "mjd", "period_s", "snr", "status", "veto"):
            verdicts[name] = records[name]
        verdicts["live_ns"] = records["live"]
        for tally in rows.tally_rows(verdicts, fault.first_pulse, None):
            if tally[1] not in (schema.MISSING, schema.BETWEEN, *REASONS):
                yield tally


def leave_out(db: sqlite3.Connection) -> bool:
    """Put views before the tables, for this connection alone. Return whether any was needed."""
    db.execute(_STANDING)
    if not db.execute("SELECT 1 FROM set_aside").fetchone():
        return False
    views = {"tallies": _TALLIES, "sensitivity": _SENSITIVITY}
    for table in ("events", "dips", "specimens", "toas", "phase_steps"):
        names = [name for _, name, *_ in db.execute(f"PRAGMA main.table_info({table})")]
        changed = {"live_s": f"{_LIVE_S} AS live_s", "veto": f"{_VETO} AS veto"}
        columns = ", ".join(changed.get(name, name) for name in names)
        kept = "" if table == "events" else f" WHERE {REASON} IS NULL"
        views[table] = f"SELECT {columns} FROM main.{table} AS t{kept}"
    for table, query in views.items():
        db.execute(f"CREATE TEMP VIEW {table} AS {query}")
    return True
