"""Compile each list of rules into a kernel that returns the first veto that applies, or 0.

They are compiled here so that `rules` needs no numba, and a reader of the store starts quickly.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import TypeAlias

from monitor.jit import inlined
from monitor.vetoes import rules
from monitor.vetoes.measurements import Neighbourhood, Window

_Record: TypeAlias = Window | Neighbourhood


def _first_of(ordered: Sequence[rules.Rule]) -> Callable[[_Record], int]:
    (veto, applies), *later = ordered
    number = veto.value
    otherwise = _first_of(later) if later else _no_veto

    def first(record: _Record) -> int:
        return number if applies(record) else otherwise(record)

    first.__qualname__ = f"from_{applies.__name__}"  # Machine code is linked by name.
    return inlined(first)


@inlined
def _no_veto(record: _Record) -> int:
    return 0


# Kernels import rules from here, which makes sure that this loop has run.
for _, function in inspect.getmembers(rules, inspect.isfunction):
    inlined(function)

allowed_misfit = rules.allowed_misfit
seems_faint = rules.seems_faint
has_jumped = rules.has_jumped
is_stray_pulse = rules.is_stray_pulse
veto_of_window = _first_of(rules.WINDOW_RULES)
veto_of_run = _first_of(rules.RUN_RULES)
veto_of_neighbours = _first_of(rules.NEIGHBOUR_RULES)
