"""Ask a folder's writer to do an act, for the commands `ack` and `exclude`."""

import argparse
import getpass
import logging
import os
import time
import uuid
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from monitor.errors import InputError
from monitor.records.acts import Act
from monitor.store import requests, schema
from monitor.store.migration import format_of
from monitor.store.reader import Results, open_own_results
from monitor.store.rows import printable
from monitor.store.writer import InUse, locked

log = logging.getLogger(__name__)

_LOOK_S = 0.1
_EXPLAIN_AFTER_S = 10.0
_PATIENCE_S = 120.0
_LONGEST_TEXT = 500


def add_act_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder", type=Path, metavar="DIR", help="a folder of results; a daemon may be using it"
    )
    parser.add_argument("--by", type=one_line, metavar="NAME", help="default: your login name")


def one_line(text: str) -> str:
    """Return a person's words as they can go into a log, a pager's message and a terminal."""
    line = " ".join("".join(c if c.isprintable() else " " for c in printable(text)).split())
    if not 0 < len(line) <= _LONGEST_TEXT:
        raise argparse.ArgumentTypeError(f"it should have 1 to {_LONGEST_TEXT} characters")
    return line


def is_over(results: Results) -> bool:
    """Return whether these are the results of a drill that has ended."""
    query = "SELECT 1 FROM snapshot WHERE part = ? AND value = 'true'"
    return any(results.rows(query, schema.DRILL_IS_OVER))


def ask(folder: Path, by: str | None, **facts: Any) -> None:
    """Have an act done by the folder's daemon or, if it has none, here. Print the outcome."""
    now = datetime.now(UTC)
    name = f"{now:%Y%m%d-%H%M%S-%f}-{uuid.uuid4().hex[:6]}"
    act = Act(id=name, who=by or _login_name(), utc=f"{now:%Y-%m-%d %H:%M:%S}", **facts)
    _check_writer(folder)
    request = requests.submit(folder, act)
    _wait_for(request)
    if refusal := requests.refusal_of(request):
        raise InputError(refusal)
    with open_own_results(folder) as results:
        done = [each for each in results.acts() if each.id == act.id]
    if not done:
        raise InputError(f"{request}: it was removed before it was done; see the daemon's log")
    print(f"{done[0]} {done[0].outcome}".strip())


def _login_name() -> str:
    with suppress(KeyError, OSError):  # A container's user may have no name.
        return os.environ.get("SUDO_USER") or getpass.getuser()
    return f"user {os.getuid()}"


def _check_writer(folder: Path) -> None:
    """Refuse a store whose writer is of an earlier release, and so would never answer."""
    with open_own_results(folder) as results:
        is_old = format_of(results.db, folder) < schema.FORMAT_VERSION
    if is_old and _is_in_use(folder):
        raise InputError(f"{folder}: an earlier release is writing there; restart it as this one")


def _is_in_use(folder: Path) -> bool:
    try:
        with suppress(OSError), locked(folder):
            pass
    except InUse:
        return True
    return False


def _wait_for(request: Path) -> None:
    """Wait until the request is closed. If the daemon stops meanwhile, the work is done here."""
    began_s = time.monotonic()
    has_explained = False
    while request.exists():
        if not _is_in_use(request.parent):
            _serve(request)
        waited_s = time.monotonic() - began_s
        if request.exists() and waited_s > _PATIENCE_S:
            raise InputError(
                f"the daemon has not done it yet, but will; to withdraw it, delete {request}"
            )
        if request.exists() and waited_s > _EXPLAIN_AFTER_S and not has_explained:
            has_explained = True
            log.info("Waiting for the daemon. An old span takes longer, and Ctrl-C undoes nothing.")
        time.sleep(_LOOK_S)


def _serve(request: Path) -> None:
    from monitor.daemon.stopped import stopped_store  # This loads the whole pipeline.

    try:
        with suppress(InUse), stopped_store(request.parent) as store:
            store.serve()
    except InputError:
        requests.close(request)  # What has failed now must not be done unasked at the next start.
        raise
