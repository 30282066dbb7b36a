"""A signal that flickers just before it is lost was most likely being lost already."""

from collections.abc import Iterator

from monitor.records.arrays import DAY_S, Table
from monitor.records.findings import LateVeto
from monitor.vetoes.rules import Veto


class Hindsight:
    """Hindsight vetoes a dip after all, if the signal is lost within `reach_s` of it."""

    def __init__(self, reach_s: float) -> None:
        self._reach_days = reach_s / DAY_S
        self.recent: list[tuple[int, float]] = []
        """This list has the pulse and the MJD of each dip or event that may yet be vetoed."""

    def review(self, verdicts: Table) -> Iterator[LateVeto]:
        if not (self.recent and len(verdicts)):
            return
        lost = verdicts[["pulse", "mjd"]][verdicts["veto"] == Veto.SIGNAL_LOST]
        recent = self.recent
        self.recent = []
        for pulse, mjd in recent:
            after = lost[lost["pulse"] > pulse][:1] if len(lost) else lost
            if len(after) and after["mjd"][0] <= mjd + self._reach_days:
                yield LateVeto(pulse, Veto.SIGNAL_LOST, int(after["pulse"][0]))
            elif verdicts["mjd"][-1] <= mjd + self._reach_days:
                self.recent.append((pulse, mjd))
