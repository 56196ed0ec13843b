"""Copying a cell's requests and responses onto its tape. Everything here happens in the cell's turn."""

import time
from typing import NamedTuple

import numpy as np

from scheduler.engine.core import Core
from scheduler.jit import system
from scheduler.jit.kernel import Ints, inlined
from scheduler.model.cell import Cell
from scheduler.model.messages import Snapshot
from scheduler.recording.ring_buffer import HEAD, WORD
from scheduler.service.native.reader import Bytes

# A minute of a small cell's slots of 1 ms, or a second of a large one's with measurements. Only used pages take memory.
_TAPE_BYTES = 16 * 2**20
_MOST_STATES = 16  # that wait for the disk. Further changes of the definition count as a gap
_HEAD_BYTES = HEAD.size
# An address of 0 means that the cell is not recorded. Once `broken`, nothing is copied until the tape is taken.
TAPE = np.dtype([(name, np.int64) for name in ("address", "used", "reports", "broken", "dropped")])


class State(NamedTuple):
    """Of a cell, at a place on its tape."""

    place: int
    nanoseconds: int
    cell: Cell
    snapshot: Snapshot
    last_slot: int | None


class Taken(NamedTuple):
    content: Bytes  # good until the next `take`
    states: list[State]
    reports: int
    broken: bool
    dropped: int  # after those


class Tape:
    def __init__(self, head: np.void, core: Core) -> None:
        self._head, self._core = head, core
        self._bytes, self._spare = np.empty(_TAPE_BYTES, np.uint8), np.empty(_TAPE_BYTES, np.uint8)
        self._states: list[State] = []
        head["address"] = self._bytes.ctypes.data
        self.add_state()

    @property
    def is_blank(self) -> bool:
        """This may be read outside the turn."""
        return not (self._head["used"] or self._head["broken"] or self._states)

    @property
    def is_broken(self) -> bool:
        return bool(self._head["broken"])

    def state(self) -> State:
        core = self._core
        return State(int(self._head["used"]), time.time_ns(), core.cell, core.snapshot(), core.last_slot)

    def add_state(self) -> None:
        self._head["broken"] |= len(self._states) >= _MOST_STATES
        if not self.is_broken:
            self._states.append(self.state())

    def add_rejection(self, request: bytes, response: bytes) -> None:
        start, entry = int(self._head["used"]), HEAD.pack(time.time_ns(), 0, len(request), len(response))
        if self.is_broken or start + len(entry) + len(request) + len(response) + WORD > _TAPE_BYTES:
            self._head["broken"], self._head["dropped"] = 1, self._head["dropped"] + 1
            return
        entry += request + response
        self._bytes[start : start + len(entry)] = np.frombuffer(entry, np.uint8)
        self._head["used"] += len(entry) + -len(entry) % WORD
        self._head["reports"] += 1

    def take(self) -> Taken:
        head = self._head
        taken = Taken(
            self._bytes[: head["used"]], self._states, int(head["reports"]), self.is_broken, int(head["dropped"])
        )
        self._bytes, self._spare, self._states = self._spare, self._bytes, []
        head["address"] = self._bytes.ctypes.data
        head["used"] = head["reports"] = head["broken"] = head["dropped"] = 0
        return taken


@inlined
def copy_to_tape(tape: np.void, words: Ints, restarts: int, request: Bytes, response: Bytes) -> None:
    """`words` begins with the wall clock's seconds and nanoseconds, and has room for a HEAD."""
    size = _HEAD_BYTES + len(request) + len(response)
    size += -size % WORD
    if tape["broken"] or tape["used"] + size > _TAPE_BYTES:
        tape["broken"], tape["dropped"] = 1, tape["dropped"] + 1
        return
    words[0], words[1], words[2], words[3] = words[0] * 10**9 + words[1], restarts, len(request), len(response)
    start = tape["address"] + tape["used"]
    system.copy(start, words.ctypes.data, _HEAD_BYTES)
    system.copy(start + _HEAD_BYTES, request.ctypes.data, len(request))
    system.copy(start + _HEAD_BYTES + len(request), response.ctypes.data, len(response))
    tape["used"] += size
    tape["reports"] += 1
