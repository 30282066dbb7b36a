"""Describe the neighbours of one rotation, and give the veto that follows from them.

A rotation's *run* is itself and the adjacent rotations that show no pulse; its neighbours are the
few on either side of that run.
"""

import math
from typing import TypeAlias

import numpy as np

from monitor.jit import inlined, lean_kernel
from monitor.records.arrays import Table
from monitor.records.rotations import EMPTY_SNR, SEEN_SNR, Measurement
from monitor.vetoes.compiled import veto_of_neighbours, veto_of_run
from monitor.vetoes.measurements import Neighbourhood, Side
from monitor.vetoes.rules import GUARD_ROTATIONS, RECOVERY_ROTATIONS, SHOULDER_PULSES, UNGUARDED

SIDE_ROTATIONS = 8
# A slow pulsar gets fewer neighbours, so that a verdict comes within this time if it can.
_SIDE_S = 2.0
_FEWEST_SIDE_ROTATIONS = 2
# A pulse under this part of the usual one is absent, however plainly it is detected.
_ABSENT_RATIO = 0.25
# No neighbour counts as more than this many usual pulses, so that a giant cannot hide a fade.
_MOST_RATIO = 3.0

AFTERMATH = np.dtype(
    [
        ("owed_pulses", "i8"),  # This many pulses must yet show in a row to end a long run.
        ("lost_veto", "i8"),  # That run has this veto.
        ("lock", "i8"),
        ("locked_pulse", "i8"),  # The pulse was last found anew at this rotation.
    ]
)
Aftermath: TypeAlias = np.void
LONG_AGO = -(2**62)


@lean_kernel
def look_about(table: Table, i: int, ended: bool, near: Neighbourhood) -> int:
    """Fill in `near` for row i. The caller has set its `usual_snr` and its settings.

    Return the last row that was looked at, or -1 if later ones must be waited for.
    """
    row = table[i]
    usual = near["usual_snr"]
    least = max(_ABSENT_RATIO * usual, min(max(usual / 2, EMPTY_SNR), SEEN_SNR))
    near["amplitude"], near["absent"], near["wide"] = (
        row["amplitude"],
        row["amplitude"] < least,
        row["wide"],
    )
    near["ln_noise"] = row["ln_noise"]
    near["ln_noise_tolerance"] = row["ln_noise_tolerance"]
    near["stray"] = row["stray"]
    # A pulse parts the runs on its two sides; an absent one joins them.
    own = int(near["absent"])
    most = _MOST_RATIO * usual + SEEN_SNR
    enough = near["lost_rotations"] + 1 - own
    _look(table, i, -1, enough, least, most, near["lost_rotations"], near["before"])
    enough -= own * near["before"]["absent"]
    last, complete = _look(table, i, 1, enough, least, most, near["lost_rotations"], near["after"])
    return last if complete or ended else -1


@inlined
def _look(
    table: Table,
    i: int,
    step: int,
    most_absent: int,
    least: float,
    most: float,
    longest_run: int,
    out: Side,
) -> tuple[int, bool]:
    """Walk from row i to the end of its run, and on over the neighbours.

    Return the last row that was looked at, and False if the table ended too soon.
    """
    pulse = table[i]["pulse"]
    side = min(SIDE_ROTATIONS, max(_FEWEST_SIDE_ROTATIONS, int(_SIDE_S / table[i]["period_s"])))
    reach = side
    run_end = 0
    distance = 0
    j = i
    complete = True
    absent = 0
    absent_snr = 0.0
    veto = 0
    stray = False
    late_sigma = 0.0
    pulses = 0
    displaced = 0
    snr = 0.0
    ln_noise = 0.0
    shoulder_snr = math.inf
    while absent < most_absent and distance < reach:
        complete = 0 <= j + step < len(table)
        if not complete or abs(table[j + step]["pulse"] - pulse) > reach:
            break
        j += step
        row = table[j]
        distance = abs(table[j]["pulse"] - pulse)
        stray |= row["stray"]
        if not (row["veto"] or row["wide"] or row["amplitude"] < least):
            late_sigma += row["late_sigma"]
            pulses = pulses + 1
            displaced = displaced + row["displaced"]
            snr = snr + min(row["amplitude"], most)
            ln_noise = ln_noise + row["ln_noise"]
            if pulses == min(side, SHOULDER_PULSES):
                shoulder_snr = snr / pulses
            continue
        if pulses == 0:
            run_end = distance
            reach = min(distance, longest_run) + side
            if not (row["veto"] or row["wide"]):
                absent = absent + 1
                absent_snr = absent_snr + row["amplitude"]
        if distance <= run_end + GUARD_ROTATIONS and row["veto"] not in UNGUARDED:
            veto = veto or int(row["veto"])
    out["absent"] = absent
    out["absent_snr"] = absent_snr
    out["veto"] = veto
    out["pulses"] = pulses
    out["displaced"] = displaced
    out["shoulder_snr"] = shoulder_snr
    out["snr"] = snr / max(pulses, 1)
    out["ln_noise"] = ln_noise / max(pulses, 1)
    out["stray"] = stray
    out["late_sigma"] = late_sigma / max(pulses, 1)
    return j, complete


@lean_kernel
def veto_of(row: Measurement, near: Neighbourhood, aftermath: Aftermath) -> int:
    """Return the veto of a rotation whose own window has none. Ask once for each, in order."""
    if row["lock"] != aftermath["lock"]:
        aftermath["locked_pulse"] = row["pulse"] if aftermath["lock"] else LONG_AGO
        aftermath["lock"] = row["lock"]
    near["locked_rotations"] = row["pulse"] - aftermath["locked_pulse"]
    veto = veto_of_run(near)
    if veto:
        aftermath["owed_pulses"] = RECOVERY_ROTATIONS
        aftermath["lost_veto"] = veto
        return veto
    # Only pulses end a long run. Missing or vetoed rotations do not show that the pulsar is back.
    owed = aftermath["owed_pulses"]
    if owed:
        aftermath["owed_pulses"] = RECOVERY_ROTATIONS if near["absent"] else owed - 1
    for side in (near["before"], near["after"]):
        if side["veto"]:
            return int(side["veto"])
    if owed:
        return int(aftermath["lost_veto"])
    return veto_of_neighbours(near)
