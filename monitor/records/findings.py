"""What the pipeline finds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, get_args

import numpy as np
from numpy.typing import NDArray

from monitor.records.alerts import Alert
from monitor.records.arrays import Float32s, Table, join
from monitor.records.faults import Fault
from monitor.records.rotations import VERDICT, Status
from monitor.records.shapelet import Fit
from monitor.records.sources import Source
from monitor.records.timing import Frame, PhaseStep, Toa

if TYPE_CHECKING:
    from monitor.vetoes.rules import Veto

Outcome = Literal["agreed", "disagreed", "failed", "timed_out", "skipped"]
OUTCOMES: tuple[Outcome, ...] = get_args(Outcome)


@dataclass(frozen=True)
class Event:
    """A null, a quasi-null or a broad pulse; or, with a veto, something that looked like one."""

    pulse: int
    mjd: float
    """When the rotation starts."""
    kind: Status
    veto: "Veto"
    snr: float
    usual_snr: float
    fit: Fit | None
    """None where the flux is flat or not finite."""
    period_s: float
    bin_s: float
    window_start_s: float
    """From the start of the rotation."""
    excess_variance: float
    flux: Float32s
    """The windows of this rotation (the middle row) and of its neighbours; NaN where missing."""
    flux_ratio: float = math.nan
    rarity: float = math.nan
    file: str = ""
    """The full path of the recording that holds it; empty for a stream."""
    file_pulse: int | None = None
    """Its number for `fit FILE -p`; None if `fit` cannot reach it."""
    linear_fractions: tuple[float, ...] = ()
    """That of each row of `flux`, and NaN where no pulse shows. It is empty if none has one."""
    usual_linear_fraction: float = math.nan
    seen_by: tuple[str, ...] = ()
    """In a network, the members that saw it."""
    contradicted_by: tuple[str, ...] = ()
    """The members that saw a pulse in its place."""

    @property
    def counts(self) -> bool:
        """Whether it is an event: a null or a quasi-null with no veto."""
        return not self.veto and self.kind != Status.BROAD


@dataclass(frozen=True)
class ReferencePulse:
    """A usual pulse, chosen at random. The store keeps these in its table `specimens`."""

    pulse: int
    mjd: float
    snr: float
    residual_s: float
    arrival_s: float
    """By the template, from the first bin of the window."""
    period_s: float
    bin_s: float
    excess_variance: float
    flux: NDArray[np.float16]
    """Its window, in units of the noise."""


@dataclass(frozen=True)
class LateVeto:
    """A dip or an event that had passed, and is vetoed by what came after it."""

    pulse: int
    veto: "Veto"
    at_pulse: int
    """The rotation that showed it."""


@dataclass(frozen=True)
class SelfTest:
    pulse: int
    recovered: bool
    ln_bf: float
    visible_flux_fraction: float
    """A pulse dimmed to this part of its usual flux, or less, would be an event."""


@dataclass(frozen=True)
class Findings:
    """All that one chunk of data settled."""

    verdicts: Table = field(default_factory=lambda: np.empty(0, VERDICT))
    events: tuple[Event, ...] = ()
    late_vetoes: tuple[LateVeto, ...] = ()
    self_tests: tuple[SelfTest, ...] = ()
    alerts: tuple[Alert, ...] = ()
    reference_pulses: tuple[ReferencePulse, ...] = ()
    opens: bool = False
    """Whether these are the first of an observation."""
    frame: Frame | None = None
    """What the verdicts' arrival times mean."""
    toas: tuple[Toa, ...] = ()
    phase_steps: tuple[PhaseStep, ...] = ()
    source: Source | None = None
    """What the flux is of. If that states no period, the verdicts' own stands for it."""
    faults: tuple[Fault, ...] = ()
    excluded_to: tuple[int, float] | None = None
    """The pulse and the MJD up to which the latest exclusion by hand has now gone on."""

    @property
    def is_empty(self) -> bool:
        has_news = self.toas or self.alerts or self.phase_steps or self.faults or self.excluded_to
        return not (len(self.verdicts) or has_news)


def merge(parts: Sequence[Findings]) -> Findings:
    """Consecutive findings, as one."""
    if len(parts) < 2:
        return parts[0] if parts else Findings()
    return Findings(
        join([part.verdicts for part in parts]),
        tuple(event for part in parts for event in part.events),
        tuple(veto for part in parts for veto in part.late_vetoes),
        tuple(test for part in parts for test in part.self_tests),
        tuple(alert for part in parts for alert in part.alerts),
        tuple(reference for part in parts for reference in part.reference_pulses),
        parts[0].opens,
        parts[0].frame,
        tuple(toa for part in parts for toa in part.toas),
        tuple(step for part in parts for step in part.phase_steps),
        parts[0].source,
        tuple(fault for part in parts for fault in part.faults),
        max((part.excluded_to for part in parts if part.excluded_to), default=None),
    )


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
    """A second, independent evidence for an event, from a sampler."""

    pulse: int
    sampler: str
    outcome: Outcome
    ln_bf: float | None = None
    ln_bf_error: float | None = None
    beta_s: float | None = None
    beta_error_s: float | None = None
    note: str = ""
    """Why there is no result."""
