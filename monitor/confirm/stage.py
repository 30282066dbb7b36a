"""The confirmer as a stage: measurements in, a verdict on every rotation out."""

import math
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from monitor.confirm.specimens import specimen_of
from monitor.confirm.verdicts import write_verdicts
from monitor.records.arrays import DAY_S, Float32s, Table, from_plain, join, to_plain
from monitor.records.findings import Event, Findings, LateVeto, SelfTest
from monitor.records.rotations import MEASUREMENT, SEEN_SNR, VERDICT, Measured, Probe, Status
from monitor.records.shapelet import Fit, Prior
from monitor.settings.schema import ConfirmSettings, ModelSettings
from monitor.shapelet.quadrature import fit_window, rough_ln_bf
from monitor.vetoes.neighbours import JUDGEMENT, SIDE_ROTATIONS, Rules, judge, nothing_usual
from monitor.vetoes.rules import Veto

# An event is kept with the flux of this many rotations on either side.
_KEPT_NEIGHBOURS = 2
# Vetoed candidates are fitted and kept as events at this rate, after a first burst. A bad night
# then costs neither the confirmer's time nor the disk; the rest still stand among the pulses.
_VETOED_BURST, _VETOED_INTERVAL_S = 64, 30.0
# Where ln B is 1 for a pulse of Vela's shape, taken a little low.
_EVENT_SNR = 5.5
_ROUGH_MARGIN = 5.0


class Confirmer:
    """Holds each rotation back until its later neighbours have come."""

    def __init__(self, settings: ConfirmSettings, model: ModelSettings) -> None:
        self._settings, self._model = settings, model
        self._rules = Rules(settings.lost_rotations, settings.min_snr, settings.standout_sigma)
        self._usual = nothing_usual()
        self._table, self._judged = np.empty(0, MEASUREMENT), 0
        """Those that wait, after some that were judged and serve as their neighbours."""
        self._windows: deque[Measured] = deque()
        self._probes: deque[Probe] = deque()
        self._recent: list[tuple[int, float]] = []
        """The pulse and the MJD of each event that hindsight may yet veto."""
        self._first_pulse: int | None = None
        self._allowance, self._allowance_pulse = float(_VETOED_BURST), 0

    @property
    def usual_snr(self) -> float:
        return float(self._usual["snr"][0])

    def feed(self, pieces: list[Measured], ended: bool = False) -> Findings:
        """With `ended`, nothing follows, so nothing is held back."""
        self._windows.extend(pieces)
        self._probes.extend(piece.probe for piece in pieces if piece.probe)
        table = join([self._table, *(piece.table for piece in pieces)])
        first, judgements = self._judged, np.empty(len(table) - self._judged, JUDGEMENT)
        stop = judge(table, first, ended, self._rules, self._usual, judgements)
        findings = self._settle(table[first:stop], judgements[: stop - first])

        forgotten = max(0, stop - self._rules.lost_rotations - SIDE_ROTATIONS)
        self._table, self._judged = table[forgotten:], stop - forgotten
        oldest = table["pulse"][stop - 1] - _KEPT_NEIGHBOURS if stop else 0
        while self._windows and self._windows[0].table["pulse"][-1] <= oldest:
            self._windows.popleft()
        return findings

    def _settle(self, table: Table, judgements: Table) -> Findings:
        opens = self._first_pulse is None and len(table) > 0
        if opens:
            self._first_pulse = int(table[0]["pulse"])
        verdicts = np.empty(len(table), VERDICT)
        chosen, sampled = write_verdicts(
            table, judgements, self._settings.every_pulse, self._first_pulse or 0, verdicts
        )
        events = []
        for i in chosen:
            if event := self._confirm(table[i], judgements[i], verdicts[i]):
                events.append(event)
        self._recent += [(event.pulse, event.mjd) for event in events if event.counts]
        return Findings(
            verdicts,
            tuple(events),
            tuple(self._hindsight(verdicts)) if self._recent and len(verdicts) else (),
            tuple(self._self_tests(table, judgements)),
            specimens=tuple(
                specimen_of(table[i], self._flux_about(int(table[i]["pulse"]))[_KEPT_NEIGHBOURS])
                for i in sampled
                if verdicts[i]["status"] == Status.PULSE
            ),
            opens=opens,
        )

    def _confirm(self, row: np.void, judgement: np.void, verdict: np.void) -> Event | None:
        """Fit one candidate, and put the result in its verdict."""
        veto, candidate = Veto(judgement["veto"]), row["faint"] or row["wide"]
        if veto != Veto.NONE and candidate and not self._may_keep_vetoed(row):
            return None
        flux = self._flux_about(int(row["pulse"]))
        if not (self._settings.every_pulse or row["wide"]) and self._plainly_a_pulse(row, flux):
            return None
        fit = self._fit(row, flux[_KEPT_NEIGHBOURS])
        verdict["ln_bf"] = ln_bf = fit.ln_bf if fit else math.nan
        if ln_bf >= self._model.threshold_ln_bf:
            kind = Status.BROAD if row["wide"] else Status.PULSE
        else:
            kind = Status.QUASI_NULL if ln_bf >= self._model.full_null_ln_bf else Status.FULL_NULL
        if kind == Status.PULSE:
            return None
        if veto == Veto.NONE and kind != Status.BROAD and row["snr"] >= judgement["weakest_snr"]:
            veto = Veto.WEAK_PULSE
        verdict["status"], verdict["veto"] = (kind if veto == Veto.NONE else Status.VETOED), veto
        if veto != Veto.NONE:
            verdict["live_ns"] = 0
        if veto == Veto.WEAK_PULSE and not self._may_keep_vetoed(row):
            return None
        return Event(
            pulse=int(row["pulse"]),
            mjd=float(row["mjd"]),
            kind=kind,
            veto=veto,
            snr=float(row["snr"]),
            usual_snr=float(judgement["usual_snr"]),
            fit=fit,
            period_s=float(row["period_s"]),
            bin_s=float(row["bin_s"]),
            window_start_s=float(row["window_start"] * row["bin_s"]),
            excess_variance=float(row["excess_variance"]),
            flux=flux,
        )

    def _plainly_a_pulse(self, row: np.void, flux: Float32s) -> bool:
        """In a window of few bins, the prefilter can vouch for few pulses, however bright."""
        least_ln_bf = self._model.threshold_ln_bf + _ROUGH_MARGIN
        bright, window = row["snr"] >= 2 * SEEN_SNR, flux[_KEPT_NEIGHBOURS]
        return bool(bright and rough_ln_bf(window, *self._posed(row, window)) > least_ln_bf)

    def _fit(self, row: np.void, window: Float32s) -> Fit | None:
        return fit_window(window, *self._posed(row, window))

    def _posed(self, row: np.void, window: Float32s) -> tuple[float, Prior, float]:
        bin_s = float(row["bin_s"])
        prior = self._model.prior(len(window), bin_s, float(row["period_s"]))
        return bin_s, prior, float(row["excess_variance"])

    def _may_keep_vetoed(self, row: np.void) -> bool:
        earned = (row["pulse"] - self._allowance_pulse) * row["period_s"] / _VETOED_INTERVAL_S
        allowance = min(self._allowance + float(earned), _VETOED_BURST)
        if allowance < 1:
            return False
        self._allowance, self._allowance_pulse = allowance - 1, int(row["pulse"])
        return True

    def _flux_about(self, pulse: int) -> Float32s:
        found = {}
        for piece in self._windows:
            first = int(piece.table["pulse"][0])
            for near in range(-_KEPT_NEIGHBOURS, _KEPT_NEIGHBOURS + 1):
                if 0 <= pulse + near - first < len(piece.table):
                    found[near] = piece.windows[pulse + near - first]
        flux = np.full((2 * _KEPT_NEIGHBOURS + 1, len(found[0])), np.nan, np.float32)
        for near, window in found.items():
            if len(window) == flux.shape[1]:
                flux[_KEPT_NEIGHBOURS + near] = window
        return flux

    def _hindsight(self, verdicts: Table) -> Iterator[LateVeto]:
        """A signal that flickers just before it is lost was most likely being lost already."""
        lost = verdicts[verdicts["veto"] == Veto.SIGNAL_LOST]
        recent, self._recent = self._recent, []
        for pulse, mjd in recent:
            until_mjd = mjd + self._settings.hindsight_s / DAY_S
            after = lost[lost["pulse"] > pulse][:1]
            if len(after) and after["mjd"][0] <= until_mjd:
                yield LateVeto(pulse, Veto.SIGNAL_LOST, int(after["pulse"][0]))
            elif verdicts["mjd"][-1] <= until_mjd:
                self._recent.append((pulse, mjd))

    def _self_tests(self, table: Table, judgements: Table) -> Iterator[SelfTest]:
        while self._probes and len(table):
            row = self._probes[0].measurement[0]
            i = int(np.searchsorted(table["pulse"], row["pulse"]))
            if i == len(table):
                return
            probe, judgement = self._probes.popleft(), judgements[i]
            if judgement["veto"] == Veto.NONE:
                fit = self._fit(row, probe.window) if row["faint"] else None
                ln_bf = fit.ln_bf if fit else math.nan
                standing_out = row["veto"] == Veto.NONE and row["snr"] < judgement["weakest_snr"]
                recovered = bool(standing_out and ln_bf < self._model.threshold_ln_bf)
                visible = min(_EVENT_SNR, judgement["weakest_snr"]) / judgement["usual_snr"]
                yield SelfTest(int(row["pulse"]), recovered, ln_bf, float(visible))

    def snapshot(self) -> dict[str, Any]:
        return {"usual": to_plain(self._usual), "recent": self._recent, "first": self._first_pulse}

    def restore(self, snapshot: dict[str, Any]) -> None:
        from_plain(snapshot["usual"], self._usual)
        self._first_pulse = snapshot["first"]
        self._recent = [(pulse, mjd) for pulse, mjd in snapshot["recent"]]
