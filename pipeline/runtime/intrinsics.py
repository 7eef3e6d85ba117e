"""What kernels need of the processor and numba has no words for. LLVM builds them for any processor."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

LINE = 32  # 16-bit numbers in a line of the processor's cache
TILE = 64  # sums that the processor's registers hold at once
TILES_AHEAD = 8
N_LANES = 32  # numbers that are compared at once
_INT, _LONG = ir.IntType(32), ir.IntType(64)


def _instruction(returns: Any = numba.void) -> Callable[[Callable[..., Any]], Any]:
    """Make an intrinsic of a function that emits its code, and that kernels then call without the ``builder``.

    The function gets an array as a pointer to its data, and a whole number as int64. Other numbers are float32.
    """

    def decorate(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            values = [
                context.make_array(kind)(context, builder, arg).data if isinstance(kind, numba.types.Array) else arg
                for kind, arg in zip(signature.args, args, strict=True)
            ]
            return emit(builder, *values)

        @wraps(emit)
        def declare(_typing: Any, *kinds: Any) -> Any:
            taken = (numba.int64 if isinstance(kind, numba.types.Integer) else kind for kind in kinds)
            return returns(*taken), generate

        return intrinsic(declare)

    return decorate


@_instruction()
def prefetch(builder: Any, array: Any, index: Any) -> None:
    """Start ``array[index]`` on its way from memory. The index may be out of range."""
    _emit_prefetch(builder, builder.gep(array, [index]))


@_instruction()
def add_tiles(builder: Any, sums: Any, buffer: Any, starts: Any, factors: Any, first: Any, end: Any, at: Any) -> None:
    """For j from ``first`` to ``end``, add ``factors[j] * buffer[starts[j] + at:][:TILE]`` to ``sums[at:]``.

    The sums stay in registers meanwhile, and the tile ``TILES_AHEAD`` further on in ``starts`` is prefetched.
    """
    total = cgutils.alloca_once_value(builder, _load(builder, sums, at, TILE))
    with cgutils.for_range(builder, end, start=first) as loop:
        now, coming = (
            builder.add(builder.load(builder.gep(starts, [j])), at)
            for j in (loop.index, builder.add(loop.index, _LONG(TILES_AHEAD)))
        )
        for place in range(0, TILE, LINE):
            _emit_prefetch(builder, builder.gep(buffer, [builder.add(coming, _LONG(place))]))
        tile = _load(builder, buffer, now, TILE)
        tile = builder.sitofp(tile, ir.VectorType(ir.FloatType(), TILE)) if _is_whole(buffer) else tile
        factor = _repeated(builder, builder.load(builder.gep(factors, [loop.index])), TILE)
        product = builder.fmul(tile, factor, flags=["contract"])
        builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
    _store(builder, builder.load(total), sums, at)


@_instruction(numba.int64)
def lanes_above(builder: Any, values: Any, start: Any, threshold: Any) -> Any:
    """Return a number whose bit i says that ``values[start + i] > threshold``, for N_LANES values of float32."""
    is_above = builder.fcmp_ordered(">", _load(builder, values, start), _repeated(builder, threshold))
    return builder.zext(builder.bitcast(is_above, ir.IntType(N_LANES)), _LONG)


@_instruction()
def keep_highest(builder: Any, highest: Any, values: Any, start: Any) -> None:
    """Raise each of the N_LANES numbers of ``highest`` to its match in ``values[start:]``, if that is higher."""
    old, new = _load(builder, highest, _LONG(0)), _load(builder, values, start)
    _store(builder, builder.select(builder.fcmp_ordered(">", new, old), new, old), highest, _LONG(0))


@_instruction()
def scale_lanes(builder: Any, target: Any, values: Any, start: Any, factor: Any) -> None:
    """Set N_LANES numbers of ``target[start:]`` to ``factor`` times ``values[start:]``, rounded if they are int16."""
    lanes = builder.fmul(_load(builder, values, start), _repeated(builder, factor))
    if _is_whole(target):
        floats = lanes.type
        for test, limit in ((">", floats(32767.0)), ("<", floats(-32767.0))):
            lanes = builder.select(builder.fcmp_ordered(test, lanes, limit), limit, lanes)
        rounded = _call(builder, f"llvm.rint.v{N_LANES}f32", lanes)
        lanes = builder.fptosi(rounded, ir.VectorType(ir.IntType(16), N_LANES))
    _store(builder, lanes, target, start)


@_instruction()
def add_saturating(builder: Any, target: Any, index: Any, steps: Any, step: Any) -> None:
    """Add ``steps[step]`` to ``target[index]``. Numbers of int16 stop at its limits."""
    address = builder.gep(target, [index])
    terms = builder.load(address), builder.load(builder.gep(steps, [step]))
    builder.store(_call(builder, "llvm.sadd.sat.i16", *terms) if _is_whole(target) else builder.fadd(*terms), address)


@_instruction(numba.int64)
def count_bits(builder: Any, bits: Any) -> Any:
    return builder.ctpop(bits)


@_instruction(numba.int64)
def lowest_bit(builder: Any, bits: Any) -> Any:
    """Return the place of the lowest bit that is set."""
    return builder.cttz(bits, ir.IntType(1)(1))


@_instruction()
def publish(builder: Any, array: Any, index: Any, value: Any) -> None:
    """Set ``array[index]``, of int64. A thread that observes the value also sees all that this one wrote before."""
    builder.store_atomic(value, builder.gep(array, [index]), "release", 8)


@_instruction(numba.int64)
def observe(builder: Any, array: Any, index: Any) -> Any:
    """Read ``array[index]``, of int64, as another thread has published it."""
    return builder.load_atomic(builder.gep(array, [index]), "acquire", 8)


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


borrowed: Any = intrinsic(_borrowed)


def _is_whole(array: Any) -> bool:
    return isinstance(array.type.pointee, ir.IntType)


def _load(builder: Any, array: Any, start: Any, n: int = N_LANES) -> Any:
    vector = ir.VectorType(array.type.pointee, n)
    return builder.load(builder.bitcast(builder.gep(array, [start]), vector.as_pointer()), align=2)


def _store(builder: Any, vector: Any, array: Any, start: Any) -> None:
    builder.store(vector, builder.bitcast(builder.gep(array, [start]), vector.type.as_pointer()), align=2)


def _repeated(builder: Any, value: Any, n: int = N_LANES) -> Any:
    vector = builder.insert_element(ir.VectorType(value.type, n)(None), value, _INT(0))
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INT, n)(None))


def _call(builder: Any, name: str, *values: Any) -> Any:
    """Call one of LLVM's functions whose arguments and result have one type."""
    kind = ir.FunctionType(values[0].type, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _emit_prefetch(builder: Any, address: Any) -> None:
    address = builder.bitcast(address, ir.IntType(8).as_pointer())
    kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
    function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
    builder.call(function, [address, _INT(0), _INT(3), _INT(1)])  # to be read, kept near, and data
