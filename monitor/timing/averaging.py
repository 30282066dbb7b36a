"""Arrival times into TOAs: those within a few seconds of each other are averaged."""

import math
from typing import NamedTuple

import numpy as np

from monitor.jit import inlined, kernel
from monitor.records.arrays import DAY_S, Floats, Table
from monitor.records.rotations import Status
from monitor.vetoes.rules import Veto

# Long beside the correlation time of jitter, short beside the two minutes allowed for a glitch.
_SPAN_S = 4.0
# Jitter is correlated over some number of pulses, so a slower pulsar needs longer.
_SPAN_TURNS, _LONGEST_SPAN_S = 40, 24.0
MOST_ARRIVALS = 1024

# The columns of the arrival times that wait. Times count from the first one's `mjd`.
TIME_S, LATE_S, WEIGHT = range(3)


class Mean(NamedTuple):
    mjd: float
    arrival_s: float
    """After `mjd`."""
    residual_s: float
    variance_s2: float
    decided_mjd: float
    period_s: float
    arrivals: int
    rotations: int
    """Ordinary ones, timed or not. The sums are over these."""
    snr_sum: float
    snr_square_sum: float
    segment: int
    lock: int
    system: int
    scatter_s2: float
    """Of one arrival time, lately. It outlasts the mean."""


MEAN = np.dtype([*Mean.__annotations__.items()])

# With fewer, arrival times show neither their scatter nor their outliers.
_ENOUGH = 8
_OUTLIER_DEVIATIONS = 4.5
# Stated errors leave out jitter and calibration, so this is added to them in quadrature. It stands
# alone where none is stated. The spin model then learns a factor on the whole.
_ERROR_FLOOR_TURNS = 3e-4
# The period that comes with the data is right to about this.
_PERIOD_ERROR = 3e-4
# Faults up to this one lie in the rotation itself, and so may move its arrival time.
_LAST_FAULT = int(Veto.GAIN_CHANGE)
_FIRST_EVENT, _LAST_EVENT = int(Status.FULL_NULL), int(Status.BROAD)


@inlined
def turn_of(period_s: float, residual_span_s: float) -> float:
    """Phases are known modulo this. Residuals that span more than a turn have counted turns."""
    return period_s if residual_span_s < 1.02 * period_s else 1000 * period_s


@kernel
def gather(
    verdicts: Table, start: int, absolute: bool, residual_span_s: float, mean: Table, rows: Floats
) -> int:
    """Take verdicts until one lies beyond the mean in hand. Return its index, or their number."""
    state = mean[0]
    for index in range(start, len(verdicts)):
        verdict, count = verdicts[index], state["arrivals"]
        since_s = (verdict["mjd"] - state["mjd"]) * DAY_S
        span_s = min(max(_SPAN_S, _SPAN_TURNS * state["period_s"]), _LONGEST_SPAN_S)
        if count and (count == MOST_ARRIVALS or not -span_s < since_s < span_s):
            return index
        value_s = verdict["arrival_s"] if absolute else verdict["residual_s"]
        if 0 < verdict["veto"] <= _LAST_FAULT or not (count or abs(value_s) < DAY_S):
            continue
        if not count:
            since_s = 0.0
            _begin(state, verdict, value_s)
        elif not _is_alike(state, verdict):
            return index
        snr = np.float64(verdict["snr"])
        if math.isfinite(snr) and not _FIRST_EVENT <= verdict["status"] <= _LAST_EVENT:
            state["rotations"] += 1
            state["snr_sum"] += snr
            state["snr_square_sum"] += snr * snr
        if not abs(value_s) < DAY_S:
            continue
        time_s = since_s + value_s if absolute else since_s
        late_s = (time_s if absolute else value_s) - state["residual_s"]
        turn_s = turn_of(state["period_s"], residual_span_s)
        error_s = verdict["arrival_error_s"] if verdict["arrival_error_s"] > 0 else 0.0
        rows[count, TIME_S], rows[count, LATE_S] = (
            time_s,
            late_s - turn_s * np.rint(late_s / turn_s),
        )
        rows[count, WEIGHT] = 1 / (error_s**2 + (_ERROR_FLOOR_TURNS * state["period_s"]) ** 2)
        state["arrivals"], state["decided_mjd"] = count + 1, verdict["decided_mjd"]
    return len(verdicts)


@inlined
def _is_alike(state: np.void, verdict: np.void) -> bool:
    same_setup = verdict["segment"] == state["segment"] and verdict["system"] == state["system"]
    return bool(same_setup and verdict["lock"] == state["lock"])


@inlined
def _begin(state: np.void, verdict: np.void, value_s: float) -> None:
    state["mjd"], state["period_s"] = verdict["mjd"], verdict["period_s"]
    state["segment"], state["lock"] = verdict["segment"], verdict["lock"]
    state["system"], state["residual_s"] = verdict["system"], value_s
    state["variance_s2"] = verdict["arrival_error_s"] ** 2
    state["rotations"], state["snr_sum"], state["snr_square_sum"] = 0, 0.0, 0.0


@kernel
def close(mean: Table, rows: Floats, absolute: bool) -> None:
    """Complete the mean. Where no errors were stated, its own is from the scatter of its rows."""
    state = mean[0]
    time_s, late_s, count, variance_s2, own_s2 = fit(
        rows[: state["arrivals"]], state["period_s"] if absolute else 0.0
    )
    if not state["variance_s2"] > 0:
        recent_s2 = state["scatter_s2"]
        if count >= _ENOUGH:
            # Its own scatter is too rough a weight, unless it is far from that of those before it.
            recent_s2 = recent_s2 if 0 < recent_s2 < 30 * own_s2 else own_s2
            state["scatter_s2"] = recent_s2 + (min(own_s2, 4 * recent_s2) - recent_s2) / 8
            recent_s2 = max(state["scatter_s2"], own_s2 / 2)
        variance_s2 = recent_s2 / count if recent_s2 else variance_s2
    state["arrival_s"], state["arrivals"], state["variance_s2"] = time_s, count, variance_s2
    state["residual_s"] += late_s


@kernel
def fit(rows: Floats, period_s: float) -> tuple[float, float, int, float, float]:
    """Fit a line to some rows, less their outliers, and take its middle. This reorders them.

    Return the time, the lateness, the rows kept, the variance by their weights, and the variance
    of one about the line. With a period, the time is that at which the nearest pulse arrives.
    """
    count, before = len(rows), 0
    total = time_s = late_s = slope = square_s2 = 0.0
    while count != before:
        total = time_s = late_s = along = spread = deviation = square_s2 = 0.0
        for i in range(count):
            total += rows[i, WEIGHT]
            time_s += rows[i, WEIGHT] * rows[i, TIME_S]
            late_s += rows[i, WEIGHT] * rows[i, LATE_S]
        time_s, late_s = time_s / total, late_s / total
        for i in range(count):
            along += rows[i, WEIGHT] * (rows[i, TIME_S] - time_s) * (rows[i, LATE_S] - late_s)
            spread += rows[i, WEIGHT] * (rows[i, TIME_S] - time_s) ** 2
        slope, before = along / (spread + _PERIOD_ERROR**-2), count
        misses_s = rows[:count, LATE_S] - late_s - slope * (rows[:count, TIME_S] - time_s)
        for i in range(count):
            square_s2 += misses_s[i] ** 2 / max(count - 2, 1)
            deviation += abs(misses_s[i]) * math.sqrt(rows[i, WEIGHT]) / count
        for i in range(before - 1, -1, -1):
            far = abs(misses_s[i]) * math.sqrt(rows[i, WEIGHT]) > _OUTLIER_DEVIATIONS * deviation
            if far and count > _ENOUGH:
                count -= 1
                for column in range(3):
                    rows[i, column] = rows[count, column]
    if period_s:
        due_s = time_s - late_s - (rows[0, TIME_S] - rows[0, LATE_S])
        time_s += (period_s * np.rint(due_s / period_s) - due_s) * (1 + slope)
    return time_s, late_s, count, 1 / total, square_s2 + 1e-14
