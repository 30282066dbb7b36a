"""Count the dips, the broad pulses and the live time in some verdicts, for the flicker test."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from monitor.alert.background import BROAD, LIVE_NS, Conditions
from monitor.alert.bursts import Dip, Moment
from monitor.alert.flicker import Flicker
from monitor.records.alerts import Alert
from monitor.records.arrays import Floats, Table
from monitor.records.dips import RARITIES, UNSORTED, rungs_reached, snr_range_of
from monitor.records.findings import LateVeto
from monitor.records.rotations import NULLS, Status, is_dip

Raised = tuple[int, Alert]
"""A raised record comes with the row of the verdict that caused it."""

_IS_COUNTED = np.isin(np.arange(256), [*NULLS, Status.BROAD])
# Where depths were not measured, an event is taken to have lain 5 sigma down.
_UNKNOWN_EVENT_RARITY = 3e-7


class Counting:
    """A counting walks once through some verdicts, in order, so that no cut of them matters."""

    def __init__(
        self,
        flicker: Flicker,
        verdicts: Table,
        clock_s: Floats,
        live_ns: int,
        broad_pulse: int | None,
    ) -> None:
        """`live_ns` and `broad_pulse`, the last broad pulse, are as they were before these rows."""
        self._flicker = flicker
        self._history = flicker.ladder.history
        self._verdicts = verdicts
        self._clock_s = clock_s
        self._snr_ranges = snr_range_of(verdicts["usual_snr"])
        self.live_ns = live_ns + verdicts["live_ns"].cumsum()
        self.broad_pulse = broad_pulse
        self._tallied = self._earliest = 0

    def run(self, late_vetoes: Sequence[LateVeto]) -> Iterator[Raised]:
        verdicts = self._verdicts
        last = len(self._verdicts) - 1
        counted = (_IS_COUNTED[verdicts["status"]] | is_dip(verdicts)).nonzero()[0]
        steps: list[tuple[int, LateVeto | None]] = [(row, None) for row in counted.tolist()]
        for veto in late_vetoes:
            steps.append((min(int(verdicts["pulse"].searchsorted(veto.at_pulse)), last), veto))
        for row, late in sorted(steps, key=lambda step: step[0]):
            self._close_batches(row)
            yield from self._end_by(row)
            if alert := self._flicker.veto(late, self._moment(row)) if late else self._count(row):
                yield row, alert
            self._earliest = row
        yield from self._end_by(last)
        self._close_batches(last + 1)
        self._tally_time(last + 1)

    def _count(self, row: int) -> Alert | None:
        verdict = self._verdicts[row]
        now = self._moment(row)
        snr_range = int(self._snr_ranges[row])
        status = int(verdict["status"])
        if status == Status.BROAD:
            self._history.newest[snr_range, BROAD] += 1
            self.broad_pulse = now.pulse
            return None
        rungs = len(RARITIES)
        event_rarity = _UNKNOWN_EVENT_RARITY
        if snr_range != UNSORTED:
            rungs = max(rungs_reached(float(verdict["rarity"])), 1)
            event_rarity = float(verdict["event_rarity"])
        # An empty rotation that is too common to be an event is vetoed, but may still be a null.
        follows_broad = self.broad_pulse == now.pulse - 1 and status != Status.PULSE
        if follows_broad:
            self._tally_time(row)
        conditions = Conditions(snr_range, float(verdict["period_s"]), event_rarity)
        flux_ratio = float(verdict["flux_ratio"])
        return self._flicker.dip(
            Dip(now, conditions, rungs, flux_ratio, status in NULLS, follows_broad)
        )

    def _moment(self, row: int) -> Moment:
        pulse, mjd, decided_mjd = self._verdicts[row].item()[:3]
        return Moment(pulse, mjd, decided_mjd, float(self._clock_s[row]), int(self.live_ns[row]))

    def _end_by(self, row: int) -> Iterator[Raised]:
        if (ends_at_s := self._flicker.ends_at_s) < math.inf and self._clock_s[row] >= ends_at_s:
            first = max(int(self._clock_s.searchsorted(ends_at_s)), self._earliest)
            yield first, self._flicker.end(self._moment(first))

    def _close_batches(self, stop: int) -> None:
        """Close the history's batches that fill before that row."""
        while stop and self.live_ns[stop - 1] >= (full_ns := self._history.closes_at_ns):
            row = int(self.live_ns.searchsorted(full_ns))
            self._tally_time(row + 1)
            self._history.close_batch(int(self.live_ns[row]))

    def _tally_time(self, stop: int) -> None:
        rows = slice(self._tallied, stop)
        self._tallied = stop
        np.add.at(
            self._history.newest[:, LIVE_NS],
            self._snr_ranges[rows],
            self._verdicts["live_ns"][rows],
        )
