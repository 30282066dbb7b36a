"""Choose the one plot by which a person can check an alert.

The plot is made from the store, so it outlasts a restart.
"""

from typing import Any

import numpy as np

from monitor.daemon.status_page.events import drawn_event
from monitor.daemon.status_page.history import (
    FEWEST_FOR_A_TREND,
    MOST_ROTATIONS,
    Steps,
    less_early_trend,
    rotations_of,
)
from monitor.daemon.status_page.json_values import numbers
from monitor.records.alerts import Alert, SpinUp
from monitor.records.arrays import DAY_S, Floats
from monitor.records.dates import unix_s
from monitor.store.reader import Results
from monitor.store.track import track_of

_TRACK_POINTS = 600
# The rotations this near to an alert's time are plotted. Over much longer, the Earth's rotation
# would bend the residuals too.
_REACH_S = 600.0
# A glitch that moves the pulses by less than this within _REACH_S shows better in the frequency.
_LEAST_GAIN_S = 2e-4
# The frequency is plotted from this many TOAs before a glitch.
_TOAS_BEFORE = 200

Evidence = dict[str, Any]


def evidence_for(results: Results, alert: Alert, profile: Floats | None) -> Evidence | None:
    """Return what to plot, under its `kind`, or None if the store does not hold it yet."""
    if spin_up := alert.spin_up:
        return _residuals(results, spin_up) or _frequency(results, spin_up)
    return _stack(results, alert, profile) or _dips(results, alert)


def drawn_track(results: Results, latest_toas: int) -> dict[str, Any] | None:
    """Return the spin frequency at the latest TOAs."""
    track = track_of(results, _TRACK_POINTS, latest_toas)
    if not track:
        return None
    return {
        "mjd": numbers(track.mjd, 6),
        "change_ppm": numbers(track.delta_nu_over_nu * 1e6, 6),
        "error_ppm": numbers(track.error * 1e6, 6),
        "latest_hz": track.latest_hz,
        "derivative_hz_s": track.derivative_hz_s,
        "where": track.where,
    }


def _stack(results: Results, alert: Alert, profile: Floats | None) -> Evidence | None:
    query = (
        "SELECT * FROM events WHERE pulse IN (SELECT value FROM json_each(?))"
        " ORDER BY abs(mjd - ?) LIMIT 1"
    )
    row = next(results.rows(query, str(list(alert.pulses)), alert.trigger_mjd), None)
    return {"kind": "stack", "event": drawn_event(results, row, profile)} if row else None


def _dips(results: Results, alert: Alert) -> Evidence | None:
    """Return the S/N around an alert of dips alone, whose flux is not stored."""
    query = (
        "SELECT pulse, period_s FROM dips WHERE mjd BETWEEN ?1 - period_s / 86400 AND ?1"
        " ORDER BY pulse DESC LIMIT 1"
    )
    steps = _steps_around(results, query, alert.trigger_mjd)
    if not steps:
        return None
    query = "SELECT mjd, flux_ratio * usual_snr AS snr FROM dips WHERE pulse BETWEEN ? AND ?"
    rows = results.rows(query, *steps.rotations["pulse"][[0, -1]].tolist())
    dips = [{"time_s": unix_s(row["mjd"]), "snr": row["snr"]} for row in rows]
    return {"kind": "dips", "steps": steps.describe(), "dips": dips}


def _residuals(results: Results, spin_up: SpinUp) -> Evidence | None:
    """Return the residuals around a glitch that was seen, less their trend before it."""
    is_seen = spin_up.gap_start_mjd is None and spin_up.epoch_error_s < _REACH_S
    if not is_seen or spin_up.delta_nu_over_nu * _REACH_S < _LEAST_GAIN_S:
        return None
    query = (
        "SELECT pulse, 1 / frequency_hz AS period_s FROM toas WHERE mjd <= ?"
        " ORDER BY number DESC LIMIT 1"
    )
    steps = _steps_around(results, query, spin_up.epoch_mjd)
    if not steps:
        return None
    residuals_s = steps.residuals_s()
    is_before = steps.times_s[np.isfinite(residuals_s)] < unix_s(spin_up.epoch_mjd)
    if is_before.sum() < FEWEST_FOR_A_TREND or is_before.all():
        return None
    residuals_s = less_early_trend(residuals_s, int(is_before.sum()))
    return {
        "kind": "residuals",
        "steps": steps.describe() | {"residual_ms": numbers(residuals_s * 1e3, 4)},
    }


def _frequency(results: Results, spin_up: SpinUp) -> Evidence | None:
    [later] = results.rows("SELECT count(*) AS toas FROM toas WHERE mjd > ?", spin_up.epoch_mjd)
    track = drawn_track(results, later["toas"] + max(later["toas"], _TOAS_BEFORE))
    return {"kind": "frequency", "track": track} if track else None


def _steps_around(results: Results, landmark_query: str, mjd: float) -> Steps | None:
    """Return the rotations near a time. The query finds a row whose rotation is just before it.

    The store's pages have no index by time, and a month of them is too much to search.
    """
    landmark = next(results.rows(landmark_query, mjd), None)
    if not landmark:
        return None
    reach = min(round(_REACH_S / landmark["period_s"]), MOST_ROTATIONS // 4)
    rotations = rotations_of(results, landmark["pulse"] - 2 * reach, landmark["pulse"] + 2 * reach)
    rotations = rotations[np.abs(rotations["mjd"] - mjd) * DAY_S <= _REACH_S]
    return Steps(rotations) if len(rotations) else None
