"""Arrival times and gaps taken from a real observation."""

from dataclasses import dataclass

import numpy as np

from monitor.errors import InputError
from monitor.formats import open_recording
from monitor.formats.recording import ReadOptions
from monitor.records.arrays import DAY_S, Floats, Integers
from monitor.records.chunks import Arrivals
from monitor.simulator.scenario import Scenario, Timing


@dataclass(frozen=True)
class MeasuredTiming:
    """A table of arrival times, laid on the rotations of a scenario."""

    scenario: Scenario
    """With the start and the duration settled."""
    rows: Integers
    """The rotation of each arrival, rising. Some may lie outside the scenario."""
    residual_s: Floats


def read_timing(scenario: Scenario, timing: Timing) -> MeasuredTiming:
    """Read the table. The scenario ends with it, if not sooner."""
    period_s = scenario.period_s
    mjd, residual_s = _read_table(timing, period_s)
    given = scenario.model_fields_set
    start_mjd = scenario.start_mjd
    if "start_mjd" not in given:
        start_mjd = float(mjd[0]) - scenario.phase * period_s / DAY_S

    # Counted from one arrival to the next, so that a slightly wrong period (a barycentric table
    # and a topocentric scenario differ by up to 1e-4) cannot add up to a false gap.
    intervals = np.rint(np.diff(mjd) * DAY_S / period_s).astype(np.int64)
    if (intervals < 1).any():
        raise InputError(f"{timing.path}: two arrivals in one rotation; is period_s right?")
    first_row = round((mjd[0] - start_mjd) * DAY_S / period_s - scenario.phase)
    rows = first_row + np.concatenate([[0], np.cumsum(intervals)])

    rotations = int(rows[-1]) + 1
    if "duration_s" in given:
        rotations = min(rotations, scenario.rotations)
    if not ((rows >= 0) & (rows < rotations)).any():
        raise InputError(
            f"{timing.path}: no arrival falls within the scenario; "
            f"set start_mjd between {mjd[0]:.5f} and {mjd[-1]:.5f}"
        )
    span = {"start_mjd": start_mjd, "duration_s": rotations * period_s}
    return MeasuredTiming(
        scenario.model_copy(update=span), rows, np.unwrap(residual_s, period=period_s)
    )


def _read_table(timing: Timing, period_s: float) -> tuple[Floats, Floats]:
    options = ReadOptions(period_s, period_s, residual_unit=timing.residual_unit)
    mjd = []
    residual_s = []
    for chunk in open_recording(timing.path, options).chunks():
        if not isinstance(chunk, Arrivals) or chunk.toas is not None:
            held = "TOAs" if isinstance(chunk, Arrivals) else "flux"
            raise InputError(f"{timing.path}: holds {held}; timing needs a table of mjd,residual")
        mjd.append(chunk.mjd)
        residual_s.append(chunk.residual_s)
    return np.concatenate(mjd), np.concatenate(residual_s)
