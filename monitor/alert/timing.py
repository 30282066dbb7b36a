"""The last two hours of arrival times, in a few hundred averages."""

from typing import Any

import numpy as np

from monitor.alert import hinge
from monitor.alert.averages import AVERAGE, LAG, MOST_COUNT, PROGRESS, SCALES, gather, noise_factor
from monitor.records.arrays import DAY_S, Table

_KEPT_S = 7200.0  # Of observing: gaps do not count.
_COARSEST_S = 256.0
FINE = 3 * SCALES[-1] + LAG  # The newest averages are never merged: the noise is measured on them.
_MOST_MERGED = 512
_CAPACITY = 2048
_FRESH = 32  # Averages between one tidying and the next.


class Timing:
    def __init__(self) -> None:
        self._progress = np.zeros(1, PROGRESS)
        self._state = self._progress[0]
        self._pending = np.zeros((MOST_COUNT, 2))
        self._table = np.zeros(_CAPACITY, AVERAGE)
        self._noise = np.zeros((len(SCALES) + 1, 2))
        self._tidy = 0
        """The number of averages after the last merging, or the fewest since."""
        self.wait(1)

    @property
    def averages(self) -> Table:
        return self._table[: self._state["averages"]]

    @property
    def nearly_full(self) -> bool:
        return len(self.averages) > _CAPACITY - 2 * _FRESH

    @property
    def freedom(self) -> float:
        """The degrees of freedom with which the noise is known."""
        return noise_factor(self._noise)[1]

    def gather(self, verdicts: Table, start: int, stop: int) -> int:
        """Take rows until a search is due. Return the row at which it is, or `stop`."""
        return gather(
            verdicts, start, stop, self._progress, self._pending, self._table, self._noise
        )

    def wait(self, averages: int) -> None:
        self._state["patience"] = averages

    def scan(
        self,
        known_s: float | None = None,
        known_step: bool = False,
        drift_hz: float = hinge.STEADY_DRIFT_HZ,
    ) -> hinge.Scan:
        # A pulsar that has just brightened has less scatter, but as much correlated jitter.
        usual_scatter_s2 = 1 / self._noise.item(-1, 1)
        factor, _ = noise_factor(self._noise)
        return hinge.scan(self.averages, factor, usual_scatter_s2, known_s, known_step, drift_hz)

    def holds(self, time_s: float) -> bool:
        """Whether there are averages either side of this time."""
        times_s = self.averages["time_s"]
        return len(times_s) > 0 and bool(times_s[0] < time_s < times_s[-1])

    def learn_noise_after(self, time_s: float) -> None:
        later = np.count_nonzero(self.averages["time_s"] > time_s)
        self._state["unbroken"] = min(self._state["unbroken"], later)

    def drop(self, start: int, stop: int) -> None:
        later = len(self.averages) - stop
        self._state["unbroken"] = min(self._state["unbroken"], later)
        self._keep(np.delete(self.averages, slice(start, stop)))

    def drop_before(self, time_s: float) -> None:
        self.drop(0, int(self.averages["time_s"].searchsorted(time_s)))

    def allow_step(self, index: int) -> None:
        """Free the offset from this average on. The step may lie inside it or the one before."""
        self.averages["stretch"][index:] += 1
        self._state["stretch"] += 1
        self.drop(index - 1, index + 1)

    def tidy(self, merge: bool) -> None:
        """Forget what is too old, and merge averages into spans of at most 1/24 of their age."""
        times_s = self.averages["time_s"]
        # Beyond a day the smooth model no longer holds.
        if len(times_s) and times_s[-1] - times_s[0] > DAY_S:
            self.drop_before(times_s[-1] - DAY_S)
        averages = self.averages
        if merge and len(averages) >= max(self._tidy, FINE) + _FRESH:
            merged = _merge(averages[:-FINE], averages["time_s"][-1])
            steps_s = np.minimum(np.diff(merged["time_s"]), _COARSEST_S)
            kept = 1 + int(steps_s[::-1].cumsum().searchsorted(_KEPT_S))
            self._keep(merged[-min(kept, _MOST_MERGED) :], averages[-FINE:].copy())
            self._tidy = len(self.averages)

    def _keep(self, *parts: Table) -> None:
        end = 0
        for part in parts:
            self._table[end : end + len(part)] = part
            end += len(part)
        self._state["averages"], self._tidy = end, min(self._tidy, end)

    def snapshot(self) -> dict[str, Any]:
        rows = _columns(self.averages).tolist()
        # The older part then changes only every two minutes or so.
        split = min(self._tidy, len(rows))
        split += (len(rows) - split) // _FRESH * _FRESH
        return {
            "arrivals": {
                "progress": list(self._state.item()),
                "pending": self._pending[: self._state["pending"]].tolist(),
                "noise": self._noise.tolist(),
                "tidy": self._tidy,
            },
            "newer_averages": rows[split:],
            "older_averages": rows[:split],
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        arrivals = snapshot["arrivals"]
        self._progress[0] = tuple(arrivals["progress"])
        self._pending[: len(arrivals["pending"])] = np.reshape(arrivals["pending"], (-1, 2))
        self._noise[:], self._tidy = arrivals["noise"], arrivals["tidy"]
        rows = snapshot["older_averages"] + snapshot["newer_averages"]
        self._table[: len(rows)] = [tuple(row) for row in rows]


def _columns(averages: Table) -> Any:
    return averages.view(np.float64).reshape(-1, AVERAGE.itemsize // 8)


def _merge(averages: Table, now_s: float) -> Table:
    times_s, residuals_s, counts, scatters_s2, stretches = _columns(averages).T
    widths_s = np.minimum(np.exp2(np.floor(np.log2((now_s - times_s) / 24))), _COARSEST_S)
    cells_s = times_s // widths_s * widths_s
    first = np.append(True, (cells_s[1:] != cells_s[:-1]) | (stretches[1:] != stretches[:-1]))
    starts, weights = first.nonzero()[0], counts / scatters_s2
    totals = np.add.reduceat(weights, starts)
    merged = np.empty(len(starts), AVERAGE)
    merged["time_s"] = now_s + np.add.reduceat(weights * (times_s - now_s), starts) / totals
    merged["residual_s"] = np.add.reduceat(weights * residuals_s, starts) / totals
    merged["count"] = np.add.reduceat(counts, starts)
    merged["scatter_s2"] = merged["count"] / totals
    merged["stretch"] = stretches[starts]
    return merged
