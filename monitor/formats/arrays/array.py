"""Turn an array from any container into a recording of rotations or of samples."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.errors import InputError
from monitor.formats.arrays.metadata import Notes, read_sidecar
from monitor.formats.base import limits
from monitor.formats.base.files import Buffers, fill
from monitor.formats.base.rescaling import Level
from monitor.formats.base.rotations import count_turns, numbering
from monitor.formats.recording import CHUNK_VALUES, ReadOptions, Recording
from monitor.logs import file_logger
from monitor.records.arrays import DAY_S, Floats, Integers
from monitor.records.chunks import Pulses, Samples
from monitor.records.epoch import Epoch, is_mjd
from monitor.settings.schema import MOST_BINS

log = file_logger(__name__)


_AS_SERIES = "for a time series, give --tsamp"


@dataclass(frozen=True)
class Array:
    path: Path
    container: str
    """Messages call the container by this name, such as 'NumPy array'."""
    rows: int
    nbin: int
    """An array of one dimension has 1 bin."""
    blocks: Callable[[], Iterator[NDArray[Any]]]
    """This function streams the array as rows by bins, in the file's own dtype."""
    notes: Notes = field(default_factory=Notes)
    times: Floats | None = None
    """Each row starts at this time, which is an MJD or is in any other unit."""
    time_unit_s: float | None = None
    """One unit of `times` is this many seconds, if the file states the unit."""
    numbers: Floats | None = None
    """The file gives its rows these pulse numbers."""


def rows_and_bins(path: Path, shape: tuple[int, ...]) -> tuple[int, int]:
    """Return the numbers of rows and of bins in an array of this shape.

    Inner axes of length 1 are allowed, as PSRCHIVE keeps them for polarisation and frequency. A
    single row that is too long for a rotation becomes a column.
    """
    if not shape or any(length != 1 for length in shape[1:-1]):
        raise InputError(f"{path}: its shape is {shape}; save an array of rotations by bins")
    rows = shape[0]
    nbin = shape[-1] if len(shape) > 1 else 1
    return (nbin, 1) if rows == 1 and nbin > MOST_BINS else (rows, nbin)


def open_array(array: Array, options: ReadOptions) -> Recording:
    notes = read_sidecar(array.path).over(array.notes)
    tsamp_s = limits.sampling_time_s(array.path, notes.tsamp_s, options.tsamp_s)
    notes = Notes(options.period_s, tsamp_s).over(notes)
    if notes.start_mjd is None and array.times is not None and _is_dated(array):
        notes = replace(notes, start_mjd=float(array.times[0]))
    if options.start_mjd is not None:
        notes = replace(notes, start_mjd=options.start_mjd)
    row_s = array.nbin * (notes.tsamp_s or 0)
    period_s = notes.period_s or options.default_period_s
    if notes.tsamp_s and (array.nbin == 1 or (array.rows == 1 and row_s > 2 * period_s)):
        return _series(array, notes, notes.tsamp_s, options)
    if array.nbin == 1:
        array = _as_one_rotation(array)
        log.warning("reading an array of one dimension as one rotation; %s", _AS_SERIES)
    return _rotations(array, notes, options)


def _is_dated(array: Array) -> bool:
    in_days = array.time_unit_s in (None, DAY_S)
    return in_days and array.times is not None and is_mjd(array.times[0])


def _as_one_rotation(array: Array) -> Array:
    if array.rows > MOST_BINS:
        raise InputError(
            f"{array.path}: it is one line of {array.rows:,} values, too long for a rotation; "
            + _AS_SERIES
        )
    row = np.concatenate(list(array.blocks())).reshape(1, -1)
    return Array(array.path, array.container, *row.shape, lambda: iter([row]), array.notes)


def _series(array: Array, notes: Notes, tsamp_s: float, options: ReadOptions) -> Recording:
    limits.check_step(array.path, "sampling time", tsamp_s)
    start = Epoch.from_mjd(notes.start_mjd)
    level = options.level or Level.of_series(block.ravel() for block in array.blocks())

    def chunks() -> Iterator[Samples]:
        offset = 0
        for block in array.blocks():
            time = start.after(offset * tsamp_s)
            yield Samples(time.mjd, time.seconds, offset, tsamp_s, level.narrow(block.ravel()))
            offset += block.size

    return Recording(
        array.path,
        f"{array.container}, a time series",
        notes.start_mjd,
        array.rows * array.nbin * tsamp_s,
        chunks,
        period_s=notes.period_s,
        simulated=notes.simulated,
        level=level,
    )


def _rotations(array: Array, notes: Notes, options: ReadOptions) -> Recording:
    limits.check_bins(array.path, array.nbin)
    offsets, own_period_s = _place(array)
    stated_period_s = notes.period_s or own_period_s
    period_s = stated_period_s or options.default_period_s
    start = Epoch.from_mjd(notes.start_mjd)
    limits.check_step(array.path, "period", period_s)
    level = options.level or Level.measure(row for block in array.blocks() for row in block)

    def chunks() -> Iterator[Pulses]:
        row = 0
        for block in array.blocks():
            for run in [block] if offsets is None else _runs(block, offsets[row:]):
                offset = row if offsets is None else int(offsets[row])
                time = start.after(offset * period_s)
                yield Pulses(time.mjd, time.seconds, offset, period_s, level.narrow(run))
                row += len(run)

    recording = Recording(
        array.path,
        array.container,
        notes.start_mjd,
        (array.rows if offsets is None else int(offsets[-1]) + 1) * period_s,
        chunks,
        period_s=stated_period_s,
        tsamp_s=notes.tsamp_s,
        simulated=notes.simulated,
        level=level,
    )
    if array.numbers is None or offsets is None:
        return recording
    return replace(recording, pulse_number=numbering(offsets, array.numbers.astype(np.int64)))


def _runs(block: NDArray[Any], offsets: Integers) -> list[NDArray[Any]]:
    """Split a block of rows wherever a rotation was lost."""
    return np.split(block, 1 + np.flatnonzero(np.diff(offsets[: len(block)]) != 1))


def _place(array: Array) -> tuple[Integers | None, float | None]:
    """Return each row's offset, from its time or else its number, and any period the times give."""
    for name, labels in (("time", array.times), ("pulse number", array.numbers)):
        if labels is not None and not np.all(sound := np.abs(labels) < 2**53):
            raise InputError(
                f"{array.path}: row {np.argmin(sound) + 1} has no usable {name}; "
                "correct it or remove it"
            )
        if labels is not None and np.any(early := np.diff(labels) < (name != "time")):
            raise InputError(
                f"{array.path}: by its {name}, row {np.argmax(early) + 2} does not follow the "
                "one before; put the rotations in time order, each once"
            )
    if array.times is not None and array.rows > 1:
        intervals = np.diff(array.times)
        usual = float(np.quantile(intervals, 0.25))
        if intervals.min() > usual / 2 and intervals.sum() < 2**53 * usual:
            offsets, period = count_turns(array.times, usual)
            unit_s = DAY_S if _is_dated(array) else array.time_unit_s
            return offsets, unit_s and period * unit_s
        log.warning("%s: its times have too few digits to show lost rotations", array.path)
    if array.numbers is None:
        return None, None
    return (array.numbers - array.numbers[0]).astype(np.int64), None


@dataclass(frozen=True)
class Stored:
    """A stored array lies in a file as plain binary values."""

    path: Path
    header_bytes: int
    dtype: np.dtype[Any]
    rows: int
    """The file holds this many whole rows. If it is truncated, its header claims more."""
    nbin: int
    column_length: int | None = None
    """In Fortran order, a row's bins lie this many values apart. In C order this is None."""

    @property
    def rows_per_block(self) -> int:
        """Return the rows to read at once.

        A record, which is a table's row, counts as many values.
        """
        return max(1, CHUNK_VALUES // self.nbin // max(1, self.dtype.itemsize // 8))

    def blocks(self, per_block: int | None = None) -> Iterator[NDArray[Any]]:
        """Stream the rows in the file's own dtype."""
        per_block = per_block or self.rows_per_block
        size = self.dtype.itemsize
        buffers = Buffers()
        with self.path.open("rb", buffering=0) as file:
            for first in range(0, self.rows, per_block):
                count = min(per_block, self.rows - first)
                if self.column_length is None:
                    block = buffers.empty((count, self.nbin), self.dtype)
                    fill(self.path, file, self.header_bytes + first * self.nbin * size, block)
                    yield block
                else:
                    columns = np.empty((self.nbin, count), self.dtype)
                    for index, column in enumerate(columns):
                        skipped = index * self.column_length + first
                        fill(self.path, file, self.header_bytes + skipped * size, column)
                    yield columns.T

    def as_array(self, container: str) -> Array:
        return Array(self.path, container, self.rows, self.nbin, self.blocks)
