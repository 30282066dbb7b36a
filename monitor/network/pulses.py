"""Turn the matched rotations of some dishes into the network's own verdicts and events."""

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from monitor.confirm.thresholds import criteria_of
from monitor.network.combining import COMBINED, CONTRADICTED, STATE, combine
from monitor.network.member import PULSE, Member
from monitor.records.arrays import DAY_S, Table
from monitor.records.dips import DIP_RARITY
from monitor.records.findings import Event, Findings, LateVeto
from monitor.records.rotations import (
    LINEAR_COLUMNS,
    NULLS,
    Status,
    Verdict,
    blank_verdicts,
    is_dip,
)
from monitor.records.state import Stateful
from monitor.settings.schema import Settings
from monitor.vetoes.rules import Veto

_AS_GIVEN = ("period_s", "snr", "width_s", "ln_bf", "flux_ratio", "rarity", "status", "veto")
# The scatter is learned anew if dishes with this part of the weight come or go, as each may see
# another one. What was known of it then counts as so many pulses.
_NEW_WEIGHT = 0.1
_KEPT_PULSES = 64.0
_FIRST_SCATTER = 0.3
# An event that no single dish has fitted has no flux to show.
_NO_FLUX = np.full((5, 16), np.nan, np.float32)


class Combiner(Stateful):
    SAVED: ClassVar = {
        "state": "_state",
        "last": ["pulse", "_time_s"],
        "weights": "_weights",
        "dips": "_dips",
    }
    _time_s: float | None = None
    _weights: dict[str, float]
    """The scatter has been learned from dishes of these weights."""
    _dips: list[tuple[int, float, list[str]]]
    """Each dip that may yet be vetoed has its pulse, its time and the dishes that saw it."""

    def __init__(self, settings: Settings) -> None:
        self._criteria = criteria_of(settings.confirm, settings.model)
        self._hindsight_s = settings.confirm.hindsight_s
        self._state = np.zeros(1, STATE)
        self._state["energy"]["ln_scatter"] = _FIRST_SCATTER
        self._state["energy"]["weight"] = _KEPT_PULSES
        self.pulse = -1
        """The network gave its latest rotation this number."""
        self._weights = {}
        self._dips = []

    def feed(self, dishes: Sequence[tuple[Member, Table]], decided_mjd: float) -> Findings:
        """Combine some rotations of dishes that match. The first dish dates and times them."""
        members = [member for member, _ in dishes]
        cells, verdicts = self._side_by_side(dishes)
        self._follow_weights(dishes)
        # A rotation begins as the verdict of the most sensitive dish that has a usable pulse.
        best = np.lexsort((-cells["usual_snr"], _is_absent(cells), ~cells["usable"]))[:, 0]
        own = cells[np.arange(len(cells)), best]
        for name in (*_AS_GIVEN, *LINEAR_COLUMNS):
            verdicts[name] = own[name]
        verdicts["rarity"][~own["usable"]] = np.nan
        verdicts["live_ns"] = np.rint(verdicts["period_s"] * 1e9) * (own["live"] > 0)
        verdicts["decided_mjd"] = decided_mjd
        roles = np.empty(cells.shape, np.uint8)
        combine(cells, self._criteria, self._state, verdicts, roles)

        is_shared = np.count_nonzero(roles, axis=1) > 1
        shared = np.count_nonzero(roles[is_shared], axis=0)
        for member, rotations in zip(members, shared, strict=True):
            member.counts["combined"] += int(rotations)
        is_odd = (verdicts["status"] != Status.PULSE) & (verdicts["status"] != Status.VETOED)
        odd = np.flatnonzero(is_odd | (verdicts["veto"] == Veto.CONTRADICTED))
        events = tuple(_event(members, cells[i], roles[i], verdicts[i]) for i in odd)
        for i in np.flatnonzero(is_dip(verdicts)).tolist():
            could_see = (cells[i]["live"] > 0) | (cells[i]["veto"] == Veto.WEAK_PULSE)
            names = [members[j].name for j in np.flatnonzero(could_see).tolist()]
            time_s = own["time_s"].item(i) + members[best[i]].offset_s
            self._dips.append((verdicts["pulse"].item(i), time_s, names))
        return Findings(verdicts, events)

    def review(self, dishes: Sequence[tuple[Member, Table]], now_s: float) -> list[LateVeto]:
        """Veto a dip if every dish that saw it has since lost the signal, as a daemon would."""
        vetoes = []
        for member, rows in dishes if self._dips else ():
            lost_s = rows["time_s"][rows["veto"] == Veto.SIGNAL_LOST] + member.offset_s
            for pulse, time_s, names in self._dips if len(lost_s) else ():
                is_soon = (time_s < lost_s) & (lost_s <= time_s + self._hindsight_s)
                if member.name in names and is_soon.any():
                    names.remove(member.name)
                    vetoes += [] if names else [LateVeto(pulse, Veto.SIGNAL_LOST, self.pulse)]
        self._dips = [dip for dip in self._dips if abs(now_s - dip[1]) <= self._hindsight_s]
        return vetoes

    def _side_by_side(self, dishes: Sequence[tuple[Member, Table]]) -> tuple[Table, Table]:
        """Return the pulses as rotations by dishes, and a verdict for each rotation to fill in."""
        lead, lead_rows = dishes[0]
        first = lead_rows[0]
        first_s = float(first["time_s"]) + lead.offset_s
        period_s = float(first["period_s"])
        turns = [
            np.rint((rows["time_s"] + member.offset_s - first_s) / period_s).astype(np.int64)
            for member, rows in dishes
        ]
        present = np.unique(np.concatenate(turns))
        cells = np.zeros((len(present), len(dishes)), PULSE)
        cells["status"] = Status.MISSING
        for column, (_, rows) in enumerate(dishes):
            cells[present.searchsorted(turns[column]), column] = rows

        start_s = first_s + present[0] * period_s
        skipped = 1 if self._time_s is None else max(round((start_s - self._time_s) / period_s), 1)
        verdicts = blank_verdicts(len(present))
        verdicts["pulse"] = self.pulse + skipped + present - present[0]
        self.pulse = verdicts["pulse"].item(-1)
        self._time_s = first_s + present.item(-1) * period_s
        has_lead = ~_is_absent(cells[:, 0])
        counted_mjd = first["mjd"] + present * period_s / DAY_S
        verdicts["mjd"] = np.where(has_lead, cells[:, 0]["mjd"], counted_mjd)
        verdicts["residual_s"] = np.where(has_lead, cells[:, 0]["residual_s"], np.nan)
        return cells, verdicts

    def _follow_weights(self, dishes: Sequence[tuple[Member, Table]]) -> None:
        weights = {member.name: rows["usual_snr"].item(-1) ** 2 for member, rows in dishes}
        weights = {name: weight for name, weight in weights.items() if weight}
        either = self._weights | weights
        changed = sum(either[name] for name in sorted(self._weights.keys() ^ weights.keys()))
        if changed > _NEW_WEIGHT * sum(either.values()):
            self._weights = weights
            energy = self._state[0]["energy"]
            energy["weight"] = min(energy["weight"], _KEPT_PULSES)


def _is_absent(cells: Table) -> NDArray[np.bool_]:
    return np.asarray(cells["status"] == Status.MISSING)


def _event(
    members: Sequence[Member], pulses: Table, roles: NDArray[np.uint8], verdict: Verdict
) -> Event:
    """Return an event, with the flux and the fit of the most sensitive dish that has them."""
    veto = Veto(verdict["veto"])
    is_odd = np.isin(pulses["status"], [*NULLS, Status.BROAD])
    is_faint = (roles == COMBINED) & (pulses["rarity"] <= DIP_RARITY)
    saw = is_odd if veto else is_faint | (is_odd & (roles != CONTRADICTED))
    saw = saw if saw.any() else roles == COMBINED
    order = [j for j in np.lexsort((-pulses["usual_snr"], ~is_odd)).tolist() if saw[j]]
    windows = (members[j].windows.get(int(pulses[j]["pulse"])) for j in order)
    window = next(filter(None, windows), None)
    best = pulses[order[0]]

    def names(chosen: NDArray[np.bool_]) -> tuple[str, ...]:
        return tuple(sorted(members[j].name for j in np.flatnonzero(chosen).tolist()))

    shown = best if veto else verdict
    flux = np.frombuffer(window.flux, "<f4").reshape(-1, window.window_bins) if window else _NO_FLUX
    return Event(
        pulse=int(verdict["pulse"]),
        mjd=float(verdict["mjd"]),
        kind=Status(shown["status"]),
        veto=veto,
        snr=float(shown["snr"]),
        usual_snr=float(shown["usual_snr"]) or math.nan,
        fit=window.fit if window else None,
        period_s=float(verdict["period_s"]),
        bin_s=window.bin_s if window else float(verdict["period_s"]) / 5 / flux.shape[1],
        window_start_s=window.window_start_s if window else 0.0,
        excess_variance=window.excess_variance if window else 0.0,
        flux=flux,
        flux_ratio=float(shown["flux_ratio"]),
        rarity=float(shown["rarity"]),
        file=window.file if window else "",
        file_pulse=window.file_pulse if window else None,
        seen_by=names(saw),
        contradicted_by=names((roles == COMBINED) & ~saw) if veto else (),
    )
