"""Judging each rotation beside its neighbours: could a null have been told here?

The question is put alike to every rotation, bright or faint, so that live time and events are
vetoed by the same rule. A rotation's *run* is itself and the adjacent rotations that show no
pulse; its neighbours are the few on either side of that run.
"""

import math
from typing import NamedTuple

import numpy as np

from monitor.jit import lean_kernel
from monitor.records.arrays import DAY_S, Table
from monitor.records.rotations import SEEN_SNR
from monitor.vetoes.rules import Veto

SIDE_ROTATIONS = 8
# Fewer neighbours are awaited of a slow pulsar, to decide within this time where that can be done.
_SIDE_S, _FEWEST_SIDE_ROTATIONS = 2.0, 2
# A fault may touch the next rotation too lightly to show there.
_GUARD_ROTATIONS = 2
# A pulse that was found anew is not trusted at once: it might be interference that was found.
_SETTLING_ROTATIONS = 32
# A neighbour below this part of the others is an event itself, and no sign of a fade.
_OUTLIER_RATIO = 0.3
# The least fall of ln S/N that is a fade, and the standard errors by which it must stand out.
_LN_FADE, _FADE_SIGMA = 0.4, 4.5
# A source that is still this bright has lost nothing that matters.
_BRIGHT_SNR = 20.0
# A brief fade shows only in the nearest few pulses, on both sides. If they have fallen to this part
# of the usual S/N, it may have reached down to nothing between them, however bright they are.
_SHOULDER_PULSES, _DEEP_RATIO = 3, 0.5
# What a true null measures, at the best of all arrival times.
_NULL_SNR = 1.5
# The usual S/N remembers this many rotations. The scatter starts from a guess that weighs as a few.
_MEMORY, _GUESS_WEIGHT, _GUESSED_LN_SCATTER = 512, 8, 0.2

USUAL = np.dtype(
    [
        ("rotations", "i8"),
        ("snr", "f8"),
        ("weak_rotations", "i8"),
        ("ln_variance", "f8"),  # Of the pulses that are weaker than their neighbours.
        ("lost_pulse", "i8"),  # The last rotation in which the signal was lost,
        ("lost_veto", "i8"),  # and how.
        ("lock", "i8"),
        ("locked_pulse", "i8"),  # Where the pulse was last found anew.
        ("decided_pulse", "i8"),
        ("decided_mjd", "f8"),
    ]
)
JUDGEMENT = np.dtype(
    [
        ("decided_mjd", "f8"),
        ("usual_snr", "f8"),
        ("weakest_snr", "f8"),  # Ordinary pulses do not fall below it.
        ("veto", "u1"),
    ],
    align=True,
)


class Rules(NamedTuple):
    lost_rotations: int
    min_snr: float
    standout_sigma: float


class _Side(NamedTuple):
    """What lies on one side of a rotation."""

    absent: int
    """The rotations of its run on this side, with the sum of their S/N."""
    absent_snr: float
    neighbours: int
    snr: float
    ln_noise: float
    shoulder_snr: float
    """The mean of the nearest few pulses."""
    fault: int
    last: int
    """The furthest row that was looked at."""
    complete: bool
    """False if the table ended too soon."""


def nothing_usual() -> Table:
    usual = np.zeros(1, USUAL)
    usual["ln_variance"], usual["lost_pulse"] = _GUESSED_LN_SCATTER**2, -(2**62)
    usual["decided_pulse"], usual["locked_pulse"] = -1, -_SETTLING_ROTATIONS
    return usual


@lean_kernel
def judge(table: Table, first: int, ended: bool, rules: Rules, usual: Table, out: Table) -> int:
    """Judge the measurements from `first` on into `out`; return the first that must still wait."""
    state = usual[0]
    for i in range(first, len(table)):
        row, result = table[i], out[i - first]
        veto, last = int(row["veto"]), i
        result["usual_snr"], result["weakest_snr"] = state["snr"], 0.0
        if veto == Veto.NONE.value:
            # A pulse parts the runs on its two sides; an absent one joins them.
            own = int(_absent(row))
            enough = rules.lost_rotations + 1 - own
            before = _look(table, i, -1, enough, rules, state["snr"])
            after = _look(table, i, 1, enough - own * before.absent, rules, state["snr"])
            if not (after.complete or ended):
                return i
            veto, last = _veto(row, before, after, rules, state, result), after.last
        result["veto"] = veto
        if table[last]["pulse"] > state["decided_pulse"]:
            state["decided_pulse"] = table[last]["pulse"]
            state["decided_mjd"] = table[last]["mjd"] + row["period_s"] / DAY_S
        result["decided_mjd"] = state["decided_mjd"]
    return len(table)


@lean_kernel
def _look(table: Table, i: int, step: int, most_absent: int, rules: Rules, usual: float) -> _Side:
    """Walk from row i to the end of its run, and on over the neighbours."""
    pulse = table[i]["pulse"]
    side = min(SIDE_ROTATIONS, max(_FEWEST_SIDE_ROTATIONS, int(_SIDE_S / table[i]["period_s"])))
    reach, run_end = side, 0
    absent, absent_snr, fault = 0, 0.0, Veto.NONE.value
    shown, shown_snr, shoulder_snr, nearest = 0, 0.0, math.inf, i
    j, complete = i, True
    while absent < most_absent and abs(table[j]["pulse"] - pulse) < reach:
        complete = 0 <= j + step < len(table)
        if not complete or abs(table[j + step]["pulse"] - pulse) > reach:
            break
        j += step
        row, distance = table[j], abs(table[j]["pulse"] - pulse)
        if row["veto"] == Veto.NONE.value and not (_absent(row) or row["wide"]):
            nearest = nearest if shown else j
            shown += 1
            shown_snr += _level(row, usual)
            if shown == min(side, _SHOULDER_PULSES):
                shoulder_snr = shown_snr / shown
        elif shown == 0:
            run_end, reach = distance, min(distance, rules.lost_rotations) + side
            if row["veto"] == Veto.NONE.value and _absent(row):
                absent += 1
                absent_snr += row["snr_on_time"]
        if distance <= run_end + _GUARD_ROTATIONS and 0 < row["veto"] != Veto.NO_NEIGHBOURS.value:
            fault = fault or int(row["veto"])

    count, snr, ln_noise = 0, 0.0, 0.0
    for k in range(nearest, j + step if shown else nearest, step):
        level = _level(table[k], usual)
        if table[k]["veto"] == Veto.NONE.value and level >= _OUTLIER_RATIO * shown_snr / shown:
            count += 1
            snr += level
            ln_noise += table[k]["ln_noise"]
    mean = 1 / max(count, 1)
    snr, ln_noise = snr * mean, ln_noise * mean
    return _Side(absent, absent_snr, count, snr, ln_noise, shoulder_snr, fault, j, complete)


@lean_kernel
def _absent(row: np.void) -> bool:
    """In a window of very few bins the prefilter can vouch for no pulse, however bright."""
    return bool(row["faint"] and row["snr"] < 2 * SEEN_SNR)


@lean_kernel
def _level(row: np.void, usual_snr: float) -> float:
    """An S/N that is unbiased where there is no pulse, and that one giant pulse cannot sway."""
    snr = float(row["snr"] if row["snr"] >= SEEN_SNR else row["snr_on_time"])
    return min(snr, 3 * usual_snr + SEEN_SNR) if usual_snr else snr


@lean_kernel
def _veto(
    row: np.void, before: _Side, after: _Side, rules: Rules, state: np.void, result: np.void
) -> int:
    if row["lock"] != state["lock"]:
        state["locked_pulse"] = row["pulse"] if state["lock"] else state["locked_pulse"]
        state["lock"] = row["lock"]
    level, absent = _level(row, state["snr"]), before.absent + after.absent
    neighbours = before.neighbours + after.neighbours
    run = absent + 1 if _absent(row) else max(before.absent, after.absent)
    if run > rules.lost_rotations or (_absent(row) and absent >= 4 and neighbours == 0):
        veto = Veto.SIGNAL_LOST.value
        if before.absent_snr + after.absent_snr > 4.5 * math.sqrt(absent):
            _learn_level(state, level)
            veto = Veto.FADE.value if state["snr"] >= rules.min_snr else Veto.TOO_FAINT.value
        state["lost_pulse"], state["lost_veto"] = row["pulse"], veto
        return veto
    if before.fault or after.fault:
        return before.fault or after.fault
    if neighbours:
        local = (before.snr * before.neighbours + after.snr * after.neighbours) / neighbours
        if state["rotations"] == 0:
            state["rotations"], state["snr"] = neighbours, local
        if level >= _OUTLIER_RATIO * local and not row["wide"]:
            _learn_level(state, level)
            _learn_scatter(state, level, local)
    if row["pulse"] - state["lost_pulse"] <= SIDE_ROTATIONS:
        if _absent(row):  # It has not come back for good.
            state["lost_pulse"] = row["pulse"]
        return int(state["lost_veto"])
    if row["pulse"] - state["locked_pulse"] < _SETTLING_ROTATIONS:
        return Veto.DISPLACED.value
    if before.neighbours == 0 or after.neighbours == 0:
        return Veto.NO_NEIGHBOURS.value

    usual, scatter = state["snr"], math.sqrt(max(state["ln_variance"], 0.0))
    shoulder_snr = (before.shoulder_snr + after.shoulder_snr) / 2
    faded = max(before.shoulder_snr, after.shoulder_snr) < usual * math.exp(-_LN_FADE) and (
        shoulder_snr < max(_BRIGHT_SNR, _DEEP_RATIO * usual)
        and _has_fallen(shoulder_snr, usual, _ln_error(state, 2 * _SHOULDER_PULSES))
    )
    for side in (before, after):
        # The wings of a broad pulse add to the noise that is measured beside it.
        if abs(row["ln_noise"] - side.ln_noise) > row["ln_noise_tolerance"] and not row["wide"]:
            return Veto.GAIN_CHANGE.value
        if side.snr < state["snr"]:
            error = _ln_error(state, side.neighbours)
            faded |= side.snr < _BRIGHT_SNR and _has_fallen(side.snr, state["snr"], error)
            usual = min(usual, side.snr * (1 + 2 * error))
    weakest = weakest_snr(usual, scatter, rules.standout_sigma)
    result["usual_snr"], result["weakest_snr"] = usual, weakest
    if state["snr"] < rules.min_snr:
        return Veto.TOO_FAINT.value
    if faded:
        return Veto.FADE.value
    return Veto.TOO_VARIABLE.value if weakest < _NULL_SNR else Veto.NONE.value


@lean_kernel
def _ln_error(state: np.void, pulses: int) -> float:
    """That of the mean S/N of so many usual pulses."""
    return math.sqrt((max(state["ln_variance"], 0.0) + state["snr"] ** -2) / pulses)


@lean_kernel
def _has_fallen(snr: float, usual_snr: float, ln_error: float) -> bool:
    return snr < usual_snr * math.exp(-max(_LN_FADE, _FADE_SIGMA * ln_error))


@lean_kernel
def _learn_level(state: np.void, level: float) -> None:
    state["rotations"] += 1
    state["snr"] += (level - state["snr"]) / min(state["rotations"], _MEMORY)


@lean_kernel
def _learn_scatter(state: np.void, level: float, local: float) -> None:
    if level < local:
        state["weak_rotations"] += 1
        intrinsic = math.log(level / local) ** 2 - 1 / (level * local)
        weight = min(state["weak_rotations"] + _GUESS_WEIGHT, _MEMORY)
        state["ln_variance"] += (intrinsic - state["ln_variance"]) / weight


@lean_kernel
def weakest_snr(usual_snr: float, ln_scatter: float, sigma: float) -> float:
    """The S/N that lies `sigma` below that of log-normal pulses, measured with unit noise.

    It is the least of usual_snr exp(-a ln_scatter) - b, over a^2 + b^2 = sigma^2.
    """
    weakest = math.inf
    for a, b in ((0.99, 0.141), (0.92, 0.392), (0.8, 0.6), (0.6, 0.8), (0.3, 0.954)):
        weakest = min(weakest, usual_snr * math.exp(-a * sigma * ln_scatter) - b * sigma)
    return weakest
