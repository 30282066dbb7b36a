"""From measurements and judgements to verdicts, and the choice of rotations to fit."""

import math

import numpy as np

from monitor.confirm.specimens import is_sampled
from monitor.jit import kernel
from monitor.records.arrays import Integers, Table
from monitor.records.rotations import SEEN_SNR, Status
from monitor.vetoes.rules import Veto


@kernel
def write_verdicts(
    table: Table, judgements: Table, every_pulse: bool, first_pulse: int, verdicts: Table
) -> tuple[Integers, Integers]:
    """Give each rotation the verdict that stands unless a fit changes it.

    Returns the rows to fit, and those to keep as specimens.
    """
    chosen, count = np.empty(len(table), np.int64), 0
    sampled, samples = np.empty(len(table), np.int64), 0
    for i in range(len(table)):
        row, verdict, veto = table[i], verdicts[i], judgements[i]["veto"]
        verdict["pulse"], verdict["mjd"] = row["pulse"], row["mjd"]
        verdict["period_s"], verdict["residual_s"] = row["period_s"], row["residual_s"]
        verdict["snr"], verdict["width_s"] = row["snr"], row["width_s"]
        verdict["segment"], verdict["lock"] = row["segment"], row["lock"]
        verdict["decided_mjd"], verdict["ln_bf"] = judgements[i]["decided_mjd"], math.nan

        live, candidate = veto == Veto.NONE.value, row["faint"] or row["wide"]
        # A plain pulse at an end of the data is a pulse, though no null could have been told there.
        plain = live or (veto == Veto.NO_NEIGHBOURS.value and not candidate)
        verdict["live_ns"] = int(row["period_s"] * 1e9 + 0.5) if live else 0
        verdict["status"] = Status.PULSE.value if plain else Status.VETOED.value
        verdict["veto"] = Veto.NONE.value if plain else veto
        if veto in (Veto.FADE.value, Veto.TOO_FAINT.value, Veto.TOO_VARIABLE.value):
            candidate = row["snr"] < SEEN_SNR  # Most of a dim source's candidates are mere pulses.
        if (candidate and veto != Veto.SIGNAL_LOST.value) or (every_pulse and plain):
            chosen[count] = i
            count += 1
        if live and not math.isnan(row["residual_s"]) and is_sampled(row["pulse"] - first_pulse):
            sampled[samples] = i
            samples += 1
    return chosen[:count], sampled[:samples]
