"""What a kernel needs in order to serve slots without the interpreter.

That is a lock that it shares with Python, a few functions of the C library, and three operations on raw memory that
numba lacks. Nothing here checks an address or a type, so only `Mutex` is meant for use outside `service/native`.
"""

import ctypes
import time
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from scheduler.jit.kernel import Ints, inlined

# These stand for C's pointer, int and ssize_t.
_ADDRESS = types.uintp
_INT = types.intc
_SIZE = types.intp

lock = types.ExternalFunction("pthread_mutex_lock", _INT(_ADDRESS))
unlock = types.ExternalFunction("pthread_mutex_unlock", _INT(_ADDRESS))
recv = types.ExternalFunction("recv", _SIZE(_INT, _ADDRESS, _SIZE, _INT))
send = types.ExternalFunction("send", _SIZE(_INT, _ADDRESS, _SIZE, _INT))
write = types.ExternalFunction("write", _SIZE(_INT, _ADDRESS, _SIZE))
copy = types.ExternalFunction("memcpy", _ADDRESS(_ADDRESS, _ADDRESS, _SIZE))
_clock_gettime = types.ExternalFunction("clock_gettime", _INT(_INT, _ADDRESS))
STEADY_CLOCK = time.CLOCK_MONOTONIC
WALL_CLOCK = time.CLOCK_REALTIME

# The 64-bit words that are reserved for a pthread_mutex_t: twice what any system needs.
_MUTEX_WORDS = 16


@inlined
def seconds(clock: int, scratch: Ints) -> float:
    """Read STEADY_CLOCK or WALL_CLOCK. The first two entries of `scratch` are overwritten with C's timespec."""
    _clock_gettime(clock, scratch.ctypes.data)
    return float(scratch[0] + 1e-9 * scratch[1])


# The C library, for calls that may block. They release the interpreter's lock meanwhile.
_BLOCKING_LIBC = ctypes.CDLL(None)
# The C library, for calls that return at once. They keep the interpreter's lock, which could take long to get back.
_QUICK_LIBC = ctypes.PyDLL(None)


class Mutex:
    """A pthread mutex that Python and kernels share. A kernel passes its `address` to `lock` and `unlock`."""

    def __init__(self) -> None:
        self._memory = np.zeros(_MUTEX_WORDS, np.uint64)
        self.address = self._memory.ctypes.data
        self._pointer = ctypes.c_void_p(self.address)
        _QUICK_LIBC.pthread_mutex_init(self._pointer, None)

    def take_if_free(self) -> bool:
        """Take the mutex unless that would mean waiting. Returns whether it was taken."""
        return not _QUICK_LIBC.pthread_mutex_trylock(self._pointer)

    def take(self) -> None:
        """Take the mutex. The interpreter's lock is released only if this has to wait."""
        if not self.take_if_free():
            _BLOCKING_LIBC.pthread_mutex_lock(self._pointer)

    def release(self) -> None:
        _QUICK_LIBC.pthread_mutex_unlock(self._pointer)


def _first_entry(context: Any, builder: Any, array_type: Any, array: Any, content_type: Any) -> Any:
    """Emit the address of an array's first entry, as a pointer to a value of the numba type `content_type`."""
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(data, context.get_value_type(content_type).as_pointer())


def size_of(content_type: Any) -> int:
    """The bytes that `store` writes for a value of this numba type."""
    context = numba.core.registry.cpu_target.target_context
    return int(context.get_abi_sizeof(context.get_value_type(content_type)))


@intrinsic  # type: ignore[untyped-decorator]
def store(typing_context: Any, block: Any, content: Any) -> Any:
    """In a kernel: copy the value `content` into the memory of the array `block`, from which `load` reads it back.

    Of the arrays inside the value only the addresses and shapes are copied, so the caller must keep them alive.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[1], _first_entry(context, builder, block, values[0], content))
        return context.get_dummy_value()

    return numba.void(block, content), generate


@intrinsic  # type: ignore[untyped-decorator]
def load(typing_context: Any, block: Any, content_type: Any) -> Any:
    """In a kernel: the value of the numba type `content_type` that `store` has put into the array `block`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_first_entry(context, builder, block, values[0], content_type.instance_type))

    return content_type.instance_type(block, content_type), generate


@intrinsic  # type: ignore[untyped-decorator]
def views(typing_context: Any, tuple_type: Any, spans: Any) -> Any:
    """In a kernel: a tuple of the numba type `tuple_type`, whose members are flat arrays over existing memory.

    The integer array `spans` holds an address and a length for each member. A member that is an integer, and not an
    array, takes the length for its value.
    """
    members = tuple_type.instance_type

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        numbers = _first_entry(context, builder, spans, values[1], types.intp)
        arrays = []
        for place, member in enumerate(members):
            address = builder.load(cgutils.gep(builder, numbers, 2 * place))
            length = builder.load(cgutils.gep(builder, numbers, 2 * place + 1))
            if isinstance(member, types.Integer):
                arrays.append(length)
                continue
            array = context.make_array(member)(context, builder)
            entry = context.get_data_type(member.dtype)
            width = context.get_constant(types.intp, context.get_abi_sizeof(entry))
            data = builder.inttoptr(address, entry.as_pointer())
            context.populate_array(array, data=data, shape=[length], strides=[width], itemsize=width, meminfo=None)
            arrays.append(array._getvalue())
        return context.make_tuple(builder, members, arrays)

    return members(tuple_type, spans), generate
