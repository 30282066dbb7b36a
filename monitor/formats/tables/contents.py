"""From a table, in any container, to the reader that its columns call for."""

from monitor.formats.recording import ReadOptions, Recording
from monitor.formats.tables.arrivals import open_arrivals
from monitor.formats.tables.columns import Columns, holds_flux
from monitor.formats.tables.flux import open_flux_table

WANTED_COLUMNS = "time, flux and pulse_number, or mjd and residual"


def open_table(table: Columns, options: ReadOptions) -> Recording:
    reader = open_flux_table if holds_flux(list(table.known)) else open_arrivals
    return reader(table, options)
