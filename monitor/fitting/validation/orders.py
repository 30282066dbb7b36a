"""Check how the evidence grows with the number of orders, for a pulse of three components."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from monitor.fitting.fit import fit_result
from monitor.fitting.model import QUADRATURE, Method
from monitor.fitting.validation import MIDDLE_S, TIME_S, window_of
from monitor.fitting.windows import Window
from monitor.records.shapelet import MAX_ORDERS

# Each Gaussian has a height, a centre and a width (ms). Two are Vela's, and a narrow one leads
# them.
_COMPONENTS = ((0.86, 0.0, 0.73), (0.33, 1.4, 1.43), (0.4, -1.4, 0.2))
_SNR = 60
THREE = (5, 5, 5)
SAMPLED = ((6,), (10,), (15,), (20,), THREE)
FITS = MAX_ORDERS + len(SAMPLED)


def three_component_window(shapelets: tuple[int, ...]) -> Window:
    """Return the same simulated flux for any model. Like the paper's, it has no baseline."""
    x_ms = 1e3 * (TIME_S - MIDDLE_S)
    pulse = np.sum([a * np.exp(-(((x_ms - at) / width) ** 2)) for a, at, width in _COMPONENTS], 0)
    flux = _SNR * pulse / np.linalg.norm(pulse) + np.random.default_rng(0).normal(size=len(pulse))
    return window_of(flux, orders=shapelets[0], later_orders=shapelets[1:], baseline_terms=0)


def fits(method: Method) -> Iterator[Any]:
    """Yield the quadrature's result for each number of orders it can do, then the sampler's."""
    for orders in range(1, MAX_ORDERS + 1):
        yield fit_result(three_component_window((orders,)), replace(method, sampler=QUADRATURE))
    for shapelets in SAMPLED:
        yield fit_result(three_component_window(shapelets), method)


def row_of(result: Any) -> dict[str, Any]:
    shapelets = result.meta_data["args"]["n_shapelets"]
    return {
        "method": result.sampler,
        "shapelets": len(shapelets),
        "orders": sum(shapelets),
        "ln_bf": result.log_bayes_factor,
        "ln_bf_error": result.log_evidence_err,
    }


def plot(table: Any) -> Figure:
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    for (method, shapelets), rows in table.groupby(["method", "shapelets"], sort=False):
        name = "one shapelet" if shapelets == 1 else "three shapelets of 5 orders"
        style = ".-" if method == QUADRATURE else "o" if shapelets == 1 else "*"
        axes.plot(rows.orders, rows.ln_bf, style, ms=9, mfc="none", label=f"{name}, {method}")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="Orders in all", ylabel="ln B", title=f"A simulated pulse of S/N {_SNR}")
    axes.legend(loc="lower right")
    return figure
