"""Treat several floats as one value, so that a kernel written for one case works on several.

The quadrature's loops are short, branch, and call exp and log, so LLVM will not vectorise them.
Here numba learns a type that is an LLVM vector, which LLVM fits to any processor's registers.
`Lanes` take + - * / and comparisons, with each other and with numbers. `LaneFlags` take & and |.

The functions exist only in kernels. With plain floats in place of Lanes, a replay that fits every
pulse takes over seven times as long. Plain loops over many nodes do vectorise where they call no
exp or log, but `fit_patterns` written in that way still takes 1.6 times as long.
"""

import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.core.registry import cpu_target
from numba.core.typeconv import Conversion
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_cast,
    models,
    register_model,
    type_callable,
)
from numpy.typing import NDArray

# numba compiles for these features of the processor, and keys its cache by them.
_FEATURES = cpu_target.target_context.codegen().magic_tuple()[2]
LANES: int = 16 if "+avx512f" in _FEATURES else 8
"""The lanes fill two registers or more, so that one works while another waits.

No result depends on their number.
"""

Lanes = Any
"""Lanes hold a float in each lane. A plain number stands for the same float in all of them."""
LaneFlags = Any
"""LaneFlags hold true or false in each lane."""

Function = TypeVar("Function", bound=Callable[..., Any])

_FLOAT = ir.DoubleType()
_INDEX = ir.IntType(32)
_FLOATS, _BITS, _FLAGS = (ir.VectorType(t, LANES) for t in (_FLOAT, ir.IntType(64), ir.IntType(1)))
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023


class _LanesType(types.Type):  # type: ignore[misc]
    """This is numba's type for Lanes. A number is converted to Lanes wherever it meets them."""

    vector = _FLOATS

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Float | types.Integer) else None


class _FlagsType(types.Type):  # type: ignore[misc]
    vector = _FLAGS


lanes = _LanesType("Lanes")
flags = _FlagsType("LaneFlags")
for _kind in (_LanesType, _FlagsType):
    register_model(_kind)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.vector))


@lower_cast(types.Number, _LanesType)  # type: ignore[untyped-decorator]
def _spread(context: Any, builder: Any, source: Any, target: Any, number: Any) -> Any:
    number = context.cast(builder, number, source, types.float64)
    first = builder.insert_element(_FLOATS(None), number, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, LANES)(None))


def _define(function: Any, signature: Any, emit: Callable[..., Any]) -> None:
    """Have kernels compile calls of this signature to `emit(builder, *arguments)`."""
    count = len(signature.args)

    def typer(context: Any) -> Any:
        def result(*given: Any) -> Any:
            ours = function.__module__ == __name__ or lanes in given or flags in given
            fits = ours and all(map(context.can_convert, given, signature.args))
            return signature if fits else None

        # numba reads the number of arguments from the function.
        return [
            lambda: result(),
            lambda a: result(a),
            lambda a, b: result(a, b),
            lambda a, b, c: result(a, b, c),
        ][count]

    type_callable(function)(typer)
    lower_builtin(function, *signature.args)(lambda _, builder, __, values: emit(builder, *values))


def _emits(signature: Any, emit: Callable[..., Any]) -> Callable[[Function], Function]:
    def decorate(function: Function) -> Function:
        _define(function, signature, emit)
        return function

    return decorate


def call_llvm(builder: Any, name: str, result: Any, *arguments: Any, **options: Any) -> Any:
    """Emit a call of the intrinsic `llvm.NAME`."""
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}")
    return builder.call(function, arguments, **options)


def _each(name: str) -> Callable[..., Any]:
    return lambda builder, x: call_llvm(builder, f"{name}.v{LANES}f64", _FLOATS, x)


def _compare(sign: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(sign, a, b)


def _choose(sign: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(sign, b, a), b, a)


for _name, _emit in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    for _operator in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        _define(_operator, lanes(lanes, lanes), getattr(ir.IRBuilder, _emit))
for _name, _sign in (("lt", "<"), ("le", "<="), ("gt", ">"), ("ge", ">=")):
    _define(getattr(operator, _name), flags(lanes, lanes), _compare(_sign))
_define(operator.neg, lanes(lanes), ir.IRBuilder.fneg)
_define(operator.and_, flags(flags, flags), ir.IRBuilder.and_)
_define(operator.or_, flags(flags, flags), ir.IRBuilder.or_)
_define(abs, lanes(lanes), _each("fabs"))


@_emits(lanes(lanes), lambda builder, x: x)
def spread(number: float) -> Lanes:
    """Return a number in every lane, as the first value of a variable that will hold Lanes."""


@_emits(lanes(), lambda builder: _FLOATS([float(lane) for lane in range(LANES)]))
def lane_numbers() -> Lanes:
    """Return each lane's own index: 0, 1, 2 and so on."""


@_emits(lanes(flags, lanes, lanes), ir.IRBuilder.select)
def where(condition: LaneFlags, chosen: Lanes, otherwise: Lanes) -> Lanes:
    """Choose lane by lane. Both sides are computed, and the unchosen one may be infinite or NaN."""


@_emits(lanes(lanes, lanes), _choose(">"))
def maximum(a: Lanes, b: Lanes) -> Lanes: ...


@_emits(lanes(lanes, lanes), _choose("<"))
def minimum(a: Lanes, b: Lanes) -> Lanes: ...


@_emits(lanes(lanes), _each("sqrt"))
def sqrt(x: Lanes) -> Lanes: ...


@_emits(lanes(lanes), _each("floor"))
def floor(x: Lanes) -> Lanes: ...


def _any(builder: Any, condition: Any) -> Any:
    return call_llvm(builder, f"vector.reduce.or.v{LANES}i1", _FLAGS.element, condition)


@_emits(types.boolean(flags), _any)
def in_any_lane(condition: LaneFlags) -> Any: ...


def _total(builder: Any, x: Any) -> Any:
    name = f"vector.reduce.fadd.v{LANES}f64"
    return call_llvm(builder, name, _FLOAT, _FLOAT(-0.0), x, fastmath=("reassoc",))


@_emits(types.float64(lanes), _total)
def sum_of_lanes(x: Lanes) -> Any: ...


def _power_of_two(builder: Any, whole: Any) -> Any:
    # Adding 2^52 moves a whole number into the last bits of a float.
    biased = builder.fadd(whole, _FLOATS(2.0**_MANTISSA_BITS + _EXPONENT_BIAS))
    return builder.bitcast(
        builder.shl(builder.bitcast(biased, _BITS), _BITS(_MANTISSA_BITS)), _FLOATS
    )


@_emits(lanes(lanes), _power_of_two)
def power_of_two(whole: Lanes) -> Lanes:
    """Return 2^whole, for whole numbers from -1022 to 1023."""


def _exponent(builder: Any, x: Any) -> Any:
    biased = builder.lshr(builder.bitcast(x, _BITS), _BITS(_MANTISSA_BITS))
    biased = builder.sitofp(builder.trunc(biased, ir.VectorType(_INDEX, LANES)), _FLOATS)
    return builder.fsub(biased, _FLOATS(float(_EXPONENT_BIAS)))


@_emits(lanes(lanes), _exponent)
def exponent(x: Lanes) -> Lanes:
    """Return floor(log2 x), for a positive x."""


def _in_lanes(typing: Any, table: Any) -> Any:
    if table.layout != "C" or table.dtype != types.float64:
        return None
    view = types.Array(lanes, table.ndim - 1, "C", aligned=False)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        floats = context.make_array(table)(context, builder, arguments[0])
        array = context.make_array(view)(context, builder)
        context.populate_array(
            array,
            data=builder.bitcast(floats.data, array.data.type),
            shape=cgutils.unpack_tuple(builder, floats.shape)[:-1],
            strides=cgutils.unpack_tuple(builder, floats.strides)[:-1],
            itemsize=context.get_abi_sizeof(_FLOATS),
            meminfo=floats.meminfo,
        )
        return impl_ret_borrowed(context, builder, view, array._getvalue())

    return view(table), generate


def _lanes_at(typing: Any, values: Any, start: Any) -> Any:
    if values.layout != "C" or values.dtype != types.float64:
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(values)(context, builder, arguments[0]).data
        first = builder.bitcast(builder.gep(data, [arguments[1]]), _FLOATS.as_pointer())
        return builder.load(first, align=1)

    return lanes(values, types.intp), generate


if TYPE_CHECKING:

    def in_lanes(table: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return a view whose items are Lanes, of a contiguous array whose last axis is LANES."""

    def lanes_at(values: NDArray[np.float64], start: int) -> Lanes:
        """Return consecutive floats of a contiguous array, counted as if it were flat."""

else:
    in_lanes = intrinsic(_in_lanes)
    lanes_at = intrinsic(_lanes_at)
