"""Average arrival times into TOAs: of a few seconds for the model, and a minute for the store."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from monitor.jit import inlined, kernel
from monitor.records.arrays import DAY_S, Floats, Table
from monitor.records.epoch import Epoch
from monitor.records.rotations import Status, Verdict
from monitor.records.timing import Toa
from monitor.vetoes.rules import UNTIMED

# This span is long beside the correlation time of jitter, and short beside the two minutes that are
# allowed for finding a glitch.
_SPAN_S = 4.0
# Jitter is correlated over some number of pulses, so a slower pulsar needs longer.
_SPAN_TURNS = 40
_LONGEST_SPAN_S = 24.0
MOST_ARRIVALS = 1024

# The arrival times that wait have these columns. Times count from the first one's `mjd`.
TIME_S, LATE_S, WEIGHT = range(3)

_MINUTE_S = 58.0
# TOAs whose variance about a line is this many times their own have a step among them.
_STEPPED = 6.0


class Mean(NamedTuple):
    """A mean is one TOA of the model, averaged from a few seconds of arrival times."""

    mjd: float
    arrival_s: float
    """The arrival time counts from `mjd`."""
    residual_s: float
    variance_s2: float
    decided_mjd: float
    period_s: float
    arrivals: int
    rotations: int
    """This counts the ordinary rotations, timed or not. The sums of S/N are over these."""
    snr_sum: float
    snr_square_sum: float
    """Once the mean is complete, this sum leaves out slow changes, and those of the noise."""
    segment: int
    lock: int
    system: int
    scatter_s2: float
    """Single arrival times have lately had this variance. It carries over to the next mean."""
    last_flux: float = 0.0
    snr_step_sum: float = 0.0
    """This sums the squared changes in flux from one rotation to the next, in units of noise."""
    width_s: float = 0.0
    """The first pulse had this width. Noise moves an arrival time by about this over the S/N."""


MEAN = np.dtype([*Mean.__annotations__.items()])
MeanRow: TypeAlias = np.void
"""A mean row is the record of dtype MEAN in which the kernels build a `Mean`."""

# Fewer arrival times than this show neither their scatter nor their outliers.
ENOUGH_ARRIVALS = 8
_OUTLIER_DEVIATIONS = 4.5
# Stated errors leave out jitter and calibration, so this is added to them in quadrature. It stands
# alone where none is stated. The spin model then learns a factor on the whole.
_ERROR_FLOOR_TURNS = 3e-4
# The period that comes with the data is right to about this part.
_PERIOD_ERROR = 3e-4
_FIRST_EVENT = int(Status.FULL_NULL)
_LAST_EVENT = int(Status.BROAD)


@inlined
def turn_of(period_s: float, residual_span_s: float) -> float:
    """Return the time modulo which phases are known.

    Residuals that span more than a turn have had their turns counted already.
    """
    return period_s if residual_span_s < 1.02 * period_s else 1000 * period_s


@kernel
def gather(
    verdicts: Table, start: int, absolute: bool, residual_span_s: float, mean: Table, rows: Floats
) -> int:
    """Add verdicts to the mean until one lies beyond it. Return its index, or their number."""
    state = mean[0]
    for index in range(start, len(verdicts)):
        verdict = verdicts[index]
        count = state["arrivals"]
        since_s = (verdict["mjd"] - state["mjd"]) * DAY_S
        span_s = min(max(_SPAN_S, _SPAN_TURNS * state["period_s"]), _LONGEST_SPAN_S)
        if count and (count == MOST_ARRIVALS or not -span_s < since_s < span_s):
            return index
        value_s = verdict["arrival_s"] if absolute else verdict["residual_s"]
        untimed = verdict["veto"] != 0 and verdict["veto"] in UNTIMED
        if untimed or not (count or abs(value_s) < DAY_S):
            continue
        if not count:
            since_s = 0.0
            _begin(state, verdict, value_s)
        elif not _is_alike(state, verdict):
            return index
        snr = np.float64(verdict["snr"])
        if math.isfinite(snr) and not _FIRST_EVENT <= verdict["status"] <= _LAST_EVENT:
            noise = verdict["noise"] if verdict["noise"] > 0 else 1.0
            if state["rotations"]:
                state["snr_step_sum"] += (snr - state["last_flux"] / noise) ** 2
            state["last_flux"] = snr * noise
            state["rotations"] += 1
            state["snr_sum"] += snr
            state["snr_square_sum"] += snr * snr
        if not abs(value_s) < DAY_S:
            continue
        time_s = since_s + value_s if absolute else since_s
        late_s = (time_s if absolute else value_s) - state["residual_s"]
        turn_s = turn_of(state["period_s"], residual_span_s)
        error_s = verdict["arrival_error_s"] if verdict["arrival_error_s"] > 0 else 0.0
        rows[count, TIME_S] = time_s
        rows[count, LATE_S] = late_s - turn_s * np.rint(late_s / turn_s)
        rows[count, WEIGHT] = 1 / (error_s**2 + (_ERROR_FLOOR_TURNS * state["period_s"]) ** 2)
        state["arrivals"] = count + 1
        state["decided_mjd"] = verdict["decided_mjd"]
    return len(verdicts)


@inlined
def _is_alike(state: MeanRow, verdict: Verdict) -> bool:
    same_setup = verdict["segment"] == state["segment"] and verdict["system"] == state["system"]
    return bool(same_setup and verdict["lock"] == state["lock"])


@inlined
def _begin(state: MeanRow, verdict: Verdict, value_s: float) -> None:
    state["mjd"] = verdict["mjd"]
    state["period_s"] = verdict["period_s"]
    state["segment"] = verdict["segment"]
    state["lock"] = verdict["lock"]
    state["system"] = verdict["system"]
    state["residual_s"] = value_s
    state["variance_s2"] = verdict["arrival_error_s"] ** 2
    state["rotations"] = 0
    state["snr_sum"] = 0.0
    state["snr_square_sum"] = 0.0
    state["snr_step_sum"] = 0.0
    state["width_s"] = verdict["width_s"]


@kernel
def close(mean: Table, rows: Floats, absolute: bool) -> None:
    """Complete the mean. Where no errors were stated, its error comes from its rows' scatter."""
    state = mean[0]
    time_s, late_s, count, variance_s2, own_s2 = fit(
        rows[: state["arrivals"]], state["period_s"] if absolute else 0.0
    )
    if not state["variance_s2"] > 0:
        recent_s2 = state["scatter_s2"]
        if count >= ENOUGH_ARRIVALS:
            # A mean's own scatter is too rough a weight, unless it is far from the recent one.
            recent_s2 = recent_s2 if 0 < recent_s2 < 30 * own_s2 else own_s2
            state["scatter_s2"] = recent_s2 + (min(own_s2, 4 * recent_s2) - recent_s2) / 8
            recent_s2 = max(state["scatter_s2"], own_s2 / 2)
        # In a fade the scatter is out of date, and the few pulses that show are not typical ones.
        if state["snr_sum"] > 0:
            noise_s = state["width_s"] * state["rotations"] / state["snr_sum"]
            recent_s2 = max(recent_s2, noise_s**2)
        variance_s2 = recent_s2 / count if recent_s2 else variance_s2
    state["arrival_s"] = time_s
    state["arrivals"] = count
    state["variance_s2"] = variance_s2
    state["residual_s"] += late_s
    # An artefact's S/N changes with the noise beside it, but only a pulsar's flux jumps about.
    level_sum = state["snr_sum"] ** 2 / max(state["rotations"], 1)
    state["snr_square_sum"] = min(state["snr_square_sum"], level_sum + state["snr_step_sum"] / 2)


@kernel
def fit(rows: Floats, period_s: float) -> tuple[float, float, int, float, float]:
    """Fit a line to some rows, less their outliers, and return its middle. This reorders the rows.

    Return the time, the lateness, the rows kept, the variance by their weights, and the variance
    of one about the line. With a period, the time is that at which the nearest pulse arrives.
    """
    count = len(rows)
    before = 0
    total = time_s = late_s = slope = square_s2 = 0.0
    while count != before:
        total = time_s = late_s = along = spread = deviation = square_s2 = 0.0
        for i in range(count):
            total += rows[i, WEIGHT]
            time_s += rows[i, WEIGHT] * rows[i, TIME_S]
            late_s += rows[i, WEIGHT] * rows[i, LATE_S]
        time_s = time_s / total
        late_s = late_s / total
        for i in range(count):
            along += rows[i, WEIGHT] * (rows[i, TIME_S] - time_s) * (rows[i, LATE_S] - late_s)
            spread += rows[i, WEIGHT] * (rows[i, TIME_S] - time_s) ** 2
        slope = along / (spread + _PERIOD_ERROR**-2)
        before = count
        misses_s = rows[:count, LATE_S] - late_s - slope * (rows[:count, TIME_S] - time_s)
        for i in range(count):
            square_s2 += misses_s[i] ** 2 / max(count - 2, 1)
            deviation += abs(misses_s[i]) * math.sqrt(rows[i, WEIGHT]) / count
        for i in range(before - 1, -1, -1):
            far = abs(misses_s[i]) * math.sqrt(rows[i, WEIGHT]) > _OUTLIER_DEVIATIONS * deviation
            if far and count > ENOUGH_ARRIVALS:
                count -= 1
                for column in range(3):
                    rows[i, column] = rows[count, column]
    if period_s:
        due_s = time_s - late_s - (rows[0, TIME_S] - rows[0, LATE_S])
        time_s += (period_s * np.rint(due_s / period_s) - due_s) * (1 + slope)
    return time_s, late_s, count, 1 / total, square_s2 + 1e-14


@dataclass
class Minute:
    """A minute gathers the model's TOAs into the mean that the store keeps."""

    rows: list[list[float]] = field(default_factory=list)
    """The rows have the columns that `fit` expects. Their times count from `start`."""
    start: Epoch = field(default_factory=lambda: Epoch(0, 0.0))
    first_residual_s: float | None = None
    turn_s: float = 0.0
    arrivals: int = 0

    def is_over(self, time: Epoch) -> bool:
        return bool(self.rows) and abs(time.seconds_since(self.start)) > _MINUTE_S

    def add(
        self, time: Epoch, residual_s: float | None, variance_s2: float, count: int, turn_s: float
    ) -> None:
        if not self.rows:
            self.start = time
            self.first_residual_s = residual_s
            self.turn_s = turn_s
        time_s = time.seconds_since(self.start)
        late_s = time_s if residual_s is None else residual_s - (self.first_residual_s or 0.0)
        before_s = self.rows[-1][1] if self.rows else 0.0
        late_s = before_s + math.remainder(late_s - before_s, self.turn_s)
        self.rows.append([time_s, late_s, 1 / variance_s2])
        self.arrivals += count

    def close(self, blank: Toa, noise: float) -> Toa:
        """Return `blank` with the minute's time and error, and begin a new minute.

        `noise` is the factor on the rows' variances. If they scatter far more, the scatter counts.
        """
        rows = np.array(self.rows)
        absolute = self.first_residual_s is None
        time_s, late_s, count, variance_s2, scatter_s2 = fit(rows, self.turn_s if absolute else 0.0)
        variance_s2 *= noise
        if count > 2 and scatter_s2 > _STEPPED * count * variance_s2:
            variance_s2 = scatter_s2
        time = self.start.after(time_s)
        arrivals = self.arrivals
        self.rows = []
        self.arrivals = 0
        return replace(
            blank,
            mjd_day=time.mjd,
            seconds=time.seconds,
            error_s=math.sqrt(variance_s2),
            arrivals=arrivals,
            residual_s=None if self.first_residual_s is None else self.first_residual_s + late_s,
        )
