"""Give the steps of a replay their own threads, so that one observation can use several cores.

Reads and kernels let go of the interpreter's lock. Each step still sees its items one by one and
in order, so no result can change.

Each block and each rotation depends on those before it, so ingest and the prefilter stay in one
thread. For a filterbank that is most of the work, and a second core gains little. Giving each
thread whole chunks, with only the bandpass in order, gains no more: the threads then use a third
more CPU time between them. `taskset` keeps a replay to one core.
"""

import contextvars
import os
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from queue import SimpleQueue
from typing import Any, Generic, TypeVar

Item = TypeVar("Item")

# A thread runs at most this many items ahead, which is enough to even out the steps' pace. Each
# item may be a chunk of several megabytes.
_MOST_AHEAD = 8
# A thread that is stuck, as on a disk that hangs, must not hold up Ctrl-C for longer.
_PATIENCE_S = 2.0


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Threads(ExitStack):
    """The threads stop when this context is left. Unless they are `wanted`, none is started."""

    def __init__(self, wanted: bool) -> None:
        super().__init__()
        self._pool = ThreadPoolExecutor(usable_cores()) if wanted else None
        if self._pool:
            self.callback(self._pool.shutdown, cancel_futures=True)

    def map(self, function: Callable[..., Item], *arguments: Sequence[Any]) -> Iterator[Item]:
        if self._pool and len(arguments[0]) > 1:
            return self._pool.map(function, *arguments)
        return map(function, *arguments)

    def ahead(self, items: Iterable[Item]) -> Iterator[Item]:
        """Return the same items, made ahead in another thread. An error keeps its place."""
        if not self._pool:
            return iter(items)
        self.callback((maker := _Maker(iter(items))).stop)
        return maker.items()


class _Maker(Generic[Item]):
    def __init__(self, source: Iterator[Item]) -> None:
        self._made: SimpleQueue[tuple[Item] | BaseException] = SimpleQueue()
        self._room = threading.Semaphore(_MOST_AHEAD)
        self._stopped = False
        run = contextvars.copy_context().run
        self._thread = threading.Thread(target=run, args=(self._make, source), daemon=True)
        self._thread.start()

    def items(self) -> Iterator[Item]:
        while isinstance(made := self._made.get(), tuple):
            self._room.release()
            yield made[0]
        if not isinstance(made, StopIteration):
            raise made

    def stop(self) -> None:
        self._stopped = True
        self._room.release()
        self._thread.join(_PATIENCE_S)

    def _make(self, source: Iterator[Item]) -> None:
        try:
            while self._room.acquire() and not self._stopped:
                self._made.put((next(source),))
            raise StopIteration
        except BaseException as end:
            self._made.put(end)
        finally:
            if isinstance(source, Generator):  # A generator may hold a file open.
                source.close()
