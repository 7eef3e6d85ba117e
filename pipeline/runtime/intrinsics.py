"""What kernels need of the processor and numba has no words for. LLVM builds them for any processor."""

from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

LINE = 32  # 16-bit numbers in a line of the processor's cache
TILE = 64  # sums that the processor's registers hold at once
TILES_AHEAD = 8
_INT = ir.IntType(32)


def _prefetch(_typing: Any, array: Any, index: Any) -> Any:
    """Start ``array[index]`` on its way from memory. The index may be out of range."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        _emit_prefetch(builder, _address(context, builder, signature, args))

    return numba.void(array, numba.int64), generate


def _add_tiles(
    _typing: Any, sums: Any, buffer: Any, starts: Any, factors: Any, first: Any, end: Any, offset: Any
) -> Any:
    """For j from ``first`` to ``end``, add ``factors[j] * buffer[starts[j] + offset:][:TILE]`` to ``sums[offset:]``.

    The sums stay in registers meanwhile, and the tile ``TILES_AHEAD`` further on in ``starts`` is prefetched.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        arrays = (context.make_array(signature.args[n])(context, builder, args[n]) for n in range(4))
        sums, buffer, starts, factors = (array.data for array in arrays)
        first, end, offset = args[4:]
        floats, weight = ir.VectorType(ir.FloatType(), TILE), context.get_data_type(signature.args[1].dtype)

        def tile_of(row: Any) -> Any:
            return builder.gep(buffer, [builder.add(builder.load(builder.gep(starts, [row])), offset)])

        target = builder.bitcast(builder.gep(sums, [offset]), floats.as_pointer())
        total = cgutils.alloca_once_value(builder, builder.load(target, align=4))
        with cgutils.for_range(builder, end, start=first) as loop:
            coming = tile_of(builder.add(loop.index, loop.index.type(TILES_AHEAD)))
            for place in range(0, TILE, LINE):
                _emit_prefetch(builder, builder.gep(coming, [_INT(place)]))
            tile = builder.bitcast(tile_of(loop.index), ir.VectorType(weight, TILE).as_pointer())
            tile = builder.load(tile, align=2)
            tile = builder.sitofp(tile, floats) if isinstance(weight, ir.IntType) else tile
            factor = builder.insert_element(floats(None), builder.load(builder.gep(factors, [loop.index])), _INT(0))
            factor = builder.shuffle_vector(factor, factor, ir.VectorType(_INT, TILE)(None))
            product = builder.fmul(tile, factor, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
        builder.store(builder.load(total), target, align=4)

    return numba.void(sums, buffer, starts, factors, numba.int64, numba.int64, numba.int64), generate


def _publish(_typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Set ``array[index]``, of int64. A thread that observes the value also sees all that this one wrote before."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store_atomic(args[2], _address(context, builder, signature, args), "release", 8)

    return numba.void(array, numba.int64, numba.int64), generate


def _observe(_typing: Any, array: Any, index: Any) -> Any:
    """Read ``array[index]``, of int64, as another thread has published it."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(_address(context, builder, signature, args), "acquire", 8)

    return numba.int64(array, numba.int64), generate


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """The address of an element, where the first two arguments are an array and an index."""
    return builder.gep(context.make_array(signature.args[0])(context, builder, args[0]).data, [args[1]])


def _emit_prefetch(builder: Any, address: Any) -> None:
    address = builder.bitcast(address, ir.IntType(8).as_pointer())
    kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
    function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
    builder.call(function, [address, _INT(0), _INT(3), _INT(1)])  # to be read, kept near, and data


prefetch: Any = intrinsic(_prefetch)
add_tiles: Any = intrinsic(_add_tiles)
publish: Any = intrinsic(_publish)
observe: Any = intrinsic(_observe)
