"""Removing old rotations. Age is the length of what was recorded since, so no clock is trusted."""

import sqlite3

# Each commit does this much at most, so that a setting that is lowered holds nothing up.
_MOST_PAGES, _MOST_BLOCKS = 128, 64
# Free blocks are used again. Only those past this many are given back to the file system.
_SPARE_BLOCKS = 256


def remove_pages(connection: sqlite3.Connection, until_recorded_s: float) -> None:
    """The last page always stays: the count of rotations goes on from it."""
    connection.execute(
        "DELETE FROM pages WHERE first_pulse IN"
        " (SELECT first_pulse FROM pages ORDER BY 1 LIMIT ?)"
        " AND recorded_s <= ? AND first_pulse < (SELECT max(first_pulse) FROM pages)",
        (_MOST_PAGES, until_recorded_s),
    )
    connection.execute("DELETE FROM specimens WHERE pulse < (SELECT min(first_pulse) FROM pages)")
    (free_blocks,) = connection.execute("PRAGMA freelist_count").fetchone()
    for _ in range(min(free_blocks - _SPARE_BLOCKS, _MOST_BLOCKS)):
        # One at a time, as Python's sqlite3 takes only the first step of this pragma.
        connection.execute("PRAGMA incremental_vacuum(1)").close()
