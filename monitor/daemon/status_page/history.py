"""The last hour of the store, in steps of a few seconds."""

from typing import Any

import numpy as np

from monitor.daemon.status_page.json_values import numbers
from monitor.records.arrays import DAY_S, Floats, Table
from monitor.records.dates import unix_s
from monitor.records.epoch import UNIX_EPOCH_MJD
from monitor.records.rotations import Status
from monitor.store.pages import up_to_date
from monitor.store.reader import Results
from monitor.store.schema import ROTATION

_SPAN_S, _STEP_S = 3600.0, 5.0
_FEWEST_IN_A_STEP = 4
# Three hours of Vela. A faster pulsar is shown for less than the hour.
_MOST_ROTATIONS = 120_000
_FEWEST_FOR_A_TREND = 8


@np.errstate(all="ignore")
def last_hour(results: Results) -> dict[str, Any] | None:
    rotations = _latest_rotations(results)
    if not len(rotations):
        return None
    period_s = float(rotations["period_s"][-1])
    step_s = max(_STEP_S, _FEWEST_IN_A_STEP * period_s)
    steps = ((rotations["mjd"] - UNIX_EPOCH_MJD) * DAY_S / step_s).astype(np.int64)
    # What came before a backward step of the clock is left out.
    backward = np.flatnonzero(np.diff(steps) < 0)
    first = backward[-1] + 1 if len(backward) else 0
    first += np.searchsorted(steps[first:], steps[-1] - _SPAN_S / step_s, side="right")
    rotations, start, steps = rotations[first:], int(steps[first]), steps[first:] - steps[first]
    unvetoed = rotations["veto"] == 0

    def mean(values: Floats, where: Any) -> Floats:
        chosen, length = where & np.isfinite(values), steps[-1] + 1
        total = np.bincount(steps[chosen], values[chosen], length)
        return np.asarray(total / np.bincount(steps[chosen], minlength=length))

    snr = rotations["snr"].astype(np.float64)
    mean_snr = mean(snr, True)
    pulses = unvetoed & (rotations["status"] == Status.PULSE)
    expected = rotations["pulse"][-1] - rotations["pulse"][0] + 1
    return {
        "start_s": start * step_s,
        "step_s": step_s,
        "end_s": unix_s(float(rotations["mjd"][-1])) + period_s,
        "snr": numbers(mean_snr, 1),
        "snr_scatter": numbers(np.sqrt(mean((snr - mean_snr[steps]) ** 2, True)), 1),
        "residual_ms": numbers(less_early_trend(mean(rotations["residual_s"], pulses)) * 1e3, 4),
        "live": numbers(mean(rotations["live"].astype(np.float64), True)),
        "live_share": float(np.count_nonzero(rotations["live"]) / expected),
    }


def less_early_trend(residuals: Floats) -> Floats:
    """Take out a line fitted, by medians, to the first third of the points.

    A folding period that is slightly off makes a slope beside which a glitch would not show.
    """
    known = np.flatnonzero(np.isfinite(residuals))
    sixth = len(known) // 6
    if sixth < _FEWEST_FOR_A_TREND // 2:
        return residuals - (np.median(residuals[known]) if len(known) else 0.0)
    early, later = known[:sixth], known[sixth : 2 * sixth]
    slope = np.median((residuals[later] - residuals[early]) / (later - early))
    flattened = residuals - slope * np.arange(len(residuals))
    return np.asarray(flattened - np.median(flattened[known[: 2 * sixth]]))


def _latest_rotations(results: Results) -> Table:
    pages: list[bytes] = []
    size, newest_mjd = 0, None
    for page in results.rows("SELECT * FROM pages ORDER BY first_pulse DESC"):
        newest_mjd = page["last_mjd"] if newest_mjd is None else newest_mjd
        too_many = size > _MOST_ROTATIONS * ROTATION.itemsize
        if too_many or (newest_mjd - page["last_mjd"]) * DAY_S > _SPAN_S:
            break
        pages.append(up_to_date(page["records"], page["record_bytes"]))
        size += len(pages[-1])
    return np.frombuffer(b"".join(reversed(pages)), ROTATION)
