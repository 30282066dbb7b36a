"""The TOAs that are kept: the model's own, which are seconds apart, in means of a minute."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from monitor.records.epoch import Epoch
from monitor.records.timing import Toa
from monitor.timing.averaging import fit

_SPAN_S = 58.0
# TOAs whose variance about a line is this many times their own have a step among them.
_STEPPED = 6.0


@dataclass
class Minute:
    rows: list[list[float]] = field(default_factory=list)
    """As `averaging.fit` takes them. Times count from `start`."""
    start: Epoch = field(default_factory=lambda: Epoch(0, 0.0))
    first_residual_s: float | None = None
    turn_s: float = 0.0
    arrivals: int = 0

    @classmethod
    def restore(cls, plain: dict[str, Any]) -> Self:
        return replace(cls(**plain), rows=plain["rows"].copy(), start=Epoch(**plain["start"]))

    def is_over(self, time: Epoch) -> bool:
        return bool(self.rows) and abs(time.seconds_since(self.start)) > _SPAN_S

    def add(
        self, time: Epoch, residual_s: float | None, variance_s2: float, count: int, turn_s: float
    ) -> None:
        if not self.rows:
            self.start, self.first_residual_s, self.turn_s = time, residual_s, turn_s
        time_s = time.seconds_since(self.start)
        late_s = time_s if residual_s is None else residual_s - (self.first_residual_s or 0.0)
        before_s = self.rows[-1][1] if self.rows else 0.0
        late_s = before_s + math.remainder(late_s - before_s, self.turn_s)
        self.rows.append([time_s, late_s, 1 / variance_s2])
        self.arrivals += count

    def close(self, blank: Toa, noise: float) -> Toa:
        """`noise` is the factor on the variances. If the rows scatter far more, that counts."""
        rows, absolute = np.array(self.rows), self.first_residual_s is None
        time_s, late_s, count, variance_s2, scatter_s2 = fit(rows, self.turn_s if absolute else 0.0)
        variance_s2 *= noise
        if count > 2 and scatter_s2 > _STEPPED * count * variance_s2:
            variance_s2 = scatter_s2
        time, arrivals = self.start.after(time_s), self.arrivals
        self.rows, self.arrivals = [], 0
        return replace(
            blank,
            mjd_day=time.mjd,
            seconds=time.seconds,
            error_s=math.sqrt(variance_s2),
            arrivals=arrivals,
            residual_s=None if self.first_residual_s is None else self.first_residual_s + late_s,
        )
