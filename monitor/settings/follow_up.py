"""The settings of the daemon's second opinion on each event."""

from pydantic import Field

from monitor.settings.load import Section


class FollowUpSettings(Section):
    enabled: bool = True
    """Fit each counted event again with a sampler, in a child process of the lowest priority."""
    sampler: str = "dynesty"
    """`dynesty`, `pymultinest`, or any other of bilby's that gives an evidence."""
    nlive: int | None = Field(None, ge=25)
    """Its number of live points, in place of the default of `fit`."""
    time_limit_s: float = Field(1800.0, gt=0)
    """A follow-up that takes longer is ended."""
