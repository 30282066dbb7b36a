"""Go through the rotations, and decide how faint and how rare each is, and whether it counts."""

import math
from typing import TypeAlias

import numpy as np

from monitor.confirm import energy as ordinary
from monitor.confirm.energy import Energy
from monitor.confirm.rarity import depth_sigma, rarity_of
from monitor.confirm.reference_pulses import is_sampled
from monitor.confirm.thresholds import LIMITS, Criteria, update_limits
from monitor.jit import inlined, kernel, lean_kernel
from monitor.records.arrays import DAY_S, Table
from monitor.records.dips import DIP_RARITY
from monitor.records.rotations import SEEN_SNR, Measurement, Status, Verdict
from monitor.vetoes.measurements import NEIGHBOURHOOD, Neighbourhood
from monitor.vetoes.neighbours import AFTERMATH, LONG_AGO, look_about, veto_of
from monitor.vetoes.rules import UNFITTED, Veto

KEPT_NEIGHBOURS = 2
"""An event is kept with the flux of this many rotations on either side."""

# The usual pulse is at most so many standard errors above the mean of either side.
_SIDE_SIGMA = 2.5
# This part of the tolerance is about one standard error of the noise.
_NOISE_LEEWAY = 0.2

CLOCK = np.dtype([("learned_pulse", "i8"), ("decided_pulse", "i8"), ("decided_mjd", "f8")])
Clock: TypeAlias = np.void
"""This record of dtype CLOCK holds the last rotations that were learned from and looked at."""
STATE = np.dtype(
    [("energy", ordinary.ENERGY), ("limits", LIMITS), ("aftermath", AFTERMATH), ("clock", CLOCK)]
)
State: TypeAlias = np.void
"""This record of dtype STATE holds all that carries over from one rotation to the next."""

# These bits are the tasks that are still to be done for a rotation.
STANDS_OUT = 1
EVENT_IF_LOW_LN_BF = 2
NEEDS_LN_BF = 4
IS_DIP = 8
IS_SAMPLED = 16


def first_state() -> Table:
    state = np.zeros(1, STATE)
    state["aftermath"]["locked_pulse"] = LONG_AGO
    state["clock"]["decided_pulse"] = state["clock"]["learned_pulse"] = -1
    return state


@kernel
def decide_verdicts(
    table: Table,
    first: int,
    ended: bool,
    criteria: Criteria,
    first_pulse: int,
    states: Table,
    verdicts: Table,
    tasks: np.typing.NDArray[np.uint8],
) -> int:
    """Give the measurements from `first` on the verdicts that stand unless a fit changes them.

    Return the index of the first row that must still wait for later ones.
    """
    state = states[0]
    near = np.zeros(1, NEIGHBOURHOOD)[0]
    near["lost_rotations"] = criteria.lost_rotations
    near["min_snr"] = criteria.min_snr
    for i in range(first, len(table)):
        if i + KEPT_NEIGHBOURS >= len(table) and not ended:
            return i
        row = table[i]
        verdict = verdicts[i - first]
        _copy(row, verdict)
        veto = int(row["veto"])
        task = 0
        last = i
        if not veto:
            # A pulse that is found anew may be another source's, or have a new template's
            # amplitudes.
            if not state["energy"]["learned"] or row["lock"] != state["aftermath"]["lock"]:
                if i + ordinary.MEDIAN_PULSES > len(table) and not ended:
                    return i
                _begin(table[i : i + ordinary.MEDIAN_PULSES], state)
            near["usual_snr"] = ordinary.median_of(state["energy"])
            last = look_about(table, i, ended, near)
            if last < 0:
                return i
            veto, task = _compare(row, near, criteria, state, verdict)
        verdict["decided_mjd"] = _decide_by(table[last], state["clock"])
        tasks[i - first] = task | _set_status(row, veto, criteria, first_pulse, verdict)
    return len(table)


@inlined
def _copy(row: Measurement, verdict: Verdict) -> None:
    verdict["pulse"] = row["pulse"]
    verdict["mjd"] = row["mjd"]
    verdict["period_s"] = row["period_s"]
    verdict["residual_s"] = row["residual_s"]
    verdict["arrival_s"] = row["arrival_s"]
    verdict["arrival_error_s"] = 0
    verdict["system"] = 0
    verdict["snr"] = row["snr"]
    verdict["width_s"] = row["width_s"]
    verdict["noise"] = math.sqrt(math.exp(2.0 * row["ln_noise"]) + row["excess_variance"])
    verdict["segment"] = row["segment"]
    verdict["lock"] = row["timing_lock"]
    verdict["ln_bf"] = verdict["flux_ratio"] = verdict["rarity"] = verdict["usual_snr"] = math.nan
    verdict["ln_scatter"] = verdict["event_ratio"] = verdict["event_rarity"] = math.nan
    verdict["linear_fraction"] = row["linear_fraction"]
    verdict["usual_linear_fraction"] = verdict["linear_before"] = verdict["linear_after"] = math.nan


@kernel
def _begin(rows: Table, state: State) -> None:
    amplitudes = np.empty(len(rows))
    count = 0
    for row in rows:
        amplitudes[count] = row["amplitude"]
        count += not row["veto"]
    ordinary.begin(state["energy"], amplitudes[:count])
    state["clock"]["learned_pulse"] = rows[-1]["pulse"]
    _decide_by(rows[-1], state["clock"])


@inlined
def _decide_by(row: Measurement, clock: Clock) -> float:
    """Return the data time by which this row, and all that were needed before, had come."""
    if row["pulse"] > clock["decided_pulse"]:
        clock["decided_pulse"] = row["pulse"]
        clock["decided_mjd"] = row["mjd"] + row["period_s"] / DAY_S
    return float(clock["decided_mjd"])


@lean_kernel
def _compare(
    row: Measurement, near: Neighbourhood, criteria: Criteria, state: State, verdict: Verdict
) -> tuple[int, int]:
    """Compare a sound rotation with ordinary ones and learn from it. Return its veto and tasks."""
    energy = state["energy"]
    limits = state["limits"]
    amplitude = float(row["amplitude"])
    scatter = energy["ln_scatter"]
    degrees = ordinary.degrees_of(energy)
    update_limits(row, energy, criteria, limits)
    near["typical_snr"] = energy["typical_snr"]
    near["null_rarity"] = limits["null_rarity"]
    near["ln_spread"] = math.sqrt(scatter**2 + near["usual_snr"] ** -2)
    usual = _usual_snr_at(near, ordinary.is_falling(energy))
    depth = depth_sigma(amplitude, usual, scatter, degrees)
    rarity = rarity_of(depth)

    task = STANDS_OUT if depth >= criteria.standout_sigma else 0
    if row["low_ln_bf"] and amplitude < limits["low_snr"] and depth >= limits["low_sigma"]:
        task |= EVENT_IF_LOW_LN_BF
    near["may_be_event"] = task != 0
    veto = veto_of(row, near, state["aftermath"])

    verdict["flux_ratio"] = amplitude / usual
    verdict["usual_snr"] = usual
    verdict["ln_scatter"] = scatter
    verdict["event_ratio"] = limits["event_ratio"]
    verdict["event_rarity"] = limits["event_rarity"]
    if row["pulse"] > state["clock"]["learned_pulse"] and not row["wide"]:
        _learn(energy, amplitude, depth, veto)
    if veto not in (Veto.NONE.value, Veto.WEAK_PULSE.value):
        return veto, 0 if veto == Veto.SIGNAL_LOST.value else task & STANDS_OUT
    verdict["rarity"] = rarity
    return veto, task | (IS_DIP if rarity <= DIP_RARITY else 0)


@inlined
def _usual_snr_at(near: Neighbourhood, falling: bool) -> float:
    """Return the running median, lowered wherever it may be too high, as a false dip is worse."""
    usual = near["usual_snr"]
    spread = near["ln_spread"]
    pulses = 0
    snr = 0.0
    ln_noise = 0.0
    for side in (near["before"], near["after"]):
        if side["pulses"]:  # The source may have just begun to fade.
            usual = min(usual, side["snr"] * (1 + _SIDE_SIGMA * spread / math.sqrt(side["pulses"])))
            pulses += side["pulses"]
            snr += side["pulses"] * side["snr"]
            ln_noise += side["pulses"] * side["ln_noise"]
    if not pulses:
        return float(usual)
    if falling:  # The median lags, and a mean over both sides does not.
        usual = min(usual, snr / pulses * math.exp(-(min(spread, 0.5) ** 2) / 2))
    # A pulse has less S/N in a noisier rotation.
    rise = near["ln_noise"] - ln_noise / pulses - _NOISE_LEEWAY * near["ln_noise_tolerance"]
    return float(usual * math.exp(-min(rise, 1.0)) if rise > 0 else usual)


@inlined
def _learn(energy: Energy, amplitude: float, depth: float, veto: int) -> None:
    """Learn from faint pulses too, but not from nulls. In a fade the median follows however far."""
    usual = not ordinary.is_outlier(amplitude, depth) and veto != Veto.SIGNAL_LOST.value
    if usual and veto != Veto.FADE.value:
        ordinary.learn_scatter(energy, depth)
    if usual or veto in (Veto.FADE.value, Veto.TOO_FAINT.value):
        ordinary.learn_median(energy, amplitude)


@inlined
def _set_status(
    row: Measurement, veto: int, criteria: Criteria, first_pulse: int, verdict: Verdict
) -> int:
    """Write the status, and return the tasks that do not depend on the pulse's depth."""
    live = not veto
    absent = not row["amplitude"] >= SEEN_SNR
    # A plain pulse at an end of the data is a pulse, though no null could have been seen there.
    odd = absent or row["wide"] or verdict["flux_ratio"] < verdict["event_ratio"]
    plain = live or (veto == Veto.NO_NEIGHBOURS.value and not odd)
    verdict["live_ns"] = int(row["period_s"] * 1e9 + 0.5) if live else 0
    verdict["status"] = Status.PULSE.value if plain else Status.VETOED.value
    verdict["veto"] = Veto.NONE.value if plain else veto
    on_record = not plain and (absent or row["wide"]) and veto not in UNFITTED
    task = NEEDS_LN_BF if on_record or (plain and (row["wide"] or criteria.every_pulse)) else 0
    sampled = live and not math.isnan(row["residual_s"]) and is_sampled(row["pulse"] - first_pulse)
    return task | (IS_SAMPLED if sampled else 0)
