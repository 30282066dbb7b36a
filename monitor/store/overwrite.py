"""Replace a folder's results with a new replay's, but only once the new ones are complete."""

import logging
import os
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from monitor.errors import InputError
from monitor.store import schema
from monitor.store.errors import cause_of, owner_of
from monitor.store.reader import open_own_results
from monitor.store.solutions import SOLUTION_NAME
from monitor.store.writer import Run, Writer, locked, open_store

log = logging.getLogger(__name__)

_DRAFT_FOLDER = ".results.draft"


@contextmanager
def _drafted_store(folder: Path, run: Run) -> Iterator[Writer]:
    """Yield a hidden store, which replaces the folder's own unless there is an error.

    The caller holds the folder's lock.
    """
    draft = folder / _DRAFT_FOLDER
    path = folder / schema.FILE_NAME
    shutil.rmtree(draft, ignore_errors=True)  # A run that was killed leaves its draft.
    try:
        with open_store(draft, run) as store:
            yield store
        # A reader leaves the journal behind, and it belongs to the old file.
        for journal in schema.journals_of(path):
            journal.unlink(missing_ok=True)
        (draft / schema.FILE_NAME).replace(path)
        # The old solutions stay on disk, but the page and the report must not show them as
        # belonging to the new results.
        for solution in folder.glob(f"{schema.SOLUTIONS_FOLDER}/*/{SOLUTION_NAME}"):
            solution.replace(solution.with_suffix(".replaced.json"))
    finally:
        shutil.rmtree(draft, ignore_errors=True)


@contextmanager
def replay_store(folder: Path, run: Run, overwrite: bool) -> Iterator[Writer]:
    """Yield a replay's store. With `overwrite` it may replace an earlier replay's, but no other."""
    with ExitStack() as stack:
        try:
            if overwrite:
                stack.enter_context(locked(folder))
                _check_replaceable(folder)
            replaces = overwrite and (folder / schema.FILE_NAME).exists()
            if not replaces:  # With nothing to replace, partial results are worth keeping.
                stack.close()
            with (_drafted_store if replaces else open_store)(folder, run) as store:
                yield store
        except (OSError, sqlite3.Error) as error:
            raise InputError(f"{folder}: cannot be written: {cause_of(error, folder)}") from error
    if replaces and (report := folder / schema.REPORT_NAME).exists():
        log.warning("%s is of the results that were replaced; `report` would make it anew", report)


def _check_replaceable(folder: Path) -> None:
    commands = set()
    if os.path.lexists(folder / schema.FILE_NAME):
        with open_own_results(folder) as results:
            commands = {row["command"] for row in results.rows("SELECT command FROM runs")}
    if owner := owner_of(folder, commands):
        raise InputError(
            f"{folder}: it belongs to {owner}, and --overwrite replaces only a replay; "
            "name another folder"
        )
