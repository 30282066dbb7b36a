"""Lanes in memory. A *table* is a contiguous array of floats whose last axis is the lanes.

Nodes and draws go through the kernels in *batches*, one to a lane. Like numba's own indexing,
nothing here checks bounds.
"""

import operator
from itertools import zip_longest
from typing import TYPE_CHECKING, Any

from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.extending import intrinsic, lower_builtin, models, register_model

from monitor.jit import kernel
from monitor.records.arrays import CACHE_LINE_BYTES, Floats
from monitor.shapelet.simd.lanes import LANES, Lanes, lanes

_FLOAT_BYTES = 8


class _LanesArray(types.Array):  # type: ignore[misc]
    """Its indices may not be negative: to allow for that took more time than the arithmetic."""

    def __init__(self, ndim: int) -> None:
        super().__init__(lanes, ndim, "C", aligned=False, name=f"Lanes[{ndim}]")

    def copy(self, ndim: int | None = None, **_: Any) -> Any:
        return _LanesArray(self.ndim if ndim is None else ndim)


register_model(_LanesArray)(models.ArrayModel)


def _place(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, Any, Any]:
    """The array, the address that the indices lead to, and the lengths of the axes left over."""
    kind, index = signature.args[:2]
    array = context.make_array(kind)(context, builder, arguments[0])
    shape = cgutils.unpack_tuple(builder, array.shape)
    several = isinstance(index, types.BaseTuple)
    given = cgutils.unpack_tuple(builder, arguments[1]) if several else [arguments[1]]
    offset = cgutils.intp_t(0)
    for length, i in zip_longest(shape, given, fillvalue=cgutils.intp_t(0)):
        offset = builder.add(builder.mul(offset, length), i)
    return array, builder.gep(array.data, [offset]), shape[len(given) :]


def _get(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array, address, shape = _place(context, builder, signature, arguments)
    if not shape:
        return builder.load(address, align=_FLOAT_BYTES)
    part = _array(context, builder, signature.return_type, array.meminfo, address, shape)
    return impl_ret_borrowed(context, builder, signature.return_type, part)


def _set(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    value = context.cast(builder, arguments[2], signature.args[2], lanes)
    builder.store(value, _place(context, builder, signature, arguments)[1], align=_FLOAT_BYTES)


for _index in (types.Integer, types.BaseTuple):
    lower_builtin(operator.getitem, _LanesArray, _index)(_get)
    lower_builtin(operator.setitem, _LanesArray, _index, types.Any)(_set)


def _array(context: Any, builder: Any, kind: Any, memory: Any, data: Any, shape: Any) -> Any:
    array = context.make_array(kind)(context, builder)
    strides = [cgutils.intp_t(_FLOAT_BYTES * (LANES if kind.dtype == lanes else 1))]
    for length in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], length))
    data = builder.bitcast(data, array.data.type)
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=memory
    )
    return array._getvalue()


def _empty_table(typing: Any, shape: Any) -> Any:
    table = types.Array(types.float64, len(shape) + 1, "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lengths = [*cgutils.unpack_tuple(builder, arguments[0]), cgutils.intp_t(LANES)]
        size = cgutils.intp_t(_FLOAT_BYTES)
        for length in lengths:
            size = builder.mul(size, length)
        memory = context.nrt.meminfo_alloc_aligned(builder, size, CACHE_LINE_BYTES)
        data = context.nrt.meminfo_data(builder, memory)
        return _array(context, builder, table, memory, data, lengths)

    return table(types.UniTuple(types.intp, len(shape))), generate


def _in_lanes(typing: Any, table: Any) -> Any:
    if table.layout != "C" or table.dtype != types.float64:
        return None
    view = _LanesArray(table.ndim - 1)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        floats = context.make_array(table)(context, builder, arguments[0])
        shape = cgutils.unpack_tuple(builder, floats.shape)[:-1]
        array = _array(context, builder, view, floats.meminfo, floats.data, shape)
        return impl_ret_borrowed(context, builder, view, array)

    return view(table), generate


def _lanes_at(typing: Any, values: Any, start: Any) -> Any:
    if values.layout != "C" or values.dtype != types.float64:
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(values)(context, builder, arguments[0]).data
        first = builder.bitcast(builder.gep(data, [arguments[1]]), lanes.vector.as_pointer())
        return builder.load(first, align=_FLOAT_BYTES)

    return lanes(values, types.intp), generate


if TYPE_CHECKING:

    def empty_table(shape: tuple[int, ...]) -> Floats:
        """Of this shape, by lanes."""

    def in_lanes(table: Floats) -> Floats:
        """A view without the last axis, whose items are Lanes. No index may be negative."""

    def lanes_at(values: Floats, start: int) -> Lanes:
        """Consecutive floats of a contiguous array, counted as if it were flat."""

else:
    empty_table, in_lanes, lanes_at = map(intrinsic, (_empty_table, _in_lanes, _lanes_at))


@kernel
def batched(values: Floats, filler: float) -> Floats:
    """Batches by lanes. The filler takes any lanes that the values do not reach."""
    table = empty_table(((len(values) + LANES - 1) // LANES,))
    for i in range(len(values)):
        table.flat[i] = values[i]
    for i in range(len(values), table.size):
        table.flat[i] = filler
    return table
