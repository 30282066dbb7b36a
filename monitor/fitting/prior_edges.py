"""Find whether a posterior presses on an edge of its prior, and which prior would give it room.

A posterior presses if a third of it, or more, would lie beyond the edge. Any method's draws show
that by piling up there. A mode that lies wholly outside leaves no such sign, so the quadrature,
which takes milliseconds, can also look beyond: it fits again with every range doubled.

Nothing here imports bilby, which takes seconds.
"""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from monitor.fitting.likelihood import shapelet_names
from monitor.fitting.model import Method, beyond_quadrature
from monitor.fitting.windows import Window
from monitor.records.arrays import Floats
from monitor.records.shapelet import Prior, is_detection
from monitor.shapelet.quadrature import Posterior, posterior_of

# When this share of a Gaussian is cut off, its median moves by 0.6 of its stated error.
_SHARE_BEYOND = 1 / 3
# A Gaussian that is cut like that has this share within half a standard deviation of the cut. A
# posterior that is flat, because the data says nothing, has 0.14.
_SHARE_NEAR = 0.2

_MOST_DOUBLINGS = 10


class Edge(NamedTuple):
    """An edge is one end of one parameter's prior."""

    name: str
    """The parameter has kookaburra's name, such as `C0_S0`."""
    side: Literal["lower", "upper"]

    def __str__(self) -> str:
        return f"the {self.side} edge of {self.name}"

    @property
    def code(self) -> str:
        """Return the edge as result files give it, such as `C0_S0:upper`."""
        return f"{self.name}:{self.side}"

    @property
    def kind(self) -> str:
        """Return `C`, `beta` or `toa`. Parameters of one kind share one range in the model."""
        return self.name.partition("_")[0].rstrip("0123456789")


class Range(NamedTuple):
    """A range holds a prior's ends. An end that is natural, and so cannot be moved, is infinite."""

    low: float
    high: float
    logarithmic: bool = False


def ranges_of(window: Window) -> dict[str, Range]:
    """Return the range of each of the model's parameters. Times are seconds from the first bin."""
    prior = window.prior
    ranges: dict[str, Range] = {}
    beta = Range(
        prior.beta_min_s if prior.beta_min_s > window.bin_s else -math.inf,
        prior.beta_max_s if _can_be_wider(window) else math.inf,
        prior.beta_is_log_uniform,
    )
    height = Range(-math.inf, prior.coefficient_limit * window.flux_range)
    for place, orders in enumerate(prior.shapelets):
        each = Range(prior.tau_min_s, prior.tau_max_s), beta, *[height] * orders
        ranges.update(zip(shapelet_names(place, orders), each, strict=True))
    return ranges


def piled_up(
    draws: Mapping[str, Floats], weight: Floats, ranges: Mapping[str, Range]
) -> list[Edge]:
    """Return the edges against which some draws are heaped. Their weights must sum to 1."""
    edges = []
    for name, (low, high, logarithmic) in ranges.items():
        values = draws[name]
        if logarithmic:
            values = np.log(values)
            low = _ln(low)
            high = _ln(high)
        reach = math.sqrt(weight @ (values - weight @ values) ** 2) / 2
        edges += _outside(name, values, weight, Range(low + reach, high - reach), _SHARE_NEAR)
    return edges


def pressed_edges(window: Window, posterior: Posterior | None) -> list[Edge]:
    """Return the edges on which the quadrature's draws pile up.

    A null has no parameters to speak of, so it presses on nothing.
    """
    if posterior is None or not is_detection(posterior.ln_bf):
        return []
    return piled_up(_draws(posterior), posterior.weight, ranges_of(window))


def looking_beyond(window: Window, known: Collection[Edge]) -> list[Edge]:
    """Return the `known` edges, and those past which a wider prior finds much of its posterior."""
    ranges = ranges_of(window)
    every = [Edge(name, side) for name in ranges for side in ("lower", "upper")]
    wider = posterior_of(window.flux, window.bin_s, widened(window, every))
    if wider is None or not is_detection(wider.ln_bf):
        return list(known)
    found = set(known)
    for name, values in _draws(wider).items():
        found.update(_outside(name, values, wider.weight, ranges[name], _SHARE_BEYOND))
    return [edge for edge in every if edge in found]


def widened(window: Window, edges: Collection[Edge]) -> Prior:
    """Return the window's prior with the ranges of these edges doubled.

    No range grows beyond what a bin, a rotation and the window allow.
    """
    prior = window.prior
    kinds = {(edge.kind, edge.side) for edge in edges}
    if ("C", "upper") in kinds:
        prior = replace(prior, coefficient_limit=2 * prior.coefficient_limit)
    if ("beta", "lower") in kinds:
        prior = replace(prior, beta_min_s=max(prior.beta_min_s / 2, window.bin_s))
    if ("beta", "upper") in kinds and _can_be_wider(window):
        prior = replace(prior, beta_max_s=2 * prior.beta_max_s)
    if any(edge.kind == "toa" and not is_end_of_window(window, edge) for edge in edges):
        centre_s = (prior.tau_max_s + prior.tau_min_s) / 2
        reach_s = tau_reach_s(prior)
        reach_s = min(2 * reach_s, max(centre_s, window.span_s - centre_s))
        prior = replace(prior, tau_min_s=centre_s - reach_s, tau_max_s=centre_s + reach_s)
    return prior


def is_end_of_window(window: Window, edge: Edge) -> bool:
    """Return whether an edge of the arrival time could be moved only by a longer window."""
    prior = window.prior
    room_s = prior.tau_min_s if edge.side == "lower" else window.span_s - prior.tau_max_s
    return edge.kind == "toa" and room_s < window.bin_s / 2


def tau_reach_s(prior: Prior) -> float:
    return (prior.tau_max_s - prior.tau_min_s) / 2


def _can_be_wider(window: Window) -> bool:
    """Return whether twice the greatest beta is under a rotation, even when rounded for a flag."""
    return 2.02 * window.prior.beta_max_s < window.rotation.period_s


def _draws(posterior: Posterior) -> dict[str, Floats]:
    columns = posterior.tau_s, posterior.beta_s, *posterior.coefficients.T
    return dict(zip(shapelet_names(0, len(columns) - 2), columns, strict=True))


def _outside(name: str, values: Floats, weight: Floats, within: Range, share: float) -> list[Edge]:
    sides = {Edge(name, "lower"): values < within.low, Edge(name, "upper"): values > within.high}
    return [edge for edge, beyond in sides.items() if weight @ beyond > share]


def _ln(end: float) -> float:
    return math.log(end) if end > 0 else -math.inf


def complaint(edges: Iterable[object]) -> str:
    return (
        f"the posterior presses on the prior at {', '.join(map(str, edges))}, "
        "which can bias the TOA, the width and ln B"
    )


def wider_choices(
    window: Window, edges: Collection[Edge], method: Method, look_beyond: bool = True
) -> dict[str, float]:
    """Return the values of the API's `fit` keywords, and so of the flags, that give room.

    Times are in seconds. The quadrature widens the prior and fits again until nothing presses. A
    sampler would take too long, so for a model that needs one the ranges are made four times as
    wide, untried.
    """
    edges = [edge for edge in edges if edge.name not in method.priors]
    roomy = window
    tried = not beyond_quadrature(window.prior.shapelets, bool(method.priors))
    for _ in range(_MOST_DOUBLINGS if tried else 2):
        if (prior := widened(roomy, edges)) == roomy.prior:
            break
        roomy = replace(roomy, prior=prior)
        if tried:
            edges = pressed_edges(roomy, posterior_of(roomy.flux, roomy.bin_s, prior))
            edges = looking_beyond(roomy, edges) if look_beyond else edges
    before = _choices(window)
    choices = _choices(roomy)
    choices = {key: value for key, value in choices.items() if value != before[key]}
    turns = window.span_s / window.rotation.period_s
    has_room = turns < 0.9 and len(window.flux) < len(window.rotation.flux)
    if has_room and any(is_end_of_window(roomy, edge) for edge in edges):
        choices["truncate_data"] = min(round(2 * turns, 2), 1.0)
    return choices


def widest(first: dict[str, float], second: dict[str, float]) -> dict[str, float]:
    """Return the choices that give as much room as both of these."""
    both = {
        key: (min if key == "beta_min_s" else max)(first[key], second[key])
        for key in first.keys() & second.keys()
    }
    return first | second | both


def _choices(window: Window) -> dict[str, float]:
    prior = window.prior
    return {
        "c_max_multiplier": prior.coefficient_limit,
        # 0 stands for one bin, which a rounded number would miss.
        "beta_min_s": prior.beta_min_s if prior.beta_min_s > window.bin_s else 0.0,
        "beta_max_s": prior.beta_max_s,
        "toa_prior_width": tau_reach_s(prior) / window.span_s,
    }
