"""Run the PP test: for pulses drawn from the prior, the truth's posterior rank must be uniform."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from monitor.fitting.fit import fit_result
from monitor.fitting.likelihood import shapelet_names
from monitor.fitting.model import Method
from monitor.fitting.validation import MIDDLE_S, PRIOR, TIME_S, window_of
from monitor.records.shapelet import Shapelet

# The highest order has this S/N at its upper limit and the middle width. The pulses then run from
# noise to an S/N of 100.
_SNR = 30


def ranks(method: Method, orders: int, pulses: int) -> Iterator[dict[str, float]]:
    """Yield, for each simulated pulse, the share of each parameter's posterior below the truth.

    The usual limit of the coefficients follows the data, so nothing can be drawn from it: here it
    is fixed. The priors of the baseline and sigma are flat, so their true values are drawn from a
    wide range.
    """
    middle_beta_s = math.sqrt(PRIOR.beta_min_s * PRIOR.beta_max_s)
    highest = Shapelet(MIDDLE_S, middle_beta_s, (0.0,) * (orders - 1) + (1.0,))
    limit = _SNR / float(np.linalg.norm(highest.flux(TIME_S)))
    for pulse in range(pulses):
        rng = np.random.default_rng([2, orders, pulse])
        tau_s = rng.uniform(PRIOR.tau_min_s, PRIOR.tau_max_s)
        beta_s = PRIOR.beta_min_s * (PRIOR.beta_max_s / PRIOR.beta_min_s) ** rng.uniform()
        weights = rng.uniform(0, limit, orders) * (rng.random(orders) > PRIOR.spike_probability)
        offset = rng.uniform(-5, 5)
        slope = rng.uniform(-1, 1) / MIDDLE_S
        sigma = rng.uniform(0.5, 2)
        flux = Shapelet(tau_s, beta_s, tuple(weights)).flux(TIME_S)
        flux += offset + slope * (TIME_S - MIDDLE_S) + rng.normal(0, sigma, len(TIME_S))

        window = window_of(flux, pulse, orders=orders, coefficient_limit=limit / np.ptp(flux))
        posterior = fit_result(window, replace(method, time_unit="s", seed=pulse)).posterior
        names = [*shapelet_names(0, orders), "B0", "B1", "sigma"]
        truth = np.array([tau_s, beta_s, *weights, offset, slope, sigma])
        samples = posterior[names].to_numpy()
        # A truth at the spike ties with the samples there, and takes a place among them at random.
        tied = rng.random(len(names)) * ((samples == truth).sum(axis=0) + 1)
        rank = ((samples < truth).sum(axis=0) + tied) / (len(samples) + 1)
        yield dict(zip(names, rank.tolist(), strict=True))


def p_values(table: Any) -> tuple[dict[str, float], float]:
    """Return each parameter's Kolmogorov-Smirnov p-value, and Fisher's combination of them."""
    each = {name: float(stats.kstest(table[name], "uniform").pvalue) for name in table}
    return each, float(stats.combine_pvalues(list(each.values())).pvalue)


def plot(table: Any, title: str) -> Figure:
    figure = Figure(figsize=(6.4, 4.4), layout="constrained")
    axes = figure.subplots()
    each, combined = p_values(table)
    level = np.linspace(0, 1, 201)
    pulses = len(table)
    for share in (0.68, 0.95, 0.997):
        low, high = stats.binom.interval(share, pulses, level[1:-1])
        axes.fill_between(level[1:-1], low / pulses, high / pulses, color="k", alpha=0.08, lw=0)
    for place, (name, p) in enumerate(each.items()):
        within = np.searchsorted(np.sort(table[name]), level) / pulses
        axes.plot(level, within, "-" if place < 10 else "--", lw=1, label=f"{name} ({p:.2f})")
    axes.set(xlabel="Credible level", ylabel="Share of truths within it", xlim=(0, 1), ylim=(0, 1))
    axes.set_title(f"{title}\n{pulses} simulated pulses, combined p = {combined:.3f}")
    figure.legend(loc="outside right center", fontsize="small", title="p of each")
    return figure
