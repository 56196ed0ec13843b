"""Calling a kernel by its address, so that caller and callee are compiled apart, and at once on two cores."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_RESULT = types.UniTuple(types.int64, 3)  # of every kernel that is called so


def address_of(function: Any, argument_types: tuple[Any, ...]) -> int:
    """Where a kernel's code is for these types of arguments."""
    function.compile(argument_types)
    compiled = function.overloads[argument_types]
    assert [*map(types.unliteral, compiled.signature.return_type)] == [*_RESULT]
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


@intrinsic  # type: ignore[untyped-decorator]
def call_at(typing_context: Any, address: Any, arguments: Any) -> Any:
    """Call the kernel at `address` with a tuple. Calling it by name would compile all of it again, into the caller."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention = context.call_conv
        function = builder.inttoptr(values[0], convention.get_function_type(_RESULT, arguments.types).as_pointer())
        unpacked = cgutils.unpack_tuple(builder, values[1])
        status, value = convention.call_function(builder, function, _RESULT, arguments.types, unpacked)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return value

    return _RESULT(address, arguments), generate
