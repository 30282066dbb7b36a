"""Arrival times averaged over a few seconds, and the noise of those averages."""

import math

import numpy as np

from monitor.jit import kernel
from monitor.records.arrays import DAY_S, Floats, Table
from monitor.vetoes.rules import Veto

# Long beside the correlation time of jitter, short beside the two minutes allowed for a glitch.
AVERAGE_S = 4.0
_USUAL_COUNT, _LEAST_COUNT, MOST_COUNT = 8, 4, 256

AVERAGE = np.dtype(
    [
        ("time_s", "f8"),  # Since MJD 0.
        ("residual_s", "f8"),
        ("count", "f8"),
        ("scatter_s2", "f8"),  # Half the mean square step from one arrival time to the next.
        ("stretch", "f8"),  # Residuals may step by any amount where this changes.
    ]
)

PROGRESS = np.dtype(
    [
        ("averages", "i8"),
        ("unbroken", "i8"),  # How many of the last averages have no gap or step between them.
        ("pending", "i8"),  # Arrival times that wait to be averaged.
        ("segment", "i8"),
        ("lock", "i8"),
        ("stretch", "i8"),
        ("time_s", "f8"),
        ("spacing_s", "f8"),
        ("scatter_s2", "f8"),  # Of the last few averages.
        ("patience", "f8"),  # Averages to go before the next search.
    ]
)

# Noise is measured on means of this many averages: 12 s, 40 s and two minutes.
SCALES = (3, 10, 30)
LAG = 12  # The longer scales, which one step would swamp, wait until it would have been found.
_MEMORY = 2000  # Averages: about two hours.
_LEAST_SCATTER_S2 = 1e-14

# Faults up to this one lie in the rotation itself, and so may move its arrival time.
_LAST_FAULT = int(Veto.GAIN_CHANGE)


@kernel
def gather(
    verdicts: Table,
    start: int,
    stop: int,
    progress: Table,
    pending: Floats,
    averages: Table,
    noise: Floats,
) -> int:
    """Average rows from `start` until a search is due. Return the row at which it is, or `stop`."""
    state = progress[0]
    for row in range(start, stop):
        verdict = verdicts[row]
        if not abs(verdict["residual_s"]) < DAY_S or 0 < verdict["veto"] <= _LAST_FAULT:
            continue
        time_s = verdict["mjd"] * DAY_S
        spacing_s = time_s - state["time_s"]
        if verdict["segment"] != state["segment"] or spacing_s < 0:
            state["averages"] = state["unbroken"] = state["pending"] = 0
        elif verdict["lock"] != state["lock"] or spacing_s > max(10.0, 30 * state["spacing_s"]):
            _close(progress, pending, averages, noise)
            state["unbroken"] = 0
            state["stretch"] += verdict["lock"] != state["lock"]
        state["segment"], state["lock"] = verdict["segment"], verdict["lock"]
        state["time_s"], state["spacing_s"] = time_s, spacing_s
        count = state["pending"] + 1
        pending[count - 1, 0], pending[count - 1, 1] = time_s, verdict["residual_s"]
        state["pending"] = count
        if count == MOST_COUNT or (count >= _USUAL_COUNT and time_s - pending[0, 0] >= AVERAGE_S):
            _close(progress, pending, averages, noise)
        if state["patience"] <= 0:
            return row
    return stop


@kernel
def _close(progress: Table, pending: Floats, averages: Table, noise: Floats) -> None:
    """Average the pending arrival times, less those over 4.5 mean deviations from their mean."""
    state = progress[0]
    count, state["pending"] = state["pending"], 0
    mean_s, before = 0.0, 0
    while count != before and count >= _LEAST_COUNT:
        mean_s = limit_s = 0.0
        for i in range(count):
            mean_s += pending[i, 1] / count
        for i in range(count):
            limit_s += abs(pending[i, 1] - mean_s) * 4.5 / count
        before, count = count, 0
        for i in range(before):
            if abs(pending[i, 1] - mean_s) <= limit_s:
                pending[count, 0], pending[count, 1] = pending[i, 0], pending[i, 1]
                count += 1
    if count < _LEAST_COUNT or state["averages"] == len(averages):
        return
    since_s, own_s2 = 0.0, _LEAST_SCATTER_S2
    for i in range(1, count):
        since_s += (pending[i, 0] - pending[0, 0]) / count
        own_s2 += (pending[i, 1] - pending[i - 1, 1]) ** 2 / (2 * (count - 1))

    # Its own scatter is too rough a weight, unless it is far above that of those before it.
    recent_s2 = state["scatter_s2"]
    if recent_s2 == 0 or recent_s2 > 30 * own_s2:
        recent_s2 = own_s2
    state["scatter_s2"] = recent_s2 + (min(own_s2, 4 * recent_s2) - recent_s2) / 8
    average = averages[state["averages"]]
    average["time_s"], average["residual_s"] = pending[0, 0] + since_s, mean_s
    average["count"], average["stretch"] = count, state["stretch"]
    average["scatter_s2"] = max(state["scatter_s2"], own_s2 / 2)
    state["averages"] += 1
    state["unbroken"] += 1
    state["patience"] -= max(1.0, 2 * since_s / AVERAGE_S)
    _learn_noise(averages, state["averages"], state["unbroken"], noise)


@kernel
def _learn_noise(averages: Table, end: int, unbroken: int, noise: Floats) -> None:
    """Update the running means in `noise`, each a row of (samples, mean).

    At each scale, the last three groups of averages give d, the distance of the middle one from
    the line through the others. The mean of d^2, over its variance for white noise, is the factor
    by which jitter is correlated. The last row holds the mean of 1 / scatter.
    """
    for level in range(len(SCALES)):
        size, lag = SCALES[level], LAG if level else 0
        if min(unbroken, end) < 3 * size + lag:
            break
        last = averages[end - 1]
        t0 = t1 = t2 = y0 = y1 = y2 = v0 = v1 = v2 = 0.0
        for group in range(3):
            t0, t1, y0, y1, v0, v1 = t1, t2, y1, y2, v1, v2
            t2 = y2 = total = 0.0
            first = end - lag - (3 - group) * size
            for i in range(first, first + size):
                weight = averages[i]["count"] / averages[i]["scatter_s2"]
                t2 += weight * (averages[i]["time_s"] - last["time_s"])
                y2 += weight * averages[i]["residual_s"]
                total += weight
            t2, y2, v2 = t2 / total, y2 / total, 1 / total
        share = (t1 - t0) / (t2 - t0)
        distance_s = y1 - y0 - share * (y2 - y0)
        factor = distance_s**2 / (v1 + (1 - share) ** 2 * v0 + share**2 * v2)
        usual = max(noise[level, 1], noise[max(level - 1, 0), 1], 3.0 if noise[0, 0] < 20 else 1.0)
        # Steps and glitches are not noise. Beyond 5 sigma it can only be one of them.
        if factor < 25 * usual or (noise[0, 0] < 20 and math.isfinite(factor)):
            noise[level, 0] += 1
            change = min(factor, 12 * usual) - noise[level, 1]
            noise[level, 1] += change / min(noise[level, 0], _MEMORY)
    noise[-1, 0] += 1
    change = 1 / averages[end - 1]["scatter_s2"] - noise[-1, 1]
    noise[-1, 1] += change / min(noise[-1, 0], _MEMORY)


def noise_factor(noise: Floats) -> tuple[float, float]:
    """The variance of a long mean over that for white noise, and its degrees of freedom.

    The shortest scale is the best measured. A longer one takes over as far as it is surely
    higher, and then the rise is taken to go on for one scale more.
    """
    (samples, factor), *longer, _ = noise.tolist()
    freedom = min(samples, 2 * _MEMORY) / 2.72  # They overlap: this is the sum of their r^2.
    shorter = factor
    for size, (samples, mean) in zip(SCALES[1:], longer, strict=True):
        if samples >= 5 * size:  # With fewer, one glitch could make all of them.
            sure = mean / (1 + 1.5 * math.sqrt(2 * size / min(samples, 2 * _MEMORY)))
            if sure > shorter:
                factor, shorter = max(factor, sure * min(sure / max(shorter, 0.25), 3)), sure
    return max(factor, 0.25), freedom
