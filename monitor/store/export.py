"""Export the tables that users see as CSV, JSON Lines or HDF5, and TOAs for tempo2 and PINT."""

import csv
import json
import math
from collections.abc import Iterator
from decimal import Decimal
from itertools import islice
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from monitor.errors import InputError
from monitor.records.arrays import DAY_S, Table
from monitor.records.epoch import FIRST_DATE_MJD
from monitor.records.rotations import Status
from monitor.store import schema
from monitor.store.reader import PULSES, Results
from monitor.store.set_aside import reason_sql
from monitor.vetoes.rules import Veto

COLUMNS = {
    "pulses": "pulse mjd status snr residual_s ln_bf width_s veto live rotations flux_ratio rarity "
    "linear_fraction usual_linear_fraction",
    "events": "pulse mjd kind ln_bf beta_s veto beta_error_s arrival_s arrival_error_s snr "
    "usual_snr live_s flux_ratio rarity file file_pulse linear_fraction usual_linear_fraction "
    "seen_by contradicted_by",
    "alerts": "id level type mjd far_hz delta_nu_over_nu delta_nu_over_nu_error epoch_mjd "
    "epoch_error_s record_number state trigger_mjd summary gap_start_mjd gap_end_mjd "
    "clock_step_ruled_out epoch_tdb_mjd aliases time_scale",
    "follow_ups": "pulse sampler outcome ln_bf ln_bf_error beta_s beta_error_s note",
    "toas": "mjd mjd_day seconds error_s site system arrivals residual_s reference "
    "frequency_hz frequency_error_hz frequency_derivative_hz_s glitch_limit set_aside",
    "phase_steps": "mjd step_s set_aside",
    "faults": "first_pulse last_pulse start_mjd end_mjd state reason summary mjd",
    "acts": "kind who utc note alert level start_mjd end_mjd outcome",
}

_WORDS = {
    "status": np.array([status.label for status in Status], object),
    "veto": np.array([veto.reason for veto in Veto], object),
}

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_FRAME_ROWS = 1 << 16
_PANDAS_TYPES = {"TEXT": "str", "INTEGER": "int64", "REAL": "float64"}
_OTHER_PANDAS_TYPES = {
    "status": "str",
    "veto": "str",
    "set_aside": "str",
    "clock_step_ruled_out": "float64",
    "file_pulse": "Int64",  # `fit -p` wants a whole number, but the value may be missing.
}
# HDF5's table layout has strings of one length, fixed before the first row is written.
_PULSES_TEXT_BYTES = {"status": 12, "veto": max(len(veto.reason) for veto in Veto)}


def columns_of(table: str) -> list[str]:
    return COLUMNS[table].split()


def rows_of(results: Results, table: str) -> Iterator[tuple[Any, ...]]:
    """Yield the rows of an exported table. A value that is not known is None."""
    columns = columns_of(table)
    if table == "pulses":
        for batch in results.pulses():
            yield from zip(*(_plain(batch, name) for name in columns), strict=True)
    else:
        order = "pulse" if "pulse" in columns else "number"
        if "set_aside" in columns:
            table = _marked(results, table)
        for row in results.rows(f"SELECT {', '.join(columns)} FROM {table} ORDER BY {order}"):
            yield tuple(row.values())


def _marked(results: Results, table: str) -> str:
    """Return the SQL for all of a table's rows, each with the reason if it is set aside."""
    reason = f"coalesce({reason_sql(table)}, '') AS set_aside"
    return f"(SELECT *, {reason} FROM {results.unfiltered(table)})"


def _plain(batch: Table, name: str) -> list[Any]:
    column = batch[name]
    if name in _WORDS:
        return list(_WORDS[name][column])
    if column.dtype.kind != "f":
        return list(column.astype(np.int64).tolist())
    if column.dtype == np.float32:  # Convert by way of text, or 0.1 would become 0.10000000149.
        column = column.astype(str).astype(np.float64)
    return list(np.where(np.isnan(column), None, column))  # type: ignore[call-overload]


def write_csv(results: Results, table: str, file: TextIO) -> None:
    writer = csv.writer(file, lineterminator="\n")
    rows = rows_of(results, table)
    writer.writerow(columns_of(table))
    # All the text in `pulses` is from a fixed list, and there are millions of rows.
    writer.writerows(rows if table == "pulses" else ([*map(_as_text, row)] for row in rows))


def _as_text(value: Any) -> Any:
    """Put a quote before any text that a spreadsheet would otherwise run as a formula."""
    risky = isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS)
    return f"'{value}" if risky else value


def write_json_lines(results: Results, table: str, file: TextIO) -> None:
    columns = columns_of(table)
    for row in rows_of(results, table):
        values = (None if value in (math.inf, -math.inf) else value for value in row)
        file.write(json.dumps(dict(zip(columns, values, strict=True))) + "\n")


def write_tim(results: Results, file: TextIO, site: str | None) -> None:
    """Write the TOAs in tempo2's format, with `site` as the code for any that have none.

    The TOAs are already dedispersed, so their radio frequency is written as 0.
    """
    [held] = results.rows(
        "SELECT count(*) AS toas, count(residual_s) AS residuals, total(site = '') AS unplaced,"
        " min(mjd) AS first_mjd FROM toas"
    )
    if held["residuals"]:
        raise InputError("these results are from residuals, which are not TOAs; use --format csv")
    if held["toas"] and held["first_mjd"] < FIRST_DATE_MJD:
        raise InputError(
            "the data had no date, which TOAs need; use --format csv, or make the results anew "
            "from data with a date (for files, --start-mjd)"
        )
    if held["unplaced"] and not site:
        raise InputError("the TOAs were made with no site; give --site, such as --site parkes")
    file.write("FORMAT 1\nMODE 1\n" + "C Simulated data\n" * results.is_simulated)
    for toa in results.rows(f"SELECT * FROM {_marked(results, 'toas')} ORDER BY number"):
        # A TOA that is set aside becomes a comment, so it is kept but not fitted.
        file.write("C " * bool(toa["set_aside"]))
        mjd = toa["mjd_day"] + Decimal(toa["seconds"]) / Decimal(DAY_S)
        system = f" -sys {'_'.join(toa['system'].split())}" if toa["system"] else ""
        file.write(
            f"toa{toa['number']} 0.0 {mjd:.15f} {toa['error_s'] * 1e6:.3f} {toa['site'] or site}"
            f"{system}\n"
        )


def frames_of(results: Results, table: str) -> Iterator[Any]:
    """Yield a table as one pandas frame, or `pulses` as several so as to bound the memory."""
    import pandas as pd

    columns = columns_of(table)
    rows = rows_of(results, table)
    if table == "pulses":
        stored = {name: "REAL" if PULSES[name].kind == "f" else "INTEGER" for name in columns}
    else:
        with schema.empty_store() as empty:
            stored = dict(empty.execute("SELECT name, type FROM pragma_table_info(?)", (table,)))
    types = {name: _OTHER_PANDAS_TYPES.get(name) or _PANDAS_TYPES[stored[name]] for name in columns}
    first = 0
    while (batch := list(islice(rows, _FRAME_ROWS if table == "pulses" else None))) or not first:
        yield pd.DataFrame(batch, range(first, first + len(batch)), columns).astype(types)
        first += max(len(batch), 1)


def write_hdf5(results: Results, table: str, path: Path) -> None:
    import pandas as pd

    with pd.HDFStore(path, "w", complib="zlib", complevel=1) as file:
        for frame in frames_of(results, table):
            if "file_pulse" in frame:  # HDF5 has no missing whole number.
                frame["file_pulse"] = frame["file_pulse"].astype("float64")
            if frame.empty:  # pandas would write nothing at all in the table layout.
                file.put(table, frame)
            else:
                sizes = _PULSES_TEXT_BYTES if table == "pulses" else None
                file.append(table, frame, min_itemsize=sizes, index=False)
