"""A second, independent evidence for an event."""

from dataclasses import dataclass
from typing import Literal, get_args

from monitor.records.arrays import Float32s

Outcome = Literal["agreed", "disagreed", "failed", "timed_out", "skipped"]
OUTCOMES: tuple[Outcome, ...] = get_args(Outcome)


@dataclass(frozen=True)
class Case:
    """An event's window, and what the quadrature made of it."""

    pulse: int
    ln_bf: float
    period_s: float
    bin_s: float
    excess_variance: float
    flux: Float32s


@dataclass(frozen=True)
class FollowUp:
    pulse: int
    sampler: str
    outcome: Outcome
    ln_bf: float | None = None
    ln_bf_error: float | None = None
    beta_s: float | None = None
    beta_error_s: float | None = None
    note: str = ""
    """Why there is no result."""
