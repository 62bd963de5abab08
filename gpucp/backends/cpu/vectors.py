"""Explicit SIMD vectors and raw pointers for Numba.

Numba's own loops over a short rank run several times slower than code that holds part of a factor row in
LLVM vectors. A vector here is a whole number of 64-byte cache lines, which LLVM splits into whatever registers
the machine has. Pointers stand in for arrays because they cost no test for negative indices and no reference
count.
"""

import operator
import platform
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LINE_BYTES = 64

_INT32 = ir.IntType(32)
_X86 = platform.machine().lower() in ("x86_64", "amd64")
_FLUSH_DENORMALS = 0x8040  # The FTZ and DAZ bits of MXCSR.


class Vector(types.Type):
    """`pieces` LLVM vectors of `lanes` numbers each. LLVM takes a single one of, say, 24 lanes apart into scalars."""

    def __init__(self, element: Any, pieces: int, lanes: int | None = None) -> None:
        self.element, self.pieces = element, pieces
        self.lanes = lanes or LINE_BYTES * 8 // element.bitwidth
        self.piece = ir.VectorType(ir.DoubleType() if element.bitwidth == 64 else ir.FloatType(), self.lanes)
        super().__init__(name=f"Vector({self.pieces} x {self.lanes} x {element})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.ArrayType(vector.piece, vector.pieces))


def _element(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """The address that an intrinsic's first two arguments, a pointer and an offset, name."""
    return builder.gep(args[0], [context.cast(builder, args[1], signature.args[1], types.intp)])


def _addresses(vector: Vector, context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    first = builder.bitcast(_element(context, builder, signature, args), vector.piece.as_pointer())
    return [builder.gep(first, [_INT32(piece)]) for piece in range(vector.pieces)]


def _shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INT32, len(lanes))(lanes))


def _loader(vector: Vector) -> Callable[..., Any]:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        addresses = _addresses(vector, context, builder, signature, args)
        return cgutils.pack_array(builder, [builder.load(address, align=4) for address in addresses])

    return emit


def _broadcast(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> Any:
    first = builder.insert_element(vector.piece(None), context.cast(builder, value, kind, vector.element), _INT32(0))
    return _shuffle(builder, first, first, [0] * vector.lanes)


@intrinsic
def pointer(_: Any, array: Any) -> Any:
    """The address of an array's first element."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_array(array)(context, builder, args[0]).data

    return types.CPointer(array.dtype)(array), emit


@intrinsic
def shift(_: Any, base: Any, offset: Any) -> Any:
    """`base + offset`, counted in elements."""
    return base(base, offset), _element


@intrinsic
def lanes(_: Any, base: Any) -> Any:
    """How many of the pointer's elements fill a cache line; a compile-time constant."""
    count = Vector(base.dtype, 1).lanes
    return types.intp(base), lambda context, *_: context.get_constant(types.intp, count)


@intrinsic(prefer_literal=True)
def load(_: Any, base: Any, offset: Any, lines: Any) -> Any:
    vector = Vector(base.dtype, lines.literal_value)
    return vector(base, offset, lines), _loader(vector)


@intrinsic
def load_four(_: Any, base: Any, offset: Any) -> Any:
    vector = Vector(base.dtype, 1, 4)
    return vector(base, offset), _loader(vector)


@intrinsic
def store(_: Any, base: Any, offset: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        for piece, address in enumerate(_addresses(vector, context, builder, signature, args)):
            builder.store(builder.extract_value(args[2], piece), address, align=4)

    return types.none(base, offset, vector), emit


@intrinsic(prefer_literal=True)
def splat(_: Any, base: Any, value: Any, lines: Any) -> Any:
    """`value` in every lane of a vector of the pointer's element type."""
    vector = Vector(base.dtype, lines.literal_value)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return cgutils.pack_array(builder, [_broadcast(context, builder, args[1], value, vector)] * vector.pieces)

    return vector(base, value, lines), emit


@intrinsic
def totals(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The sums of four vectors of one line, as a vector of four. Summing them together takes half the shuffles."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        half = a.lanes // 2

        def folded(vector: Any, count: int) -> Any:
            while (size := vector.type.count) > count:
                low, high = list(range(size // 2)), list(range(size // 2, size))
                vector = builder.fadd(_shuffle(builder, vector, vector, low), _shuffle(builder, vector, vector, high))
            return vector

        def interleaved_sums(first: Any, second: Any, run: int) -> Any:
            starts = [lane + side for lane in range(0, half, 2 * run) for side in (0, half)]
            low = [start + step for start in starts for step in range(run)]
            high = [lane + run for lane in low]
            return builder.fadd(_shuffle(builder, first, second, low), _shuffle(builder, first, second, high))

        # The first fold needs no shuffle where a line is two registers.
        w, x, y, z = (folded(builder.extract_value(argument, 0), half) for argument in args)
        sums = interleaved_sums(interleaved_sums(w, x, 1), interleaved_sums(y, z, 1), 2)
        return cgutils.pack_array(builder, [folded(sums, 4)])

    return Vector(a.element, 1, 4)(a, b, c, d), emit


@intrinsic
def guarded_ratio(_: Any, x: Any, m: Any, limit: Any) -> Any:
    """In each lane x / m, held below the number `limit`. A NaN stays a NaN, and x = 0 gives 0 whatever m is."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        cap, ratios = _broadcast(context, builder, args[2], limit, x), []
        for top, bottom in zip(*(cgutils.unpack_tuple(builder, own) for own in args[:2]), strict=True):
            ratio = builder.fdiv(top, bottom)
            held = builder.select(builder.fcmp_ordered("<", cap, ratio), cap, ratio)
            ratios.append(builder.select(builder.fcmp_ordered("==", top, top.type(None)), top, held))
        return cgutils.pack_array(builder, ratios)

    return x(x, m, limit), emit


@intrinsic
def prefetch(_: Any, base: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
        address = builder.bitcast(_element(context, builder, signature, args), cgutils.voidptr_t)
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INT32(0), _INT32(3), _INT32(1)])

    return types.none(base, offset), emit


@intrinsic
def reinterpret(_: Any, value: Any) -> Any:
    """The bits of a float64 as an int64, or the reverse."""
    target = types.int64 if value == types.float64 else types.float64
    return target(value), lambda context, builder, _, args: builder.bitcast(args[0], context.get_value_type(target))


def _move_control_word(builder: Any, instruction: str, word: Any) -> None:
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{instruction}")
    builder.call(function, [builder.bitcast(word, cgutils.voidptr_t)])


@intrinsic
def flush_denormals(_: Any) -> Any:
    """Treat denormals as zero on this thread, and return the mode to restore.

    Products of small factor entries underflow all the time, and each costs an x86 core a hundred cycles.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if not _X86:
            return _INT32(0)
        word = cgutils.alloca_once(builder, _INT32)
        _move_control_word(builder, "stmxcsr", word)
        before = builder.load(word)
        builder.store(builder.or_(before, _INT32(_FLUSH_DENORMALS)), word)
        _move_control_word(builder, "ldmxcsr", word)
        return before

    return types.int32(), emit


@intrinsic
def restore_denormals(_: Any, mode: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        if _X86:
            _move_control_word(builder, "ldmxcsr", cgutils.alloca_once_value(builder, args[0]))

    return types.none(types.int32), emit


def _define_operator(symbol: Callable[[Any, Any], Any], instruction: str, flags: tuple[str, ...]) -> None:
    @type_callable(symbol)
    def typer(_: Any) -> Any:
        return lambda a, b: a if isinstance(a, Vector) and a == b else None

    @lower_builtin(symbol, Vector, Vector)
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(*(cgutils.unpack_tuple(builder, argument) for argument in args), strict=True)
        return cgutils.pack_array(builder, [getattr(builder, instruction)(*pair, flags=flags) for pair in pairs])


# No reassociation: the order of a product decides whether it stays inside float32's range.
_define_operator(operator.add, "fadd", ("contract",))
_define_operator(operator.mul, "fmul", ("contract",))
_define_operator(operator.truediv, "fdiv", ())
