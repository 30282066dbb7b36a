"""Work out the frequency against time from the stored TOAs."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import binary_dilation, median_filter

from monitor.records.arrays import Flags, Floats, Integers, Table
from monitor.records.timing import Reference
from monitor.store.phases import Phases, phases_of
from monitor.store.reader import Results

# A frequency is measured to about this fractional error, which is under the least glitch alerted.
_WANTED_ERROR = 2e-8
_MOST_EACH_SIDE = 16
_JUMP_SIGMAS = 5.0
# A frequency is not plotted if its error is over _ROUGH times the usual one, as it would set the
# scale. An error under _ROUGHEST is always plotted, as it still shows a usual glitch of Vela.
_ROUGH = 30.0
_ROUGHEST = 5e-7
_REFERENCES = {
    "barycentre": "at the barycentre",
    "telescope": "at the telescope, with the Earth's motion in it",
    "residuals": "beside that of the residuals' own model",
}


@dataclass(frozen=True)
class Track:
    """A track is the frequency against time, less a steady spin-down from the first point."""

    mjd: Floats
    delta_nu_over_nu: Floats
    error: Floats
    reference: Reference
    latest_hz: float
    derivative_hz_s: float
    """This steady spin-down has been taken out."""
    latest_error_hz: float

    @property
    def where(self) -> str:
        return _REFERENCES[self.reference]


def track_of(results: Results, most_points: int, latest_toas: int | None = None) -> Track | None:
    """Return the frequency at about `most_points` of all the TOAs, or of the latest."""
    phases = phases_of(results, most_points, latest_toas)
    return track_through(phases) if phases else None


def track_through(phases: Phases) -> Track:
    """Return the frequency at each TOA.

    The frequency is the slope of the nearby TOAs that lie on the same side of every glitch. Only
    where there are none does the spin model's frequency stand in, or that of a new alert.
    """
    table = phases.table
    rate, error = _local_rates(table)
    is_measured = np.isfinite(error)
    rate = np.where(is_measured, rate, table["model_rate"])
    error = np.where(is_measured, error, table["model_error"])
    is_shown = is_measured | ~table["is_model_late"]
    is_shown &= error <= max(_ROUGHEST, _ROUGH * np.median(error[is_shown]))
    mjd, rate, error = (each[is_shown] for each in (table["mjd"], rate, error))
    for alert in phases.glitches:
        assert alert.spin_up
        epoch_mjd = alert.spin_up.epoch_mjd
        size_error = alert.spin_up.delta_nu_over_nu_error
        if mjd[-1] < epoch_mjd:  # An alert can come before the next minute's TOA is stored.
            mjd = np.append(mjd, max(alert.mjd, epoch_mjd))
            rate = np.append(rate, rate[-1] + alert.spin_up.delta_nu_over_nu)
            error = np.append(error, np.hypot(error[-1], size_error))
        elif alert.spin_up.aliases:  # Another count of the turns would move all the later points.
            error = np.hypot(error, size_error * (mjd > epoch_mjd))
    latest_hz, latest_error_hz = _latest_spin(phases, rate[-1], error[-1])
    rate -= np.median(rate[: 1 + len(rate) // 10])
    return Track(
        mjd, rate, error, phases.reference, latest_hz, phases.derivative_hz_s, latest_error_hz
    )


def _latest_spin(phases: Phases, rate: float, error: float) -> tuple[float, float]:
    """Return the spin model's frequency and its error, unless the last point contradicts it."""
    measured_hz = phases.first_hz * (1 + rate) + phases.derivative_hz_s * phases.table["time_s"][-1]
    error_hz = phases.first_hz * error
    if abs(measured_hz - phases.latest_hz) > 3 * np.hypot(error_hz, phases.latest_error_hz):
        return float(measured_hz), float(error_hz)
    return phases.latest_hz, phases.latest_error_hz


def _local_rates(phases: Table) -> tuple[Floats, Floats]:
    """Return the slope of the leads about each TOA, and its error. A lone TOA's is infinite.

    A line is fitted to the TOAs within the reach that would give `_WANTED_ERROR`. If they are too
    few, the next one on each side is taken too, however far it is.
    """
    order = np.lexsort([phases[name] for name in ("time_s", "stretch", "system")])
    table = phases[order]
    index = np.arange(len(table))[:, None] + np.arange(-_MOST_EACH_SIDE, _MOST_EACH_SIDE + 1)
    near = index.clip(0, len(table) - 1)
    runs = _unbroken_runs(table)
    is_joined = (near == index) & (runs[near] == runs[:, None])
    since_s = table["time_s"][near] - table["time_s"][:, None]
    gained_s = table["lead_s"][near] - table["lead_s"][:, None]
    weights = is_joined * table["error_s"][near] ** -2.0

    def slopes(is_used: Flags) -> Floats:
        used = weights * is_used
        lever_s = since_s - np.average(since_s, 1, used, keepdims=True)
        information = (used * lever_s**2).sum(axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.array([(used * lever_s * gained_s).sum(1) / information, information**-0.5])

    is_close = np.abs(since_s) <= table["error_s"][:, None] / _WANTED_ERROR
    close = slopes(is_close)
    wider = slopes(binary_dilation(is_close, np.ones((1, 3))))
    rate, error = np.where(close[1] <= 3 * _WANTED_ERROR, close, wider)[:, order.argsort()]
    return rate, error


def _unbroken_runs(table: Table) -> Integers:
    """Number the runs of TOAs that share a zero of phase.

    They must be sorted by system and time.
    """
    begins = np.diff(table["time_s"], prepend=np.inf) <= 0
    for name in ("system", "stretch", "phase_steps"):
        begins |= np.diff(table[name], prepend=-1) != 0
    for run in np.split(np.arange(len(table)), np.flatnonzero(begins)[1:]):
        if len(run) > 3:
            begins[run[_after_jumps(table[run])]] = True
    return begins.cumsum()


def _after_jumps(run: Table) -> Integers:
    """Return the TOAs that follow a step in phase, which is logged only some minutes later."""
    # The minute that holds the step has a large error, and would hide it.
    is_sharp = run["error_s"] < _JUMP_SIGMAS * median_filter(run["error_s"], 5, mode="mirror")
    sharp = run[is_sharp]
    span_s = np.diff(sharp["time_s"])
    rate = np.diff(sharp["lead_s"]) / span_s
    error = np.hypot(sharp["error_s"][1:], sharp["error_s"][:-1]) / span_s
    usual_rate, usual_error = (median_filter(each, 5, mode="mirror") for each in (rate, error))
    allowed = _JUMP_SIGMAS * np.hypot(error, usual_error) + _WANTED_ERROR
    return np.asarray(np.flatnonzero(is_sharp)[1:][np.abs(rate - usual_rate) > allowed])
