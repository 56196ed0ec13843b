"""Capturing a cell's requests and responses in memory, from where the recorder's thread takes them to a file.

A *cell* is the sources and channels of one base station, and a *report* is its request for one slot's grants. Its
`Core` is the object that holds its scheduling state.

The *capture buffer* is a double buffer: slots append entries to one half while the recorder reads the other. An entry
is an ENTRY_HEADER, the request and the response, padded to a multiple of ENTRY_ALIGNMENT bytes. The ENTRY_HEADER has
four words: the time, whether the report began a new numbering of slots, and the lengths of the request and the
response. A slot never waits for free room. If an entry does not fit, the buffer has *overflowed*, and until it is
drained it only counts the reports that it drops.

The caller holds the cell's lock, unless a docstring says otherwise.
"""

import time
from typing import NamedTuple

import numpy as np

from scheduler.engine.core import Core
from scheduler.jit import system
from scheduler.jit.kernel import Ints, inlined
from scheduler.model.cell import Cell
from scheduler.model.messages import Snapshot
from scheduler.recording.capture_buffer import ENTRY_ALIGNMENT, ENTRY_HEADER
from scheduler.service.native.reader import Bytes

# The size of each half. It holds a minute of a small cell's slots of 1 ms, or a second of a large cell's with
# measurements. Only the pages that are used take memory.
_BUFFER_BYTES = 16 * 2**20
# Each change of the definition adds a copy of the cell's state. This many may wait for the recorder, which bounds their
# memory, and one more counts as an overflow.
_MAX_WAITING_STATES = 16
_ENTRY_HEADER_BYTES = ENTRY_HEADER.size
_NANOSECONDS_PER_SECOND = 10**9

# The part of a capture buffer that kernels read and write.
CAPTURE_HEADER = np.dtype(
    [
        ("address", np.int64),  # of the half that is being filled, or 0 if the cell is not recorded
        ("used_bytes", np.int64),
        ("reports", np.int64),  # the number of entries
        ("overflowed", np.int64),
        ("dropped_reports", np.int64),  # since the overflow
    ]
)


class CellState(NamedTuple):
    """A cell's definition, sources and ages at one moment. A reader of the recording follows the ages from there."""

    offset: int  # the bytes that the capture buffer held at that moment
    nanoseconds: int  # since 1970
    cell: Cell
    snapshot: Snapshot
    last_slot: int | None


class Capture(NamedTuple):
    """What a capture buffer held when it was drained."""

    content: Bytes  # the entries, which stay valid until the next `drain`
    states: list[CellState]
    reports: int  # the number of entries
    overflowed: bool
    dropped_reports: int  # These came after the last entry.


class CaptureBuffer:
    """One cell's capture buffer. Answered reports are added by the kernel `capture_slot`, through `header`."""

    def __init__(self, header: np.void, core: Core) -> None:
        """`header` is the CAPTURE_HEADER that the kernels see. The buffer begins with the cell's present state."""
        self._header = header
        self._core = core
        self._active = np.empty(_BUFFER_BYTES, np.uint8)
        self._spare = np.empty(_BUFFER_BYTES, np.uint8)
        self._states: list[CellState] = []
        header["address"] = self._active.ctypes.data
        self.add_state()

    @property
    def is_empty(self) -> bool:
        """Whether there is nothing for the recorder to take. This may be read without the cell's lock."""
        return not (self._header["used_bytes"] or self._header["overflowed"] or self._states)

    @property
    def has_overflowed(self) -> bool:
        """Whether reports are being dropped. The recording then needs the cell's state, to resume after the gap."""
        return bool(self._header["overflowed"])

    def current_state(self) -> CellState:
        """A copy of the cell's state, whose offset places it after the last entry so far."""
        core = self._core
        return CellState(int(self._header["used_bytes"]), time.time_ns(), core.cell, core.snapshot(), core.last_slot)

    def add_state(self) -> None:
        """Capture the cell's state, as is needed after its definition has changed. Too many states are an overflow."""
        if len(self._states) >= _MAX_WAITING_STATES:
            self._header["overflowed"] = 1
        if not self.has_overflowed:
            self._states.append(self.current_state())

    def add_rejection(self, request: bytes, response: bytes) -> None:
        """Append an entry for a rejected request, or count it as dropped if it does not fit.

        Rejections are made in Python, so the kernel `capture_slot` does not see them.
        """
        header = self._header
        start = int(header["used_bytes"])
        size = _ENTRY_HEADER_BYTES + len(request) + len(response)
        if self.has_overflowed or start + size + ENTRY_ALIGNMENT > _BUFFER_BYTES:
            header["overflowed"] = 1
            header["dropped_reports"] += 1
            return
        restarts_slots = 0  # Only an accepted report can begin a new numbering of slots.
        entry = ENTRY_HEADER.pack(time.time_ns(), restarts_slots, len(request), len(response)) + request + response
        self._active[start : start + size] = np.frombuffer(entry, np.uint8)
        padding = -size % ENTRY_ALIGNMENT
        header["used_bytes"] += size + padding
        header["reports"] += 1

    def drain(self) -> Capture:
        """Return what was captured, without copying it, and let the slots go on in the other half.

        The recorder's thread calls this for each batch that it writes.
        """
        header = self._header
        capture = Capture(
            content=self._active[: header["used_bytes"]],
            states=self._states,
            reports=int(header["reports"]),
            overflowed=self.has_overflowed,
            dropped_reports=int(header["dropped_reports"]),
        )
        self._active, self._spare = self._spare, self._active
        self._states = []
        header["address"] = self._active.ctypes.data
        for count in ("used_bytes", "reports", "overflowed", "dropped_reports"):
            header[count] = 0
        return capture


@inlined
def capture_slot(header: np.void, scratch: Ints, restarts_slots: int, request: Bytes, response: Bytes) -> None:
    """Append an answered request and its response to a capture buffer, or count it as dropped if it does not fit.

    `header` is the buffer's CAPTURE_HEADER. The first two of the four words of `scratch` must hold the wall clock's
    seconds and nanoseconds. `restarts_slots` says whether the report began a new numbering of slots.
    """
    size = _ENTRY_HEADER_BYTES + len(request) + len(response)
    padding = -size % ENTRY_ALIGNMENT
    if header["overflowed"] or header["used_bytes"] + size + padding > _BUFFER_BYTES:
        header["overflowed"] = 1
        header["dropped_reports"] += 1
        return
    # The four words of the ENTRY_HEADER are put together in `scratch`.
    scratch[0] = scratch[0] * _NANOSECONDS_PER_SECOND + scratch[1]
    scratch[1] = restarts_slots
    scratch[2] = len(request)
    scratch[3] = len(response)
    start = header["address"] + header["used_bytes"]
    system.copy(start, scratch.ctypes.data, _ENTRY_HEADER_BYTES)
    system.copy(start + _ENTRY_HEADER_BYTES, request.ctypes.data, len(request))
    system.copy(start + _ENTRY_HEADER_BYTES + len(request), response.ctypes.data, len(response))
    header["used_bytes"] += size + padding
    header["reports"] += 1
