"""numba's compiler, less the work that it would do twice.

numba optimises every function three times: alone, in its own module, and again in each module that calls it. It also
makes machine code for functions that only other kernels call. Here a kernel and all that it calls are optimised once.
Reading or writing an array's element takes numba some fifty instructions, which LLVM must remove; here it takes a few.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from numba.core import config, types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering, NopythonRewrites
from numba.core.untyped_passes import LiteralPropagationSubPipelinePass

from pipeline.runtime.clock import compiling

_NEEDLESS_PASSES = (NopythonRewrites, LiteralPropagationSubPipelinePass)  # they serve array expressions and isinstance
_DATA, _SHAPE = 4, 5  # fields of numba's array structure


class _Library(JITCodeLibrary):
    """The code of a kernel that Python calls."""

    _defined: frozenset[str] = frozenset()  # its own functions, as against those that are linked in

    def add_ir_module(self, ir_module: Any) -> None:
        for function in ir_module.functions:
            if function.name.startswith("_ZN7cpython"):  # the wrapper, which only unpacks the arguments
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(ir_module)

    def _optimize_functions(self, ll_module: Any) -> None:
        ll_module.data_layout = str(self._codegen.target_data)
        self._defined |= {function.name for function in ll_module.functions if not function.is_declaration}

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.name.startswith("_ZN") and not function.is_declaration and function.name not in self._defined:
                function.linkage = "internal"  # so that LLVM may drop its unused arguments, or all of it once inlined
        super()._optimize_final_module()


class _InnerLibrary(_Library):
    """The code of a function that is only ever linked into kernels."""

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda name, environment: None)  # there is no machine code to tell

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Lower(Lower):
    """Writes short code for a number in a C-ordered array, and leaves all other indexing to numba."""

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        address = self._address(value, index)
        if address is None:
            return super().lower_getitem(resty, expr, value, index, signature)
        dtype = self.typeof(value.name).dtype
        return self.context.cast(self.builder, self.context.unpack_value(self.builder, dtype, address), dtype, resty)

    def lower_setitem(self, target_var: Any, index_var: Any, value_var: Any, signature: Any) -> Any:
        given = self.typeof(value_var.name)
        address = self._address(target_var, index_var) if isinstance(given, types.Number | types.Boolean) else None
        if address is None:
            return super().lower_setitem(target_var, index_var, value_var, signature)
        dtype = self.typeof(target_var.name).dtype
        value = self.context.cast(self.builder, self.loadvar(value_var.name), given, dtype)
        return self.context.pack_value(self.builder, dtype, value, address)

    def _address(self, array: Any, index: Any) -> Any:
        """Return the address of ``array[index]``, or None if that is not the plain case."""
        array_type, index_type = self.typeof(array.name), self.typeof(index.name)
        is_tuple = isinstance(index_type, types.BaseTuple)
        index_types = list(index_type) if is_tuple else [index_type]
        if not (
            type(array_type) is types.Array
            and (array_type.layout, array_type.ndim, array_type.aligned) == ("C", len(index_types), True)
            and isinstance(array_type.dtype, types.Number | types.Boolean)
            and all(isinstance(each, types.Integer) for each in index_types)
            and not config.BOUNDSCHECK  # type: ignore[attr-defined]
        ):
            return None
        builder, structure, indices = self.builder, self.loadvar(array.name), self.loadvar(index.name)
        offset = self.context.get_constant(types.intp, 0)
        for axis, axis_type in enumerate(index_types):
            place = builder.extract_value(indices, axis) if is_tuple else indices
            place = self.context.cast(builder, place, axis_type, types.intp if axis_type.signed else types.uintp)
            size = builder.extract_value(structure, [_SHAPE, axis])
            if axis_type.signed:  # a negative index counts from the end
                place = builder.select(builder.icmp_signed("<", place, place.type(0)), builder.add(place, size), place)
            offset = builder.add(builder.mul(offset, size), place) if axis else place
        return builder.gep(builder.extract_value(structure, _DATA), [offset])


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(NativeLowering):
    _name = "hierle_lowering"
    lowering_class = _Lower


class KernelCompiler(Compiler):
    """Compiles with the classes above, and charges the time to compiling."""

    def compile_extra(self, func: Callable[..., Any]) -> Any:
        library = _InnerLibrary if self.state.flags.no_cpython_wrapper else _Library
        self.state.library = library(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        with compiling():
            return super().compile_extra(func)

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [
            (_Lowering if step is NativeLowering else step, description)
            for step, description in pipeline.passes
            if step not in _NEEDLESS_PASSES
        ]
        pipeline.finalize()
        return [pipeline]
