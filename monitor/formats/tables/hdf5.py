"""Read data frames that pandas saved in HDF5, in its "fixed" or its "table" layout.

pandas and PyTables unpickle what they find in a file, and so run its code. This module therefore
uses h5py alone.
"""

import pickletools
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.errors import InputError
from monitor.formats.base import limits
from monitor.formats.containers import format_of
from monitor.formats.tables.batches import as_numbers, unit_of_times
from monitor.formats.tables.columns import (
    WANTED_COLUMNS,
    Block,
    Column,
    Columns,
    is_readable,
    known_columns,
)

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_BLOCK_BYTES = 1 << 22
# This ratio is ten times what zlib achieves on a column of zeros.
_MAX_COMPRESSION = 10_000


@dataclass(frozen=True)
class _Place:
    """A place says where one column of a frame is stored."""

    title: str
    dataset: str
    field: str | None
    """In the table layout, the column is in this member of the dataset's records."""
    index: int
    """The column has this index among those of its dtype, which pandas stores side by side."""
    kind: bytes = b""
    """pandas has this name for the column's type. Times are stored as integers."""

    @property
    def time_dtype(self) -> str | None:
        found = re.match(rb"(datetime|timedelta)64(?:\[([mun]?s))?", self.kind)
        return found and f"{found[1].decode()}64[{(found[2] or b'ns').decode()}]"

    def values_in(self, rows: NDArray[Any]) -> NDArray[Any]:
        values = rows if self.field is None else rows[self.field]
        values = np.ascontiguousarray(values if values.ndim == 1 else values[:, self.index])
        return values.astype(self.time_dtype) if self.time_dtype else values


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import h5py

    try:
        with path.open("rb") as stream, h5py.File(stream, "r") as file:
            yield file
    # The library has no exception of its own, and damage may surface as any of these.
    except (OSError, RuntimeError, LookupError, ValueError, TypeError, AttributeError) as error:
        raise InputError(
            f"{path}: it is not sound HDF5, or is cut short; {limits.RECOPY}"
        ) from error


def _fixed_places(path: Path, group: Any) -> Iterator[_Place]:
    for block in range(int(group.attrs["nblocks"])):
        items = group[f"block{block}_items"]
        if items.dtype.kind == "S" and items.nbytes < _BLOCK_BYTES:
            _check_filters(path, items)
            for index, title in enumerate(items[()]):
                dataset = group[f"block{block}_values"]
                kind = _text(dataset, "value_type")
                yield _Place(title.decode(errors="replace"), dataset.name, None, index, kind)


def _table_places(group: Any) -> Iterator[_Place]:
    table = group["table"]
    for field in table.dtype.names:
        kind = _text(table, f"{field}_dtype")
        if field.startswith("values_block_"):
            for index, title in enumerate(_pickled_titles(table.attrs[f"{field}_kind"])):
                yield _Place(title, table.name, field, index, kind)
        else:
            yield _Place(field, table.name, field, 0, kind)


def _index_place(group: Any) -> _Place | None:
    """Return the place of a frame's index, if it holds numbers or times and so may be a column."""
    if "table" in group:
        words = [str(word) for _, word, _ in pickletools.genops(bytes(group.attrs["info"]))]
        # The name follows its key, after the note that a pickle makes of each string.
        title = words[words.index("index_name") + 2] if "index_name" in words else ""
        place = _Place(title, group["table"].name, "index", 0)
        kind = "index_kind"
    elif "axis1" in group:
        title = bytes(group["axis1"].attrs.get("name", b"")).decode(errors="replace")
        place = _Place(title, group["axis1"].name, None, 0)
        kind = "kind"
    else:
        return None
    place = replace(place, kind=_text(group[place.dataset], kind))
    return place if place.kind in (b"integer", b"float") or place.time_dtype else None


def _text(node: Any, attribute: str) -> bytes:
    value = node.attrs.get(attribute)
    return value if isinstance(value, bytes) else b""


def _pickled_titles(pickled: bytes) -> list[str]:
    """Read a pickled list of titles as a disassembler would, running none of it."""
    titles = []
    for opcode, argument, _ in pickletools.genops(bytes(pickled)):
        if opcode.name in ("UNICODE", "STRING", "INT", "LONG", "FLOAT", "NONE"):
            titles.append(str(argument))
        elif opcode.name not in ("MARK", "LIST", "PUT", "APPEND", "STOP"):
            # Anything but a flat list of literals would put the titles on the wrong columns.
            return []
    return titles


def _find_frame(path: Path, file: Any) -> list[_Place]:
    frames = {}

    def visit(name: str, node: Any) -> None:
        kind = node.attrs.get("pandas_type")
        if kind in (b"frame", b"frame_table"):
            places = list(_fixed_places(path, node) if kind == b"frame" else _table_places(node))
            index = _index_place(node)
            if index and index.title not in [place.title for place in places]:
                places.append(index)
            if is_readable([place.title for place in places]):
                frames[name] = places

    file.visititems(visit)
    if not frames:
        raise InputError(
            f"{path}: it holds no pandas frame with the columns {WANTED_COLUMNS}; "
            "save one by DataFrame.to_hdf, after reset_index() if they are levels of its index"
        )
    if len(frames) > 1:
        raise InputError(f"{path}: it holds the frames {list(frames)}; save each in its own file")
    return next(iter(frames.values()))


def _check_filters(path: Path, dataset: Any) -> None:
    import h5py

    creation = dataset.id.get_create_plist()
    for index in range(creation.get_nfilters()):
        code, _, _, name = creation.get_filter(index)
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{path}: it is compressed with "
                f"{name.decode(errors='replace') or code!r}, which h5py cannot read; "
                "convert it by `ptrepack --complib=zlib --complevel=1 OLD NEW`"
            )


def _check_column(path: Path, dataset: Any, place: _Place) -> None:
    if dataset.nbytes > _MAX_COMPRESSION * path.stat().st_size:
        raise InputError(f"{path}: it claims an absurd {len(dataset)} rows; {limits.RECOPY}")
    if "shape" in dataset.attrs:
        # pandas gives an empty array this attribute, and stores a placeholder.
        raise InputError(f"{path}: its frame has no rows; add the data")
    dtype = dataset.dtype if place.field is None else dataset.dtype[place.field].base
    if dtype.kind not in "fiu":
        raise InputError(
            f"{path}: its column {place.title} holds text or pickled objects; "
            "convert it by astype(float) and save again"
        )
    _check_filters(path, dataset)


def _blocks(path: Path, places: Sequence[_Place]) -> Iterator[Block]:
    with _opened(path) as file:
        datasets = {place.dataset: file[place.dataset] for place in places}
        for place in places:
            _check_column(path, datasets[place.dataset], place)
        (count,) = {len(dataset) for dataset in datasets.values()}
        row_bytes = sum(dataset.nbytes for dataset in datasets.values()) // max(1, count)
        step = max(1, _BLOCK_BYTES // max(1, row_bytes))
        for first in range(0, count, step):
            rows = {name: dataset[first : first + step] for name, dataset in datasets.items()}
            yield [as_numbers(path, p.title, p.values_in(rows[p.dataset])) for p in places]


def _contents(path: Path) -> Columns:
    with _opened(path) as file:
        places = _find_frame(path, file)

    def read(columns: Sequence[Column]) -> Iterator[Block]:
        return _blocks(path, [places[column.index] for column in columns])

    units = [unit_of_times(np.dtype(place.time_dtype)) for place in places]
    known = known_columns(path, [place.title for place in places], units)
    return Columns(path, "HDF5", known, read)


FORMAT = format_of(
    "pandas HDF5 table",
    (".h5", ".hdf5", ".hdf"),
    lambda head: head.startswith(_SIGNATURE),
    _contents,
)
