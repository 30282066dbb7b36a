"""Read from a store the timing residuals of the single pulses about a glitch."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

from monitor.errors import InputError
from monitor.records.alerts import Alert
from monitor.records.arrays import DAY_S, Flags, Floats, Integers, Table, join
from monitor.records.epoch import Epoch
from monitor.records.rotations import Status
from monitor.records.sites import BARYCENTRE, GEOCENTRE, site_named
from monitor.store.reader import PULSES, Results
from monitor.store.rows import Row
from monitor.timing.barycentre import delay_s
from monitor.timing.glitch_fit import GAP_S
from monitor.vetoes.rules import SET_ASIDE, UNTIMED

WINDOW_S = 3600.0
SMOOTHING_PULSES = 65
"""A running mean or median of this many pulses follows the pulsar, and not its jitter."""
LARGEST_STEP = 1e-4
"""No isolated pulsar has had a larger delta nu / nu."""

# With fewer pulses or less time on one side, neither the frequency nor the noise there is known.
_FEWEST_PULSES = 200
_SHORTEST_SIDE_S = 60.0
# The Earth's rotation and orbit accelerate a telescope by at most this times c, per second.
_EARTH_DRIFT_HZ = 1.3e-10
# The spin model dates a phase step by a mean of pulses, so the date is only about this good.
_STEP_ERROR_S = 8.0


@dataclass(frozen=True)
class PulseTimes:
    """Pulse times hold the single pulses about a glitch, in order of time."""

    epoch_mjd: float
    """The alert gave this epoch for the glitch, in the data's own time scale."""
    epoch_error_s: float
    period_s: float
    time_s: Floats
    """Each pulse arrived this long after `epoch_mjd`."""
    residual_s: Floats
    """Each pulse was this late beside a steady spin of about the right frequency."""
    snr: Floats
    """The S/N is NaN if the data has no flux."""
    stretch: Integers
    """Pulses with the same `stretch` number share a zero of their residuals."""
    drift_error_hz: float = 0.0
    """This much (d nu / dt) / nu may be left in the residuals, as from the Earth's motion."""


def pulses_about(results: Results, alert: Alert) -> PulseTimes:
    """Return the timed pulses within an hour of a glitch. Raise InputError if they cannot serve."""
    if not (spin_up := alert.spin_up):
        raise InputError(f"alert {alert.id} is not of a glitch")
    if results.is_network:
        raise InputError("a network keeps no arrival times of single pulses, but its members do")
    epoch_mjd = spin_up.epoch_mjd
    window_mjd = epoch_mjd - WINDOW_S / DAY_S, epoch_mjd + WINDOW_S / DAY_S
    toas = list(results.rows("SELECT * FROM toas WHERE mjd BETWEEN ? AND ?", *window_mjd))
    rows = _rotations(results, window_mjd, toas)
    intervals = np.diff(rows["mjd"]) * DAY_S / rows["period_s"][1:]
    if len(rows) > 1 and not (intervals.round() == 1).any():
        raise InputError("the store has no single pulses about the glitch, only TOAs or means")
    if spin_up.gap_start_mjd is not None:
        raise InputError("the glitch came in a gap between observations")
    if toas and not len(rows):
        raise InputError("the single pulses about the glitch have been pruned from the store")

    # Stores before format 7 have no `arrival_s`, and a table of residuals has no flux either.
    column = "arrival_s" if np.isfinite(rows["arrival_s"]).any() else "residual_s"
    is_table = column == "residual_s" and np.isnan(rows["snr"]).all()
    rows = rows[np.isfinite(rows[column]) & ~np.isin(rows["veto"], UNTIMED + SET_ASIDE)]
    time_s = (rows["mjd"] - epoch_mjd) * DAY_S + (0.0 if is_table else rows[column])
    order = time_s.argsort()
    rows = rows[order]
    time_s = time_s[order]
    _require_both_sides(time_s)

    period_s = float(np.median(rows["period_s"]))
    if is_table:
        phase_s = rows["residual_s"]
        drift_error_hz = 0.0
    else:
        phase_s, drift_error_hz = _steady_times_s(results, toas, epoch_mjd, time_s)
        period_s = _period_s(phase_s, period_s)
    residual_s = _unwrapped_s(phase_s, period_s)
    # The slope is removed, as it would spoil the running medians that are taken of the residuals.
    lag = SMOOTHING_PULSES
    slopes = (residual_s[lag:] - residual_s[:-lag]) / (time_s[lag:] - time_s[:-lag])
    residual_s -= time_s * np.median(slopes)

    stepping = _is_jumping(time_s, residual_s)
    for step in results.rows("SELECT mjd FROM phase_steps WHERE mjd BETWEEN ? AND ?", *window_mjd):
        stepping |= np.abs(time_s - (step["mjd"] - epoch_mjd) * DAY_S) < _STEP_ERROR_S
    # Clocks are set and backends restarted in gaps, so the phase is not trusted across one.
    breaks = (np.diff(time_s) > GAP_S) | (np.diff(rows["setup"]) != 0) | stepping[:-1]
    stretch = np.append(0, breaks.cumsum())
    steady = ~stepping
    _require_both_sides(time_s[steady])
    return PulseTimes(
        epoch_mjd,
        spin_up.epoch_error_s,
        period_s,
        time_s[steady],
        residual_s[steady],
        rows["snr"][steady].astype(float),
        stretch[steady],
        drift_error_hz,
    )


def _rotations(results: Results, window_mjd: tuple[float, float], toas: list[Row]) -> Table:
    """Return the rotations in the window. Pages have no index by date, so its TOAs find them."""
    numbers = [toa["pulse"] for toa in toas]
    if numbers and min(numbers) >= 0:
        most_in_a_toa = max(toa["arrivals"] for toa in toas)
        span = [min(numbers) - 2 * most_in_a_toa, max(numbers) + 2 * most_in_a_toa]
    else:  # The TOAs of stores before format 6 do not name their rotations.
        query = (
            "SELECT coalesce(min(first_pulse) FILTER (WHERE last_mjd >= ?), 0),"
            " coalesce(max(last_pulse + 1) FILTER (WHERE last_mjd <= ?), 0) FROM pages"
        )
        span = list(next(results.rows(query, *window_mjd)).values())
    parts = [np.empty(0, PULSES)]
    for batch in results.pulses(span[0], max(span)):
        within = (window_mjd[0] <= batch["mjd"]) & (batch["mjd"] <= window_mjd[1])
        parts.append(batch[within & (batch["status"] != Status.MISSING)])
    return join(parts)


def _require_both_sides(time_s: Floats) -> None:
    for side, away_s in ("before", -time_s[time_s < 0]), ("after", time_s[time_s >= 0]):
        span_s = np.ptp(away_s) if len(away_s) else 0.0
        if len(away_s) < _FEWEST_PULSES or span_s < _SHORTEST_SIDE_S:
            raise InputError(
                f"too few single pulses were timed in the hour {side} the glitch: {len(away_s)} "
                f"over {span_s:.0f} s, and a fit needs {_FEWEST_PULSES} "
                f"over {_SHORTEST_SIDE_S:.0f} s"
            )
        if away_s.min() > GAP_S:
            raise InputError(
                f"no single pulse was timed in the {away_s.min():.0f} s {side} the glitch"
            )


def _steady_times_s(
    results: Results, toas: list[Row], epoch_mjd: float, time_s: Floats
) -> tuple[Floats, float]:
    """Return t + delay to the barycentre + (F1 / F0) t^2 / 2, and the error of F1 / F0 in Hz."""
    toa = min(toas, key=lambda toa: abs(toa["mjd"] - epoch_mjd), default=None)
    if not toa or toa["reference"] != "barycentre":
        return time_s, _EARTH_DRIFT_HZ
    site = site_named(toa["site"])
    # TOAs are moved to the geocentre from a site that has no code, but pulses are not.
    if site == GEOCENTRE:
        site = site_named(results.last_run()["settings"]["pulsar"].get("site") or "")
    if not site or (site != BARYCENTRE and toa["ra_deg"] is None):
        return time_s, _EARTH_DRIFT_HZ
    position = toa["ra_deg"], toa["dec_deg"]
    epoch = Epoch.from_mjd(epoch_mjd)
    delays_s = np.array([delay_s(site, position, epoch.after(each)) for each in time_s.tolist()])
    drift_hz = toa["frequency_derivative_hz_s"] / toa["frequency_hz"]
    return time_s + delays_s + drift_hz * time_s**2 / 2, abs(drift_hz)


def _period_s(time_s: Floats, folding_period_s: float) -> float:
    """Return the mean period, from the intervals in which a rough period can count the turns."""
    turns = np.diff(time_s) / folding_period_s
    turns = turns[turns < 300]
    return float(folding_period_s * turns.sum() / turns.round().sum())


def _unwrapped_s(phase_s: Floats, period_s: float) -> Floats:
    """Return phases with whole turns taken off to bring each nearest its neighbours' mean."""
    phasors = np.exp(2j * np.pi * phase_s / period_s)
    mean_turns = np.unwrap(np.angle(uniform_filter1d(phasors, SMOOTHING_PULSES))) / (2 * np.pi)
    return np.asarray(phase_s - period_s * np.rint(phase_s / period_s - mean_turns))


def _is_jumping(time_s: Floats, residual_s: Floats) -> Flags:
    """Return whether the phase jumps about each pulse by more than noise and a glitch explain.

    The spin model logs smaller steps than this finds, but may miss one close to a glitch.
    """
    level_s = median_filter(residual_s, SMOOTHING_PULSES, mode="mirror")
    reach = SMOOTHING_PULSES // 2
    before, after = np.add.outer([-reach, reach], np.arange(len(time_s))).clip(0, len(time_s) - 1)
    elapsed_s = time_s[after] - time_s[before]
    jump_s = np.abs(level_s[after] - level_s[before])
    # Ten median deviations are 6.7 sigma.
    return np.asarray(jump_s > np.maximum(10 * np.median(jump_s), LARGEST_STEP * elapsed_s))
