"""The flux that a result's samples stand for, bin by bin."""

from typing import Any

import numpy as np

from monitor.analysis.likelihood import shapelet_names
from monitor.records.arrays import Floats
from monitor.records.shapelet import Shapelet


def bin_times(result: Any) -> Floats:
    """From the window's first bin, in the result's unit of time."""
    return np.arange(len(result.meta_data["flux"]), dtype=float) * float(
        result.meta_data["bin_width"]
    )


def curves(result: Any, samples: Any, baseline: bool = True) -> Floats:
    """Samples by bins, for some rows of the result's posterior."""
    time, model = bin_times(result), result.meta_data["args"]
    flux = np.zeros((len(samples), len(time)))
    for shapelet in enumerate(model["n_shapelets"]):
        for row, (toa, beta, *weights) in enumerate(samples[shapelet_names(*shapelet)].to_numpy()):
            flux[row] += Shapelet(toa - result.meta_data["first_time"], beta, weights).flux(time)
    for term in range(model["base_flux_n_polynomial"] if baseline else 0):
        flux += np.outer(samples[f"B{term}"], (time - time[-1] / 2) ** term)
    return flux
