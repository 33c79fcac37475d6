"""Call compiled code through its address, so that the caller is compiled once for any number of callees."""

from collections.abc import Callable
from typing import Any, cast

import numba
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_PAIR = types.UniTuple(types.float64, 2)


def address_of(function: Any, *examples: Any) -> int:
    """Where an `entry` that returns two floats lies in this process, compiled for arguments like these."""
    if not hasattr(function, "overloads"):
        raise TypeError(f"{function!r} must be compiled with countlab.kernels.jit.entry.")
    signature = tuple(map(numba.typeof, examples))
    function.compile(signature)
    compiled = function.overloads[signature]
    if compiled.signature.return_type != _PAIR:
        raise TypeError(f"{function.__name__} must return two floats.")
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


def _call_for_pair(context: Any, address: types.Type, arguments: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        convention = context.call_conv
        callee = builder.inttoptr(given[0], convention.get_function_type(_PAIR, arguments).as_pointer())
        values = cgutils.unpack_tuple(builder, given[1])
        return convention.call_function(builder, callee, _PAIR, tuple(arguments), values)[1]

    return _PAIR(types.int64, arguments), emit


call_for_pair = cast(Callable[[int, tuple[Any, ...]], tuple[float, float]], intrinsic(_call_for_pair))
"""Nothing checks the arguments: they must have the types of the examples that `address_of` was given."""
