"""Keep one dish's latest rotations, on a time scale that all the dishes share.

A pulse's `time_s` is when it would reach the geocentre at an infinite frequency. That differs from
its time at the barycentre by the same amount for every dish.
"""

import math
from collections import Counter
from functools import lru_cache
from typing import ClassVar, TypeAlias

import numpy as np

from monitor.network.bulletin import ROW, Bookmark, Bulletin, Heartbeat, Window
from monitor.records.arrays import DAY_S, Flags, Floats, Table, join
from monitor.records.chunks import whole_delay_s
from monitor.records.epoch import FIRST_DATE_MJD, Epoch
from monitor.records.rotations import Status
from monitor.records.sites import BARYCENTRE, GEOCENTRE, site_named
from monitor.records.state import DictByNumber, Snapshot, Stateful
from monitor.settings.schema import PulsarSettings
from monitor.timing.barycentre import delay_s
from monitor.vetoes.rules import Veto

HISTORY_S = 1200.0
"""A member's rotations are kept this long, which is enough to test a glitch that another finds."""
_MOST_UNMATCHED_TURNS = 512
# A member's clock may be another after a longer gap, or after a change of set-up that has moved the
# pulse. Most changes only follow a pulse that drifts, as it does after a glitch.
_LONGEST_GAP_TURNS = 64
_MOVED_TURNS = 0.1
_NODE_S = 60.0
_MOST_HOURS = 48
# With these vetoes the flux ratio is sound, though one dish alone could not tell a null by it.
_MERELY_FAINT = (Veto.WEAK_PULSE, Veto.TOO_FAINT, Veto.TOO_VARIABLE)

PULSE = np.dtype(
    [
        *ROW.descr,
        ("time_s", "f8"),
        ("phase_s", "f8"),  # This is the latest `arrival_s` that was measured.
        ("run_start_s", "f8"),  # There has been no break since this `time_s`.
        ("received_s", "f8"),  # This time is by the clock of the network's caller.
        ("usual_snr", "f8"),
        ("usable", "?"),  # The flux ratio can be combined with another dish's.
    ],
    align=True,
)
Pulse: TypeAlias = np.void
"""A pulse is one row of dtype PULSE: a member's verdict, placed on the shared time scale."""

_site_named = lru_cache(site_named)


class Member(Stateful):
    SAVED: ClassVar = {
        "bookmark": "bookmark",
        "heartbeat": "heartbeat",
        "offset_s": "offset_s",
        "counted_pulse": "_counted_pulse",
        "unused_mjd": "unused_mjd",
        "unmatched_turns": "unmatched_turns",
        "hours": "live_s_by_hour",
    }
    heartbeat: Heartbeat = Heartbeat()
    bookmark: Bookmark = Bookmark()
    live_s_by_hour: DictByNumber[float]

    def __init__(self, name: str, pulsar: PulsarSettings, clock: str = "") -> None:
        self.name = name
        self._pulsar = pulsar
        self._given_clock = clock
        self.rows = np.empty(0, PULSE)
        self._times_s = np.empty(0)
        self.windows: dict[int, Window] = {}
        self.offset_s = 0.0
        """Adding this to the member's times gives the network's, as the last match found."""
        self.live_s_by_hour = {}
        self.counts: Counter[str] = Counter()
        """Rotations are counted as `received`, too `late`, `misdated` or `combined`."""
        self._counted_pulse = -1
        self.unused_mjd = 0.0
        """This dates the latest live rotation that came late, or did not match those in use."""
        self.unmatched_turns = 0
        """In its latest visit, the member has been live but unmatched for this many turns."""

    @property
    def is_adrift(self) -> bool:
        """Return whether the member has been unmatched for so long that its dates are in doubt."""
        return self.unmatched_turns >= _MOST_UNMATCHED_TURNS

    @property
    def clock(self) -> str:
        """Return a name that only the members which share this one's clock have."""
        return (self._given_clock or self.heartbeat.clock).lower() or f"that of {self.name}"

    @property
    def front_s(self) -> float:
        """Return the network's time of the member's latest pulse."""
        return self._times_s.item(-1) + self.offset_s if len(self.rows) else -math.inf

    def between(self, start_s: float, end_s: float) -> Table:
        """Return the member's rotations in a span of the network's time."""
        first, stop = self._times_s.searchsorted((start_s - self.offset_s, end_s - self.offset_s))
        return self.rows[first:stop]

    def utc_mjd(self, mjd: Floats) -> Floats:
        """Return some of the member's times as UTC, which they are unless it is barycentric."""
        is_barycentric = _site_named(self.heartbeat.site) == BARYCENTRE
        return mjd + self._to_geocentre_s(mjd) / DAY_S if is_barycentric else mjd

    def add(self, bulletin: Bulletin, cursor_s: float, now_s: float) -> None:
        """Add a bulletin's rotations. The network has used all those before `cursor_s`."""
        if bulletin.next.store != self.bookmark.store:
            self._counted_pulse = -1
        self.heartbeat = bulletin.heartbeat
        self.bookmark = bulletin.next
        if not len(bulletin.rows):
            return
        rows = self._placed(bulletin.rows, now_s)
        self._count(rows, cursor_s)
        # If the member's clock has been put back, what it had dated later is given up.
        earlier = self.between(cursor_s - HISTORY_S, rows["time_s"].item(0) + self.offset_s)
        self._keep(join([earlier, rows]))
        self.windows |= {window.pulse: window for window in bulletin.windows}
        unused = self.between(cursor_s, math.inf)["pulse"]
        first_unused = unused.item(0) if len(unused) else math.inf
        self.windows = {p: window for p, window in self.windows.items() if p >= first_unused}

    def pass_over(self, rows: Table) -> None:
        """Note that the network does not use these rotations."""
        self.unused_mjd = float(rows["mjd"][rows["live"] > 0].max(initial=self.unused_mjd))

    def drop_from(self, start_s: float) -> None:
        """Give up the member's rotations from this time on, and count them."""
        self.counts["misdated"] += len(self.between(start_s, math.inf))
        self._keep(self.between(-math.inf, start_s))

    def _keep(self, rows: Table) -> None:
        self.rows = rows
        self._times_s = rows["time_s"].copy()

    def _placed(self, sent: Table, now_s: float) -> Table:
        rows = np.zeros(len(sent), PULSE)
        rows[list(ROW.names or ())] = sent
        last = self.rows[-1] if len(self.rows) else None
        period_s = sent["period_s"].astype(np.float64)

        def carried(name: str, values: Floats, is_known: Flags, at_first: float) -> Floats:
            latest = np.maximum.accumulate(np.where(is_known, np.arange(len(values)), -1))
            return np.where(latest >= 0, values[latest], at_first if last is None else last[name])

        is_timed = np.abs(sent["arrival_s"]) < _LONGEST_GAP_TURNS * period_s
        rows["arrival_s"][~is_timed] = np.nan
        rows["phase_s"] = carried("phase_s", sent["arrival_s"], is_timed, period_s[0] / 2)
        time_s = sent["mjd"] * DAY_S + rows["phase_s"] + self._to_geocentre_s(sent["mjd"])
        time_s -= whole_delay_s(self._pulsar.dm, np.array(self.heartbeat.mhz or 0.0))
        rows["time_s"] = np.maximum.accumulate(time_s)
        rows["mjd"] = self.utc_mjd(sent["mjd"])
        rows["received_s"] = now_s

        before = rows[0] if last is None else last
        turns = np.diff(time_s, prepend=before["time_s"]) / period_s
        is_new_setup = np.diff(sent["setup"], prepend=before["setup"]) != 0
        is_break = is_new_setup & (np.abs(turns - 1) > _MOVED_TURNS)
        is_break |= (turns > _LONGEST_GAP_TURNS) | (turns < -1)
        rows["run_start_s"] = carried("run_start_s", time_s, is_break, time_s[0])

        # A store keeps no usual S/N. A strong pulse's own is very nearly that, times its ratio.
        ratio = sent["flux_ratio"]
        with np.errstate(all="ignore"):
            usual_snr = sent["snr"] / ratio
        is_strong = (ratio >= 1) & (usual_snr > 0) & (usual_snr < 1e9)
        is_strong &= sent["status"] != Status.BROAD
        rows["usual_snr"] = carried("usual_snr", usual_snr, is_strong, 0.0)
        is_sound = (sent["live"] > 0) | np.isin(sent["veto"], _MERELY_FAINT)
        rows["usable"] = is_sound & np.isfinite(ratio) & (rows["usual_snr"] > 0)
        return rows

    def _to_geocentre_s(self, mjd: Floats) -> Floats:
        """Return the delays by way of fixed nodes, so that they do not depend on any cut."""
        site = _site_named(self.heartbeat.site)
        position = self._pulsar.position
        if not (site and position) or mjd[0] < FIRST_DATE_MJD:
            return np.zeros(len(mjd))
        below = np.unique(np.floor(mjd * DAY_S / _NODE_S))
        nodes_s = _NODE_S * np.union1d(below, below + 1)
        times = [Epoch(0, 0.0).after(node_s) for node_s in nodes_s.tolist()]
        delays_s = [delay_s(site, position, t) - delay_s(GEOCENTRE, position, t) for t in times]
        return np.asarray(np.interp(mjd * DAY_S, nodes_s, delays_s))

    def _count(self, rows: Table, cursor_s: float) -> None:
        """Count rotations once, though the latest are read again after a restart."""
        rows = rows[rows["pulse"] > self._counted_pulse]
        self._counted_pulse = int(rows["pulse"].max(initial=self._counted_pulse))
        self.counts["received"] += len(rows)
        late = rows[rows["time_s"] + self.offset_s < cursor_s]
        self.counts["late"] += len(late)
        # If the member's clock has been put back, what it had dated later is forgotten.
        self.unused_mjd = float(rows["mjd"].min(initial=self.unused_mjd))
        self.pass_over(late)
        live = rows[rows["live"] > 0]
        hours = np.floor(24 * live["mjd"])
        by_hour = dict(self.live_s_by_hour)
        for hour in map(int, np.unique(hours)):
            by_hour[hour] = by_hour.get(hour, 0.0) + float(live["period_s"][hours == hour].sum())
        self.live_s_by_hour = dict(list(by_hour.items())[-_MOST_HOURS:])

    def snapshot(self) -> Snapshot:
        """Return the state, with the bookmark put back so that the kept rotations come again."""
        saved = super().snapshot()
        saved["bookmark"]["pulse"] = int(self.rows["pulse"][:1].min(initial=self.bookmark.pulse))
        return saved | {"heartbeat": {"clock": self.heartbeat.clock}}
