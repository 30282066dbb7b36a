"""Gather a solution's values as `solution.json` holds them. What the data cannot give is None."""

from typing import Any

import numpy as np

from monitor.records.arrays import DAY_S
from monitor.records.sites import BARYCENTRE, GEOCENTRE
from monitor.solution.glitch import Glitch
from monitor.solution.model import DRIFT, RATE
from monitor.solution.rise import Rise
from monitor.solution.toa_fit import Estimate, ToaFit

Solution = dict[str, Any]

# Within this time of the glitch the single pulses were fitted, and the TOAs add nothing to them.
_PULSES_REACH_S = 3600.0


def solution_of(glitch: Glitch, fit: ToaFit | None, rise: Rise | None) -> Solution:
    """Join the two fits, of which at least one must exist.

    Pulses date a glitch, and TOAs size it.
    """
    is_sized_by_toas = fit and (not rise or fit.toas.table["time_s"][-1] > _PULSES_REACH_S)
    if fit and is_sized_by_toas:
        size = fit.size
    else:
        assert rise
        size = Estimate(rise.delta_nu_over_nu, rise.delta_nu_over_nu_error)
    if rise:
        epoch_mjd = glitch.tdb_mjd(rise.epoch_mjd)
        epoch_error_s = rise.epoch_error_s
    else:
        assert fit
        epoch_mjd = _tdb_mjd(glitch, fit, fit.epoch_s.value)
        epoch_error_s = fit.epoch_s.error
    return {
        "alert": glitch.alert.id,
        "pulsar": glitch.pulsar.name,
        "telescope": glitch.telescope or None,
        "mhz": glitch.mhz,
        "simulated": glitch.simulated,
        **_pair("delta_nu_over_nu", size),
        "size_from": "toas" if is_sized_by_toas else "pulses",
        "aliases": list(fit.aliases) if fit and is_sized_by_toas else [],
        **_pair("delta_nudot_over_nudot", _nudot_step(fit) if fit else None),
        "epoch_tdb_mjd": epoch_mjd,
        "epoch_tdb_mjd_error": epoch_mjd and epoch_error_s / DAY_S,
        "epoch_error_s": epoch_mjd and epoch_error_s,
        "epoch_utc_mjd": epoch_mjd and glitch.utc_mjd(epoch_mjd),
        "rise_time_limit_s": rise and rise.rise_time_limit_s,
        "toas": fit and _of_toas(glitch, fit),
        "pulses": rise and rise.summary() | {"time_scale": glitch.time_scale},
    }


def _pair(name: str, estimate: Estimate | None, scale: float = 1.0) -> Solution:
    if not estimate:
        return {name: None, f"{name}_error": None}
    return {name: estimate.value * scale, f"{name}_error": estimate.error * abs(scale)}


def _tdb_mjd(glitch: Glitch, fit: ToaFit, time_s: float) -> float | None:
    is_barycentric = glitch.tdb_mjd(glitch.spin_up.epoch_mjd)
    return fit.toas.zero.after(time_s).as_mjd() if is_barycentric else None


def _nudot_step(fit: ToaFit) -> Estimate | None:
    """Return GLF1 / F1. Residuals do not say what F1 is, as their own model took it out."""
    if not fit.drift_step_hz or fit.toas.are_residuals:
        return None
    drift_hz = float(fit.coefficients[DRIFT])
    return Estimate(fit.drift_step_hz.value / drift_hz, fit.drift_step_hz.error / abs(drift_hz))


def _spin_term(fit: ToaFit, term: int, steady: float) -> Estimate | None:
    """Return F0 or F1 over the nominal frequency, if the TOAs measure it."""
    if fit.toas.are_residuals or not fit.is_measured[term]:
        return None
    return Estimate(steady + float(fit.coefficients[term]), float(fit.coefficient_errors[term]))


def _of_toas(glitch: Glitch, fit: ToaFit) -> Solution:
    toas = fit.toas
    nu_hz = toas.frequency_hz
    first_s, last_s = toas.table["time_s"][[0, -1]]
    candidates = [
        {"epoch_tdb_mjd": mjd, "epoch_error_s": each.epoch_s.error, "chance": each.chance}
        for each in fit.candidates
        if (mjd := _tdb_mjd(glitch, fit, each.epoch_s.value))
    ]
    return {
        "before": int(np.sum(~toas.after)),
        "after": int(np.sum(toas.after)),
        "outliers": len(fit.outliers.table),
        "days_before": float(toas.gap_s[0] - first_s) / DAY_S,
        "days_after": float(last_s - toas.gap_s[1]) / DAY_S,
        "gap_tdb_mjd": [_tdb_mjd(glitch, fit, time_s) for time_s in toas.gap_s],
        "epoch_candidates": candidates,
        "frequency_tdb_mjd": toas.zero.as_mjd(),
        **_pair("frequency_hz", _spin_term(fit, RATE, 1.0), nu_hz),
        **_pair("frequency_derivative_hz_s", _spin_term(fit, DRIFT, 0.0), nu_hz),
        "sites": sorted(set(toas.table["site"].tolist()) - {"", BARYCENTRE.code, GEOCENTRE.code}),
        **_pair("lasting_delta_nu_over_nu", fit.lasting),
        **_pair("delta_nudot_hz_s", fit.drift_step_hz, nu_hz),
        "decays": [
            _pair("delta_nu_over_nu", amplitude) | _pair("days", time_s, 1 / DAY_S)
            for amplitude, time_s in fit.decays
        ],
        "rms_s": float(np.sqrt(np.average(fit.residuals_s**2, weights=fit.errors_s**-2))),
        "timing_noise_rms_s": float(fit.wander_s.std()),
    }
