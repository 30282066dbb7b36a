"""A pulse template: one profile of a whole rotation, from a .npy or a text file."""

import re
from pathlib import Path

import numpy as np

from monitor.errors import InputError
from monitor.formats import npy
from monitor.formats.base import limits
from monitor.formats.base.files import read_head, reading
from monitor.formats.tables.dialect import is_blank, split_cells
from monitor.formats.tables.numerals import decimal_mark_of, is_number, parse_number
from monitor.records.arrays import Floats
from monitor.textfile import open_text

_WANTED = "give one column of flux, or lines of `bin flux`"
_STARTS_WITH_NUMBER = re.compile(r"""[\s"',;|]*[-+\u2212]?(?:[.,]?\d|nan\b|inf\b)""", re.I)


def read_template(path: Path) -> Floats:
    """Read a profile. A stack of rotations is averaged, without its lost ones."""
    with reading(path):
        is_npy = npy.FORMAT.recognises(read_head(path)) or path.suffix.lower() == ".npy"
        profile = _mean_rotation(path) if is_npy else _text_profile(path)
    limits.check_bins(path, len(profile))
    if not np.isfinite(profile).all():
        raise InputError(f"{path}: some bins are empty or not finite; give a value for every bin")
    if profile.min() == profile.max():
        raise InputError(f"{path}: the template is flat; give a profile with a pulse in it")
    return profile


def _mean_rotation(path: Path) -> Floats:
    stack = npy.locate_stack(path)
    total, count = np.zeros(stack.nbin), np.zeros(stack.nbin)
    # A bin that is never finite comes out as NaN, and is refused.
    with np.errstate(all="ignore"):
        for block in stack.blocks():
            finite = np.isfinite(block)
            total += block.sum(axis=0, where=finite, dtype=np.float64)
            count += finite.sum(axis=0)
        return total / count


def _text_profile(path: Path) -> Floats:
    with open_text(path) as file:
        lines = [
            (number, line.partition("#")[0].strip())
            for number, line in enumerate(file.readlines(64 * limits.MAX_BINS), start=1)
            if not is_blank(line)
        ]
    # Above the first number there may be a title, or the names of the columns.
    first = next((i for i, (_, line) in enumerate(lines) if _is_data(line)), None)
    if first is None:
        raise InputError(f"{path}: it holds no numbers; {_WANTED}")
    lines = lines[first:]
    delimiter = _delimiter([line for _, line in lines])
    rows = [[cell for cell in split_cells(line, delimiter) if cell.strip()] for _, line in lines]
    mark = decimal_mark_of(cell for row in rows for cell in row)
    for (number, line), row in zip(lines, rows, strict=True):
        if len(row) != len(rows[0]) or len(row) > 2 or not all(is_number(c, mark) for c in row):
            raise InputError(f"{path}: line {number} is {line[:40]!r}; {_WANTED}")

    table = np.array([[parse_number(cell, mark) for cell in row] for row in rows])
    if table.shape[1] == 1:
        return np.ascontiguousarray(table[:, 0])
    for bins, flux in (table.T, table.T[::-1]):
        if _evenly_spaced(bins):
            return np.asarray(flux[np.argsort(bins)])
    raise InputError(f"{path}: its bins repeat or are unevenly spaced; {_WANTED}, each bin once")


def _is_data(line: str) -> bool:
    has_words = re.search(r"[a-z]{2}", re.sub("nan|inf", "", line.lower()))
    return bool(_STARTS_WITH_NUMBER.match(line)) and not has_words


def _delimiter(lines: list[str]) -> str | None:
    """Tell the comma of `3,0.25` from the decimal comma of `0,25`."""
    for delimiter in ";|":
        if delimiter in lines[0]:
            return delimiter
    if not all("," in line for line in lines) or re.match(r"[^,\s]+(,\d+)?\s+[^,\s]", lines[0]):
        return None
    if any(re.search(r'\.|,.*,|,[-+\s"]|",', line) for line in lines):
        return ","
    # Only digits stand around each comma: it parts two columns if the first counts the bins.
    before = {line.partition(",")[0] for line in lines}
    counts_bins = len(before) == len(lines) and before <= set(map(str, range(len(lines) + 1)))
    return "," if counts_bins else None


def _evenly_spaced(bins: Floats) -> bool:
    """Bins may be numbered from 0 or 1, or given as phases rounded to a few digits."""
    if len(bins) < 2 or not np.all(np.abs(bins) < 1e30):
        return False
    steps = np.diff(np.sort(bins))
    return bool(np.all(np.abs(steps - steps.mean()) < steps.mean() / 4))
