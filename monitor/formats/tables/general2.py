"""Read residuals as tempo2's general2 plug-in prints them, with no header and among its log.

The user chooses the columns, so they are told apart by their values. The time is the first that
holds MJDs, the residual the first that holds seconds, and the error the next that is positive.
"""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from monitor.errors import InputError
from monitor.files import decode_head, open_text
from monitor.formats.recording import Format, ReadOptions, Recording
from monitor.formats.tables.arrivals import open_arrivals
from monitor.formats.tables.columns import Block, Column, Columns
from monitor.formats.tables.numerals import is_number, parse_number
from monitor.logs import file_logger
from monitor.records.arrays import DAY_S, Floats
from monitor.records.epoch import is_mjd

log = file_logger(__name__)

_BEGINS = "Starting general2 plugin"
_ENDS = "Finished general2 plugin"
_BANNER = "This program comes with ABSOLUTELY NO WARRANTY"
# Rows that are closer than this are the bins of a table of flux that has lost its header.
_LEAST_INTERVAL_S = 5e-3
_ADVICE = "write it with -s '{sat} {post} {err}\\n'"


def _numbers(line: str) -> list[float]:
    """Return the numbers on a line, and skip words such as a file's name."""
    words = line.partition("#")[0].replace(",", " ").split()
    return [parse_number(word, ".") for word in words if is_number(word, ".")]


def _recognises(head: bytes) -> bool:
    text = decode_head(head)
    if _BEGINS in text or text.startswith(_BANNER):
        return True
    lines = [line for line in text.split("\n")[:-1] if line.strip() and line.strip()[0] != "#"][:50]
    if len(lines) < 2 or not all(is_number(word, ".") for word in " ".join(lines).split()):
        return False
    rows = [_numbers(line) for line in lines]
    dated = all(2 <= len(row) <= 8 and is_mjd(row[0]) for row in rows)
    return dated and np.ptp([row[0] for row in rows]) * DAY_S > _LEAST_INTERVAL_S * len(rows)


def _rows(path: Path, lines: Iterable[str]) -> Floats:
    rows: list[list[float]] = []
    for number, line in enumerate(lines, start=1):
        if _BEGINS in line:
            rows.clear()
        elif _ENDS in line:
            break
        elif any(map(is_mjd, row := _numbers(line))) and not line.startswith("["):
            if not rows or len(row) == len(rows[0]):
                rows.append(row)
            elif line.endswith("\n"):
                raise InputError(
                    f"{path}: line {number} has {len(row)} numbers where the first row has "
                    f"{len(rows[0])}; correct it or remove it"
                )
            else:
                log.warning("%s is truncated: leaving out line %d", path, number)
    if not rows:
        raise InputError(f"{path}: it has no row with an MJD; {_ADVICE}")
    return np.array(rows)


def _open(path: Path, options: ReadOptions) -> Recording:
    with open_text(path) as file:
        columns = np.nan_to_num(rows := _rows(path, file)).T
    dates = [i for i, values in enumerate(columns) if is_mjd(float(np.median(values)))]
    others = [i for i in range(len(columns)) if i not in dates and columns[i].any()]
    in_seconds = [i for i in others if np.median(np.abs(columns[i])) < 1 or columns[i].min() < 0]
    if not (dates and in_seconds):
        raise InputError(f"{path}: no column holds residuals in seconds; {_ADVICE}")
    known = {
        "mjd": Column(dates[0], None, barycentric=False),
        "residual": Column(in_seconds[0], "s", has_other_name=True),
    }
    for i in others:
        if i > in_seconds[0] and columns[i].min() >= 0 and np.median(columns[i]) > 0.01:
            known.setdefault("error", Column(i, "us"))
    taken = ", ".join(f"{column.index + 1} as the {name}" for name, column in known.items())
    unit = options.residual_unit or "seconds"
    log.warning("%s: taking its numbers %s, with residuals in %s", path, taken, unit)

    def read(wanted: Sequence[Column]) -> Iterator[Block]:
        yield [rows[:, column.index] for column in wanted]

    return open_arrivals(Columns(path, "general2", known, read), options)


FORMAT = Format("tempo2 general2", (), _recognises, _open)
