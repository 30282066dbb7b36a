"""The latest events and alerts of the store."""

import json
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.daemon.page.series import column_times_ms, columns, noise_of, number, numbers, unix_s
from monitor.records.alerts import Alert
from monitor.records.arrays import Floats
from monitor.records.shapelet import Shapelet
from monitor.store.reader import Results
from monitor.store.rows import Row, alert_of

# Each kind has its own allowance, so that a bad night does not push the real events off the page.
_MOST_EVENTS, _MOST_VETOED, _MOST_ALERTS = 24, 12, 12
# Hindsight vetoes an event within seconds, so only the latest can change.
_UNSETTLED_EVENTS = 128
_WINGS_FROM = 0.6  # Of the way from the middle of the window to its ends.


def events_version(results: Results) -> str:
    """Changes whenever `latest_events` would, and costs far less."""
    query = (
        "SELECT pulse, veto, outcome FROM events LEFT JOIN follow_ups USING (pulse)"
        " ORDER BY pulse DESC LIMIT ?"
    )
    return str(hash(tuple(tuple(row.values()) for row in results.rows(query, _UNSETTLED_EVENTS))))


def latest_events(results: Results, profile: Floats | None) -> list[dict[str, Any]]:
    query = "SELECT * FROM events WHERE (veto != '') = ? ORDER BY pulse DESC LIMIT ?"
    rows = [*results.rows(query, False, _MOST_EVENTS), *results.rows(query, True, _MOST_VETOED)]
    return [
        _describe_event(row) | _curves(row, profile) | {"follow_up": _follow_up(results, row)}
        for row in rows
    ]


def _follow_up(results: Results, event: Row) -> str:
    for row in results.rows("SELECT * FROM follow_ups WHERE pulse = ?", event["pulse"]):
        if row["ln_bf"] is None:
            return f"No follow-up: {row['note']}"
        verb = "agrees" if row["outcome"] == "agreed" else "DISAGREES"
        return f"{row['sampler']} {verb}: ln B {row['ln_bf']:.1f} \u00b1 {row['ln_bf_error']:.1f}"
    return ""


def latest_alerts(results: Results) -> list[dict[str, Any]]:
    """Each alert's first record at each level, and the record that closed it."""
    query = (
        "SELECT * FROM alerts WHERE number IN"
        " (SELECT min(number) FROM alerts GROUP BY id, level, state) ORDER BY number DESC LIMIT ?"
    )
    return [describe_alert(alert_of(row)) for row in results.rows(query, _MOST_ALERTS)]


def describe_alert(alert: Alert) -> dict[str, Any]:
    return {
        "id": alert.id,
        "level": alert.level.label,
        "state": alert.state,
        "time_s": unix_s(alert.mjd),
        "summary": alert.summary,
        "glitch_s": unix_s(alert.spin_up.epoch_mjd) if alert.spin_up else None,
    }


def _describe_event(row: Row) -> dict[str, Any]:
    words = {name: row[name] for name in ("pulse", "kind", "veto")}
    figures = {name: number(row[name]) for name in ("snr", "usual_snr", "ln_bf", "beta_s")}
    return {"time_s": unix_s(row["mjd"]), **words, **figures}


@np.errstate(all="ignore")
def _curves(row: Row, profile: Floats | None) -> dict[str, Any]:
    """The flux less its baseline, the fit and a usual pulse, in units of a column's noise."""
    bins = row["window_bins"]
    windows = np.frombuffer(row["flux"], "<f4").reshape(-1, bins)
    flux = columns(windows[len(windows) // 2])
    time_ms, fit = column_times_ms(bins, row["bin_s"]), np.zeros_like(flux)
    if row["best_fit"]:
        fit = columns(Shapelet(**json.loads(row["best_fit"])).flux(np.arange(bins) * row["bin_s"]))
    # The fit has a baseline of its own, which for a wide shapelet may be far from the wings'.
    fit += _line_through(flux - fit, np.ones(len(flux), bool))
    baseline = _line_through(flux, np.abs(time_ms) > _WINGS_FROM * time_ms[-1])
    flux, fit = flux - baseline, fit - baseline
    noise = noise_of(columns(windows))
    return {
        "time_ms": numbers(time_ms, 4),
        "flux": numbers(flux / noise),
        "fit": numbers(fit / noise) if row["best_fit"] else [],
        "usual": numbers(_usual_pulse(profile, len(flux), row["usual_snr"])),
    }


def _line_through(flux: Floats, chosen: NDArray[np.bool_]) -> Floats:
    known = np.flatnonzero(chosen & np.isfinite(flux))
    line = np.polyfit(known, flux[known], 1) if len(known) > 2 else [0.0]
    return np.asarray(np.polyval(line, np.arange(len(flux))))


def _usual_pulse(profile: Floats | None, length: int, snr: float | None) -> Floats:
    """Today's profile p, at the S/N that was usual then: snr p / |p - mean p|, in unit noise."""
    if profile is None or not snr:
        return np.empty(0)
    shape = columns(profile)
    shape = np.interp(np.linspace(0, 1, length), np.linspace(0, 1, len(shape)), shape)
    return np.asarray(snr * (shape - np.median(shape)) / np.linalg.norm(shape - shape.mean()))
