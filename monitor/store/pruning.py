"""Remove old rotations from a store, except those near an alert."""

import sqlite3
import struct

from monitor.records.arrays import DAY_S

ABOUT_ALERT_S = 3600.0
"""The rotations this near to an alert's trigger stay for good."""
LEAST_KEPT_S = 2 * ABOUT_ALERT_S
"""A daemon keeps at least this much, so an alert that is an hour late still finds its rotations."""
PROGRESS = "pruned"
"""This part of `snapshot` holds the rotation before which every page has been removed or spared."""

# Each commit removes this much at most, so that a setting that is lowered holds nothing up.
_MOST_PAGES = 128
_MOST_BLOCKS = 64
# Free blocks are used again. Only those past this many are given back to the file system.
_SPARE_BLOCKS = 256


def prune(db: sqlite3.Connection, until_recorded_s: float) -> None:
    """Remove the oldest pages, up to the point at which `until_recorded_s` had been recorded.

    Age is measured by the length of the data that came later, so no clock has to be trusted.

    The last page always stays, because the count of rotations goes on from it.
    """
    if due := _due_pages(db, until_recorded_s):
        reach = ABOUT_ALERT_S / DAY_S
        query = "SELECT DISTINCT trigger_mjd FROM alerts WHERE trigger_mjd BETWEEN ? AND ?"
        span = min(page[2] for page in due) - reach, max(page[3] for page in due) + reach
        triggers_mjd = [mjd for (mjd,) in db.execute(query, span)]
        removed = [
            (first_pulse, last_pulse)
            for first_pulse, last_pulse, start_mjd, end_mjd in due
            if not any(start_mjd - reach <= mjd <= end_mjd + reach for mjd in triggers_mjd)
        ]
        db.executemany("DELETE FROM pages WHERE first_pulse BETWEEN ? AND ?", removed)
        db.executemany("DELETE FROM specimens WHERE pulse BETWEEN ? AND ?", removed)
        db.execute("REPLACE INTO snapshot VALUES (?, ?)", (PROGRESS, due[-1][1] + 1))
    (free_blocks,) = db.execute("PRAGMA freelist_count").fetchone()
    for _ in range(min(free_blocks - _SPARE_BLOCKS, _MOST_BLOCKS)):
        # Free one block at a time, as Python's sqlite3 takes only the first step of this pragma.
        db.execute("PRAGMA incremental_vacuum(1)").close()


def _due_pages(
    db: sqlite3.Connection, until_recorded_s: float
) -> list[tuple[int, int, float, float]]:
    """Return the next old pages, each as its first and last rotation and its range of MJD."""
    # In every format, bytes 9 to 16 of a page are the MJD of its first rotation.
    query = """
        SELECT first_pulse, last_pulse, last_mjd, substr(CAST(records AS BLOB), 9, 8)
        FROM pages WHERE first_pulse IN (
            SELECT first_pulse FROM pages WHERE first_pulse >=
                (SELECT coalesce(max(CAST(value AS INTEGER)), 0) FROM snapshot WHERE part = ?)
            ORDER BY 1 LIMIT ?
        ) AND recorded_s <= ? AND first_pulse < (SELECT max(first_pulse) FROM pages) ORDER BY 1"""
    pages = []
    for first, last, last_mjd, date in db.execute(query, (PROGRESS, _MOST_PAGES, until_recorded_s)):
        first_mjd = struct.unpack("<d", date)[0] if len(date or b"") == 8 else last_mjd
        pages.append((first, last, min(last_mjd, first_mjd), max(last_mjd, first_mjd)))
    return pages
