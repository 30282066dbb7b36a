"""The lists of rules as kernels, each of which gives the number of the first veto that applies.

They are compiled here so that `rules` needs no numba, and a reader of the store starts quickly.
"""

import inspect
from collections.abc import Callable, Sequence

import numpy as np

from monitor.jit import inlined
from monitor.vetoes import rules


def _first_of(ordered: Sequence[rules.Rule]) -> Callable[[np.void], int]:
    (veto, applies), *later = ordered
    number = veto.value
    otherwise = _first_of(later) if later else _no_veto

    def first(record: np.void) -> int:
        return number if applies(record) else otherwise(record)

    first.__qualname__ = f"from_{applies.__name__}"  # Machine code is linked by name.
    return inlined(first)


@inlined
def _no_veto(record: np.void) -> int:
    return 0


for _, function in inspect.getmembers(rules, inspect.isfunction):
    inlined(function)

allowed_misfit = rules.allowed_misfit
seems_faint = rules.seems_faint
has_jumped = rules.has_jumped
is_stray_pulse = rules.is_stray_pulse
veto_of_window = _first_of(rules.WINDOW_RULES)
veto_of_run = _first_of(rules.RUN_RULES)
veto_of_neighbours = _first_of(rules.NEIGHBOUR_RULES)
