"""Run tasks on local processes or on a Dask cluster, and survive a worker that dies."""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from monitor.archive.threads import usable_cores
from monitor.errors import InputError

Task = TypeVar("Task")
Result = TypeVar("Result")

_TRIES = 3
_CONNECT_TIMEOUT_S = 15


@dataclass(frozen=True)
class Crash:
    """A crash stands for the result of a task that failed, or that kept killing its worker."""

    reason: str


def _crash(error: BaseException) -> Crash:
    return Crash(f"its worker failed: {type(error).__name__}: {error}")


class _Local:
    """Each local worker is a pool of one, so that its death loses only the task to blame."""

    def __init__(self, count: int) -> None:
        self._context = multiprocessing.get_context("forkserver")
        self._context.set_forkserver_preload(["monitor.archive.survey.tasks"])
        self.count = count
        self._idle = [self._new() for _ in range(count)]

    def _new(self) -> ProcessPoolExecutor:
        return ProcessPoolExecutor(1, self._context, _end_with_parent)

    def run(
        self, work: Callable[[Task], Result], tasks: deque[Task], meanwhile: Callable[[], bool]
    ) -> Iterator[tuple[Task, Result | Crash]]:
        """Run the tasks from the left of the queue, which may grow, and yield each result.

        While no result is ready, call `meanwhile` until it returns False for having nothing to do.
        """
        again: deque[tuple[Task, int]] = deque()
        running: dict[Future[Result], tuple[Task, int, ProcessPoolExecutor]] = {}
        finished: deque[tuple[Task, Result | Crash]] = deque()
        while tasks or again or running or finished:
            while (again or tasks) and self._idle:
                task, tries = again.pop() if again else (tasks.popleft(), 1)
                pool = self._idle.pop()
                try:
                    with _uninterrupted():
                        running[pool.submit(work, task)] = (task, tries, pool)
                except BrokenProcessPool:  # The worker died while it was idle.
                    self._idle.append(self._new())
                    again.append((task, tries))
            if finished:  # Yield only now, so that the workers are busy while the result is stored.
                yield finished.popleft()
                continue
            while not any(future.done() for future in running) and meanwhile():
                pass
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                task, tries, pool = running.pop(future)
                error = future.exception()
                died = isinstance(error, BrokenProcessPool)
                self._idle.append(self._new() if died else pool)
                if died and tries < _TRIES:
                    again.append((task, tries + 1))
                else:
                    finished.append((task, _crash(error) if error else future.result()))

    def close(self) -> None:
        for child in multiprocessing.active_children():
            child.kill()  # The workers hold nothing that has to be saved.
        for pool in self._idle:
            pool.shutdown()


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C, also in any process that starts meanwhile, which would print a traceback."""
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

    @property
    def count(self) -> int:
        """Return the number of threads, or 1 while the cluster's jobs are still in its queue."""
        return max(int(sum(self._client.nthreads().values())), 1)

    def run(
        self, work: Callable[[Task], Result], tasks: deque[Task], meanwhile: Callable[[], bool]
    ) -> Iterator[tuple[Task, Result | Crash]]:
        """Run the tasks on the cluster, in the way that `_Local.run` describes."""
        from distributed import CancelledError, as_completed

        # Dask itself runs a dead worker's tasks again. It frees a result when its future is gone.
        completed = as_completed(loop=self._client.loop)
        task_of: dict[str, Task] = {}
        while tasks or task_of:
            for place in range(len(tasks)):
                future = self._client.submit(work, tasks[0], pure=False, priority=-place)
                task_of[future.key] = tasks.popleft()
                completed.add(future)
            while not completed.has_ready() and meanwhile():
                pass
            future = next(completed)
            try:
                result = future.result()
            except (CancelledError, ConnectionError) as error:
                raise InputError("the Dask scheduler was lost; run again to go on") from error
            except Exception as error:
                result = _crash(error)
            yield task_of.pop(future.key), result

    def close(self) -> None:
        self._client.close()


Workers = _Local | _Dask


def open_workers(count: int | None, scheduler: str | None) -> closing[Workers]:
    return closing(_Dask(scheduler) if scheduler else _Local(count or usable_cores()))
