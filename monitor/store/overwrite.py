"""Putting new results in the place of a folder's old ones, only once they are whole."""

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
    """The caller holds the folder's lock. After an error, the folder is as it was."""
    draft = folder / _DRAFT_FOLDER
    path = folder / schema.FILE_NAME
    shutil.rmtree(draft, ignore_errors=True)  # A run that was killed leaves one.
    try:
        with open_store(draft, run) as store:
            yield store
        # A reader leaves these, and they belong to the old file.
        for journal in schema.journals_of(path):
            journal.unlink(missing_ok=True)
        (draft / schema.FILE_NAME).replace(path)
        # Their figures and files stay, but the page and the report must not show them as these.
        for solution in folder.glob(f"{schema.SOLUTIONS_FOLDER}/*/{SOLUTION_NAME}"):
            solution.replace(solution.with_suffix(".replaced.json"))
    finally:
        shutil.rmtree(draft, ignore_errors=True)


@contextmanager
def replay_store(folder: Path, run: Run, overwrite: bool) -> Iterator[Writer]:
    """With `overwrite`, it takes the place of an earlier replay's, and of no other."""
    with ExitStack() as stack:
        try:
            if overwrite:
                stack.enter_context(locked(folder))
                _check_replaceable(folder)
            replaces = overwrite and (folder / schema.FILE_NAME).exists()
            if not replaces:  # What comes before an error is then worth keeping.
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
