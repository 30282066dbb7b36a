"""Read the pages in which a store keeps its rotations. A page is a blob of packed records."""

import sqlite3
from collections.abc import Iterator

import numpy as np

from monitor.records.arrays import Table, join
from monitor.records.rotations import LINEAR_COLUMNS, Status
from monitor.store import schema
from monitor.vetoes.rules import Veto

_BATCH_ROTATIONS = 1 << 15
LAST_PULSE = 2**63 - 1
_NAN = np.full(1, np.nan, "<f4").tobytes()
_UNPOLARISED = len(LINEAR_COLUMNS) * _NAN
# For each length of record, these bytes pad a record out to dtype `schema.ROTATION`.
_ADDED = {
    schema.FORMAT_1_ROTATION.itemsize: 3 * _NAN + b"\0" + _UNPOLARISED,
    schema.FORMAT_2_ROTATION.itemsize: _NAN + b"\0" + _UNPOLARISED,
    schema.UNPOLARISED_ROTATION.itemsize: _UNPOLARISED,
    schema.ROTATION.itemsize: b"",
}


def batches(
    db: sqlite3.Connection,
    first_pulse: int = 0,
    last_pulse: int = LAST_PULSE,
    most: int = _BATCH_ROTATIONS,
) -> Iterator[tuple[int, Table]]:
    """Yield each batch of pages that holds those rotations, as its first pulse and its records.

    A batch ends with the page that brings it to `most`, or at a hole that pruning has left.
    """
    pages: list[Table] = []
    first = count = 0
    query = (
        "SELECT first_pulse, last_pulse, records, record_bytes FROM pages WHERE first_pulse BETWEEN"
        " (SELECT coalesce(max(first_pulse), 0) FROM pages WHERE first_pulse <= ?) AND ? ORDER BY 1"
    )
    for pulse, last, blob, record_bytes in db.execute(query, (first_pulse, last_pulse)):
        if pages and (count >= most or pulse > pages[-1]["pulse"][-1] + 1):
            yield first, join(pages)
            pages = []
            count = 0
        first = first if pages else pulse
        pages.append(_records_of(blob, record_bytes, pulse, last))
        count += len(pages[-1])
    if pages:
        yield first, join(pages)


def up_to_date(records: bytes, record_bytes: int) -> bytes:
    """Convert a page of any format to records of dtype `schema.ROTATION`."""
    if not (added := _ADDED[record_bytes]):
        return records
    old = np.frombuffer(records, np.uint8).reshape(-1, record_bytes)
    return np.hstack([old, np.tile(np.frombuffer(added, np.uint8), (len(old), 1))]).tobytes()


def _records_of(blob: object, record_bytes: int, first_pulse: int, last_pulse: int) -> Table:
    """Decode a page and check it, because SQLite does not check what a blob holds."""
    if isinstance(blob, bytes) and blob and record_bytes in _ADDED and not len(blob) % record_bytes:
        records = np.frombuffer(up_to_date(blob, record_bytes), schema.ROTATION)
        pulses = records["pulse"]
        ordered = first_pulse <= pulses[0] and (pulses[:-1] < pulses[1:]).all()
        known = records["status"].max() < len(Status) and records["veto"].max() < len(Veto)
        if ordered and known and pulses[-1] == last_pulse:
            return records
    raise sqlite3.DatabaseError(f"the page at rotation {first_pulse} is damaged")
