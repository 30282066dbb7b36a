"""Read a member's store as bulletins. A live daemon and a finished store give the same."""

import base64
import json
import math
from dataclasses import asdict
from itertools import takewhile
from typing import Any

import numpy as np

from monitor.network.bulletin import MOST_ITEMS, MOST_ROWS, ROW, VERSION, Bookmark, Heartbeat
from monitor.records.arrays import DAY_S, Table
from monitor.records.chunks import OBSERVATION_GAP_S
from monitor.records.sites import BARYCENTRE
from monitor.records.timing import Toa
from monitor.store import pages
from monitor.store.reader import Results
from monitor.store.rows import Row, alert_of
from monitor.vetoes.rules import SET_ASIDE

# This limit keeps a bulletin to a megabyte or two.
_MOST_WINDOWS = 32
# A network that meets a member for the first time must not page for the glitches of years ago.
_FIRST_DAYS = 1.0
# An alert is dated up to this long after the last rotation that was stored with it.
_ALERT_LEAD_DAYS = 60 / DAY_S


def store_id(results: Results) -> str:
    """Return what tells a store from one that has taken its place."""
    first = next(results.rows("SELECT started_utc FROM runs ORDER BY number LIMIT 1"), {})
    return str(first.get("started_utc", "empty"))


def bulletin_after(results: Results, bookmark: Bookmark, heartbeat: Heartbeat) -> list[bytes]:
    """Return the frames of a bulletin. The store supplies any site or frequency that is lacking."""
    bookmark = _valid(results, bookmark)
    records, more = _records_from(results, bookmark.pulse)
    query = "SELECT * FROM events WHERE pulse BETWEEN ? AND ? ORDER BY pulse LIMIT ?"
    last_pulse = records["pulse"].item(-1) if len(records) else bookmark.pulse - 1
    events = list(results.rows(query, bookmark.pulse, last_pulse, _MOST_WINDOWS))
    if len(events) == _MOST_WINDOWS:
        last_pulse = events[-1]["pulse"]
        records = records[records["pulse"] <= last_pulse]
        more = True

    # While there are more rotations, nothing is sent ahead of those on which it rests.
    until_pulse = last_pulse if more else math.inf
    until_mjd = records["mjd"].item(-1) + _ALERT_LEAD_DAYS if more else math.inf
    tables = {
        "alerts": _items(results, "alerts", bookmark.alerts, "mjd", until_mjd),
        "toas": _items(results, "toas", bookmark.toas, "pulse", until_pulse),
        "phase_steps": _items(results, "phase_steps", bookmark.phase_steps, "pulse", until_pulse),
    }
    place = {name: rows[-1]["number"] for name, rows in tables.items() if rows}
    if any(len(rows) == MOST_ITEMS for rows in tables.values()):
        records = records[:0]
        events = []
        more = True
    else:
        place["pulse"] = last_pulse + 1

    timing = [{"mjd": row["mjd"], "toa": _toa(row)} for row in tables["toas"]]
    timing += [{"mjd": row["mjd"], "step": row} for row in tables["phase_steps"]]
    header = {
        "version": VERSION,
        **_placed(results, bookmark, heartbeat).model_dump(),
        "next": bookmark.model_dump() | place,
        "more": more,
        "alerts": [_claim(results, row) for row in tables["alerts"]],
        "timing": timing,
        "windows": [_window(row) for row in events],
    }
    return [json.dumps(header).encode(), _rows_of(results, records).tobytes()]


def empty_bulletin(bookmark: Bookmark, heartbeat: Heartbeat) -> list[bytes]:
    """Return the frames of a bulletin that holds only a heartbeat."""
    header = {"version": VERSION, **heartbeat.model_dump(), "next": bookmark.model_dump()}
    return [json.dumps(header).encode(), b""]


def _valid(results: Results, bookmark: Bookmark) -> Bookmark:
    """Return the bookmark, or the start of the last day of data if it is not of this store."""
    tables = "alerts", "toas", "phase_steps"
    last_number = "SELECT coalesce(max(number), 0) FROM {} WHERE mjd < ?"
    queries = {table: last_number.format(results.unfiltered(table)) for table in tables}

    def numbers_before(mjd: float) -> dict[str, int]:
        return {table: results.db.execute(queries[table], (mjd,)).fetchone()[0] for table in tables}

    if bookmark.store == store_id(results):
        # A backup that has been put back has fewer rows than were read.
        ends = numbers_before(math.inf)
        return bookmark.model_copy(update={t: min(getattr(bookmark, t), ends[t]) for t in tables})
    first_pulse = 0
    since_mjd = -math.inf
    for pulse, mjd in results.db.execute("SELECT first_pulse, last_mjd FROM pages ORDER BY 1 DESC"):
        since_mjd = max(since_mjd, mjd - _FIRST_DAYS)
        if mjd < since_mjd:
            break
        first_pulse = pulse
    return Bookmark(store=store_id(results), pulse=first_pulse, **numbers_before(since_mjd))


def _records_from(results: Results, first_pulse: int) -> tuple[Table, bool]:
    """Return the next rotations of one observation, and whether there may be more."""
    for _, records in pages.batches(results.db, first_pulse, most=MOST_ROWS):
        records = records[records["pulse"] >= first_pulse]
        if len(records):
            steps_s = np.diff(records["mjd"]) * DAY_S
            breaks = np.flatnonzero((steps_s <= 0) | (steps_s > OBSERVATION_GAP_S))
            records = records[: min(breaks[0] + 1 if len(breaks) else MOST_ROWS, MOST_ROWS)]
            query = "SELECT 1 FROM pages WHERE last_pulse > ? AND first_pulse ="
            query += " (SELECT max(first_pulse) FROM pages)"
            return records, any(results.rows(query, records["pulse"].item(-1)))
    return np.empty(0, ROW), False


def _rows_of(results: Results, records: Table) -> Table:
    """Return the verdicts as they were first stored, less any that are set aside."""
    is_kept = ~np.isin(records["veto"], SET_ASIDE)
    for first, last in results.db.execute("SELECT first_pulse, last_pulse FROM set_aside"):
        is_kept &= (records["pulse"] < first) | (records["pulse"] > last)
    return records[is_kept][list(ROW.names or ())].astype(ROW)


def _items(results: Results, table: str, after: int, column: str, until: float) -> list[Row]:
    query = f"SELECT * FROM {table} WHERE number > ? ORDER BY number LIMIT ?"
    rows = results.rows(query, after, MOST_ITEMS)
    return list(takewhile(lambda row: row[column] <= until, rows))


def _placed(results: Results, bookmark: Bookmark, heartbeat: Heartbeat) -> Heartbeat:
    """Add the site and the frequency of the next TOA, or else of the last."""
    query = "SELECT site, mhz FROM toas WHERE number <= ? ORDER BY number DESC LIMIT 1"
    toa = next(results.rows(query, bookmark.toas + 1), {"site": "", "mhz": None})
    site = toa["site"] if toa["site"] == BARYCENTRE.code else heartbeat.site or toa["site"]
    return heartbeat.model_copy(update={"site": site, "mhz": heartbeat.mhz or toa["mhz"]})


def _toa(row: Row) -> Row:
    return {name: row[name] for name in Toa.__dataclass_fields__}


def _claim(results: Results, row: Row) -> dict[str, Any]:
    alert = alert_of(row)
    claim = asdict(alert) | {"level": alert.level.label}
    if spin_up := alert.spin_up:
        query = "SELECT * FROM toas WHERE mjd <= ? ORDER BY number DESC LIMIT 1"
        before = next(results.rows(query, spin_up.gap_start_mjd or spin_up.epoch_mjd), None)
        claim["before"] = before and _toa(before)
    return claim


def _window(event: Row) -> dict[str, Any]:
    names = "pulse", "bin_s", "window_start_s", "window_bins", "file", "file_pulse"
    fit = None
    if event["best_fit"]:
        fit = {name: event[name] for name in ("ln_bf", "beta_s", "beta_error_s")} | {
            "tau_s": event["arrival_s"] - event["window_start_s"],
            "tau_error_s": event["arrival_error_s"],
            "best": json.loads(event["best_fit"]),
        }
    return {name: event[name] for name in names} | {
        "fit": fit,
        "excess_variance": event["excess_variance"] or 0.0,
        "flux": base64.b64encode(event["flux"]).decode(),
    }
