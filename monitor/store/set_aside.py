"""Leave out data, such as a bad visit, that was set aside after it had been stored.

The visit's rows are never changed or removed, so the decision can be undone. Instead:

1. **The writer stores a ruling.** A `Fault` names a stretch of rotations, and says that it is
   "in doubt", "set aside" or "cleared". It comes from the monitor itself, or from a person who
   runs `exclude`; the second kind is called an *exclusion*. `add_fault` appends it to `faults`.
   The table `tallies` holds only hourly sums, so the stretch's share of those sums is counted at
   once and kept in `fault_tallies`.
2. **Later rulings replace earlier ones.** The query `STRETCHES_SET_ASIDE` gives those that hold.
3. **Each reader hides those stretches.** On opening a store, `hide_set_aside` makes temporary
   views with the same names as the tables. SQLite looks for a temporary name first, so a plain
   `SELECT * FROM dips` leaves the visit out, and `unfiltered_dips` still gives every stored row.

A reader then sees these changes:

    dips, specimens, toas, phase_steps   The stretch's rows are gone.
    events                               Its events stay, with the ruling's reason as their veto.
    tallies                              Its time has moved from each cause to the ruling's reason.
    sensitivity                          Each hour's sums shrink with that hour's live time.
    `live_s` of later dips and events    The running total no longer holds its live time.
    pages                                Its rotations are vetoed as they are read (`mark_vetoes`).

Data that is known to be another source's when it arrives needs none of this, because it is stored
with its veto from the start.
"""

import sqlite3
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.records.arrays import Table
from monitor.records.dates import duration
from monitor.records.dips import Sensitivity
from monitor.records.faults import Fault
from monitor.records.rotations import blank_verdicts
from monitor.store import pages, rows, schema
from monitor.vetoes.rules import SET_ASIDE, Veto

REASONS = {veto.reason for veto in SET_ASIDE}
"""These are the stored names of the vetoes that mean "set aside"."""
_EXCLUDED = f"'{Veto.EXCLUDED.reason}'"
IS_EXCLUSION = f"(reason = {_EXCLUDED})"
"""This SQL is true for a row of `faults` by which a person excluded data, or put it back."""
_HIDDEN_TABLES = ("dips", "specimens", "toas", "phase_steps")
FILTERED_TABLES = ("events", *_HIDDEN_TABLES)


# Step 1: the writer stores a ruling.


def add_fault(db: sqlite3.Connection, fault: Fault) -> None:
    """Store a ruling. If it sets rotations aside, also store their share of the hourly tallies."""
    row = vars(fault) | {"reason": fault.reason.reason}
    number = db.execute(*rows.insertion("faults", row)).lastrowid
    if fault.state == "set aside":
        query = "INSERT INTO fault_tallies VALUES (?, ?, ?, ?, ?)"
        db.executemany(query, [(number, *tally) for tally in _tallies_of(db, fault)])


def extend_exclusion(db: sqlite3.Connection, last_pulse: int, end_mjd: float) -> None:
    """Extend the last exclusion to cover the rotations up to `last_pulse`.

    An exclusion that reaches into the future grows with every commit. So it is updated in place,
    unlike any other ruling.
    """
    query = f"SELECT number, max(last_pulse) FROM ({STRETCHES_SET_ASIDE}) WHERE is_exclusion"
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
    """Yield the hour, cause, rotations and nanoseconds that a ruling's stretch added to `tallies`.

    No rotation may be subtracted twice. So where the monitor's own ruling overlaps an exclusion,
    the rotations count only for the exclusion.
    """
    query = f"SELECT first_pulse, last_pulse FROM ({STRETCHES_SET_ASIDE}) WHERE is_exclusion"
    excluded = [] if fault.reason == Veto.EXCLUDED else db.execute(query).fetchall()

    def is_own(pulses: Any) -> Any:
        own = (fault.first_pulse <= pulses) & (pulses <= fault.last_pulse)
        for first_pulse, last_pulse in excluded:
            own &= (pulses < first_pulse) | (last_pulse < pulses)
        return own

    # The rotations that are still in the pages are tallied again, just as when they were stored.
    for _, records in pages.batches(db, fault.first_pulse, fault.last_pulse):
        records = records[is_own(records["pulse"])]
        verdicts = blank_verdicts(len(records))
        for name in ("pulse", "mjd", "period_s", "snr", "status", "veto"):
            verdicts[name] = records[name]
        verdicts["live_ns"] = records["live"]
        tallies = rows.tally_rows(verdicts, fault.first_pulse, None)
        for hour, cause, rotations, nanoseconds in tallies:
            if cause not in (schema.MISSING, schema.BETWEEN, *REASONS):
                yield hour, cause, rotations, nanoseconds

    # Where the pages have been pruned, only the live time from one dip to the next is known.
    pruned = db.execute(_LIVE_TIME_OF_PRUNED_DIPS, (fault.first_pulse, fault.last_pulse))
    for hour, pulse, rotations, nanoseconds in pruned:
        if is_own(pulse):
            yield hour, schema.LIVE, round(rotations), round(nanoseconds)


_LIVE_TIME_OF_PRUNED_DIPS = """
SELECT CAST(24 * mjd AS INTEGER), pulse, live_s / period_s, live_s * 1e9 FROM (
    SELECT mjd, pulse, period_s, live_s - lag(live_s) OVER (ORDER BY pulse) AS live_s FROM dips
    WHERE pulse BETWEEN (SELECT coalesce(max(pulse), 0) FROM dips WHERE pulse < ?1) AND ?2
) WHERE pulse >= ?1 AND live_s > 0 AND pulse > coalesce(
    (SELECT last_pulse FROM pages WHERE first_pulse <= pulse ORDER BY first_pulse DESC LIMIT 1), -1
)"""
"""This query takes each dip from rotation ?1 to ?2 whose page is gone. It gives the dip's hour and
pulse, and the live rotations and nanoseconds since the dip before."""


# Step 2: later rulings replace earlier ones.

STRETCHES_SET_ASIDE = f"""
SELECT number, first_pulse, last_pulse, reason, {IS_EXCLUSION} AS is_exclusion, (
    SELECT total(nanoseconds) / 1e9 FROM fault_tallies
    WHERE fault_tallies.number = ruling.number AND cause = '{schema.LIVE}'
) AS live_s
FROM faults AS ruling
WHERE state = 'set aside' AND NOT EXISTS (
    SELECT 1 FROM faults AS later
    WHERE later.number > ruling.number
    -- An exclusion and a ruling by the monitor never replace each other.
    AND (later.reason = {_EXCLUDED}) = (ruling.reason = {_EXCLUDED})
    AND (
        -- Any later ruling on the same stretch replaces this one.
        later.first_pulse = ruling.first_pulse
        -- So does one that sets aside a stretch in which this one begins.
        OR (
            later.state = 'set aside'
            AND ruling.first_pulse BETWEEN later.first_pulse AND later.last_pulse
        )
    )
)"""
"""This query gives each stretch that is now set aside, with the live time that it had."""


# Step 3: each reader hides those stretches.


def hide_set_aside(db: sqlite3.Connection) -> bool:
    """Make the views that hide what is set aside, and return whether there was anything to hide.

    The views, and the table `set_aside` on which they rest, exist only for this connection.
    """
    db.execute(f"CREATE TEMP TABLE set_aside AS {STRETCHES_SET_ASIDE}")
    if not db.execute("SELECT 1 FROM set_aside").fetchone():
        return False
    for table in FILTERED_TABLES:
        _keep_unfiltered(db, table)
    db.execute(f"CREATE TEMP VIEW tallies AS {_TALLIES_VIEW}")
    db.execute(f"CREATE TEMP VIEW sensitivity AS {_SENSITIVITY_VIEW}")
    db.execute(f"CREATE TEMP VIEW events AS {_corrected_rows(db, 'events')}")
    for table in _HIDDEN_TABLES:
        kept = f"{_corrected_rows(db, table)} WHERE {reason_sql(table)} IS NULL"
        db.execute(f"CREATE TEMP VIEW {table} AS {kept}")
    return True


def _keep_unfiltered(db: sqlite3.Connection, table: str) -> None:
    """Name all of a table's rows `unfiltered_TABLE`, with any columns that an old store lacks."""
    query = "SELECT sql FROM temp.sqlite_master WHERE type = 'view' AND name = ?"
    upgraded = db.execute(query, (table,)).fetchone()
    select = upgraded[0].partition(" AS ")[2] if upgraded else f"SELECT * FROM main.{table}"
    db.execute(f"DROP VIEW IF EXISTS temp.{table}")
    db.execute(f"CREATE TEMP VIEW unfiltered_{table} AS {select}")


_TALLIES_VIEW = """
SELECT hour, cause, sum(rotations) AS rotations, sum(nanoseconds) AS nanoseconds FROM (
    SELECT * FROM main.tallies
    -- Take each stretch's time from the causes under which it was stored.
    UNION ALL SELECT hour, cause, -rotations, -nanoseconds
        FROM fault_tallies JOIN set_aside USING (number)
    -- Count the same time again under the ruling's reason.
    UNION ALL SELECT hour, reason, rotations, nanoseconds
        FROM fault_tallies JOIN set_aside USING (number)
) GROUP BY hour, cause HAVING sum(rotations) > 0"""

# Sensitivity is stored only by the hour, so what is left of an hour is taken to be like the whole.
_SCALED_SUMS = ", ".join(
    f"sums.{name} * (1.0 * kept.rotations / stored.rotations) AS {name}"
    for name in ("rotations", "nanoseconds", *Sensitivity._fields)
)
_SENSITIVITY_VIEW = f"""
SELECT hour, band, {_SCALED_SUMS} FROM main.sensitivity AS sums
JOIN temp.tallies AS kept USING (hour)
JOIN main.tallies AS stored USING (hour, cause)
WHERE cause = '{schema.LIVE}'"""


def _corrected_rows(db: sqlite3.Connection, table: str) -> str:
    """Return the query for all of a table's rows, with any `live_s` and `veto` corrected."""
    earlier_live_s = "(SELECT total(live_s) FROM set_aside WHERE last_pulse < pulse)"
    corrected = {
        "live_s": f"stored.live_s - {earlier_live_s} AS live_s",
        "veto": f"coalesce(nullif(veto, ''), {reason_sql(table)}, '') AS veto",
    }
    names = [name for _, name, *_ in db.execute(f"PRAGMA table_info(unfiltered_{table})")]
    columns = ", ".join(corrected.get(name, name) for name in names)
    return f"SELECT {columns} FROM unfiltered_{table} AS stored"


def reason_sql(table: str) -> str:
    """Return the SQL for why a row of that table is set aside, which is NULL if it is not."""
    # A TOA is left out if any of its rotations is.
    first = "pulse - arrivals + 1" if table == "toas" else "pulse"
    return (
        f"(SELECT reason FROM set_aside WHERE pulse >= first_pulse AND {first} <= last_pulse"
        " ORDER BY is_exclusion DESC)"
    )


def mark_vetoes(db: sqlite3.Connection, rotations: Table, new_vetoes: NDArray[np.uint8]) -> None:
    """Write into `new_vetoes` the reason for each of the rotations that a ruling sets aside.

    A page is a blob, so no view can do this. An exclusion's reason wins over the monitor's own.
    A rotation that was already set aside when it was stored gets no new veto.
    """
    query = "SELECT first_pulse, last_pulse, reason FROM set_aside ORDER BY is_exclusion"
    for first_pulse, last_pulse, reason in db.execute(query):
        inside = slice(*rotations["pulse"].searchsorted([first_pulse, last_pulse + 1]))
        was_set_aside = np.isin(rotations["veto"][inside], SET_ASIDE)
        new_vetoes[inside] = np.where(was_set_aside, Veto.NONE, rows.VETO_OF_REASON[reason])


def describe_set_aside(time_by_cause: dict[str, tuple[int, float]]) -> str:
    """Return the time that is set aside, as in `2 minutes (wrong date), 60 s (another source)`."""
    return ", ".join(
        f"{duration(seconds)} ({cause.partition(': ')[2]})"
        for cause, (_, seconds) in time_by_cause.items()
        if cause in REASONS
    )
