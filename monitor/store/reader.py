"""Reading a results folder, also while a daemon writes to it."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np

from monitor.errors import InputError
from monitor.records.alerts import ADJACENT_ROTATIONS, Alert
from monitor.records.arrays import DAY_S, Table, join
from monitor.records.rotations import Status
from monitor.store import schema
from monitor.store.rows import Row, alert_of
from monitor.vetoes.rules import Veto

LONGEST_LISTED_GAP = 100_000
"""In rotations. A longer gap stands as one row."""
_BATCH_ROTATIONS = 1 << 15

PULSES = np.dtype([*schema.ROTATION.descr, ("rotations", "<i8")])
_VETOES = {veto.reason: veto for veto in Veto}


@contextmanager
def open_results(folder: Path) -> Iterator["Results"]:
    path = folder if folder.name == schema.FILE_NAME else folder / schema.FILE_NAME
    if not path.is_file():
        raise InputError(f"{folder}: it holds no results; name the --out folder of a run or replay")
    # SQLite cannot read its journal's index in a read-only folder, and need not if there is none.
    at_rest = not os.access(path.parent, os.W_OK) and not Path(f"{path}-wal").exists()
    uri = f"{path.absolute().as_uri()}?{'immutable=1' if at_rest else 'mode=ro'}"
    try:
        with closing(sqlite3.connect(uri, uri=True)) as connection:
            schema.check(connection, path)
            connection.execute("BEGIN")  # All that is read then belongs to one moment.
            yield Results(connection)
    except sqlite3.Error as error:
        raise InputError(f"{path}: cannot be read: {error}") from error


class Results:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._db = connection

    def rows(self, query: str, *values: object) -> Iterator[Row]:
        cursor = self._db.execute(query, values)
        names = [column[0] for column in cursor.description]
        return (dict(zip(names, row, strict=True)) for row in cursor)

    def alerts(self) -> list[Alert]:
        return [alert_of(row) for row in self.rows("SELECT * FROM alerts ORDER BY number")]

    def event_runs(self) -> list[Row]:
        """The first event of each run of counted ones. A run is one event in the rate.

        Only live time parts two events that lie within a few rotations of each other.
        """
        query = (
            "SELECT pulse, mjd, live_s, period_s, pulse - lag(pulse) OVER earlier AS rotations,"
            " live_s - lag(live_s) OVER earlier AS waited_s"
            " FROM events WHERE veto = '' AND kind != 'broad' WINDOW earlier AS (ORDER BY pulse)"
        )
        return [
            row
            for row in self.rows(query)
            if row["rotations"] is None
            or row["rotations"] > ADJACENT_ROTATIONS
            or row["waited_s"] > 1.5 * row["period_s"]
        ]

    def time_by_cause(self) -> dict[str, tuple[int, float]]:
        """Rotations and seconds, by the causes in `tallies`. The most come first."""
        query = "SELECT cause, sum(rotations), total(nanoseconds) / 1e9 FROM tallies GROUP BY 1"
        return {cause: (n, s) for cause, n, s in self._db.execute(f"{query} ORDER BY 2 DESC, 1")}

    def pulses(self) -> Iterator[Table]:
        """Every rotation that is kept, missing ones too, in batches of dtype PULSES."""
        previous: np.void | None = None
        for first_pulse, records in self._batches():
            present = np.empty(len(records), PULSES)
            present[list(schema.ROTATION.names or ())], present["rotations"] = records, 1
            self._apply_late_vetoes(present)
            yield from _with_gaps(present, previous, first_pulse)
            previous = present[-1]

    def _batches(self) -> Iterator[tuple[int, Table]]:
        pages: list[Table] = []
        first = count = 0
        query = "SELECT first_pulse, last_pulse, records FROM pages ORDER BY 1"
        for pulse, last_pulse, blob in self._db.execute(query):
            first = first if pages else pulse
            pages.append(_records_of(blob, pulse, last_pulse))
            count += len(pages[-1])
            if count >= _BATCH_ROTATIONS:
                yield first, join(pages)
                pages, count = [], 0
        if pages:
            yield first, join(pages)

    def _apply_late_vetoes(self, present: Table) -> None:
        """A page is never rewritten, so a veto that came after it stands with the event alone."""
        query = "SELECT pulse, veto FROM events WHERE pulse BETWEEN ? AND ? AND veto != ''"
        for pulse, reason in self._db.execute(query, present["pulse"][[0, -1]].tolist()):
            row = present[np.searchsorted(present["pulse"], pulse)]
            if row["pulse"] == pulse:
                row["status"], row["veto"], row["live"] = Status.VETOED, _VETOES[reason], False


def _records_of(blob: object, first_pulse: int, last_pulse: int) -> Table:
    """SQLite checks its own structure, but not what a blob holds."""
    if isinstance(blob, bytes) and blob and len(blob) % schema.ROTATION.itemsize == 0:
        records = np.frombuffer(blob, schema.ROTATION)
        pulses = records["pulse"]
        ordered = first_pulse <= pulses[0] and (pulses[:-1] < pulses[1:]).all()
        known = records["status"].max() < len(Status) and records["veto"].max() < len(Veto)
        if ordered and known and pulses[-1] == last_pulse:
            return records
    raise sqlite3.DatabaseError(f"the page at rotation {first_pulse} is damaged")


def _with_gaps(present: Table, previous: np.void | None, first_pulse: int) -> Iterator[Table]:
    """Put in the missing rotations, at times counted on from the last that was there."""
    skipped = np.diff(present["pulse"], prepend=first_pulse - 1) - 1
    pieces, done, listed = [], 0, 0
    for i in np.flatnonzero(skipped).tolist():
        known = present[i - 1] if i else present[0] if previous is None else previous
        count = int(skipped[i])
        gap = np.zeros(count if count <= LONGEST_LISTED_GAP else 1, PULSES)
        gap["pulse"] = present["pulse"][i] - count + np.arange(len(gap))
        gap["period_s"], gap["rotations"] = known["period_s"], count // len(gap)
        gap["mjd"] = (
            known["mjd"] + (gap["pulse"] - known["pulse"]) * float(known["period_s"]) / DAY_S
        )
        gap["snr"] = gap["residual_s"] = gap["width_s"] = gap["ln_bf"] = np.nan
        gap["status"] = Status.MISSING
        pieces += [present[done:i], gap]
        done, listed = i, listed + len(gap)
        if listed > LONGEST_LISTED_GAP:
            yield join(pieces)
            pieces, listed = [], 0
    yield join([*pieces, present[done:]])
