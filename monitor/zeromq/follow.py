"""Choose which of a folder's files `send --follow` sends from next."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import filterfalse
from pathlib import Path

from monitor.errors import InputError
from monitor.formats import ReadOptions, Recording
from monitor.formats.listing import is_companion
from monitor.logs import file_logger
from monitor.records.chunks import FluxChunk
from monitor.zeromq.observation import Observation
from monitor.zeromq.watch_folder import Folder, Unfinished

log = logging.getLogger(__name__)
# What is wrong with an unfinished file is found again at every look, and should be said once.
_log_once = file_logger(f"{__name__}.unfinished")

_LOOK_S = 0.25
# A header that cannot be read for longer than this is not merely half written.
_HEADER_WAIT_S = 10.0


def follow(
    folder: Folder, first: Sequence[Path], options: ReadOptions, stopping: Callable[[], bool]
) -> Iterator[FluxChunk]:
    """Yield the chunks of the files in `first`, and then of each new file.

    A bad file is reported, and passed over.
    """
    observation = Observation(options)
    complete = first
    while not stopping():
        for chunk in _look(observation, complete, folder.unfinished):
            if stopping():
                return
            yield chunk
        time.sleep(_LOOK_S)
        complete = folder.completed()


def _look(
    observation: Observation, complete: Sequence[Path], unfinished: Sequence[Unfinished]
) -> Iterator[FluxChunk]:
    """Yield the chunks that are new in these files, in time order."""
    with _passing_over():
        yield from observation.drain()
    recordings = []
    for path in filterfalse(is_companion, complete):
        with _passing_over():
            recordings.append(observation.open(path))
    growing = _growing(observation, unfinished)
    awaited = {file.path for file in unfinished if file.awaited}
    for recording in sorted([*recordings, *growing], key=lambda each: each.start_mjd or 0.0):
        if recording not in growing:
            with _passing_over():
                yield from observation.join(recording, complete=True)
        elif observation.may_turn_to(recording, awaited):
            with _putting_off():
                yield from observation.join(recording, complete=False)


def _growing(observation: Observation, unfinished: Sequence[Unfinished]) -> list[Recording]:
    """Open the unfinished files that can be followed.

    An awaited file that cannot be followed holds up the later names with the same suffix.
    """
    recordings = []
    held_up = set()
    for file in unfinished:
        recording = None
        if not (file.is_new or file.path.suffix in held_up):
            with _putting_off(quietly=file.age_s < _HEADER_WAIT_S):
                recording = observation.open_growing(file.path)
        if recording:
            recordings.append(recording)
        elif file.awaited:
            held_up.add(file.path.suffix)
    return recordings


@contextmanager
def _passing_over() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        log.warning("passed over %s", error)


@contextmanager
def _putting_off(quietly: bool = False) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if not quietly:
            _log_once.warning("cannot yet follow %s", error)
