"""Keep the solution of the latest glitch up to date, in a thread that nothing waits for."""

import logging
import threading
import time
from functools import partial
from pathlib import Path

from monitor.errors import InputError
from monitor.fitting.child import NoAnswer, call_in_child
from monitor.settings.schema import FollowUpSettings
from monitor.store.reader import open_own_results
from monitor.store.solutions import SOLVED_DAYS, solution_folder, standing_glitches

log = logging.getLogger(__name__)

# A stream that often pauses would keep a core busy, so each run is followed by a longer rest.
_REST_FACTOR = 4


class Solver:
    def __init__(self, folder: Path, settings: FollowUpSettings) -> None:
        self._folder = folder.absolute()
        self._time_limit_s = settings.time_limit_s
        self._solved: tuple[str, int, int, int] | None = None
        """This holds the last run's alert id, record number, last TOA and count of rulings."""
        self._due = threading.Event()
        self._urgent = threading.Event()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._work, name="solver", daemon=True)
        if settings.solve:
            self._thread.start()
        self.wake()

    def wake(self, urgent: bool = False) -> None:
        """Solve again if the store has news. An urgent call cuts the rest short."""
        self._due.set()
        if urgent:
            self._urgent.set()

    def close(self) -> None:
        """End any run that is under way. The next start begins it again."""
        self._closing.set()
        self.wake(urgent=True)
        if self._thread.is_alive():
            self._thread.join(timeout=1)

    def _work(self) -> None:
        while self._due.wait() and not self._closing.is_set():
            self._due.clear()
            self._urgent.clear()
            began_s = time.monotonic()
            try:
                if alert_id := self._unsolved():
                    self._solve(alert_id)
            except (InputError, OSError) as error:
                log.warning("no glitch can be solved: %s", error)
            if not self._closing.is_set():
                self._urgent.wait(_REST_FACTOR * (time.monotonic() - began_s))

    def _unsolved(self) -> str | None:
        """Return the id of the latest glitch, if the store has more on it than was last solved."""
        with open_own_results(self._folder) as results:
            if not (glitches := standing_glitches(results)):
                return None
            alert = glitches[-1]
            query = "SELECT coalesce(max(number), 0) AS last FROM toas WHERE mjd < ?"
            [toas] = results.rows(query, alert.trigger_mjd + SOLVED_DAYS)
            rulings = len(results.rulings())
        state = alert.id, alert.record_number, toas["last"], rulings
        is_news = state != self._solved
        self._solved = state
        return alert.id if is_news else None

    def _solve(self, alert_id: str) -> None:
        out = solution_folder(self._folder, alert_id)
        solve = partial(_write_solution, self._folder, out, alert_id)
        try:
            call_in_child(solve, self._time_limit_s, self._closing)
            log.info("The glitch is solved, in %s.", out)
        except InputError as refusal:
            log.info("%s", refusal)
        except NoAnswer as end:
            if not self._closing.is_set():
                how = f"with status {end.status}" if end.status else "as it took too long"
                log.warning(
                    "the solution of %s ended %s; try `glitch-monitor solve`", alert_id, how
                )


def _write_solution(folder: Path, out: Path, alert_id: str) -> None:
    """Solve a glitch. This runs in the child, so that the daemon never imports bilby."""
    from monitor.solution.solve import solve

    solve(folder, out, alert_id, lambda share, step: None)
