"""The loop over rotations: place the window, measure it, and follow the pulse."""

import math

from monitor.jit import lean_kernel
from monitor.prefilter.join import copy, place_window
from monitor.prefilter.measure import measure_pulse
from monitor.prefilter.noise import measure_noise
from monitor.prefilter.state import Limits, Workspace
from monitor.prefilter.template import Filters
from monitor.records.arrays import Float32s, Floats, Table
from monitor.records.rotations import SEEN_SNR, Veto

# A critically damped loop that settles in some 60 rotations. It follows a period that is wrong by
# 2 parts in 10,000, and passes on a fifth of the jitter.
_PHASE_GAIN = 1 / 32
_DRIFT_GAIN = _PHASE_GAIN**2 / 4
# The drift is noisy, so it is not trusted for long without the pulse.
_COAST_ROTATIONS = 256
_PROBE_SNR = 10.0
# While the pulse shows, the rest of the rotation is looked over so soon, and then so often.
_FIRST_LOOK, _LOOK_ROTATIONS = 512, 4096
LOST_SHARE = 0.4
"""A pulse that shows in fewer of the recent rotations is lost."""


@lean_kernel
def label_rows(
    table: Table, first_pulse: int, mjd: Floats, period_s: float, bin_s: float, segment: int
) -> None:
    """Until it is measured, a rotation is faint and has no S/N."""
    for i in range(len(table)):
        row = table[i]
        row["pulse"], row["mjd"], row["segment"] = first_pulse + i, mjd[i], segment
        row["period_s"], row["bin_s"], row["faint"] = period_s, bin_s, True
        row["snr"] = row["residual_s"] = row["width_s"] = math.nan


@lean_kernel
def scan(
    before: Float32s,
    rows: Float32s,
    after: Float32s,
    first: int,
    more: bool,
    filters: Filters,
    limits: Limits,
    work: Workspace,
    table: Table,
    windows: Float32s,
) -> int:
    """Measure `rows` from `first` on, until they end or other work falls due; return where.

    `before` and `after` are the rotations either side of `rows`, or empty where they are missing.
    If `more` rows may follow, the last is left unmeasured where its window runs on into them.
    """
    state, nbin, bins = work.state[0], rows.shape[1], windows.shape[1]
    for i in range(first, len(rows)):
        row, window, out = rows[i], windows[i], table[i]
        coasting = min(out["pulse"], state["seen_pulse"] + _COAST_ROTATIONS) - state["pulse"]
        state["centre"] += state["drift"] * max(coasting, 0)
        state["pulse"] = out["pulse"]
        # The margin keeps a pulse at the very end of a row from changing rows back and forth.
        if not -bins / 8 <= state["centre"] < nbin + bins / 8:
            turns = math.floor(state["centre"] / nbin)
            state["centre"] -= turns * nbin
            state["zero"] -= turns * nbin
        start = math.floor(state["centre"] + 0.5) - bins // 2
        if more and i == len(rows) - 1 and start + bins > nbin:
            return i

        variance, hum, near = measure_noise(row, start, filters, work)
        if start < 0:
            neighbour = rows[i - 1] if i > 0 else before
        else:
            neighbour = rows[i + 1] if i + 1 < len(rows) else after
        whole = place_window(row, neighbour, start, variance, filters, limits, work, window)
        arrival, veto = measure_pulse(window, variance, filters, limits, work, out)
        if veto == Veto.NONE and hum and not (near and out["wide"]):
            veto = Veto.HUM
        if veto == Veto.NONE and not whole:
            veto = Veto.NO_NEIGHBOURS
        out["veto"], out["lock"], out["window_start"] = veto.value, state["lock"], start
        out["ln_noise"] = 0.5 * math.log(max(variance, 1e-30)) - math.log(state["gain"])
        out["ln_noise_tolerance"] = 0.12 + math.sqrt(state["ln_rss_variance"])

        seen = veto in (Veto.NONE, Veto.DISPLACED) and out["snr"] >= SEEN_SNR and not out["wide"]
        state["seen_share"] += (seen - state["seen_share"]) / 16
        if seen:
            out["arrival_bin"] = arrival + bins // 2
            arrival += start + bins // 2
            out["residual_s"] = (arrival - state["zero"]) * out["bin_s"]
            error = min(max(arrival - state["centre"], -0.1 * bins), 0.1 * bins)
            state["centre"] += _PHASE_GAIN * error
            state["drift"] += _DRIFT_GAIN * error
            state["seen_pulse"] = out["pulse"]
            profile, pivot = work.profile_sum, window[0]
            for j in range(bins):
                profile[j] += window[j] - pivot
            state["summed"] += 1
        looking = (state["seen"] - _FIRST_LOOK) % _LOOK_ROTATIONS <= len(work.kept_rows)
        if looking or state["seen_share"] < LOST_SHARE:
            copy(row, work.kept_rows[state["kept"]])
            state["kept"] += 1
        else:
            state["kept"] = 0

        probe_due = out["pulse"] >= state["probe_pulse"] and seen and out["snr"] >= _PROBE_SNR
        if probe_due:
            state["probe_pulse"] = -1
        if (
            probe_due
            or state["kept"] == len(work.kept_rows)
            or state["summed"] == limits.profile_rotations
        ):
            return i + 1
    return len(rows)
