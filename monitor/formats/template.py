"""Read a pulse template, the profile of a rotation, from an array, an archive or text."""

import re
from itertools import dropwhile, product
from pathlib import Path

import numpy as np

from monitor.errors import InputError
from monitor.files import open_text
from monitor.formats import pdv, psrfits
from monitor.formats.arrays import matrix, npy, npz
from monitor.formats.arrays.array import Array
from monitor.formats.base import limits
from monitor.formats.base.compression import unpacked
from monitor.formats.base.files import read_head, reading
from monitor.formats.psrfits.fold import mean_profile
from monitor.formats.psrfits.subints import read_subints
from monitor.formats.registry import refuse_unsupported
from monitor.formats.tables import fits
from monitor.formats.tables.columns import Columns
from monitor.formats.tables.dialect import DELIMITERS, bare_delimiter, is_blank, split_cells
from monitor.formats.tables.numerals import decimal_mark_of, is_number, parse_number
from monitor.records.arrays import Floats

_WANTED = "give one column of flux, or lines of `bin flux`"
_MAX_TITLE_LINES = 100
# A title may start with a number too: '2016 Vela profile'.
_DATA = re.compile(r"""[\s"',;|]*[-+\u2212]?(?:[.,]?\d(?![\d.]*\s+[a-z]{2})|nan\b|inf\b)""", re.I)

_Lines = list[tuple[int, str]]
_Rows = dict[int, list[str]]
"""This maps the number of each line to its cells."""


def read_template(path: Path) -> Floats:
    """Read a profile. A stack of rotations is averaged, without its lost ones."""
    with reading(path):
        profile = _profile(unpacked(path))
    limits.check_bins(path, len(profile))
    if not np.isfinite(profile).all():
        raise InputError(f"{path}: some bins are empty or not finite; give a value for every bin")
    if profile.min() == profile.max():
        raise InputError(f"{path}: the template is flat; give a profile with a pulse in it")
    return profile


def _profile(path: Path) -> Floats:
    head = read_head(path)
    if npy.FORMAT.recognises(head) or path.suffix.lower() == ".npy":
        return _mean_rotation(npy.contents(path))
    if npz.FORMAT.recognises(head):
        return _mean_rotation(npz.contents(path))
    if fits.FORMAT.recognises(head):
        return _mean_rotation(fits.contents(path))
    if psrfits.FORMAT.recognises(head):
        return mean_profile(read_subints(path))
    if pdv.FORMAT.recognises(head):
        return pdv.mean_profile(path)
    refuse_unsupported(path, head)
    return _mean_rotation(matrix.contents(path)) if matrix.is_wide(head) else _text_profile(path)


def _mean_rotation(array: Array | Columns) -> Floats:
    if isinstance(array, Columns):
        raise InputError(f"{array.path}: it is a table; give an array of one or more rotations")
    if array.nbin == 1:
        limits.check_bins(array.path, array.rows)
        return np.concatenate(list(array.blocks()), dtype=np.float64).ravel()
    total = np.zeros(array.nbin)
    count = np.zeros(array.nbin)
    # A bin that is never finite comes out as NaN, and is refused.
    with np.errstate(all="ignore"):
        for block in array.blocks():
            finite = np.isfinite(block)
            total += block.sum(axis=0, where=finite, dtype=np.float64)
            count += finite.sum(axis=0)
        return total / count


def _text_profile(path: Path) -> Floats:
    with open_text(path) as file:
        lines = list(enumerate(file.readlines(64 * limits.MAX_BINS), start=1))
    rows = _titled_rows(lines) or _bare_rows(lines)
    if not rows:
        raise InputError(f"{path}: it holds no numbers; {_WANTED}")
    width = min(2, max(map(len, rows.values())))
    mark = decimal_mark_of(cell for row in rows.values() for cell in row)
    for number, row in rows.items():
        if len(row) != width or not all(is_number(cell, mark) for cell in row):
            line = lines[number - 1][1].strip()
            raise InputError(f"{path}: line {number} is {line[:40]!r}; {_WANTED}")

    table = np.array([[parse_number(cell, mark) for cell in row] for row in rows.values()])
    if width == 1:
        if len(table) > 2 and _evenly_spaced(table[:, 0]):
            raise InputError(f"{path}: it holds only the numbers of the bins; {_WANTED}")
        return np.ascontiguousarray(table[:, 0])
    for bins, flux in (table.T, table.T[::-1]):
        if _evenly_spaced(bins):
            return np.asarray(flux[np.argsort(bins)])
    raise InputError(f"{path}: its bins repeat or are unevenly spaced; {_WANTED}, each bin once")


def _titled_rows(lines: _Lines) -> _Rows:
    """Return the bin and the flux from among any other columns, if a header names both."""
    for (above, header), delimiter in product(lines[:_MAX_TITLE_LINES], DELIMITERS):
        titles = split_cells(header.lstrip("#% ").lower(), delimiter)
        titles = [re.sub(r"[(\[].*", "", title).strip() for title in titles]
        axis = next((title for title in titles if title in ("bin", "phase", "time")), None)
        if not (axis and "flux" in titles):
            continue
        rows = {number: split_cells(line, delimiter) for number, line in _filled(lines[above:])}
        if rows and len(next(iter(rows.values()))) == len(titles):
            wanted = (titles.index(axis), titles.index("flux"))
            return {n: [row[i] for i in wanted if i < len(row)] for n, row in rows.items()}
    return {}


def _bare_rows(lines: _Lines) -> _Rows:
    """Return every cell, from the first line that starts with a number and is not a title."""
    lines = list(dropwhile(lambda line: not _DATA.match(line[1]), _filled(lines)))
    delimiter = bare_delimiter([line for _, line in lines]) if lines else None
    return {n: [cell for cell in split_cells(line, delimiter) if cell.strip()] for n, line in lines}


def _filled(lines: _Lines) -> _Lines:
    return [(n, line.partition(" #")[0].strip()) for n, line in lines if not is_blank(line)]


def _evenly_spaced(bins: Floats) -> bool:
    """Return whether these could be bins: numbers from 0 or 1, or phases rounded to few digits."""
    if len(bins) < 2 or not np.all(np.abs(bins) < 1e30):
        return False
    steps = np.diff(np.sort(bins))
    return bool(np.all(np.abs(steps - steps.mean()) < steps.mean() / 4))
