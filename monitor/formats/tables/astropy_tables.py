"""Read tables with astropy, and convert their times and units to ours."""

import gc
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from monitor.errors import InputError
from monitor.formats.base import limits
from monitor.formats.tables.batches import Piece
from monitor.formats.tables.columns import unit_named
from monitor.records.arrays import DAY_S


@contextmanager
def parsing(path: Path, container: str) -> Iterator[None]:
    """Turn a library's exceptions into InputError, and hide its warnings.

    Damage may surface as any exception, after any number of warnings.
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:100]
        raise InputError(
            f"{path}: it is not sound {container}, or is cut short ({cause}); {limits.RECOPY}"
        ) from error


def read_piece(source: Any, **how: Any) -> Piece:
    """Read some rows by passing the arguments to astropy's `Table.read`."""
    from astropy.table import Table

    piece = _piece_of(Table.read(source, **how))
    # astropy leaves reference cycles that hold megabytes, in too few objects to trigger a
    # collection.
    gc.collect(1)
    return piece


def _piece_of(table: Any) -> Piece:
    """Convert an astropy table. Times become MJDs in UTC, and rare units of time become seconds."""
    from astropy.time import Time, TimeDelta

    columns = {}
    units = {}
    for title, column in table.columns.items():
        unit: Any = getattr(column, "unit", None)
        if isinstance(column, Time):
            columns[title] = _mjd(column)
            units[title] = "d"
        elif isinstance(column, TimeDelta):
            columns[title] = column.sec
            units[title] = "s"
        elif is_rare_unit(unit):
            columns[title] = _values(column) * np.float64(unit.to("s"))
            units[title] = "s"
        else:
            columns[title] = _values(column)
            units[title] = str(unit or "")
    return Piece(columns, units, table.meta)


def is_rare_unit(unit: Any) -> bool:
    """Return whether this is a unit of time for which we have no name, such as ks."""
    return unit is not None and not unit_named(str(unit)) and unit.is_equivalent("s")


def _values(column: Any) -> Any:
    values = np.asarray(getattr(column, "unmasked", column))
    mask = getattr(column, "mask", None)
    return values if mask is None else np.ma.array(values, mask=mask)


def _mjd(times: Any) -> Any:
    """Return MJDs from the clock's reading, as astropy's own run slow on a leap second's day."""
    import erfa
    from astropy.utils import iers

    with iers.conf.set_temp("auto_download", False):
        clock = (times if times.scale == "local" else times.utc).unmasked.ymdhms
    _, day = erfa.cal2jd(clock["year"], clock["month"], clock["day"])
    seconds = 3600.0 * clock["hour"] + 60.0 * clock["minute"] + clock["second"]
    return np.ma.array(day + seconds / DAY_S, mask=times.mask)
