"""Running tasks on local processes or on a Dask cluster, and outliving a worker that dies."""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from monitor.errors import InputError

Task = TypeVar("Task")
Result = TypeVar("Result")

_TRIES = 3
_CONNECT_TIMEOUT_S = 15


@dataclass(frozen=True)
class Crash:
    """In place of the result of a task that failed, or that killed its worker again and again."""

    reason: str


class Workers(Protocol):
    def run(
        self, work: Callable[[Task], Result], tasks: Sequence[Task]
    ) -> Iterator[tuple[Task, Result | Crash]]:
        """Give each result as it comes."""

    def close(self) -> None: ...


@contextmanager
def open_workers(count: int | None, scheduler: str | None) -> Iterator[Workers]:
    workers = _Dask(scheduler) if scheduler else _Local(count or _cores())
    with closing(workers):
        yield workers


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _crash(error: BaseException) -> Crash:
    return Crash(f"its worker failed: {type(error).__name__}: {error}")


class _Local:
    """Each worker is a pool of one, so that a death costs, and is blamed on, one task alone."""

    def __init__(self, count: int) -> None:
        self._context = multiprocessing.get_context("forkserver")
        self._context.set_forkserver_preload(["monitor.archive.work"])
        self._idle = [self._new() for _ in range(count)]

    def _new(self) -> ProcessPoolExecutor:
        return ProcessPoolExecutor(1, self._context, _end_with_parent)

    def run(
        self, work: Callable[[Task], Result], tasks: Sequence[Task]
    ) -> Iterator[tuple[Task, Result | Crash]]:
        waiting = deque((task, 1) for task in tasks)
        running: dict[Future[Result], tuple[Task, int, ProcessPoolExecutor]] = {}
        finished: list[tuple[Task, Result | Crash]] = []
        while waiting or running or finished:
            while waiting and self._idle:
                pool = self._idle.pop()
                try:
                    with _uninterrupted():
                        future = pool.submit(work, waiting[0][0])
                    running[future] = (*waiting.popleft(), pool)
                except BrokenProcessPool:  # It died while it was idle.
                    self._idle.append(self._new())
            yield from finished  # Only now, so that the workers are busy while these are stored.
            finished.clear()
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                (task, tries, pool), error = running.pop(future), future.exception()
                died = isinstance(error, BrokenProcessPool)
                self._idle.append(self._new() if died else pool)
                if died and tries < _TRIES:
                    waiting.appendleft((task, tries + 1))
                else:
                    finished.append((task, _crash(error) if error else future.result()))

    def close(self) -> None:
        for child in multiprocessing.active_children():
            child.kill()  # They hold nothing that has to be saved.
        for pool in self._idle:
            pool.shutdown()


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C, here and in any process that starts meanwhile, which would die aloud."""
    heard = []
    handler = signal.signal(signal.SIGINT, lambda number, frame: heard.append(number))
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        signal.signal(signal.SIGINT, handler)
        if heard:
            signal.raise_signal(signal.SIGINT)


def _end_with_parent() -> None:
    def watch() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


class _Dask:
    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError("--scheduler needs Dask; install the extra `dask`") from None
        try:
            self._client: Any = Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"no Dask scheduler answers at {address}: {error}") from error

    def run(
        self, work: Callable[[Task], Result], tasks: Sequence[Task]
    ) -> Iterator[tuple[Task, Result | Crash]]:
        from distributed import CancelledError, as_completed

        # Dask itself runs a dead worker's tasks again. It frees a result when its future is gone.
        futures = [self._client.submit(work, task, pure=False) for task in tasks]
        task_of = {future.key: task for future, task in zip(futures, tasks, strict=True)}
        completed = as_completed(futures, loop=self._client.loop)
        del futures
        for future in completed:
            try:
                result = future.result()
            except (CancelledError, ConnectionError) as error:
                raise InputError("the Dask scheduler was lost; run again to go on") from error
            except Exception as error:
                result = _crash(error)
            yield task_of[future.key], result

    def close(self) -> None:
        self._client.close()
