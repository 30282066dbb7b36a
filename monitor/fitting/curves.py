"""The flux that a result's samples stand for, bin by bin."""

from typing import Any

import numpy as np

from monitor.fitting.likelihood import shapelet_names
from monitor.records.arrays import Floats
from monitor.records.shapelet import Shapelet


def bin_times(result: Any) -> Floats:
    """From the window's first bin, in the result's unit of time."""
    return np.arange(len(result.meta_data["flux"]), dtype=float) * float(
        result.meta_data["bin_width"]
    )


def curves(result: Any, samples: Any, time: Floats | None = None, baseline: bool = True) -> Floats:
    """Samples by times (by default those of the bins), for some rows of the posterior."""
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
    """As `curves`, for one shapelet alone."""
    first = result.meta_data["first_time"]
    rows = samples[shapelet_names(shapelet, result.meta_data["args"]["n_shapelets"][shapelet])]
    return np.array(
        [Shapelet(toa - first, beta, weights).flux(time) for toa, beta, *weights in rows.to_numpy()]
    )
