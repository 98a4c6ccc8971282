"""Compile kernels with Numba on first use.

Kernels are serial and release the GIL, so Dask alone decides what runs in parallel. Machine code
is cached on disk where a folder allows it, unless ``XSMOOTH_CACHE=0``. Numba notices edits only
in a kernel's own file, so a kernel calls no kernel from another file.
"""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from xsmooth.core.arrays import Floats

Function = TypeVar("Function", bound=Callable[..., Any])

Size = tuple[int, ...] | Floats
"""A size, as something of that length. A tuple's length is part of its type, so known early."""

_UNROLLED = 14


def kernel(function: Function) -> Function:
    """Compile `function` when it is first called, from Python or from another kernel."""
    return cast(Function, _Deferred(function, inline=False))


def inline(function: Function) -> Function:
    """Mark a small helper, which is merged into the kernels that call it."""
    return cast(Function, _Deferred(function, inline=True))


def size(length: int) -> Size:
    """Wrap a length. A kernel is compiled for each short one, unrolled, and once for the rest."""
    return (0,) * length if length <= _UNROLLED else np.empty(length)


def scratch(rows: Size, columns: Size) -> Floats:
    """Return a matrix of zeros. In a kernel a small one lives in registers: do not return it."""
    return np.zeros((len(rows), len(columns)))


class _Deferred:
    """Stands for a Numba dispatcher, so that importing a kernel does not import Numba."""

    def __init__(self, function: Callable[..., Any], inline: bool) -> None:
        functools.update_wrapper(self, function)
        self._function = function
        self._inline = inline

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self._dispatcher(*arguments, **keywords)

    @property
    def _numba_type_(self) -> Any:
        return self._dispatcher._numba_type_

    @functools.cached_property
    def _dispatcher(self) -> Any:
        # Fused multiply-add is the one liberty taken: the rest of fastmath assumes no NaN.
        compile_with = functools.partial(
            _numba().njit,
            nogil=True,
            error_model="numpy",
            fastmath={"contract"},
            forceinline=self._inline,
        )
        if not self._inline and os.environ.get("XSMOOTH_CACHE") != "0":
            try:
                return compile_with(cache=True)(self._function)
            except RuntimeError:  # No folder is writable.
                pass
        return compile_with()(self._function)


@functools.cache
def _numba() -> Any:
    """Import Numba, and teach it `scratch`."""
    import numba
    from numba.core import cgutils, types
    from numba.extending import lower_builtin, type_callable
    from numba.np.arrayobj import populate_array

    matrix = types.Array(types.float64, 2, "C")

    @type_callable(scratch)
    def type_scratch(context: Any) -> Any:
        return lambda rows, columns: matrix

    @lower_builtin(scratch, types.BaseTuple, types.Array)
    def on_the_heap(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.compile_internal(builder, scratch, signature, arguments)

    @lower_builtin(scratch, types.BaseTuple, types.BaseTuple)
    def on_the_stack(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows, columns = (len(argument) for argument in signature.args)
        integer = functools.partial(context.get_constant, types.intp)
        zero = context.get_constant(types.float64, 0.0)
        data = cgutils.alloca_once(builder, zero.type, size=rows * columns)
        cgutils.memset(builder, data, integer(8 * rows * columns), 0)
        array = context.make_array(matrix)(context, builder)
        shape, strides = [integer(rows), integer(columns)], [integer(8 * columns), integer(8)]
        populate_array(array, data, shape, strides, itemsize=integer(8), meminfo=None)
        return array._getvalue()

    return numba
