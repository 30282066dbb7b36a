"""Warn once, for one pulse or a whole file, of posteriors that press on their prior."""

import argparse
import logging
from collections import Counter
from collections.abc import Sequence

from monitor.fitting.model import Method
from monitor.fitting.prior_edges import Edge, complaint, wider_choices, widest
from monitor.fitting.windows import Window
from monitor.formats.tables.columns import UNITS_S

log = logging.getLogger(__name__)


class EdgeWarning:
    """An edge warning gathers the edges on which pulses press, and advises on a wider prior.

    `keeps` is true if results are written, as a fit with another prior must then replace them.
    """

    def __init__(self, args: argparse.Namespace, method: Method, keeps: bool) -> None:
        self._args = args
        self._method = method
        self._keeps = keeps
        self._alone = args.pulse_number is not None
        self.looks_beyond = keeps or self._alone
        """Looking beyond the prior doubles the time, so a plain fit of every pulse skips it."""
        self._counts: Counter[Edge] = Counter()
        self._choices: dict[str, float] = {}
        self._pulses = 0
        self._pressing = 0

    def add(self, window: Window, edges: Sequence[Edge]) -> None:
        self._pulses += 1
        if edges:
            self._pressing += 1
            self._counts.update(edges)
            choices = wider_choices(window, edges, self._method, self.looks_beyond)
            self._choices = widest(self._choices, choices)

    def log_summary(self) -> None:
        if not self._pressing:
            return
        if self._alone:
            which = f"pulse {self._args.pulse_number}"
            what = complaint(self._counts)
        else:
            mark = "see prior_edges" if self._args.json else "marked *"
            which = f"{self._pressing:,} of {self._pulses:,} pulses ({mark})"
            what = complaint(f"{edge} in {count:,}" for edge, count in self._counts.most_common())
        log.warning("in %s, %s; %s", which, what, self._advice())

    def _advice(self) -> str:
        steps = []
        if own := sorted({edge.name for edge in self._counts} & self._method.priors.keys()):
            steps.append(f"widen {', '.join(own)} in {self._args.prior_file}")
        flags = [self._flag(key, value) for key, value in sorted(self._choices.items())]
        if not (steps or flags):
            return "that is the end of the rotation, which no flag moves"
        flags += ["-c"] if self._keeps else []
        steps.append(f"fit again with {' '.join(flags)}")
        return " and ".join(steps)

    def _flag(self, key: str, value: float) -> str:
        if key.endswith("_s"):
            key = key.removesuffix("_s")
            value = value / UNITS_S[self._method.time_unit]
        return f"--{key.replace('_', '-')} {value:.3g}"
