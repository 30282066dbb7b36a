"""Leaving out a row that could never be stored, so that it does not hold back all the rest."""

import sqlite3
from collections.abc import Iterable
from typing import Any, cast

from monitor.store.errors import is_bad_statement


def lenient(db: sqlite3.Connection, refusals: list[str]) -> sqlite3.Connection:
    """Stand in for a connection within a transaction, and add each row left out to `refusals`."""
    return cast(sqlite3.Connection, _Lenient(db, refusals))


class _Lenient:
    def __init__(self, db: sqlite3.Connection, refusals: list[str]) -> None:
        self._db = db
        self._refusals = refusals

    def __getattr__(self, name: str) -> Any:
        return getattr(self._db, name)

    def execute(self, query: str, values: Any = ()) -> sqlite3.Cursor:
        try:
            return self._db.execute(query, values)
        except Exception as error:
            if not (is_bad_statement(error) and self._db.in_transaction):
                raise
            self._refusals.append(f"{error}, in {' '.join(query.split()[:3])}")
            return self._db.cursor()

    def executemany(self, query: str, rows: Iterable[Any]) -> None:
        for values in rows:
            self.execute(query, values)
