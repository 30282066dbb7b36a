"""Open a store of an earlier format."""

import sqlite3
from pathlib import Path

from monitor.errors import InputError
from monitor.store.schema import APPLICATION_ID, FORMAT_1_ROTATION, FORMAT_VERSION, empty_store

# Each format added these tables and columns. `schema` defines them, and older rows take a new
# column's default.
_ADDED_IN = {
    2: "dips sensitivity pages.record_bytes events.flux_ratio events.rarity",
    3: "toas phase_steps alerts.gap_start_mjd alerts.gap_end_mjd alerts.clock_step_ruled_out",
    4: "outbox.reached",
    5: "events.file events.file_pulse",
    6: "late_vetoes faults fault_tallies toas.pulse phase_steps.pulse",
    7: "toas.ra_deg toas.dec_deg toas.mhz alerts.epoch_tdb_mjd alerts.aliases alerts.time_scale",
    8: "acts states",
    9: "events.linear_fraction events.usual_linear_fraction events.linear_fractions",
    10: "events.seen_by events.contradicted_by",
}
# Older rows take these values in the new columns that have no default and may not be NULL.
_OLDER_VALUES = {"pages.record_bytes": FORMAT_1_ROTATION.itemsize}
_TABLE_SQL = "SELECT sql || ';' FROM sqlite_master WHERE name = ?"
_COLUMN_INFO = 'SELECT type, "notnull", dflt_value FROM pragma_table_info(?) WHERE name = ?'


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
    """Return the SQL that makes the tables which a format lacks, and its own tables' new columns.

    Each column is given by its name, its type and its value in older rows.
    """
    added = " ".join(names for since, names in _ADDED_IN.items() if since > version).split()
    tables = ""
    columns: dict[str, list[tuple[str, str, int | str]]] = {}
    with empty_store() as empty:
        for name in added:
            table, _, column = name.partition(".")
            if not column:
                tables += empty.execute(_TABLE_SQL, (table,)).fetchone()[0]
            elif table not in added:  # A new table has all its columns.
                kind, is_required, default = empty.execute(_COLUMN_INFO, (table, column)).fetchone()
                kind += " NOT NULL" * is_required
                value = _OLDER_VALUES.get(name, default or "NULL")
                columns.setdefault(table, []).append((column, kind, value))
    return tables, columns
