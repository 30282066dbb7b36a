"""Pass a table or an array, from any container, to the reader that its contents call for."""

from collections.abc import Callable
from pathlib import Path

from monitor.formats.arrays.array import Array, open_array
from monitor.formats.recording import Format, ReadOptions, Recording
from monitor.formats.tables.arrivals import open_arrivals
from monitor.formats.tables.columns import Columns
from monitor.formats.tables.flux import open_flux_table
from monitor.formats.tables.series import evident_tsamp_s, open_series


def format_of(
    name: str,
    suffixes: tuple[str, ...],
    recognises: Callable[[bytes], bool],
    contents: Callable[[Path], Array | Columns],
) -> Format:
    """Return the `Format` of a container, which need only say what a file holds."""
    return Format(name, suffixes, recognises, lambda path, options: _open(contents(path), options))


def _open(contents: Array | Columns, options: ReadOptions) -> Recording:
    if isinstance(contents, Array):
        return open_array(contents, options)
    if "flux" not in contents.known:
        return open_arrivals(contents, options)
    unnumbered = "pulse_number" not in contents.known
    if unnumbered and (tsamp_s := options.tsamp_s or evident_tsamp_s(contents, options)):
        return open_series(contents, tsamp_s, options)
    return open_flux_table(contents, options)
