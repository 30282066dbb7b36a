"""Reading a results folder, also while a daemon writes to it."""

import logging
import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np

from monitor.errors import InputError
from monitor.records.alerts import Alert
from monitor.records.arrays import DAY_S, Table, join
from monitor.records.dips import first_of_each_run
from monitor.records.rotations import Status
from monitor.store import schema
from monitor.store.errors import cause_of
from monitor.store.migration import format_of, view_as_upgraded
from monitor.store.rows import Row, alert_of
from monitor.vetoes.rules import Veto

log = logging.getLogger(__name__)

LONGEST_LISTED_GAP = 100_000
"""In rotations. A longer gap stands as one row."""
_BATCH_ROTATIONS = 1 << 15

PULSES = np.dtype([*schema.ROTATION.descr, ("rotations", "<i8")])
_EVENT_NUMBERS = ("mjd", "live_s", "period_s", "snr", "usual_snr", "ln_bf", "rarity")
EVENT = np.dtype([("pulse", "i8"), *((name, "f8") for name in _EVENT_NUMBERS), ("kind", "U10")])
"""A value that was not measured is NaN."""
# By the length of a page's records, the bytes that bring each up to date.
_ADDED = {
    schema.FORMAT_1_ROTATION.itemsize: np.full(2, np.nan, "<f4").tobytes(),
    schema.ROTATION.itemsize: b"",
}
_ANY_ROTATION = "SELECT 1 FROM tallies LIMIT 1"
_VETOES = {veto.reason: veto for veto in Veto}


@contextmanager
def open_results(folder: Path) -> Iterator["Results"]:
    """For a daemon that has had nothing but simulated messages, those of its drill."""
    drills = (folder.parent if folder.name == schema.FILE_NAME else folder) / schema.DRILL_FOLDER
    with open_own_results(folder) as results:
        if not (drills / schema.FILE_NAME).is_file() or any(results.rows(_ANY_ROTATION)):
            yield results
            return
    log.info("No real data has come; these are the simulated results in %s.", drills)
    with open_own_results(drills) as results:
        yield results


@contextmanager
def open_own_results(folder: Path) -> Iterator["Results"]:
    path = folder if folder.name == schema.FILE_NAME else folder / schema.FILE_NAME
    if not path.is_file():
        advice = "name the --out folder of a run, a replay or a survey"
        if (folder / schema.CATALOGUE_NAME).is_file():
            advice = "its survey has not finished, or could read no file, so run it again"
        raise InputError(f"{folder}: it holds no results; {advice}")
    # SQLite cannot read its journal's index in a read-only folder, and need not if there is none.
    at_rest = not os.access(path.parent, os.W_OK) and not Path(f"{path}-wal").exists()
    uri = f"{path.absolute().as_uri()}?{'immutable=1' if at_rest else 'mode=ro'}"
    try:
        with closing(sqlite3.connect(uri, uri=True)) as connection:
            if (version := format_of(connection, path)) < schema.FORMAT_VERSION:
                view_as_upgraded(connection, version)
            connection.execute("BEGIN")  # All that is read then belongs to one moment.
            yield Results(connection)
    except sqlite3.Error as error:
        raise InputError(f"{path}: cannot be read: {cause_of(error, path.parent)}") from error


class Results:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._db = connection

    def rows(self, query: str, *values: object) -> Iterator[Row]:
        cursor = self._db.execute(query, values)
        names = [column[0] for column in cursor.description]
        return (dict(zip(names, row, strict=True)) for row in cursor)

    def alerts(self) -> list[Alert]:
        return [alert_of(row) for row in self.rows("SELECT * FROM alerts ORDER BY number")]

    def events(self, broad: bool = False) -> Table:
        """The nulls and quasi-nulls, or the broad pulses, that have no veto. Of dtype EVENT."""
        query = (
            f"SELECT {', '.join(EVENT.names or ())} FROM events"
            " WHERE veto = '' AND (kind = 'broad') = ? ORDER BY pulse"
        )
        return np.fromiter(self._db.execute(query, (broad,)), EVENT)

    def event_runs(self) -> Table:
        """The first event of each run of adjacent ones. A run is one event in the rate."""
        return first_of_each_run(self.events())

    def dips(self) -> Table:
        """Of dtype `schema.DIP`."""
        return np.fromiter(self._db.execute("SELECT * FROM dips ORDER BY pulse"), schema.DIP)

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
        query = "SELECT first_pulse, last_pulse, records, record_bytes FROM pages ORDER BY 1"
        for pulse, last_pulse, blob, record_bytes in self._db.execute(query):
            first = first if pages else pulse
            pages.append(_records_of(blob, record_bytes, pulse, last_pulse))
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


def up_to_date(records: bytes, record_bytes: int) -> bytes:
    """A page of any format, as records of dtype `schema.ROTATION`."""
    if not (added := _ADDED[record_bytes]):
        return records
    old = np.frombuffer(records, np.uint8).reshape(-1, record_bytes)
    return np.hstack([old, np.tile(np.frombuffer(added, np.uint8), (len(old), 1))]).tobytes()


def _records_of(blob: object, record_bytes: int, first_pulse: int, last_pulse: int) -> Table:
    """SQLite checks its own structure, but not what a blob holds."""
    if isinstance(blob, bytes) and blob and record_bytes in _ADDED and not len(blob) % record_bytes:
        records = np.frombuffer(up_to_date(blob, record_bytes), schema.ROTATION)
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
        for name in ("snr", "residual_s", "width_s", "ln_bf", "flux_ratio", "rarity"):
            gap[name] = np.nan
        gap["status"] = Status.MISSING
        pieces += [present[done:i], gap]
        done, listed = i, listed + len(gap)
        if listed > LONGEST_LISTED_GAP:
            yield join(pieces)
            pieces, listed = [], 0
    yield join([*pieces, present[done:]])
