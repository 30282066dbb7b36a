"""An exclusion by hand that reaches past the latest data, and so holds for data yet to come."""

from typing import ClassVar

from monitor.records.arrays import Table
from monitor.records.state import Stateful


class Exclusion(Stateful):
    """It ends for good with the first rotation that is dated outside its span."""

    SAVED: ClassVar = {"span": "span_mjd"}
    span_mjd: tuple[float, float] | None = None

    def count_rows(self, verdicts: Table) -> int:
        """Return how many of the next verdicts, from the first on, are excluded."""
        if not self.span_mjd:
            return 0
        start_mjd, end_mjd = self.span_mjd
        outside = (verdicts["mjd"] < start_mjd) | (verdicts["mjd"] > end_mjd)
        if not outside.any():
            return len(verdicts)
        self.span_mjd = None
        return int(outside.argmax())
