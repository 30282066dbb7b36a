"""The shapelet model fitted to a sample of the usual pulses, and whether their shape changes."""

from dataclasses import dataclass

import numpy as np

from monitor.records.arrays import DAY_S, Floats, Table
from monitor.records.shapelet import is_detection
from monitor.report.data.binning import NEAR_GLITCH_S
from monitor.report.data.events import spread
from monitor.report.data.profiles import Curves, curves_of
from monitor.report.statistics.change_point import Change, find_change
from monitor.settings.schema import ModelSettings
from monitor.shapelet.quadrature import posterior_of
from monitor.store.reader import Results
from monitor.store.rows import Row

_MOST_FITS, _MOST_NEAR_GLITCHES = 500, 200
_FITTED = np.dtype(
    [
        ("pulse", "i8"),
        *((name, "f8") for name in ("mjd", "snr", "ln_bf", "template_s", "shapelet_s", "error_s")),
    ]
)


@dataclass(frozen=True)
class Shapes:
    kept: int
    """The usual pulses in the store,"""
    sampled: Table
    """those that were fitted,"""
    fitted: Table
    """and those of them in which the fit found a pulse, and so has a width and an arrival time.

    Arrival times are from the middle of the window; `error_s` is the shapelet's."""
    curves: list[Curves]
    series: Floats
    """Pulses by: width in ms, each coefficient over the pulse's peak, and arrival lag in ms."""
    anywhere: Change | None
    at_glitch: Change | None
    """From the hour before the last glitch to the hour after it."""
    snr_changes: bool


def shapes_of(results: Results, model: ModelSettings, glitch_mjds: list[float]) -> Shapes:
    [stored] = results.rows("SELECT count(*) AS n FROM specimens")
    query = "SELECT * FROM specimens WHERE pulse = ?"
    rows = (next(results.rows(query, p)) for p in _sample(results, stored["n"], glitch_mjds))
    fits = [fit for row in rows if (fit := _fit(row, model))]
    sampled = np.array([fit[0] for fit in fits], _FITTED)
    fits = [fit for fit, ln_bf in zip(fits, sampled["ln_bf"], strict=True) if is_detection(ln_bf)]
    fitted = np.array([fit[0] for fit in fits], _FITTED)
    series = np.array([fit[1] for fit in fits]).reshape(len(fits), model.orders + 2)
    at_glitch = None
    if glitch_mjds:
        after_s = (fitted["mjd"] - glitch_mjds[-1]) * DAY_S
        near = np.abs(after_s) < NEAR_GLITCH_S
        at_glitch = find_change(series[near], int((after_s[near] < 0).sum()))
    snr = find_change(fitted["snr"][:, None])
    curves, snr_changes = [fit[2] for fit in fits], bool(snr and snr.p[0] <= 0.05)
    anywhere = find_change(series)
    return Shapes(stored["n"], sampled, fitted, curves, series, anywhere, at_glitch, snr_changes)


def _sample(results: Results, stored: int, glitch_mjds: list[float]) -> list[int]:
    """Evenly through the store, and more closely about the glitches."""
    ranks = set(spread(range(stored), _MOST_FITS))
    even, near = [], []
    for rank, row in enumerate(results.rows("SELECT pulse, mjd FROM specimens ORDER BY pulse")):
        if rank in ranks:
            even.append(row["pulse"])
        elif any(abs(row["mjd"] - mjd) * DAY_S < NEAR_GLITCH_S for mjd in glitch_mjds):
            near.append(row["pulse"])
    return sorted(even + spread(near, _MOST_NEAR_GLITCHES))


def _fit(row: Row, model: ModelSettings) -> tuple[tuple[float, ...], list[float], Curves] | None:
    """Posterior means: the best draw's coefficients are far noisier."""
    flux, bin_s = np.frombuffer(row["flux"], "<f2").astype(np.float32), row["bin_s"]
    prior = model.prior(len(flux), bin_s, row["period_s"])
    posterior = posterior_of(flux, bin_s, prior, row["excess_variance"] or 0.0)
    if posterior is None or row["arrival_s"] is None or row["snr"] is None:
        return None
    weight, time_s = posterior.weight, np.arange(len(flux)) * bin_s
    if not (peak := np.abs(posterior.best.flux(time_s)).max()):
        return None
    tau_s, middle_s = weight @ posterior.tau_s, time_s[-1] / 2
    error_s = float(np.sqrt(weight @ (posterior.tau_s - tau_s) ** 2))
    times_s = (row["arrival_s"] - middle_s, tau_s - middle_s, error_s)
    width_ms, lag_ms = float(weight @ posterior.beta_s) * 1e3, (tau_s - row["arrival_s"]) * 1e3
    return (
        (row["pulse"], row["mjd"], row["snr"], posterior.ln_bf, *times_s),
        [width_ms, *(weight @ posterior.coefficients / peak), lag_ms],
        curves_of(flux[None], bin_s, posterior.best),
    )
