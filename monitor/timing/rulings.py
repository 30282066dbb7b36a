"""Put into words the ruling on a visit that is in doubt, set aside or cleared."""

from itertools import pairwise

from monitor.records.arrays import DAY_S
from monitor.records.dates import when
from monitor.records.faults import Fault
from monitor.timing.hypotheses import Visit
from monitor.timing.tracker import REWOUND_S, Step
from monitor.vetoes.rules import Veto

FAR_S = 20 * DAY_S
"""A bad visit that lies so far from both its neighbours is taken to have the wrong date."""


def doubt_of(visit: Visit, step: Step, pulse: int, mjd: float) -> Fault:
    """Return the ruling on a visit that begins with a timing fault, as of that pulse and time."""
    summary = (
        f"Timing fault at {when(step.after_mjd)}: {step.why_no_glitch}. Check the clock, the date, "
        "the sample rate and pulsar.site. A glitch at the same time would be hidden."
    )
    reason = Veto.WRONG_DATE if step.is_of_date else Veto.WRONG_RATE
    span = visit.first_pulse, pulse, visit.start_mjd, visit.end_mjd
    return Fault(*span, "in doubt", reason, summary, mjd)


def ruling_on(visits: list[Visit], index: int, left_out: list[int], mjd: float) -> Fault:
    """Return the ruling on one of the visits, by a hypothesis that leaves out those given."""
    visit = visits[index]
    what = f"The data from {when(visit.start_mjd)} to {when(visit.end_mjd)}"
    span = visit.first_pulse, visit.last_pulse, visit.start_mjd, visit.end_mjd
    if visit.first_pulse not in left_out:
        summary = f"{what} is kept, as later visits agree with it."
        return Fault(*span, "cleared", Veto.NONE, summary, mjd)
    before = [each for each in visits[:index] if each.first_pulse not in (-1, *left_out)]
    after = [each for each in visits[index:] if each.first_pulse not in left_out]
    in_turn = [*before[-1:], visit, *after[:1]]
    gap_s = min(later.start_mjd - earlier.end_mjd for earlier, later in pairwise(in_turn)) * DAY_S
    is_misdated = not -REWOUND_S < gap_s < FAR_S
    wrong = "date" if is_misdated else "spin frequency"
    summary = f"{what} is set aside, as its {wrong} disagrees with the visits around it."
    reason = Veto.WRONG_DATE if is_misdated else Veto.WRONG_RATE
    return Fault(*span, "set aside", reason, summary, mjd)
