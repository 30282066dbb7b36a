"""Measure ln B against the height of a pulse, for searches that know more or less of its shape."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from monitor.fitting.informed import informed_posterior, learn_shapes, overlaps
from monitor.fitting.validation import MIDDLE_S, TIME_S, window_of
from monitor.fitting.windows import Window
from monitor.records.shapelet import Shapelet
from monitor.shapelet.cells import middles
from monitor.shapelet.problem import pose
from monitor.shapelet.quadrature import posterior_of
from monitor.shapelet.weights import ln_sum

# These four orders fit Vela's profile best, to 5% in norm. The jitter is Vela's too.
_VELA = Shapelet(MIDDLE_S, 1.1e-3, (0.975, 0.005, 0.113, 0.076))
_JITTER_S = 0.253e-3
_TRAINING_PULSES = 100
_TRAINING_SNR = 25
_TAU_STEPS = 400
PEAKS_SIGMA = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
SEARCHES = ("fixed template", "informed prior", "4 orders", "8 orders")
PAPERS_THRESHOLDS_SIGMA = {"4 orders": 0.4, "8 orders": 0.6}


def trials(pulses: int) -> Iterator[dict[str, float]]:
    """Yield a row with each search's ln B, for each of `pulses` simulated pulses at each height."""
    usual = _VELA.flux(TIME_S)
    peak_sigma = _TRAINING_SNR * usual.max() / float(np.linalg.norm(usual))
    shapes = learn_shapes(_simulate(peak_sigma, pulses + n)[0] for n in range(_TRAINING_PULSES))
    for peak_sigma in PEAKS_SIGMA:
        for pulse in range(pulses):
            window, truth = _simulate(peak_sigma, pulse)
            found = [informed_posterior(window, shapes)] + [
                posterior_of(window.flux, window.bin_s, replace(window.prior, orders=orders))
                for orders in (4, 8)
            ]
            ln_bf = [_template_ln_bf(window, truth), *(one.ln_bf for one in found if one)]
            yield {"peak_sigma": peak_sigma, **dict(zip(SEARCHES, ln_bf, strict=True))}


def threshold_sigma(table: Any, search: str, ln_bf: float) -> float:
    """Return the height at which the median last rises through `ln_bf`, or NaN if off the grid."""
    median = table.groupby("peak_sigma")[search].median()
    under = np.flatnonzero(median < ln_bf)
    if len(under) == 0 or under[-1] == len(median) - 1:
        return math.nan
    pair = median.iloc[under[-1] :][:2]
    return math.sqrt(np.interp(ln_bf, pair, pair.index**2))  # ln B rises as the height squared.


def _simulate(peak_sigma: float, pulse: int) -> tuple[Window, Shapelet]:
    """Return a simulated window and its true pulse.

    A pulse keeps its noise and arrival time at every height, which makes the curves smooth.
    """
    rng = np.random.default_rng([1, pulse])
    scale = peak_sigma / _VELA.flux(TIME_S).max()
    coefficients = tuple(scale * value for value in _VELA.coefficients)
    truth = Shapelet(rng.normal(MIDDLE_S, _JITTER_S), _VELA.beta_s, coefficients)
    return window_of(truth.flux(TIME_S) + rng.normal(size=len(TIME_S)), pulse), truth


def _template_ln_bf(window: Window, truth: Shapelet) -> float:
    """Return ln B when only the arrival time is unknown.

    B is then the mean of the likelihood ratio over the prior on that time.
    """
    posed = pose(window.flux, window.bin_s, window.prior)
    prior = window.prior
    assert posed is not None
    problem, limit = posed
    tau_s = prior.tau_min_s + (prior.tau_max_s - prior.tau_min_s) * middles(_TAU_STEPS)
    weights = np.tile(truth.coefficients, (_TAU_STEPS, 1)) / limit
    with_flux, norm = overlaps(problem, tau_s, np.full(_TAU_STEPS, truth.beta_s), weights)
    ln_ratio = -problem.dof / 2 * np.log1p((norm - 2 * with_flux) / problem.rss)
    return ln_sum(ln_ratio) - math.log(_TAU_STEPS)


def plot(table: Any) -> Figure:
    figure = Figure(figsize=(6.4, 4.4), layout="constrained")
    axes = figure.subplots()
    for search, colour in zip(SEARCHES, ("C0", "C1", "C3", "C2"), strict=True):
        spread = table.groupby("peak_sigma")[search].quantile([0.05, 0.5, 0.95]).unstack()
        axes.fill_between(spread.index, spread[0.05], spread[0.95], color=colour, alpha=0.12, lw=0)
        axes.plot(spread[0.5], color=colour, label=search)
        if paper := PAPERS_THRESHOLDS_SIGMA.get(search):
            axes.plot(paper, 0, "D", color=colour, label=f"{search}, the paper's")
    axes.axhline(0, color="0.3", lw=0.8)
    axes.set(xlabel="Peak over the noise's sigma", ylabel="ln B (median, 90%)", ylim=(-22, 30))
    axes.set_title("Simulated pulses of Vela's shape")
    axes.margins(x=0)
    figure.legend(loc="outside lower center", ncols=3)
    return figure
