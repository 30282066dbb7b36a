"""Average the stored rotations of the last hour, or of another span, in steps of a few seconds."""

from typing import Any

import numpy as np

from monitor.daemon.status_page.json_values import numbers
from monitor.records.arrays import DAY_S, Flags, Floats, Table, join
from monitor.records.dates import unix_s
from monitor.records.epoch import UNIX_EPOCH_MJD
from monitor.records.rotations import Status
from monitor.store.reader import PULSES, Results

_SPAN_S = 3600.0
_STEP_S = 5.0
_FEWEST_IN_A_STEP = 4
# This is three hours of Vela. A much faster pulsar is shown for less than the hour.
MOST_ROTATIONS = 120_000
FEWEST_FOR_A_TREND = 8


class Steps:
    """This class groups rotations into equal steps of time. It needs at least one rotation."""

    def __init__(self, rotations: Table) -> None:
        self._period_s = float(rotations["period_s"][-1])
        self.step_s = max(_STEP_S, _FEWEST_IN_A_STEP * self._period_s)
        steps = ((rotations["mjd"] - UNIX_EPOCH_MJD) * DAY_S / self.step_s).astype(np.int64)
        # What came before a backward step of the clock is left out, as is all but the last hour.
        backward = np.flatnonzero(np.diff(steps) < 0)
        first = backward[-1] + 1 if len(backward) else 0
        first += np.searchsorted(steps[first:], steps[-1] - _SPAN_S / self.step_s, side="right")
        self.rotations = rotations[first:]
        self._start_s = int(steps[first]) * self.step_s
        self._steps = steps[first:] - steps[first]

    @property
    def times_s(self) -> Floats:
        """Return the middle of each step, as a Unix time."""
        return self._start_s + (np.arange(self._steps[-1] + 1) + 0.5) * self.step_s

    @np.errstate(all="ignore")
    def mean(self, values: Floats, where: Flags | bool = True) -> Floats:
        chosen = where & np.isfinite(values)
        length = self._steps[-1] + 1
        total = np.bincount(self._steps[chosen], values[chosen], length)
        return np.asarray(total / np.bincount(self._steps[chosen], minlength=length))

    def residuals_s(self) -> Floats:
        rotations = self.rotations
        is_pulse = (rotations["veto"] == 0) & (rotations["status"] == Status.PULSE)
        return self.mean(rotations["residual_s"], is_pulse)

    @np.errstate(all="ignore")
    def describe(self) -> dict[str, Any]:
        """Return the times, the S/N and the live share of the steps."""
        snr = self.rotations["snr"].astype(np.float64)
        mean_snr = self.mean(snr)
        return {
            "start_s": self._start_s,
            "step_s": self.step_s,
            "end_s": unix_s(float(self.rotations["mjd"][-1])) + self._period_s,
            "snr": numbers(mean_snr, 1),
            "snr_scatter": numbers(np.sqrt(self.mean((snr - mean_snr[self._steps]) ** 2)), 1),
            "live": numbers(self.mean(self.rotations["live"].astype(np.float64))),
        }


def rotations_of(results: Results, first_pulse: int, last_pulse: int) -> Table:
    """Return the rotations in a range that were received, with any vetoes that came later."""
    batches = [np.empty(0, PULSES)]
    for batch in results.pulses(first_pulse, last_pulse):
        is_wanted = (batch["pulse"] >= first_pulse) & (batch["pulse"] <= last_pulse)
        batches.append(batch[is_wanted & (batch["status"] != Status.MISSING)])
    return join(batches)


def last_hour(results: Results) -> dict[str, Any] | None:
    rotations = _latest_rotations(results)
    if not len(rotations):
        return None
    steps = Steps(rotations)
    pulses = steps.rotations["pulse"]
    return steps.describe() | {
        "residual_ms": numbers(less_early_trend(steps.residuals_s()) * 1e3, 4),
        "live_share": np.count_nonzero(steps.rotations["live"]) / int(pulses[-1] - pulses[0] + 1),
    }


def less_early_trend(residuals: Floats, count: int | None = None) -> Floats:
    """Subtract a line fitted by medians to the first `count` known points, or the first third.

    A folding period that is slightly off makes a slope beside which a glitch would not show.
    """
    known = np.flatnonzero(np.isfinite(residuals))
    half = (count or len(known) // 3) // 2
    if 2 * half < FEWEST_FOR_A_TREND:
        return residuals - (np.median(residuals[known]) if len(known) else 0.0)
    early = known[:half]
    later = known[half : 2 * half]
    slope = np.median((residuals[later] - residuals[early]) / (later - early))
    flattened = residuals - slope * np.arange(len(residuals))
    return np.asarray(flattened - np.median(flattened[known[: 2 * half]]))


def _latest_rotations(results: Results) -> Table:
    pages = results.rows("SELECT first_pulse, last_pulse, last_mjd FROM pages ORDER BY 1 DESC")
    newest = oldest = next(pages, None)
    if not (newest and oldest):
        return np.empty(0, PULSES)
    for page in pages:
        is_too_old = (newest["last_mjd"] - page["last_mjd"]) * DAY_S > _SPAN_S
        if is_too_old or newest["last_pulse"] - page["last_pulse"] > MOST_ROTATIONS:
            break
        oldest = page
    return rotations_of(results, oldest["first_pulse"], newest["last_pulse"])
