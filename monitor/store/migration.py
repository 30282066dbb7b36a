"""Opening a store of an earlier format."""

import sqlite3
from pathlib import Path

from monitor.errors import InputError
from monitor.store.schema import (
    APPLICATION_ID,
    FORMAT_1_ROTATION,
    FORMAT_VERSION,
    TABLES_SINCE_FORMAT_2,
)

# Each table's new columns: their name, their type, and their value in older rows.
_COLUMNS_SINCE_FORMAT_2: dict[str, list[tuple[str, str, int | str]]] = {
    "pages": [("record_bytes", "INTEGER NOT NULL", FORMAT_1_ROTATION.itemsize)],
    "events": [("flux_ratio", "REAL", "NULL"), ("rarity", "REAL", "NULL")],
}


def format_of(connection: sqlite3.Connection, path: Path) -> int:
    """Refuses a file that this release cannot read."""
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


def upgrade_format_1(connection: sqlite3.Connection) -> None:
    """In one transaction. No row is rewritten, so it is quick however large the store is."""
    statements = [
        f"ALTER TABLE {table} ADD COLUMN {name} {kind} DEFAULT {value};"
        for table, columns in _COLUMNS_SINCE_FORMAT_2.items()
        for name, kind, value in columns
    ]
    connection.executescript(
        f"BEGIN IMMEDIATE; {' '.join(statements)} {TABLES_SINCE_FORMAT_2}"
        f" PRAGMA user_version = {FORMAT_VERSION}; COMMIT;"
    )


def view_format_1(connection: sqlite3.Connection) -> None:
    """Let this connection see the store as if it were upgraded. The file is not touched."""
    views = [
        f"CREATE TEMP VIEW {table} AS SELECT *,"
        f" {', '.join(f'{value} AS {name}' for name, _, value in columns)} FROM main.{table};"
        for table, columns in _COLUMNS_SINCE_FORMAT_2.items()
    ]
    tables = TABLES_SINCE_FORMAT_2.replace("CREATE TABLE", "CREATE TEMP TABLE")
    connection.executescript(f"PRAGMA temp_store = MEMORY; {' '.join(views)} {tables}")
