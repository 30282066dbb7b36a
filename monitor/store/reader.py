"""Read a results folder, even while a daemon writes to it."""

import json
import logging
import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import numpy as np

from monitor.errors import InputError
from monitor.records.acts import Act
from monitor.records.alerts import Alert
from monitor.records.arrays import DAY_S, Table, join
from monitor.records.dips import first_of_each_run
from monitor.records.faults import Fault
from monitor.records.rotations import LINEAR_COLUMNS, Status
from monitor.store import pages, schema
from monitor.store.errors import cause_of
from monitor.store.migration import format_of, view_as_upgraded
from monitor.store.rows import VETO_OF_REASON, Row, alert_of, rows_of
from monitor.store.set_aside import FILTERED_TABLES, IS_EXCLUSION, hide_set_aside, mark_vetoes

log = logging.getLogger(__name__)

LONGEST_LISTED_GAP = 100_000
"""A gap of more rotations than this is given as one row, and not as a row for each."""

PULSES = np.dtype([*schema.ROTATION.descr, ("rotations", "<i8")])
"""A row is one rotation, or a long gap of as many as its `rotations` says."""
PulseRow: TypeAlias = np.void
"""A pulse row is one row of a table of dtype PULSES."""
_EVENT_NUMBERS = ("mjd", "live_s", "period_s", "snr", "usual_snr", "ln_bf", "rarity")
EVENT = np.dtype([("pulse", "i8"), *((name, "f8") for name in _EVENT_NUMBERS), ("kind", "U10")])
"""In a table of events, a value that was not measured is NaN."""
_MEASURED = ["snr", "residual_s", "width_s", "ln_bf", "flux_ratio", "rarity", "arrival_s"]
_MEASURED += LINEAR_COLUMNS
_ANY_ROTATION = "SELECT 1 FROM tallies LIMIT 1"


@contextmanager
def open_results(folder: Path) -> Iterator["Results"]:
    """Open a folder's results, or those of its drill if the daemon has had only simulated data."""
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
    """Open a folder's results as they stand at this moment, and never those of its drill."""
    path = folder if folder.name == schema.FILE_NAME else folder / schema.FILE_NAME
    if not path.is_file():
        advice = "name the --out folder of a run, a replay or a survey"
        if (folder / schema.CATALOGUE_NAME).is_file():
            advice = "its survey has not finished, or could read no file, so run it again"
        raise InputError(f"{folder}: it holds no results; {advice}")
    # SQLite cannot open a journal's index in a read-only folder. With no journal, it need not.
    at_rest = not os.access(path.parent, os.W_OK) and not schema.journals_of(path)[0].exists()
    uri = f"{path.absolute().as_uri()}?{'immutable=1' if at_rest else 'mode=ro'}"
    try:
        with closing(sqlite3.connect(uri, uri=True)) as connection:
            connection.execute("PRAGMA temp_store = MEMORY")
            if (version := format_of(connection, path)) < schema.FORMAT_VERSION:
                view_as_upgraded(connection, version)
            connection.execute("BEGIN")  # All that is read then belongs to one moment.
            has_views = hide_set_aside(connection)
            yield Results(connection, path.parent, has_views)
    except sqlite3.Error as error:
        raise InputError(f"{path}: cannot be read: {cause_of(error, path.parent)}") from error


class Results:
    """This reader leaves out data that is set aside, or marks it as vetoed.

    That holds for any SQL given to `rows` too, because views stand in for the tables. The module
    `set_aside` explains how.
    """

    def __init__(
        self, connection: sqlite3.Connection, folder: Path, has_views: bool = False
    ) -> None:
        self.folder = folder
        self.db = connection
        self._has_views = has_views

    @property
    def is_network(self) -> bool:
        """Return whether these results were combined from those of several dishes."""
        return any(self.rows("SELECT 1 FROM runs WHERE command = 'network'"))

    @property
    def is_simulated(self) -> bool:
        """Return whether any run has stored simulated data here."""
        return any(self.rows("SELECT 1 FROM runs WHERE simulated"))

    def last_run(self) -> Row:
        """Return the latest row of `runs`, with its settings decoded from JSON."""
        [run] = self.rows("SELECT * FROM runs ORDER BY number DESC LIMIT 1")
        return run | {"settings": json.loads(run["settings"])}

    def unfiltered(self, table: str) -> str:
        """Return the SQL name of a table that still includes the rows that are set aside."""
        return f"unfiltered_{table}" if self._has_views and table in FILTERED_TABLES else table

    def faults(self) -> list[Row]:
        """Return the latest ruling on each stretch of data, in the order in which they came."""
        query = f"SELECT *, max(number) FROM faults GROUP BY first_pulse, {IS_EXCLUSION}"
        return list(self.rows(query))

    def rulings(self, last_number: int = pages.LAST_PULSE) -> list[Fault]:
        """Return every ruling up to the row of that number, oldest first."""
        columns = ", ".join(Fault.__dataclass_fields__)
        query = f"SELECT {columns} FROM faults WHERE number <= ? ORDER BY number"
        rows = self.rows(query, last_number)
        return [replace(Fault(**row), reason=VETO_OF_REASON[row["reason"]]) for row in rows]

    def rows(self, query: str, *values: object) -> Iterator[Row]:
        return rows_of(self.db, query, *values)

    def alerts(self) -> list[Alert]:
        return [alert_of(row) for row in self.rows("SELECT * FROM alerts ORDER BY number")]

    def last_records(self) -> list[Alert]:
        """Return the last record of each alert, in the order in which they were raised."""
        query = (
            "SELECT * FROM alerts JOIN (SELECT min(number) AS first, max(number) AS number"
            " FROM alerts GROUP BY id) USING (number) ORDER BY first"
        )
        return [alert_of(row) for row in self.rows(query)]

    def acts(self) -> list[Act]:
        """Return what the people on call have done, oldest first."""
        query = f"SELECT {', '.join(Act.__dataclass_fields__)} FROM acts ORDER BY number"
        return [Act(**row) for row in self.rows(query)]

    def events(self, broad: bool = False) -> Table:
        """Return the nulls and quasi-nulls, or else the broad pulses, that have no veto.

        The table has dtype EVENT.
        """
        query = (
            f"SELECT {', '.join(EVENT.names or ())} FROM events"
            " WHERE veto = '' AND (kind = 'broad') = ? ORDER BY pulse"
        )
        return np.fromiter(self.db.execute(query, (broad,)), EVENT)

    def event_runs(self) -> Table:
        """Return the first event of each run of adjacent ones. A rate counts each run once."""
        return first_of_each_run(self.events())

    def dips(self) -> Table:
        """Return the dips in order, as a table of dtype `schema.DIP`."""
        return np.fromiter(self.db.execute("SELECT * FROM dips ORDER BY pulse"), schema.DIP)

    def time_by_cause(self) -> dict[str, tuple[int, float]]:
        """Return the rotations and seconds for each cause in `tallies`, the commonest first."""
        query = "SELECT cause, sum(rotations), total(nanoseconds) / 1e9 FROM tallies GROUP BY 1"
        return {cause: (n, s) for cause, n, s in self.db.execute(f"{query} ORDER BY 2 DESC, 1")}

    def first_unpruned_pulse(self) -> int:
        """Return the rotation from which none has been removed. Some before it may be kept."""
        query = (
            "SELECT first_pulse FROM pages AS p WHERE first_pulse - 1 IS NOT (SELECT last_pulse"
            " FROM pages WHERE first_pulse < p.first_pulse ORDER BY first_pulse DESC LIMIT 1)"
            " ORDER BY 1 DESC LIMIT 1"
        )
        return int(next(self.db.execute(query), (0,))[0])

    def records(self) -> Iterator[Table]:
        """Yield the rotations as they were first stored, in batches of dtype `schema.ROTATION`."""
        return (records for _, records in pages.batches(self.db))

    def pulses(self, first: int = 0, last: int = pages.LAST_PULSE) -> Iterator[Table]:
        """Yield every rotation that is kept, missing ones too, in batches of dtype PULSES.

        Only the pages that hold the rotations from `first` to `last` are read.
        """
        previous: PulseRow | None = None
        for first_pulse, records in pages.batches(self.db, first, last):
            present = np.empty(len(records), PULSES)
            present[list(schema.ROTATION.names or ())] = records
            present["rotations"] = 1
            self._apply_late_vetoes(present)
            follows = previous is not None and previous["pulse"] + 1 == first_pulse
            yield from _with_gaps(present, previous if follows else None, first_pulse)
            previous = present[-1]

    def _apply_late_vetoes(self, present: Table) -> None:
        """Mark the rotations that were vetoed or set aside after their page was written.

        A page is never rewritten, so only the other tables know of these.
        """
        pulses = present["pulse"]
        span = pulses[[0, -1]].tolist()
        vetoes = np.zeros(len(present), np.uint8)
        query = (
            "SELECT pulse, veto FROM late_vetoes WHERE pulse BETWEEN ?1 AND ?2 UNION"
            " SELECT pulse, veto FROM events WHERE pulse BETWEEN ?1 AND ?2 AND veto != ''"
        )
        for pulse, reason in self.db.execute(query, span):
            row = pulses.searchsorted(pulse)
            if pulses[row] == pulse:
                vetoes[row] = VETO_OF_REASON[reason]
        mark_vetoes(self.db, present, vetoes)
        late = (vetoes > 0) & (present["status"] != Status.MISSING)
        present["status"][late] = Status.VETOED
        present["veto"][late] = vetoes[late]
        present["live"][late] = False


def _with_gaps(present: Table, previous: PulseRow | None, first_pulse: int) -> Iterator[Table]:
    """Yield the rotations with the missing ones put in, dated from the last that was present."""
    skipped = np.diff(present["pulse"], prepend=first_pulse - 1) - 1
    pieces = []
    done = 0
    listed = 0
    for i in np.flatnonzero(skipped).tolist():
        known = present[i - 1] if i else present[0] if previous is None else previous
        count = int(skipped[i])
        gap = np.zeros(count if count <= LONGEST_LISTED_GAP else 1, PULSES)
        gap["pulse"] = present["pulse"][i] - count + np.arange(len(gap))
        gap["period_s"] = known["period_s"]
        gap["rotations"] = count // len(gap)
        gap["mjd"] = (
            known["mjd"] + (gap["pulse"] - known["pulse"]) * float(known["period_s"]) / DAY_S
        )
        for name in _MEASURED:
            gap[name] = np.nan
        gap["status"] = Status.MISSING
        pieces += [present[done:i], gap]
        done = i
        listed += len(gap)
        if listed > LONGEST_LISTED_GAP:
            yield join(pieces)
            pieces = []
            listed = 0
    yield join([*pieces, present[done:]])
