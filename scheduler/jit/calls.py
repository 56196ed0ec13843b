"""Calling a compiled kernel by its address.

Calling a kernel by name compiles all of it again into the caller. By address, caller and callee are compiled apart,
which two processes can do at the same time. Every kernel that is called so returns three integers.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_RESULT = types.UniTuple(types.int64, 3)


def address_of(function: Any, argument_types: tuple[Any, ...]) -> int:
    """Compile a kernel for these numba types of arguments, and return the address of its machine code."""
    function.compile(argument_types)
    compiled = function.overloads[argument_types]
    assert [*map(types.unliteral, compiled.signature.return_type)] == [*_RESULT]
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


@intrinsic  # type: ignore[untyped-decorator]
def call_at(typing_context: Any, address: Any, arguments: Any) -> Any:
    """In a kernel: call the kernel at `address` with the tuple `arguments`, and return its result.

    The arguments must have the types that `address_of` was given: nothing checks them. An exception is passed on.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention = context.call_conv
        address_value, argument_tuple = values
        function_type = convention.get_function_type(_RESULT, arguments.types)
        function = builder.inttoptr(address_value, function_type.as_pointer())
        unpacked = cgutils.unpack_tuple(builder, argument_tuple)
        status, value = convention.call_function(builder, function, _RESULT, arguments.types, unpacked)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return value

    return _RESULT(address, arguments), generate
