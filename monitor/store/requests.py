"""Keep each requested act as a file beside the store, until the store's one writer has done it.

In this way anyone who may write to the folder may ask, and a request outlasts a crash on either
side.
"""

import json
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

from pydantic import TypeAdapter

from monitor.errors import InputError
from monitor.files import atomic_write
from monitor.records.acts import Act
from monitor.records.alerts import Level
from monitor.store.writer import give_to_owner

_SUFFIX = ".request"


def submit(folder: Path, act: Act) -> Path:
    """Leave a request, and return its file."""
    path = folder / f"{act.id}{_SUFFIX}"
    try:
        with atomic_write(path) as draft:
            draft.write_text(json.dumps(asdict(act)))
            draft.chmod(0o644)  # The daemon may be another user's.
            give_to_owner(draft, folder)
    except OSError as error:
        advice = "run this as the daemon's user, or as root"
        raise InputError(f"{folder}: cannot write there: {error.strerror}; {advice}") from error
    return path


def waiting_requests(folder: Path) -> list[Path]:
    """Return the requests' files, oldest first, as an act's id begins with its time."""
    with suppress(OSError):
        return sorted(folder.glob(f"*{_SUFFIX}"))
    return []


def act_in(request: Path) -> Act:
    try:
        act = TypeAdapter(Act).validate_json(request.read_bytes())
    except (OSError, ValueError) as error:
        raise InputError(f"{request}: it cannot be read as a request") from error
    if act.alert and act.level.upper() not in Level.__members__:
        raise InputError(f"{request}: it names no level")
    return act


def close(request: Path, refusal: str = "") -> None:
    """Remove a request that has been done, or that is refused for this reason."""
    with suppress(OSError):
        if refusal:
            request.with_suffix(".refusal").write_text(refusal, errors="replace")
    with suppress(OSError):
        request.unlink()


def refusal_of(request: Path) -> str:
    """Return why a closed request was refused, or "" if it was not, and delete that message."""
    path = request.with_suffix(".refusal")
    refusal = ""
    with suppress(OSError):
        refusal = path.read_text(errors="replace")
        path.unlink()
    return refusal
