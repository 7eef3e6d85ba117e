"""How inner loops are compiled: by numba, on first use, free of the GIL, and cached across runs.

Kernels check no bounds, so their callers settle shapes and index ranges. A kernel is compiled again for each new
combination of argument types, and a read-only array is another type than a writable one.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable

from pipeline.runtime.compiler import KernelCompiler
from pipeline.runtime.kernel_cache import KernelCache

Function = Callable[..., Any]
Csr = tuple[np.ndarray, np.ndarray, np.ndarray]  # a CSR matrix as a kernel takes it: indptr, indices and data

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "pipeline_class": KernelCompiler}


def kernel(function: Function | None = None, *, allocates: bool = True) -> Function:
    """Compile a function that Python calls. Use it as ``@kernel`` or as ``@kernel(allocates=False)``.

    Without allocation numba counts no references, so the kernel compiles sooner and calls others more cheaply.
    It may then neither create nor return an array, nor assign one array to a slice of another.
    """
    if function is None:
        return partial(kernel, allocates=allocates)
    compiled = numba.njit(nogil=True, _nrt=allocates, **_OPTIONS)(function)  # type: ignore[call-overload]
    compiled._cache = KernelCache(function)
    return compiled


def inner_kernel(function: Function) -> Function:
    """Compile a function into the kernels that call it, with no wrapper for Python. It may allocate if they may.

    Called from Python, it runs as plain Python.
    """
    return register_jitable(**_OPTIONS)(function)


def read_only(array: np.ndarray) -> np.ndarray:
    """Return a read-only view, so that one compiled kernel serves both fresh arrays and those of a mapped model."""
    view = array.view()
    view.flags.writeable = False
    return view
