"""What kernels need of the processor and numba has no words for. LLVM builds them for any processor."""

from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

LINE = 32  # 16-bit numbers in a line of the processor's cache
TILE = 64  # sums that the processor's registers hold at once
TILES_AHEAD = 8
N_LANES = 32  # numbers that are compared at once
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
            factor = _repeated(builder, builder.load(builder.gep(factors, [loop.index])), TILE)
            product = builder.fmul(tile, factor, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
        builder.store(builder.load(total), target, align=4)

    return numba.void(sums, buffer, starts, factors, numba.int64, numba.int64, numba.int64), generate


def _lanes_above(_typing: Any, values: Any, start: Any, threshold: Any) -> Any:
    """Return a number whose bit i says that ``values[start + i] > threshold``, for N_LANES values of float32."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        floats = ir.VectorType(ir.FloatType(), N_LANES)
        lanes = builder.load(builder.bitcast(_address(context, builder, signature, args), floats.as_pointer()), align=4)
        is_above = builder.fcmp_ordered(">", lanes, _repeated(builder, args[2], N_LANES))
        return builder.zext(builder.bitcast(is_above, ir.IntType(N_LANES)), ir.IntType(64))

    return numba.int64(values, numba.int64, numba.float32), generate


def _keep_highest(_typing: Any, highest: Any, values: Any, start: Any) -> Any:
    """Raise each of the N_LANES numbers of ``highest`` to its match in ``values[start:]``, if that is higher."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        ours, theirs = (context.make_array(signature.args[n])(context, builder, args[n]).data for n in range(2))
        pointer = ir.VectorType(ir.FloatType(), N_LANES).as_pointer()
        ours, theirs = builder.bitcast(ours, pointer), builder.bitcast(builder.gep(theirs, [args[2]]), pointer)
        old, new = builder.load(ours, align=4), builder.load(theirs, align=4)
        builder.store(builder.select(builder.fcmp_ordered(">", new, old), new, old), ours, align=4)

    return numba.void(highest, values, numba.int64), generate


def _scale_lanes(_typing: Any, target: Any, values: Any, start: Any, factor: Any) -> Any:
    """Set N_LANES numbers of ``target[start:]`` to ``factor`` times ``values[start:]``, rounded if they are int16."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        ours, theirs = (context.make_array(signature.args[n])(context, builder, args[n]).data for n in range(2))
        floats = ir.VectorType(ir.FloatType(), N_LANES)
        lanes = builder.load(builder.bitcast(builder.gep(theirs, [args[2]]), floats.as_pointer()), align=4)
        lanes = builder.fmul(lanes, _repeated(builder, args[3], N_LANES))
        if target.dtype == numba.int16:
            for test, limit in ((">", floats(32767.0)), ("<", floats(-32767.0))):
                lanes = builder.select(builder.fcmp_ordered(test, lanes, limit), limit, lanes)
            rint = cgutils.get_or_insert_function(
                builder.module, ir.FunctionType(floats, [floats]), f"llvm.rint.v{N_LANES}f32"
            )
            lanes = builder.fptosi(builder.call(rint, [lanes]), ir.VectorType(ir.IntType(16), N_LANES))
        builder.store(lanes, builder.bitcast(builder.gep(ours, [args[2]]), lanes.type.as_pointer()), align=2)

    return numba.void(target, values, numba.int64, numba.float32), generate


def _saturated_sum(_typing: Any, one: Any, other: Any) -> Any:
    """Add two numbers of one type. Whole numbers stop at its limits."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if isinstance(one, numba.types.Float):
            return builder.fadd(*args)
        kind = args[0].type
        return builder.call(
            builder.module.declare_intrinsic("llvm.sadd.sat", [kind], ir.FunctionType(kind, [kind] * 2)), args
        )

    return one(one, one), generate


def _count_bits(_typing: Any, bits: Any) -> Any:
    """Return how many bits are set."""
    return numba.int64(numba.int64), lambda context, builder, signature, args: builder.ctpop(args[0])


def _lowest_bit(_typing: Any, bits: Any) -> Any:
    """Return the place of the lowest bit that is set."""
    return numba.int64(numba.int64), lambda context, builder, signature, args: builder.cttz(args[0], ir.IntType(1)(1))


def _borrowed(_typing: Any, value: Any) -> Any:
    """Return nested tuples of arrays without their owners, for use while the kernel's arguments keep them alive.

    numba would otherwise count references to each array, atomically, whenever the tuples go to an inner kernel.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def disowned(kind: Any, item: Any) -> Any:
            if isinstance(kind, numba.types.Array):
                array = cgutils.create_struct_proxy(kind)(context, builder, value=item)
                array.meminfo = array.meminfo.type(None)
                return array._getvalue()
            members: Any = kind if isinstance(kind, numba.types.BaseTuple) else ()
            for i, inner in enumerate(members):
                item = builder.insert_value(item, disowned(inner, builder.extract_value(item, i)), i)
            return item

        return disowned(value, args[0])

    return value(value), generate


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


def _repeated(builder: Any, value: Any, n: int) -> Any:
    vector = builder.insert_element(ir.VectorType(value.type, n)(None), value, _INT(0))
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INT, n)(None))


def _emit_prefetch(builder: Any, address: Any) -> None:
    address = builder.bitcast(address, ir.IntType(8).as_pointer())
    kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
    function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
    builder.call(function, [address, _INT(0), _INT(3), _INT(1)])  # to be read, kept near, and data


prefetch: Any = intrinsic(_prefetch)
add_tiles: Any = intrinsic(_add_tiles)
lanes_above: Any = intrinsic(_lanes_above)
keep_highest: Any = intrinsic(_keep_highest)
count_bits: Any = intrinsic(_count_bits)
scale_lanes: Any = intrinsic(_scale_lanes)
saturated_sum: Any = intrinsic(_saturated_sum)
lowest_bit: Any = intrinsic(_lowest_bit)
borrowed: Any = intrinsic(_borrowed)
publish: Any = intrinsic(_publish)
observe: Any = intrinsic(_observe)
