"""Open a store of an earlier format."""

import sqlite3
from pathlib import Path

from monitor.errors import InputError
from monitor.store.schema import APPLICATION_ID, FORMAT_1_ROTATION, FORMAT_VERSION, TABLES_SINCE

# For each format, this lists each table's new columns by name, type and value in older rows.
_COLUMNS_SINCE: dict[int, dict[str, list[tuple[str, str, int | str]]]] = {
    2: {
        "pages": [("record_bytes", "INTEGER NOT NULL", FORMAT_1_ROTATION.itemsize)],
        "events": [("flux_ratio", "REAL", "NULL"), ("rarity", "REAL", "NULL")],
    },
    3: {
        "alerts": [
            ("gap_start_mjd", "REAL", "NULL"),
            ("gap_end_mjd", "REAL", "NULL"),
            ("clock_step_ruled_out", "INTEGER", "NULL"),
        ]
    },
    4: {"outbox": [("reached", "TEXT NOT NULL", "''")]},
    5: {"events": [("file", "TEXT NOT NULL", "''"), ("file_pulse", "INTEGER", "NULL")]},
    6: {table: [("pulse", "INTEGER NOT NULL", -1)] for table in ("toas", "phase_steps")},
    7: {
        "toas": [(name, "REAL", "NULL") for name in ("ra_deg", "dec_deg", "mhz")],
        "alerts": [
            ("epoch_tdb_mjd", "REAL", "NULL"),
            ("aliases", "TEXT", "NULL"),
            ("time_scale", "TEXT NOT NULL", "'UTC'"),
        ],
    },
    9: {
        "events": [
            ("linear_fraction", "REAL", "NULL"),
            ("usual_linear_fraction", "REAL", "NULL"),
            ("linear_fractions", "TEXT", "NULL"),
        ]
    },
    10: {"events": [(name, "TEXT NOT NULL", "''") for name in ("seen_by", "contradicted_by")]},
}


def format_of(connection: sqlite3.Connection, path: Path) -> int:
    """Return a store's format, or raise InputError if this release cannot read the file."""
    (application,) = connection.execute("PRAGMA application_id").fetchone()
    (version,) = connection.execute("PRAGMA user_version").fetchone()
    if application != APPLICATION_ID:
        raise InputError(f"{path}: glitch-monitor did not write it; name another folder")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: it has format {version}, and this release reads up to {FORMAT_VERSION}; "
            "upgrade glitch-monitor"
        )
    return int(version)


def upgrade(connection: sqlite3.Connection, version: int) -> None:
    """Upgrade a store in one transaction. No row is rewritten, so even a large store is quick."""
    if version == FORMAT_VERSION:
        return
    tables, new_columns = _added_after(version)
    statements = [
        f"ALTER TABLE {table} ADD COLUMN {name} {kind} DEFAULT {value};"
        for table, columns in new_columns.items()
        for name, kind, value in columns
    ]
    connection.executescript(
        f"BEGIN IMMEDIATE; {' '.join(statements)} {tables}"
        f" PRAGMA user_version = {FORMAT_VERSION}; COMMIT;"
    )


def view_as_upgraded(connection: sqlite3.Connection, version: int) -> None:
    """Make an old store look upgraded to this connection, without touching the file."""
    tables, new_columns = _added_after(version)
    views = [
        f"CREATE TEMP VIEW {table} AS SELECT *,"
        f" {', '.join(f'{value} AS {name}' for name, _, value in columns)} FROM main.{table};"
        for table, columns in new_columns.items()
    ]
    tables = tables.replace("CREATE TABLE", "CREATE TEMP TABLE")
    connection.executescript(f"{' '.join(views)} {tables}")


def _added_after(version: int) -> tuple[str, dict[str, list[tuple[str, str, int | str]]]]:
    later = range(version + 1, FORMAT_VERSION + 1)
    tables = "".join(TABLES_SINCE.get(each, "") for each in later)
    columns: dict[str, list[tuple[str, str, int | str]]] = {}
    for each in later:
        for table, added in _COLUMNS_SINCE.get(each, {}).items():
            if f"CREATE TABLE {table} " not in tables:  # A new table has all its columns.
                columns.setdefault(table, []).extend(added)
    return tables, columns
