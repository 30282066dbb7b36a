"""Make one verdict on a rotation, from those of the dishes that saw it.

A dish of usual S/N s measures the flux ratio r to 1 / s, so together the dishes measure

    r = sum(s^2 r) / S^2  to  1 / S,  where S^2 = sum(s^2)

The pulsar's own scatter is the same at each. So the rarity is that of one dish of S/N S.
"""

import math
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from monitor.confirm import energy as ordinary
from monitor.confirm.rarity import depth_sigma, rarity_of
from monitor.confirm.thresholds import LIMITS, Criteria, update_limits
from monitor.jit import inlined, kernel
from monitor.network.member import Pulse
from monitor.records.arrays import Table
from monitor.records.dips import DIP_RARITY
from monitor.records.rotations import EMPTY_SNR, Status, Verdict
from monitor.vetoes.rules import Veto

# Noise alone parts two dishes by so much once in 740 times.
_CONTRADICTION_SIGMA = 3.0
# Real dishes differ by more than their noise, so one must also show under this part of another.
_CONTRADICTION_RATIO = 0.5

STATE = np.dtype(
    [
        ("energy", ordinary.ENERGY),
        ("limits", LIMITS),
        ("rotation", [("pulse", "i8"), ("lost_percent", "u1")]),  # `update_limits` reads these.
    ]
)
State: TypeAlias = np.void
"""This record of dtype STATE holds all that carries over from one rotation to the next."""

# Each dish has one of these roles in a rotation's verdict.
ABSENT, COMBINED, CONTRADICTED = range(3)


@kernel
def combine(
    cells: Table, criteria: Criteria, states: Table, verdicts: Table, roles: NDArray[np.uint8]
) -> None:
    """Weigh the pulses in `cells`, which is rotations by dishes, and give each dish its role.

    The verdicts come as those of the most sensitive dish. They stand where it is the only one.
    """
    state = states[0]
    for i in range(len(cells)):
        _assign_roles(cells[i], roles[i])
        _combine_rotation(cells[i], roles[i], criteria, state, verdicts[i])


@inlined
def _is_odd(pulse: Pulse) -> bool:
    """Return whether a dish took its pulse for a null or a broad one."""
    return bool(Status.FULL_NULL.value <= pulse["status"] <= Status.BROAD.value)


@inlined
def _assign_roles(pulses: Table, roles: NDArray[np.uint8]) -> None:
    for j in range(len(pulses)):
        roles[j] = COMBINED if pulses[j]["usable"] else ABSENT
    for j in range(len(pulses)):
        for k in range(len(pulses)):
            if roles[j] and roles[k] and _contradicts(pulses[k], pulses[j]):
                roles[j] = CONTRADICTED


@inlined
def _contradicts(witness: Pulse, faint: Pulse) -> bool:
    if not witness["live"] or _is_odd(witness):
        return False
    is_faint = faint["flux_ratio"] < _CONTRADICTION_RATIO * min(witness["flux_ratio"], 1.0)
    # A witness needs as much to overrule a brighter dish as to overrule its equal. Otherwise its
    # noise would veto one in a hundred of the brighter dish's true events.
    error = math.hypot(1 / witness["usual_snr"], 1 / min(faint["usual_snr"], witness["usual_snr"]))
    is_sure = witness["flux_ratio"] - faint["flux_ratio"] > _CONTRADICTION_SIGMA * error
    return bool(is_faint and is_sure)


@inlined
def _combine_rotation(
    pulses: Table, roles: NDArray[np.uint8], criteria: Criteria, state: State, verdict: Verdict
) -> None:
    dishes = 0
    weight = weighted = 0.0
    has_null = has_broad = has_lost_event = False
    for j in range(len(pulses)):
        pulse = pulses[j]
        dishes += roles[j] != ABSENT
        if roles[j] == CONTRADICTED:
            has_lost_event |= _is_odd(pulse)
        elif roles[j]:
            weight += pulse["usual_snr"] ** 2
            weighted += pulse["usual_snr"] ** 2 * pulse["flux_ratio"]
            has_broad |= pulse["status"] == Status.BROAD.value
            has_null |= _is_odd(pulse) and pulse["status"] != Status.BROAD.value
    if not dishes:
        return

    snr = math.sqrt(weight)
    amplitude = weighted / snr
    energy = state["energy"]
    limits = state["limits"]
    energy["median_snr"] = energy["typical_snr"] = snr
    state["rotation"]["pulse"] = verdict["pulse"]
    update_limits(state["rotation"], energy, criteria, limits)
    depth = depth_sigma(amplitude, snr, energy["ln_scatter"], ordinary.degrees_of(energy))
    verdict["usual_snr"] = snr
    verdict["ln_scatter"] = energy["ln_scatter"]
    verdict["event_ratio"] = limits["event_ratio"]
    verdict["event_rarity"] = limits["event_rarity"]
    if not (has_broad or ordinary.is_outlier(amplitude, depth)):
        ordinary.learn_scatter(energy, depth)
    if dishes == 1:
        return

    rarity = rarity_of(depth)
    is_live = verdict["live_ns"] > 0 or limits["null_rarity"] <= DIP_RARITY
    status = Status.PULSE.value
    veto = Veto.NONE.value
    if has_broad and not has_null:
        status = Status.BROAD.value
    elif rarity <= (DIP_RARITY if has_null else limits["event_rarity"] if is_live else 0.0):
        status = Status.FULL_NULL.value if amplitude < EMPTY_SNR else Status.QUASI_NULL.value
    elif has_null or has_lost_event:
        veto = Veto.CONTRADICTED.value
    elif not is_live:
        veto = Veto.TOO_FAINT.value
    elif amplitude < EMPTY_SNR:
        veto = Veto.WEAK_PULSE.value
    verdict["snr"] = amplitude
    verdict["flux_ratio"] = amplitude / snr
    verdict["rarity"] = rarity if veto in (Veto.NONE.value, Veto.WEAK_PULSE.value) else math.nan
    verdict["status"] = Status.VETOED.value if veto else status
    verdict["veto"] = veto
    verdict["live_ns"] = 0 if veto else int(verdict["period_s"] * 1e9 + 0.5)
