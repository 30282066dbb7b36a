"""The tables that users see: their columns, and their rows as plain values."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from monitor.records.arrays import Table
from monitor.records.rotations import Status
from monitor.store.reader import Results
from monitor.vetoes.rules import Veto

COLUMNS = {
    "pulses": "pulse mjd status snr residual_s ln_bf width_s veto live rotations flux_ratio rarity",
    "events": "pulse mjd kind ln_bf beta_s veto beta_error_s arrival_s arrival_error_s snr "
    "usual_snr live_s flux_ratio rarity file file_pulse",
    "alerts": "id level type mjd far_hz delta_nu_over_nu delta_nu_over_nu_error epoch_mjd "
    "epoch_error_s record_number state trigger_mjd summary gap_start_mjd gap_end_mjd "
    "clock_step_ruled_out",
    "follow_ups": "pulse sampler outcome ln_bf ln_bf_error beta_s beta_error_s note",
    "toas": "mjd mjd_day seconds error_s site system arrivals residual_s reference "
    "frequency_hz frequency_error_hz frequency_derivative_hz_s glitch_limit",
    "phase_steps": "mjd step_s",
}

_WORDS = {
    "status": np.array([status.label for status in Status], object),
    "veto": np.array([veto.reason for veto in Veto], object),
}


def columns_of(table: str) -> list[str]:
    return COLUMNS[table].split()


def rows_of(results: Results, table: str) -> Iterator[tuple[Any, ...]]:
    """A value that is not known is None."""
    columns = columns_of(table)
    if table == "pulses":
        for batch in results.pulses():
            yield from zip(*(_plain(batch, name) for name in columns), strict=True)
    else:
        order = "pulse" if "pulse" in columns else "number"
        for row in results.rows(f"SELECT {', '.join(columns)} FROM {table} ORDER BY {order}"):
            yield tuple(row.values())


def _plain(batch: Table, name: str) -> list[Any]:
    column = batch[name]
    if name in _WORDS:
        return list(_WORDS[name][column])
    if column.dtype.kind != "f":
        return list(column.astype(np.int64).tolist())
    if column.dtype == np.float32:  # By way of text, or 0.1 would become 0.10000000149.
        column = column.astype(str).astype(np.float64)
    return list(np.where(np.isnan(column), None, column))  # type: ignore[call-overload]
