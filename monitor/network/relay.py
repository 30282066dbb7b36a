"""Pass on a member's warning, if the network could not use the pulses on which it rests."""

from typing import Any, ClassVar

from monitor.alert import messages
from monitor.alert.sequence import AlertSequence
from monitor.network.bulletin import Claim
from monitor.network.member import Member
from monitor.records.alerts import Alert, Level
from monitor.records.dates import when
from monitor.records.state import Stateful


class Relay(Stateful):
    """A relay keeps a late or unmatched dish from being worse off than it would be alone."""

    SAVED: ClassVar = {"claim_id": "_claim_id", "sequence": "sequence"}

    def __init__(self, member: Member) -> None:
        self._member = member
        self.sequence = AlertSequence(f"flicker-{member.name}")
        self._claim_id = ""
        """The member has this id for the latest alert that was passed on."""

    def pass_on(self, claim: Claim, is_warned: bool, mjd: float, pulse: int) -> list[Alert]:
        """Return the records that pass on a member's flicker alert, or its retraction.

        `is_warned` says that the network has a warning open already.
        """
        name = self._member.name
        latest = self.sequence.latest
        if latest and claim.id == self._claim_id:
            if claim.state != "retracted" or latest.state == "retracted":
                return []
            summary = f"Retracted. {name} has retracted its warning."
            return [self.sequence.follow("retracted", mjd, summary=summary)]
        is_unused = claim.trigger_mjd <= self._member.unused_mjd
        if is_warned or not (is_unused and claim.state == "open" and claim.level == "warning"):
            return []
        self._claim_id = claim.id
        summary = (
            f"{name} warns of flicker, last at {when(claim.trigger_mjd)}. "
            f"{messages.rarity(claim.far_hz)} Its pulses were late or unmatched, so no other dish "
            "has checked them. Its own page has the evidence."
        )
        facts: dict[str, Any] = {"trigger_mjd": claim.trigger_mjd, "far_hz": claim.far_hz}
        return [self.sequence.begin(Level.WARNING, mjd, pulse, summary=summary, **facts)]

    def end_alert(self, mjd: float, raised_before_mjd: float) -> list[Alert]:
        """End the open alert, if it is old enough."""
        alert = self.sequence.open
        if not alert or alert.mjd > raised_before_mjd:
            return []
        return [self.sequence.follow("ended", mjd, summary=f"Ended. {alert.summary}")]
