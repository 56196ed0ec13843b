"""What lets a kernel serve slots without the interpreter: a lock that it shares with Python, a few calls of the C
library, and three operations on raw memory that numba lacks.

Nothing here checks an address or a type. Only `Mutex` is for others than `answering.py` and `taping.py`.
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

_ADDRESS, _INT, _SIZE = types.uintp, types.intc, types.intp
lock = types.ExternalFunction("pthread_mutex_lock", _INT(_ADDRESS))
unlock = types.ExternalFunction("pthread_mutex_unlock", _INT(_ADDRESS))
recv = types.ExternalFunction("recv", _SIZE(_INT, _ADDRESS, _SIZE, _INT))
send = types.ExternalFunction("send", _SIZE(_INT, _ADDRESS, _SIZE, _INT))
write = types.ExternalFunction("write", _SIZE(_INT, _ADDRESS, _SIZE))
copy = types.ExternalFunction("memcpy", _ADDRESS(_ADDRESS, _ADDRESS, _SIZE))
_clock_gettime = types.ExternalFunction("clock_gettime", _INT(_INT, _ADDRESS))
STEADY_CLOCK, WALL_CLOCK = time.CLOCK_MONOTONIC, time.CLOCK_REALTIME


@inlined
def seconds(clock: int, scratch: Ints) -> float:
    _clock_gettime(clock, scratch.ctypes.data)
    return float(scratch[0] + 1e-9 * scratch[1])


# A call through PyDLL keeps the interpreter's lock. One that gave it up might wait long to get it back.
_WAITING, _AT_ONCE = ctypes.CDLL(None), ctypes.PyDLL(None)


class Mutex:
    """The C library's. Kernels take it by its address."""

    def __init__(self) -> None:
        self._memory = np.zeros(16, np.uint64)  # twice what any system needs
        self.address = self._memory.ctypes.data
        self._pointer = ctypes.c_void_p(self.address)
        _AT_ONCE.pthread_mutex_init(self._pointer, None)

    def take_if_free(self) -> bool:
        return not _AT_ONCE.pthread_mutex_trylock(self._pointer)

    def take(self) -> None:
        if not self.take_if_free():
            _WAITING.pthread_mutex_lock(self._pointer)

    def release(self) -> None:
        _AT_ONCE.pthread_mutex_unlock(self._pointer)


def _start(context: Any, builder: Any, array_type: Any, array: Any, content_type: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(data, context.get_value_type(content_type).as_pointer())


def size_of(content_type: Any) -> int:
    """The bytes that `store` writes."""
    context = numba.core.registry.cpu_target.target_context
    return int(context.get_abi_sizeof(context.get_value_type(content_type)))


@intrinsic  # type: ignore[untyped-decorator]
def store(typing_context: Any, block: Any, content: Any) -> Any:
    """Copy a value into an array's memory. Of arrays inside the value, only their addresses and shapes are copied."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[1], _start(context, builder, block, values[0], content))
        return context.get_dummy_value()

    return numba.void(block, content), generate


@intrinsic  # type: ignore[untyped-decorator]
def load(typing_context: Any, block: Any, content_type: Any) -> Any:
    """The value that `store` put there."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_start(context, builder, block, values[0], content_type.instance_type))

    return content_type.instance_type(block, content_type), generate


@intrinsic  # type: ignore[untyped-decorator]
def views(typing_context: Any, tuple_type: Any, spans: Any) -> Any:
    """A tuple of flat arrays. `spans` lists the address and the length of each. A member that is a number takes the
    length for its value."""
    members = tuple_type.instance_type

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        numbers, arrays = _start(context, builder, spans, values[1], types.intp), []
        for place, member in enumerate(members):
            address, length = (builder.load(cgutils.gep(builder, numbers, 2 * place + step)) for step in (0, 1))
            if isinstance(member, types.Integer):
                arrays.append(length)
                continue
            array, entry = context.make_array(member)(context, builder), context.get_data_type(member.dtype)
            width = context.get_constant(types.intp, context.get_abi_sizeof(entry))
            data = builder.inttoptr(address, entry.as_pointer())
            context.populate_array(array, data=data, shape=[length], strides=[width], itemsize=width, meminfo=None)
            arrays.append(array._getvalue())
        return context.make_tuple(builder, members, arrays)

    return members(tuple_type, spans), generate
