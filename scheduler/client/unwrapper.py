"""Converts a radio's frame and slot counters, which wrap around, to the rising slot numbers of the scheduler."""

from scheduler.errors import InputError


class SlotUnwrapper:
    """Of all the slot numbers that a pair of counters can stand for, picks the one nearest to the highest so far.

    It therefore serves both for the slot to decide and for the earlier slot of an ACK or NACK. The frame counter wraps
    after `frames` frames. The defaults are those of 5G at 15 kHz, whose counters wrap every 10.24 s. At 30 kHz a frame
    has 20 slots.
    """

    def __init__(self, slots_per_frame: int = 10, frames: int = 1024) -> None:
        if slots_per_frame < 1 or frames < 2:
            raise InputError("a counter needs at least 1 slot a frame and 2 frames")
        self._slots_per_frame = slots_per_frame
        self._frames = frames
        self._highest: int | None = None

    def unwrap(self, frame: int, slot: int, *, slots_passed: int = 0) -> int:
        """The rising slot number for the frame counter `frame` and the position `slot` within that frame.

        After a pause of half the counters' period or more, the nearest number is the wrong one. Then give a rough count
        of the `slots_passed` since the last call.
        """
        if not (0 <= frame < self._frames and 0 <= slot < self._slots_per_frame):
            raise InputError(
                f"frame {frame}, slot {slot} is not within {self._frames} frames of {self._slots_per_frame} slots"
            )
        period = self._frames * self._slots_per_frame
        # The counters may be narrow NumPy integers, whose product would overflow.
        position = int(frame) * self._slots_per_frame + int(slot)
        if self._highest is None:
            # The numbers start one period in, so that a slot just before the first one does not get a negative number.
            self._highest = period + position
        # Exactly one number within half a period of the expected one has this position.
        earliest = self._highest + slots_passed - period // 2
        number = earliest + (position - earliest) % period
        self._highest = max(self._highest, number)
        return number
