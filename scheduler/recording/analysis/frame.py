"""Frame and feedback: which slots are uplink, how many instances are usable, and how late outcomes come."""

import collections
from typing import Any

import numpy as np

from scheduler.recording.analysis.block import NONE, RETRANSMISSION, Block

_LONGEST_FRAME = 80  # slots: 10 ms at NR's 120 kHz
_FEWEST_FRAMES = 10  # that must be seen
_UPLINK = 0.2  # a place in the frame with fewer reports than this, beside the fullest, is none
_NOTABLE = 0.01  # a share of the slots, instances or outcomes


class Frame:
    def __init__(self) -> None:
        self._places = {length: np.zeros(length, np.int64) for length in range(1, _LONGEST_FRAME + 1)}
        self._lags: collections.Counter[int] = collections.Counter()
        self._slots = self._usable = self._instances = 0

    def add(self, block: Block) -> None:
        times = block.slots.times
        for length, counts in self._places.items():
            counts += np.bincount((times + block.origin % length) % length, minlength=length)
        # A pause is no skipped slot.
        steps = np.diff(times, append=block.end)
        self._slots += int(np.where(steps > _LONGEST_FRAME, 1, steps).sum())
        self._lags.update(block.grants["lag"][block.grants["lag"] != NONE].tolist())
        self._usable += int(block.slots.usable.sum() + (block.grants["origin"] == RETRANSMISSION).sum())
        self._instances += int(block.slots.defined.sum())

    def settings(self) -> dict[str, Any]:
        """Keys of the [emulator] table."""
        reports = int(self._places[1][0])
        frames = [
            each >= _UPLINK * each.max()
            for each in self._places.values()
            if len(each) == 1 or reports >= _FEWEST_FRAMES * len(each)
        ]
        # The shortest of those with the fewest uplink slots. Its multiples have as few.
        uplink = min(frames, key=lambda each: round(float(each.mean()), 9))
        tdd = "".join("U" if each else "D" for each in uplink)
        skipped, busy = 1 - reports / max(uplink.mean() * self._slots, 1), 1 - self._usable / max(self._instances, 1)
        return {
            "tdd": tdd if "D" in tdd else None,
            "skipped_slots": float(skipped) if skipped > _NOTABLE else None,
            "busy_instances": min(busy, 1 - _NOTABLE) if busy > _NOTABLE else None,
            **self._delay(max(map(len, (2 * tdd).split("U"))), skipped > _NOTABLE),
        }

    def _delay(self, wait: int, skips: bool) -> dict[str, Any]:
        """An outcome may also `wait` so long for a slot with a report."""
        if not self._lags:
            return {}
        lags, counts = np.array(sorted(self._lags.items())).T
        least, most = lags[counts.cumsum().searchsorted(np.array([_NOTABLE, 1 - _NOTABLE]) * counts.sum())].tolist()
        return {
            "feedback_delay": least or None,
            "feedback_jitter": None if skips else max(most - least - wait, 0) or None,
        }
