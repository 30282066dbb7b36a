"""All the rotations of a store, reduced in one pass to some thousands of cells."""

from collections.abc import Iterator

import numpy as np

from monitor.records.arrays import DAY_S, Floats, Table, join
from monitor.records.rotations import Status
from monitor.store.reader import Results
from monitor.store.schema import BETWEEN, MISSING
from monitor.store.set_aside import REASONS
from monitor.vetoes.rules import SET_ASIDE

NEAR_GLITCH_S = 3600.0
# The plots skip a gap that is longer than both, and take what follows as a new observation.
_GAP_S = 60.0
_GAP_ROTATIONS = 100
_CELLS = 20_000
_NEAR_GLITCH_ROTATIONS = 32

_SUMS = ("rotations", "live", "live_s", "vetoed", "snr_n", "snr", "timed", "residual_s", "timed_s")
_EXTREMES = ("snr_min", "snr_max", "ln_bf_min", "ln_bf_max")
CELL = np.dtype(
    [
        *((name, "i8") for name in ("first_pulse", "last_pulse", "observation")),
        *((name, "f8") for name in ("start_mjd", "end_mjd", *_SUMS, *_EXTREMES)),
    ]
)
"""Consecutive rotations of one observation. S/N, ln B and residuals are of those that are no event.

`snr` is a sum over `snr_n` rotations. `residual_s` is one over `timed` of them, like `timed_s`,
their times after `start_mjd`.
"""


def cells_of(results: Results, glitch_mjds: list[float]) -> Table:
    """Cells are finer near a glitch, for its close-up."""
    [size] = results.rows("SELECT total(length(records) / record_bytes) AS rotations FROM pages")
    stride = 1 + int(size["rotations"]) // _CELLS
    parts = [np.empty(0, CELL)]
    observation = -1
    for rows, begins in _recorded(results):
        first = begins | (np.arange(len(rows)) % stride == 0)
        for mjd in glitch_mjds:
            near = np.abs(rows["mjd"][::_NEAR_GLITCH_ROTATIONS] - mjd) < NEAR_GLITCH_S / DAY_S
            first[::_NEAR_GLITCH_ROTATIONS] |= near & (stride > _NEAR_GLITCH_ROTATIONS)
        cells = _reduce(rows, np.flatnonzero(first))
        cells["observation"] = observation + np.cumsum(begins[first])
        observation = int(cells["observation"][-1])
        parts.append(cells)
    return join(parts)


def _recorded(results: Results) -> Iterator[tuple[Table, np.typing.NDArray[np.bool_]]]:
    """Batches of the rotations to be drawn, and which of them begin an observation."""
    last_mjd = -np.inf
    has_others = bool(results.time_by_cause().keys() - {MISSING, BETWEEN, *REASONS})
    for batch in results.pulses():
        is_set_aside = has_others & np.isin(batch["veto"], SET_ASIDE)
        rows = batch.compress((batch["status"] != Status.MISSING) & ~is_set_aside)
        if len(rows):
            step_s = np.diff(rows["mjd"], prepend=last_mjd) * DAY_S
            gap = (step_s > _GAP_S) & (step_s > _GAP_ROTATIONS * rows["period_s"])
            yield rows, gap | (step_s < 0)
            last_mjd = rows["mjd"][-1]


def _reduce(rows: Table, starts: np.typing.NDArray[np.intp]) -> Table:
    def total(values: np.typing.ArrayLike) -> Floats:
        return np.asarray(np.add.reduceat(np.asarray(values, np.float64), starts))

    cells = np.empty(len(starts), CELL)
    lengths = np.diff(starts, append=len(rows))
    first, last = rows[starts], rows[starts + lengths - 1]
    cells["first_pulse"] = first["pulse"]
    cells["last_pulse"] = last["pulse"]
    cells["start_mjd"] = first["mjd"]
    cells["end_mjd"] = last["mjd"] + last["period_s"].astype(np.float64) / DAY_S
    cells["rotations"], cells["live"] = lengths, total(rows["live"])
    cells["live_s"] = total(rows["live"] * rows["period_s"])
    cells["vetoed"] = total(rows["status"] == Status.VETOED)

    usual = rows["status"] == Status.PULSE
    snr = np.where(usual | (rows["status"] == Status.VETOED), rows["snr"], np.nan)
    snr[np.isinf(snr)] = np.nan
    cells["snr_n"], cells["snr"] = total(~np.isnan(snr)), total(np.nan_to_num(snr))
    for name, values in (("snr", snr), ("ln_bf", np.where(usual, rows["ln_bf"], np.nan))):
        cells[f"{name}_min"] = np.fmin.reduceat(values, starts)
        cells[f"{name}_max"] = np.fmax.reduceat(values, starts)
    timed = usual & np.isfinite(rows["residual_s"])
    cells["timed"], cells["residual_s"] = (
        total(timed),
        total(np.where(timed, rows["residual_s"], 0)),
    )
    cells["timed_s"] = total(timed * (rows["mjd"] - first["mjd"].repeat(lengths))) * DAY_S
    return cells
