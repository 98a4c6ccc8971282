"""Small matrices on the stack, through Numba's internals. Kernels also run without them."""

import functools
from typing import Any


@functools.cache
def allocator() -> Any:
    """An intrinsic that gives zeros with the lengths of two tuples; None if Numba has changed."""
    try:
        from numba import extending, types
        from numba.core.cgutils import alloca_once, memset
        from numba.np.arrayobj import populate_array
    except ImportError:
        return None
    matrix = types.Array(types.float64, 2, "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows, columns = (len(argument) for argument in signature.args)

        def integers(*values: int) -> list[Any]:
            return [context.get_constant(types.intp, value) for value in values]

        length, itemsize = integers(8 * rows * columns, 8)
        data = alloca_once(builder, context.get_data_type(types.float64), size=rows * columns)
        memset(builder, data, length, 0)
        array = context.make_array(matrix)(context, builder)
        shape, strides = integers(rows, columns), integers(8 * columns, 8)
        populate_array(array, data, shape, strides, itemsize=itemsize, meminfo=None)
        return array._getvalue()

    @extending.intrinsic
    def allocate(context: Any, rows: Any, columns: Any) -> Any:
        return matrix(rows, columns), generate

    return allocate
