"""Fit the shapelet model to a sample of the usual pulses, and test whether their shape changes.

A fit's posterior means lean toward its priors as the S/N falls, and each observation learns its own
template, with its own zero of time. So before pulses are compared, noise is added to bring them to
one S/N, and they are all timed by one template.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from monitor.records.arrays import DAY_S, Float32s, Floats, Integers, Table, join
from monitor.records.rotations import Status
from monitor.records.shapelet import Shapelet, is_detection
from monitor.report.data.events import spread
from monitor.report.data.profiles import Curves, curves_of
from monitor.report.data.time_axes import NEAR_GLITCH_S
from monitor.settings.schema import ModelSettings
from monitor.shapelet.quadrature import posterior_of
from monitor.store.reader import Results
from monitor.store.rows import Row

_MOST_FITS = 500
_MOST_NEAR_GLITCHES = 200
# The usual S/N about a pulse is the median of so many rotations on each side, which gives it to 2%.
_NEIGHBOURS = 256
# The common S/N is this quantile of the usual ones, so that a short fade does not set it.
_COMMON_QUANTILE = 0.1
_SNR_TOLERANCE = 0.05
# Bin widths that differ by a factor of 2 ** (1 / this) belong to different set-ups.
_SETUPS_PER_OCTAVE = 4
_SAMPLED = np.dtype([("pulse", "i8"), ("mjd", "f8"), ("ln_bf", "f8")])
_COMPARED = np.dtype(
    [("pulse", "i8"), *((name, "f8") for name in ("mjd", "template_s", "shapelet_s", "error_s"))]
)
FEWEST_PULSES = 20
_FEWEST_EACH_SIDE = 5
_SHUFFLES = 999


@dataclass(frozen=True)
class Change:
    p: Floats
    """Each series has a p, which allows for all the series and all the times having been tried."""
    split: Integers
    """For each series, this is the index of the first point after its likeliest change."""


@dataclass(frozen=True)
class Shapes:
    kept: int
    """The store has this many usual pulses."""
    sampled: Table
    """These pulses were fitted as they are, with no noise added."""
    fitted: Table
    """In these sampled pulses the fit found a pulse."""
    curves: list[Curves]
    """These give the flux and the fit of each pulse in `fitted`."""
    common_snr: float
    compared: Table
    """These sampled pulses could be brought to `common_snr`, and then still showed a pulse. Their
    arrival times are from the middle of the window, and `error_s` is the shapelet's."""
    series: Floats
    """Each pulse in `compared` has a row: width in ms, coefficients over the peak, and lag in ms.
    """
    setups: int
    """The pulses have this many bin widths. Only those of one width are compared with each other.
    """
    anywhere: Change | None
    at_glitch: Change | None
    """This test compares the hour before the last glitch with the hour after it."""


class _Fit(NamedTuple):
    row: Row
    flux: Float32s
    ln_bf: float
    best: Shapelet
    mean: Shapelet
    """These are the posterior means, with coefficients over the peak. The best draw is far noisier.
    """
    tau_error_s: float


def shapes_of(results: Results, model: ModelSettings, glitch_mjds: list[float]) -> Shapes:
    [stored] = results.rows("SELECT count(*) AS n FROM specimens")
    query = "SELECT * FROM specimens WHERE pulse = ?"
    rows = (next(results.rows(query, p)) for p in _sample(results, stored["n"], glitch_mjds))
    fits = [fit for row in rows if (fit := _fit(row, model))]
    sampled = np.array([(fit.row["pulse"], fit.row["mjd"], fit.ln_bf) for fit in fits], _SAMPLED)
    is_found = np.array([is_detection(fit.ln_bf) for fit in fits], bool)
    curves = [
        curves_of(fit.flux[None], fit.row["bin_s"], fit.best)
        for fit in fits
        if is_detection(fit.ln_bf)
    ]

    common_snr, alike = _at_common_snr(results, [fit.row for fit in fits], model)
    compared = _arrivals(alike)
    lags_ms = (compared["shapelet_s"] - compared["template_s"]) * 1e3
    shapes = [(fit.mean.beta_s * 1e3, *fit.mean.coefficients) for fit in alike]
    series = np.column_stack([np.reshape(shapes, (-1, model.orders + 1)), lags_ms])
    bins = np.array([fit.row["period_s"] / fit.row["bin_s"] for fit in alike])
    setups = np.rint(_SETUPS_PER_OCTAVE * np.log2(bins))
    at_glitch = None
    if glitch_mjds:
        after_s = (compared["mjd"] - glitch_mjds[-1]) * DAY_S
        near = np.abs(after_s) < NEAR_GLITCH_S
        at_glitch = find_change(series[near], int((after_s[near] < 0).sum()), setups[near])
    return Shapes(
        kept=stored["n"],
        sampled=sampled,
        fitted=sampled[is_found],
        curves=curves,
        common_snr=common_snr,
        compared=compared,
        series=series,
        setups=len(set(setups)),
        anywhere=find_change(series, groups=setups),
        at_glitch=at_glitch,
    )


def _sample(results: Results, stored: int, glitch_mjds: list[float]) -> list[int]:
    """Choose pulses evenly through the store, and more closely around the glitches."""
    ranks = set(spread(range(stored), _MOST_FITS))
    even = []
    near = []
    for rank, row in enumerate(results.rows("SELECT pulse, mjd FROM specimens ORDER BY pulse")):
        if rank in ranks:
            even.append(row["pulse"])
        elif any(abs(row["mjd"] - mjd) * DAY_S < NEAR_GLITCH_S for mjd in glitch_mjds):
            near.append(row["pulse"])
    return sorted(even + spread(near, _MOST_NEAR_GLITCHES))


def _at_common_snr(
    results: Results, rows: list[Row], model: ModelSettings
) -> tuple[float, list[_Fit]]:
    """Return an S/N that most of the pulses' neighbours reached, and their fits as if seen at it.

    A pulse's own S/N would not do, because a pulsar's bright pulses have their own shape.
    """
    if not rows:
        return 0.0, []
    usual_snrs = list(_usual_snrs(results, rows))
    common_snr = float(np.quantile(usual_snrs, _COMMON_QUANTILE))
    fits = [
        _fit(row, model, min(common_snr / usual_snr, 1.0))
        for row, usual_snr in zip(rows, usual_snrs, strict=True)
        if usual_snr > max((1 - _SNR_TOLERANCE) * common_snr, 0)
    ]
    return common_snr, [fit for fit in fits if fit and is_detection(fit.ln_bf)]


def _usual_snrs(results: Results, rows: list[Row]) -> Iterator[float]:
    """Yield the median S/N of the ordinary pulses about each one, within its own observation."""
    pages = None
    for row in rows:
        first, last = row["pulse"] - _NEIGHBOURS, row["pulse"] + _NEIGHBOURS
        # The rows are in order, so the pages that were read for one often serve the next.
        if pages is None or pages["pulse"][-1] < last:
            pages = join([*results.pulses(first, last)])
        is_near = np.abs(pages["mjd"] - row["mjd"]) * DAY_S < _NEIGHBOURS * row["period_s"]
        snr = pages["snr"][is_near & (pages["status"] == Status.PULSE)]
        yield float(np.nanmedian(np.append(snr, row["snr"])))


def _fit(row: Row, model: ModelSettings, gain: float = 1.0) -> _Fit | None:
    """Fit a stored pulse, with its S/N times `gain`. Its flux is in units of the noise."""
    flux = np.frombuffer(row["flux"], "<f2").astype(np.float32)
    noise = np.random.default_rng(row["pulse"]).standard_normal(len(flux))
    flux = (gain * flux + np.sqrt(1 - gain**2) * noise).astype(np.float32)
    prior = model.prior(len(flux), row["bin_s"], row["period_s"])
    excess_variance = gain**2 * (row["excess_variance"] or 0.0)
    posterior = posterior_of(flux, row["bin_s"], prior, excess_variance)
    if posterior is None or row["snr"] is None:
        return None
    if not (peak := np.abs(posterior.best.flux(_times_s(row, flux))).max()):
        return None
    weight = posterior.weight
    tau_s = float(weight @ posterior.tau_s)
    coefficients = tuple(weight @ posterior.coefficients / peak)
    mean = Shapelet(tau_s, float(weight @ posterior.beta_s), coefficients)
    error_s = float(np.sqrt(weight @ (posterior.tau_s - tau_s) ** 2))
    return _Fit(row, flux, posterior.ln_bf, posterior.best, mean, error_s)


def _times_s(row: Row, flux: Float32s) -> Floats:
    return np.arange(len(flux), dtype=np.float64) * float(row["bin_s"])


def _arrivals(fits: list[_Fit]) -> Table:
    """Time each pulse by one template, which is the shapelet with the median of each parameter."""
    table = np.empty(len(fits), _COMPARED)
    if not fits:
        return table
    beta_s, *coefficients = np.median([(f.mean.beta_s, *f.mean.coefficients) for f in fits], 0)
    template = Shapelet(0.0, beta_s, tuple(coefficients))
    for index, fit in enumerate(fits):
        middle_s = _times_s(fit.row, fit.flux)[-1] / 2
        arrivals_s = _template_arrival_s(fit, template) - middle_s, fit.mean.tau_s - middle_s
        table[index] = fit.row["pulse"], fit.row["mjd"], *arrivals_s, fit.tau_error_s
    return table


def _template_arrival_s(fit: _Fit, template: Shapelet) -> float:
    """Return the peak of the cross-correlation, within two widths of the shapelet's arrival."""
    time_s = _times_s(fit.row, fit.flux)
    flux = fit.flux - np.median(fit.flux)
    reach_s = 2 * template.beta_s
    bounds = fit.mean.tau_s - reach_s, fit.mean.tau_s + reach_s
    best = minimize_scalar(
        lambda tau_s: -flux @ template.flux(time_s - tau_s),
        bounds=bounds,
        options={"xatol": 1e-3 * reach_s},
    )
    return float(best.x)


def find_change(
    series: Floats, split: int | None = None, groups: Floats | None = None
) -> Change | None:
    """Test whether any column of `series` changes its level. Return None for too few rows.

    The statistic is Wilcoxon's, |sum of the first k centred ranks| / sqrt(k (n - k)), at
    k = `split` or at its largest. It is set against the largest of all series in shuffled orders.
    Points are ranked and shuffled only among those with the same label in `groups`.
    """
    count = len(series)
    splits = np.arange(_FEWEST_EACH_SIDE, count - _FEWEST_EACH_SIDE + 1)
    splits = splits if split is None else splits[splits == split]
    if count < FEWEST_PULSES or not len(splits):
        return None
    groups = np.zeros(count) if groups is None else groups
    ranks = np.empty(series.shape)
    for own in groups == np.unique(groups)[:, None]:
        ranks[own] = np.apply_along_axis(_centred_ranks, 0, series[own]) / own.sum()
    scale = np.sqrt(splits * (count - splits))[:, None]

    def statistic(ordered: Floats) -> Floats:
        return np.asarray(np.abs(ordered.cumsum(axis=0)[splits - 1]) / scale)

    random = np.random.default_rng(0)
    places = groups.argsort(kind="stable").argsort()
    orders = (np.lexsort((random.random(count), groups))[places] for _ in range(_SHUFFLES))
    by_chance = np.array([statistic(ranks[order]).max() for order in orders])
    seen = statistic(ranks)
    as_large = (by_chance[:, None] >= seen.max(axis=0)).sum(axis=0)
    return Change((1 + as_large) / (1 + _SHUFFLES), splits[seen.argmax(axis=0)])


def _centred_ranks(values: Floats) -> Floats:
    """Return the ranks less their mean. Equal values share a rank."""
    ordered = np.sort(values)
    doubled = np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right")
    return np.asarray((doubled - len(values)) / 2)
