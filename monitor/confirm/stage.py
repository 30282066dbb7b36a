"""Turn the prefilter's measurements into a verdict on every rotation."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from monitor.confirm import energy as ordinary
from monitor.confirm.polarisation import USUAL_ROTATIONS, compare_fractions, fractions_about
from monitor.confirm.rarity import depth_sigma, rarity_of
from monitor.confirm.reference_pulses import reference_pulse_of
from monitor.confirm.thresholds import criteria_of, rise_of_noise, snr_with
from monitor.confirm.verdicts import (
    EVENT_IF_LOW_LN_BF,
    IS_DIP,
    IS_SAMPLED,
    KEPT_NEIGHBOURS,
    NEEDS_LN_BF,
    STANDS_OUT,
    decide_verdicts,
    first_state,
)
from monitor.records.arrays import Float32s, Table, join
from monitor.records.dips import DIP_RARITY
from monitor.records.findings import Event, Findings, SelfTest
from monitor.records.rotations import (
    MEASUREMENT,
    VERDICT,
    Injection,
    Measured,
    Measurement,
    Status,
    Verdict,
)
from monitor.records.shapelet import Fit
from monitor.records.state import Snapshot, Stateful
from monitor.settings.schema import ConfirmSettings, ModelSettings
from monitor.shapelet.quadrature import fit_window
from monitor.vetoes.hindsight import Hindsight
from monitor.vetoes.neighbours import SIDE_ROTATIONS
from monitor.vetoes.rules import Veto

# Vetoed candidates are fitted and kept as events at this rate, after a first burst. A bad night
# then costs neither the confirmer's time nor the disk; the rest still stand among the pulses.
_VETOED_BURST = 64
_VETOED_INTERVAL_S = 30.0
# Noise never lifts a self-test's pulse by this much.
_INJECTION_MARGIN_SNR = 4.0
_FITTED = STANDS_OUT | EVENT_IF_LOW_LN_BF | NEEDS_LN_BF

Map = Callable[..., Iterable[Any]]
"""Such a function works like `map`. Fits are independent, so it may do several at once."""


class Confirmer(Stateful):
    """The confirmer holds each rotation back until its later neighbours have come."""

    SAVED: ClassVar = {"usual": "_state", "first": "_first_pulse"}
    _first_pulse: int | None = None

    def __init__(
        self, settings: ConfirmSettings, model: ModelSettings, map_fits: Map = map
    ) -> None:
        self._settings = settings
        self._model = model
        self._map = map_fits
        self._criteria = criteria_of(settings, model)
        self._state = first_state()
        self._table = np.empty(0, MEASUREMENT)
        self._decided = 0
        """This many rows of the table have verdicts, and are kept as neighbours. The rest wait."""
        self._windows: deque[Measured] = deque()
        self._injections: deque[Injection] = deque()
        self._hindsight = Hindsight(settings.hindsight_s)
        self._allowance = float(_VETOED_BURST)
        self._allowance_pulse = 0

    @property
    def usual_snr(self) -> float:
        """Return the median S/N of the latest pulses, or 0 before there are any."""
        energy = self._state[0]["energy"]
        return ordinary.median_of(energy) if energy["learned"] else 0.0

    def feed(self, pieces: list[Measured], ended: bool = False) -> Findings:
        """Return the findings that can now be decided. With `ended`, nothing is held back."""
        self._windows.extend(pieces)
        self._injections.extend(piece.injection for piece in pieces if piece.injection)
        table = self._table = join([self._table, *(piece.table for piece in pieces)])
        first = self._decided
        if first == len(table):
            return Findings()
        opens = self._first_pulse is None
        first_pulse = int(table[first]["pulse"]) if self._first_pulse is None else self._first_pulse
        verdicts = np.empty(len(table) - first, VERDICT)
        tasks = np.zeros(len(table) - first, np.uint8)
        stop = decide_verdicts(
            table, first, ended, self._criteria, first_pulse, self._state, verdicts, tasks
        )
        findings = Findings()
        if stop > first:
            self._first_pulse = first_pulse
            if not np.isnan(table["linear_fraction"]).all():
                compare_fractions(table, first, verdicts[: stop - first])
            findings = self._fit_candidates(
                table[first:stop], verdicts[: stop - first], tasks, opens
            )

        needed = max(self._criteria.lost_rotations + SIDE_ROTATIONS, USUAL_ROTATIONS)
        forgotten = max(0, stop - needed)
        self._table = table[forgotten:]
        self._decided = stop - forgotten
        oldest = table["pulse"][stop - 1] - KEPT_NEIGHBOURS if stop else -math.inf
        while self._windows and self._windows[0].table["pulse"][-1] <= oldest:
            self._windows.popleft()
        return findings

    def _fit_candidates(
        self, table: Table, verdicts: Table, tasks: NDArray[np.uint8], opens: bool
    ) -> Findings:
        """Do the tasks that the verdicts left: fit the candidates, and sample the usual pulses."""
        events = []
        reference_pulses = []
        rows = tasks.nonzero()[0].tolist()
        due = [i for i in rows if tasks[i] & _FITTED and self._may_fit(table[i], verdicts[i])]
        windows = [self._window_of(int(table[i]["pulse"])) for i in due]
        fits = dict(zip(due, self._map(self._fit, table[due], windows), strict=True)) if due else {}
        for i in rows:
            row = table[i]
            task = int(tasks[i])
            event = None
            if i in fits and (event := self._confirm(row, task, verdicts[i], fits[i])):
                events.append(event)
            if task & IS_DIP or (event and event.counts):
                self._hindsight.recent.append((int(row["pulse"]), float(row["mjd"])))
            if task & IS_SAMPLED and not event:
                reference_pulses.append(reference_pulse_of(row, self._window_of(int(row["pulse"]))))
        return Findings(
            verdicts,
            tuple(events),
            tuple(self._hindsight.review(verdicts)),
            tuple(self._self_tests(verdicts)),
            reference_pulses=tuple(reference_pulses),
            opens=opens,
        )

    def _confirm(
        self, row: Measurement, task: int, verdict: Verdict, fit: Fit | None
    ) -> Event | None:
        """Put a candidate's fit in its verdict, and return its event if it is one."""
        veto = Veto(verdict["veto"])
        verdict["ln_bf"] = ln_bf = fit.ln_bf if fit else math.nan
        low = not ln_bf >= self._model.threshold_ln_bf
        if row["wide"] and not low:
            kind = Status.BROAD
        elif task & STANDS_OUT or (low and (veto or task & EVENT_IF_LOW_LN_BF)):
            bins = len(self._window_of(int(row["pulse"])))
            kind = self._kind_of_null(ln_bf, row["amplitude"], bins)
        else:
            return None
        if not veto:
            verdict["status"] = kind
        return Event(
            pulse=int(row["pulse"]),
            mjd=float(row["mjd"]),
            kind=kind,
            veto=veto,
            snr=float(row["snr"]),
            usual_snr=float(verdict["usual_snr"]),
            fit=fit,
            period_s=float(row["period_s"]),
            bin_s=float(row["bin_s"]),
            window_start_s=float(row["window_start"] * row["bin_s"]),
            excess_variance=float(row["excess_variance"]),
            flux=self._flux_about(int(row["pulse"])),
            flux_ratio=float(verdict["flux_ratio"]),
            rarity=float(verdict["rarity"]),
            linear_fractions=self._fractions_about(int(row["pulse"])),
            usual_linear_fraction=float(verdict["usual_linear_fraction"]),
        )

    def _fractions_about(self, pulse: int) -> tuple[float, ...]:
        row = int(self._table["pulse"].searchsorted(pulse))
        fractions = fractions_about(self._table, row, KEPT_NEIGHBOURS)
        return () if np.isnan(fractions).all() else tuple(fractions.tolist())

    def _kind_of_null(self, ln_bf: float, amplitude: float, window_bins: int) -> Status:
        """Return whether a null is full. If no pulse shows, allow for noise's ln B in few bins."""
        limit = self._model.full_null_ln_bf
        limit += rise_of_noise(window_bins) if amplitude < snr_with(limit) else 0
        return Status.QUASI_NULL if ln_bf >= limit else Status.FULL_NULL

    def _fit(self, row: Measurement, window: Float32s) -> Fit | None:
        bin_s = float(row["bin_s"])
        prior = self._model.prior(len(window), bin_s, float(row["period_s"]))
        return fit_window(window, bin_s, prior, float(row["excess_variance"]))

    def _may_fit(self, row: Measurement, verdict: Verdict) -> bool:
        if not verdict["veto"]:
            return True
        earned = (row["pulse"] - self._allowance_pulse) * row["period_s"] / _VETOED_INTERVAL_S
        allowance = min(self._allowance + float(earned), _VETOED_BURST)
        if allowance < 1:
            return False
        self._allowance = allowance - 1
        self._allowance_pulse = int(row["pulse"])
        return True

    def _window_of(self, pulse: int) -> Float32s:
        """Return the flux about a pulse, which is empty if the rotation is missing."""
        for piece in self._windows:
            if 0 <= (row := pulse - int(piece.table[0]["pulse"])) < len(piece.table):
                return np.asarray(piece.windows[row])
        return np.empty(0, np.float32)

    def _flux_about(self, pulse: int) -> Float32s:
        windows = [
            self._window_of(pulse + near) for near in range(-KEPT_NEIGHBOURS, KEPT_NEIGHBOURS + 1)
        ]
        missing = np.full_like(windows[KEPT_NEIGHBOURS], np.nan)
        return np.array([window if len(window) == len(missing) else missing for window in windows])

    def _self_tests(self, verdicts: Table) -> Iterator[SelfTest]:
        while self._injections:
            i = int(np.searchsorted(verdicts["pulse"], self._injections[0].measurement[0]["pulse"]))
            if i == len(verdicts):
                return
            injection = self._injections.popleft()
            if verdicts[i]["live_ns"]:
                yield self._self_test(injection, verdicts[i])

    def _self_test(self, injection: Injection, real: Verdict) -> SelfTest:
        """Test a dimmed copy: it must be a dip, and an event if well under the stated limit."""
        row = injection.measurement[0]
        usual = float(real["usual_snr"])
        fit = self._fit(row, injection.window)
        ln_bf = fit.ln_bf if fit else math.nan
        rarity = rarity_of(depth_sigma(float(row["amplitude"]), usual, float(real["ln_scatter"])))
        is_event = rarity <= rarity_of(self._criteria.standout_sigma) or (
            row["low_ln_bf"] and ln_bf < self._model.threshold_ln_bf
        )
        may_pass = (
            real["event_ratio"] - self._settings.self_test_ratio
        ) * usual < _INJECTION_MARGIN_SNR
        sound = not (row["veto"] or row["stray"])
        recovered = sound and rarity <= DIP_RARITY and (is_event or may_pass)
        return SelfTest(int(row["pulse"]), bool(recovered), ln_bf, float(real["event_ratio"]))

    def snapshot(self) -> Snapshot:
        return super().snapshot() | {"recent": self._hindsight.recent.copy()}

    def restore(self, snapshot: Snapshot) -> None:
        super().restore(snapshot)
        usual = snapshot["usual"]
        if usual.get("rotations"):  # Format 1 kept a mean S/N, and a variance of its logarithm.
            scatter = math.sqrt(max(usual["ln_variance"], 0))
            ordinary.assume(
                self._state[0]["energy"], float(usual["snr"]), scatter, min(usual["rotations"], 512)
            )
        self._hindsight.recent = [(pulse, mjd) for pulse, mjd in snapshot["recent"]]
