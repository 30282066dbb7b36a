"""Work out what a result's samples imply: the fitted flux, and the prior edges they press on."""

import math
from typing import Any

import numpy as np
from bilby.core.prior import LogUniform

from monitor.fitting.likelihood import shapelet_names
from monitor.fitting.model import Method, beyond_quadrature
from monitor.fitting.prior_edges import Edge, Range, looking_beyond, piled_up, ranges_of
from monitor.fitting.windows import Window
from monitor.formats.tables.columns import UNITS_S
from monitor.records.arrays import Floats
from monitor.records.shapelet import Shapelet, is_detection

# A shapelet that fits only noise reaches an S/N of 3 or 4.
_LEAST_SNR = 5.0
_SNR_SAMPLES = 50


def bin_times(result: Any) -> Floats:
    """Return each bin's time from the window's first bin, in the result's unit of time."""
    return np.arange(len(result.meta_data["flux"]), dtype=float) * float(
        result.meta_data["bin_width"]
    )


def curves(result: Any, samples: Any, time: Floats | None = None, baseline: bool = True) -> Floats:
    """Return the model's flux for some rows of the posterior, as an array of samples by times.

    The times are by default those of the bins.
    """
    bins = bin_times(result)
    model = result.meta_data["args"]
    time = bins if time is None else time
    flux = np.zeros((len(samples), len(time)))
    for shapelet in range(len(model["n_shapelets"])):
        flux += shapelet_curves(result, samples, shapelet, time)
    for term in range(model["base_flux_n_polynomial"] if baseline else 0):
        flux += np.outer(samples[f"B{term}"], (time - bins[-1] / 2) ** term)
    return flux


def shapelet_curves(result: Any, samples: Any, shapelet: int, time: Floats) -> Floats:
    """Return the flux of one shapelet alone, as an array of samples by times."""
    first = result.meta_data["first_time"]
    rows = samples[shapelet_names(shapelet, result.meta_data["args"]["n_shapelets"][shapelet])]
    return np.array(
        [Shapelet(toa - first, beta, weights).flux(time) for toa, beta, *weights in rows.to_numpy()]
    )


def edges_of(result: Any, window: Window, method: Method) -> list[Edge]:
    """Return the edges of the prior on which a result presses, by the rule of `prior_edges`."""
    if method.shapes:  # An informed prior is a set of learned pulses, and has no ranges.
        return []
    posterior = result.posterior
    unit_s = UNITS_S[method.time_unit]
    draws = {name: posterior[name].to_numpy() for name in posterior}
    ranges = ranges_of(window)
    for name in ranges.keys() - method.priors.keys():
        if name.startswith(("toa", "beta")):
            origin = result.meta_data["first_time"] if name.startswith("toa") else 0.0
            draws[name] = (draws[name] - origin) * unit_s
    ranges |= {name: _range_of(name, prior) for name, prior in method.priors.items()}
    for shapelet in enumerate(window.prior.shapelets):
        if not _is_seen(result, shapelet[0]):
            for name in shapelet_names(*shapelet):
                del ranges[name]
    edges = piled_up(draws, np.full(len(posterior), 1 / len(posterior)), ranges)
    if beyond_quadrature(window.prior.shapelets, bool(method.priors)):
        return edges
    return looking_beyond(window, edges)


def _is_seen(result: Any, shapelet: int) -> bool:
    """Return whether a shapelet is detected. If it is not, its parameters describe nothing."""
    if not math.isnan(ln_bf := result.log_bayes_factor):
        if not is_detection(ln_bf):
            return False
        if len(result.meta_data["args"]["n_shapelets"]) == 1:
            return True
    some = result.posterior.iloc[:: max(1, len(result.posterior) // _SNR_SAMPLES)]
    flux = shapelet_curves(result, some, shapelet, bin_times(result))
    snr = np.linalg.norm(flux, axis=1) / some.sigma
    return bool(np.median(snr) >= _LEAST_SNR)


def _range_of(name: str, prior: Any) -> Range:
    if prior.is_fixed:
        return Range(-math.inf, math.inf)
    natural = prior.minimum == 0 and name.startswith(("C", "beta", "sigma"))
    return Range(-math.inf if natural else prior.minimum, prior.maximum, type(prior) is LogUniform)
