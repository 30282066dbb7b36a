"""Define the records of what the pipeline finds."""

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
    """An event is a null, a quasi-null or a broad pulse. With a veto, it only looked like one."""

    pulse: int
    mjd: float
    """The rotation starts at this time."""
    kind: Status
    veto: "Veto"
    snr: float
    usual_snr: float
    fit: Fit | None
    """There is no fit if the flux is flat or not finite."""
    period_s: float
    bin_s: float
    window_start_s: float
    """The window starts this long after the start of the rotation."""
    excess_variance: float
    flux: Float32s
    """The middle row is this rotation's window, and the others are its neighbours'. A missing
    window is NaN."""
    flux_ratio: float = math.nan
    rarity: float = math.nan
    file: str = ""
    """The recording that holds the event has this full path. For a stream it is empty."""
    file_pulse: int | None = None
    """`fit FILE -p` knows the pulse by this number, which is None if `fit` cannot reach it."""
    linear_fractions: tuple[float, ...] = ()
    """Each row of `flux` has a linear fraction, or NaN if no pulse shows. If no row has one, the
    tuple is empty."""
    usual_linear_fraction: float = math.nan
    seen_by: tuple[str, ...] = ()
    """These members of a network saw the event."""
    contradicted_by: tuple[str, ...] = ()
    """These members of a network saw a pulse in its place."""

    @property
    def counts(self) -> bool:
        """Return whether this is a null or a quasi-null that has no veto."""
        return not self.veto and self.kind != Status.BROAD


@dataclass(frozen=True)
class ReferencePulse:
    """A reference pulse is a usual one, chosen at random. The store's `specimens` holds them."""

    pulse: int
    mjd: float
    snr: float
    residual_s: float
    arrival_s: float
    """By the template, the pulse arrives this long after the first bin of its window."""
    period_s: float
    bin_s: float
    excess_variance: float
    flux: NDArray[np.float16]
    """The window's flux is in units of the noise."""


@dataclass(frozen=True)
class LateVeto:
    """A late veto rejects a dip or an event that had passed, because of what came after it."""

    pulse: int
    veto: "Veto"
    at_pulse: int
    """This later rotation showed that the veto applies."""


@dataclass(frozen=True)
class SelfTest:
    """A self-test records whether a dimmed copy of a real pulse was found."""

    pulse: int
    recovered: bool
    ln_bf: float
    visible_flux_fraction: float
    """A pulse dimmed to this part of its usual flux, or less, would be an event."""


@dataclass(frozen=True)
class Findings:
    """The findings hold everything that one chunk of data settled."""

    verdicts: Table = field(default_factory=lambda: np.empty(0, VERDICT))
    events: tuple[Event, ...] = ()
    late_vetoes: tuple[LateVeto, ...] = ()
    self_tests: tuple[SelfTest, ...] = ()
    alerts: tuple[Alert, ...] = ()
    reference_pulses: tuple[ReferencePulse, ...] = ()
    opens: bool = False
    """This flag is true for the first findings of an observation."""
    frame: Frame | None = None
    """The frame says what the verdicts' arrival times mean."""
    toas: tuple[Toa, ...] = ()
    phase_steps: tuple[PhaseStep, ...] = ()
    source: Source | None = None
    """The flux came from this source. If the source has no period, the verdicts' period is used."""
    faults: tuple[Fault, ...] = ()
    excluded_to: tuple[int, float] | None = None
    """The latest exclusion by hand has now reached this pulse and this MJD."""

    @property
    def is_empty(self) -> bool:
        has_news = self.toas or self.alerts or self.phase_steps or self.faults or self.excluded_to
        return not (len(self.verdicts) or has_news)


def merge(parts: Sequence[Findings]) -> Findings:
    """Join consecutive findings into one."""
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
    """A case holds an event's window and the quadrature's ln B, for a follow-up to check."""

    pulse: int
    ln_bf: float
    period_s: float
    bin_s: float
    excess_variance: float
    flux: Float32s


@dataclass(frozen=True)
class FollowUp:
    """A follow-up is a sampler's second, independent estimate of the evidence for an event."""

    pulse: int
    sampler: str
    outcome: Outcome
    ln_bf: float | None = None
    ln_bf_error: float | None = None
    beta_s: float | None = None
    beta_error_s: float | None = None
    note: str = ""
    """If there is no result, the note says why."""
