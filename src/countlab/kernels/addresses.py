"""Call compiled code through its address, so that the caller is compiled once for any number of callees."""

from collections.abc import Callable
from typing import Any, cast

import numba
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def address_of(function: Any, *examples: Any) -> int:
    """Compile an `entry` that returns a float for arguments like these, and return its address."""
    if not hasattr(function, "overloads"):
        raise TypeError(f"{function!r} must be compiled with countlab.kernels.jit.entry.")
    signature = tuple(map(numba.typeof, examples))
    function.compile(signature)
    compiled = function.overloads[signature]
    if compiled.signature.return_type != types.float64:
        raise TypeError(f"{function.__name__} must return a float.")
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


def _call_at(context: Any, address: types.Type, arguments: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        convention = context.call_conv
        callee = builder.inttoptr(
            given[0], convention.get_function_type(types.float64, arguments).as_pointer()
        )
        values = cgutils.unpack_tuple(builder, given[1])
        return convention.call_function(builder, callee, types.float64, tuple(arguments), values)[1]

    return types.float64(types.int64, arguments), emit


call_at = cast(Callable[[int, tuple[Any, ...]], float], intrinsic(_call_at))
"""Call the function at an address. Its arguments are unchecked, and must be typed as for `address_of`."""
