"""Arithmetic on WIDE numbers at once, and on square tiles of that side.

Numba's own vectorised loops spend most of a short row in their scalar ends, and cannot transpose.
Where the processor's vectors are narrower, LLVM splits these.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import intrinsic

from epinfer.compiler.native.buffers import REALS, place

WIDE = 8
_DOUBLE, _WORD = ir.DoubleType(), ir.IntType(64)
VECTOR = ir.VectorType(_DOUBLE, WIDE)
_ORDER = ir.VectorType(cgutils.int32_t, WIDE)


class _Wide(types.Type):
    pass


@extending.register_model(_Wide)
class _WideModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, VECTOR)


_WIDE = _Wide("wide")


def _operation(signature: Any, emit: Callable[..., Any]) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = emit(context, builder, *values)
        return context.get_dummy_value() if signature.return_type == types.none else result

    return signature, generate


def _builtin(builder: Any, name: str, result: Any, *arguments: Any, **flags: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}")
    return builder.call(function, arguments, **flags)


def repeated(builder: Any, number: Any) -> Any:
    empty = ir.VectorType(number.type, WIDE)(None)
    first = builder.insert_element(empty, number, cgutils.int32_t(0))
    return builder.shuffle_vector(first, first, _ORDER(None))


def read(context: Any, builder: Any, buffer: Any, i: Any) -> Any:
    return builder.load(place(context, builder, buffer, i, WIDE), align=8, typ=VECTOR)


def write(context: Any, builder: Any, buffer: Any, i: Any, value: Any) -> Any:
    return builder.store(value, place(context, builder, buffer, i, WIDE), align=8)


@intrinsic
def prefer_wide(typing: Any) -> Any:
    """Vectorise the caller's loops by WIDE. On Intel's processors LLVM would take half as many."""

    def emit(context: Any, builder: Any) -> None:
        # llvmlite's own `add` knows no attribute that has a value.
        set.add(builder.function.attributes, f'"prefer-vector-width"="{64 * WIDE}"')

    return _operation(types.none(), emit)


@intrinsic
def load(typing: Any, buffer: Any, i: Any) -> Any:
    return _operation(_WIDE(REALS, types.int64), read)


@intrinsic
def store(typing: Any, buffer: Any, i: Any, value: Any) -> Any:
    return _operation(types.none(REALS, types.int64, _WIDE), write)


@intrinsic
def spread(typing: Any, number: Any) -> Any:
    return _operation(_WIDE(types.float64), lambda context, builder, x: repeated(builder, x))


@intrinsic
def times(typing: Any, a: Any, b: Any) -> Any:
    return _operation(_WIDE(_WIDE, _WIDE), lambda context, builder, a, b: builder.fmul(a, b))


@intrinsic
def fused(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c."""

    def emit(context: Any, builder: Any, *values: Any) -> Any:
        return _builtin(builder, f"fmuladd.v{WIDE}f64", VECTOR, *values)

    return _operation(_WIDE(_WIDE, _WIDE, _WIDE), emit)


@intrinsic
def total(typing: Any, a: Any) -> Any:
    def emit(context: Any, builder: Any, a: Any) -> Any:
        name = f"vector.reduce.fadd.v{WIDE}f64"
        return _builtin(builder, name, _DOUBLE, _DOUBLE(-0.0), a, fastmath=("reassoc",))

    return _operation(types.float64(_WIDE), emit)


_TILE = types.none(REALS, REALS, *[types.int64] * 4)


@intrinsic
def unpack_tile(typing: Any, triangle: Any, square: Any, n: Any, width: Any, i: Any, j: Any) -> Any:
    """Set the tiles of L + L' at (i, j) and (j, i), for a packed lower triangle L with n rows."""

    def emit(context: Any, builder: Any, triangle: Any, square: Any, *sizes: Any) -> None:
        tile = _Tile(context, builder, *sizes)
        rows = [tile.masked(triangle, row) for row in range(WIDE)]
        columns = _transposed(builder, rows)
        with builder.if_else(builder.icmp_signed("==", tile.i, tile.j)) as (diagonal, below):
            with diagonal:
                for k, both in enumerate(map(builder.fadd, rows, columns)):
                    write(context, builder, square, tile.at(k), both)
            with below:
                for k in range(WIDE):
                    write(context, builder, square, tile.at(k), rows[k])
                    write(context, builder, square, tile.at(k, mirrored=True), columns[k])

    return _operation(_TILE, emit)


@intrinsic
def fold_tile(typing: Any, triangle: Any, square: Any, n: Any, width: Any, i: Any, j: Any) -> Any:
    """Set the tile at (i, j) of the packed lower triangle of M + M', for a square M."""

    def emit(context: Any, builder: Any, triangle: Any, square: Any, *sizes: Any) -> None:
        tile = _Tile(context, builder, *sizes)
        mirror = [read(context, builder, square, tile.at(k, mirrored=True)) for k in range(WIDE)]
        for k, column in enumerate(_transposed(builder, mirror)):
            row = read(context, builder, square, tile.at(k))
            tile.masked(triangle, k, builder.fadd(row, column))

    return _operation(_TILE, emit)


class _Tile:
    """The tile whose first item is (i, j), in a matrix of n rows that are padded to `width`."""

    def __init__(self, context: Any, builder: Any, n: Any, width: Any, i: Any, j: Any) -> None:
        self.context, self.builder = context, builder
        self.n, self.width, self.i, self.j = n, width, i, j

    def at(self, k: int, *, mirrored: bool = False) -> Any:
        """Where the tile's row k is in the square."""
        row, column = (self.j, self.i) if mirrored else (self.i, self.j)
        b = self.builder
        return b.add(b.mul(b.add(row, _WORD(k)), self.width), column)

    def masked(self, triangle: Any, k: int, value: Any = None) -> Any:
        """Load the part of row k that is in the triangle, with zeros after it. Or store it."""
        b = self.builder
        row = b.add(self.i, _WORD(k))
        inside, after = b.icmp_signed("<", row, self.n), b.add(row, _WORD(1))
        first = b.select(inside, b.add(b.lshr(b.mul(row, after), _WORD(1)), self.j), _WORD(0))
        count = b.select(inside, b.sub(after, self.j), _WORD(0))
        whole = b.icmp_signed(">=", count, _WORD(WIDE))
        count, result = b.select(whole, _WORD(WIDE), count), cgutils.alloca_once(b, VECTOR)
        # Some processors are slow under a mask.
        with b.if_else(whole, likely=True) as (plain, partial):
            with plain:
                if value is None:
                    b.store(read(self.context, b, triangle, first), result)
                else:
                    write(self.context, b, triangle, first, value)
            with partial:
                lanes = ir.VectorType(_WORD, WIDE)(list(range(WIDE)))
                mask = b.icmp_signed("<", lanes, repeated(b, count))
                where = (place(self.context, b, triangle, first, WIDE, count), cgutils.int32_t(8))
                if value is None:
                    name = f"masked.load.v{WIDE}f64.p0"
                    b.store(_builtin(b, name, VECTOR, *where, mask, VECTOR(None)), result)
                else:
                    _builtin(b, f"masked.store.v{WIDE}f64.p0", ir.VoidType(), value, *where, mask)
        return b.load(result)


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Swaps the corners of blocks of side 1, then 2, then 4."""
    rows, side = list(rows), 1
    while side < WIDE:
        upper = _ORDER([k + (WIDE - side if k & side else 0) for k in range(WIDE)])
        lower = _ORDER([k + (WIDE if k & side else side) for k in range(WIDE)])
        for k in (k for k in range(WIDE) if not k & side):
            pair = rows[k], rows[k + side]
            rows[k], rows[k + side] = (builder.shuffle_vector(*pair, o) for o in (upper, lower))
        side *= 2
    return rows
