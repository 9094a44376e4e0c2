"""Calls a function of `native.functions` by its address, from numba or from plain Python.

An address is a plain integer, so a loop that takes one does not depend on the model, and numba can cache it.
Importing this module imports numba.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload

from stochmodel.expr.evaluate import Floats
from stochmodel.native.functions import SIGNATURE


def call(address: int, state: Floats, inputs: Floats, time: float, age: float, out: Floats) -> None:
    """The arrays are contiguous floats."""
    SIGNATURE(address)(state.ctypes.data, inputs.ctypes.data, time, age, out.ctypes.data)


def run_pieces(address: int, cells: Floats, program: Any, offsets: Any, count: int) -> None:
    """Run pieces of a tape (see `native.tape`). The arrays are contiguous."""
    signature = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3, ctypes.c_int64)
    signature(address)(cells.ctypes.data, program.ctypes.data, offsets.ctypes.data, count)


def _generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Call the first argument with the others, each array as a pointer to its data."""
    values = [
        context.make_array(kind)(context, builder, arg).data if isinstance(kind, types.Array) else arg
        for kind, arg in zip(signature.args[1:], args[1:], strict=True)
    ]
    function = ir.FunctionType(ir.VoidType(), [value.type for value in values])
    builder.call(builder.inttoptr(args[0], function.as_pointer()), values)
    return context.get_dummy_value()


def _typed_call(context: Any, address: Any, state: Any, inputs: Any, time: Any, age: Any, out: Any) -> Any:
    if all(array.layout == "C" and array.dtype == types.float64 for array in (state, inputs, out)):
        return types.void(types.int64, state, inputs, types.float64, types.float64, out), _generate
    return None


def _typed_run(context: Any, address: Any, cells: Any, program: Any, offsets: Any, count: Any) -> Any:
    return types.void(types.int64, cells, program, offsets, types.int64), _generate


_native_call, _native_run = intrinsic(_typed_call), intrinsic(_typed_run)


def _compiled_call(
    address: Any, state: Any, inputs: Any, time: Any, age: Any, out: Any
) -> Callable[..., None]:
    def implementation(address: Any, state: Any, inputs: Any, time: Any, age: Any, out: Any) -> None:
        _native_call(address, state, inputs, time, age, out)

    return implementation


def _compiled_run(address: Any, cells: Any, program: Any, offsets: Any, count: Any) -> Callable[..., None]:
    def implementation(address: Any, cells: Any, program: Any, offsets: Any, count: Any) -> None:
        _native_run(address, cells, program, offsets, count)

    return implementation


overload(call, inline="always")(_compiled_call)
overload(run_pieces, inline="always")(_compiled_run)
