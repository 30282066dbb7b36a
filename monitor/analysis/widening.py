"""What to tell a user whose posterior presses on its prior: where, and what prior has room."""

from collections.abc import Collection, Iterable
from dataclasses import replace

from monitor.analysis import edges as rule
from monitor.analysis.edges import Edge
from monitor.analysis.method import Method, beyond_quadrature
from monitor.analysis.windows import Window
from monitor.shapelet.quadrature import posterior_of

_MOST_DOUBLINGS = 10


def complaint(edges: Iterable[object]) -> str:
    return (
        f"the posterior presses on the prior at {', '.join(map(str, edges))}, "
        "which can bias the TOA, the width and ln B"
    )


def wider_choices(
    window: Window, edges: Collection[Edge], method: Method, look_beyond: bool = True
) -> dict[str, float]:
    """The keywords of the API's `fit`, and so the flags, that give room. Times are in seconds.

    The quadrature tries them, and widens until nothing presses. A sampler would take too long, so
    for a model that needs one the ranges are made four times as wide, untried.
    """
    edges, roomy = [edge for edge in edges if edge.name not in method.priors], window
    tried = not beyond_quadrature(window.prior.shapelets, bool(method.priors))
    for _ in range(_MOST_DOUBLINGS if tried else 2):
        if (prior := rule.widened(roomy, edges)) == roomy.prior:
            break
        roomy = replace(roomy, prior=prior)
        if tried:
            edges = rule.pressed_edges(roomy, posterior_of(roomy.flux, roomy.bin_s, prior))
            edges = rule.looking_beyond(roomy, edges) if look_beyond else edges
    before, choices = _choices(window), _choices(roomy)
    choices = {key: value for key, value in choices.items() if value != before[key]}
    turns = rule.span_s(window) / window.rotation.period_s
    if turns < 0.9 and any(rule.is_end_of_window(roomy, edge) for edge in edges):
        choices["truncate_data"] = min(round(2 * turns, 2), 1.0)
    return choices


def widest(first: dict[str, float], second: dict[str, float]) -> dict[str, float]:
    """Choices that give the room of both."""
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
        "toa_prior_width": rule.tau_reach_s(prior) / rule.span_s(window),
    }
