"""Estimates a recording's TDD frame, its skipped slots and busy instances, and the delay and jitter of its feedback.

The frame is found by a heuristic: the reports are counted by slot modulo each possible frame length, and the length
that confines them to the smallest share of its positions wins. Times are in slots. The blocks come from
`scheduler/recording/analysis/block.py`.
"""

import collections
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scheduler.recording.analysis.block import NONE, RETRANSMISSION, Block

# The longest frame that is tried, in slots. It is 10 ms at NR's subcarrier spacing of 120 kHz.
_LONGEST_FRAME = 80
# A length is tried only with so many reports for each of its positions, so that none is empty by chance.
_FEWEST_REPORTS_PER_POSITION = 10
# A position in the frame is uplink if it has this share of the fullest one's reports. It is a tuned value, which allows
# for skipped slots and for a few stray reports.
_UPLINK_SHARE = 0.2
# Shares of uplink positions are compared to so many decimals, so that a frame ties with its multiples.
_SHARE_DECIMALS = 9
# A smaller share of skipped slots or of busy instances is left out of the scenario, which keeps that simple.
_NEGLIGIBLE_SHARE = 0.01
# The emulator takes only a share of busy instances below 1.
_MAX_BUSY_SHARE = 0.99
# The feedback delay ranges between these quantiles, which leave out stray outcomes.
_DELAY_QUANTILES = (0.01, 0.99)


class FrameEstimator:
    """Takes a cell's blocks in order, and then gives the emulator's settings for the frame and the feedback."""

    def __init__(self) -> None:
        # For each frame length, the reports at each position of the frame.
        self._reports_by_position = {length: np.zeros(length, np.int64) for length in range(1, _LONGEST_FRAME + 1)}
        self._delay_counts: collections.Counter[int] = collections.Counter()
        self._reports = 0
        self._slots = 0
        self._usable_instances = 0
        self._defined_instances = 0

    def add(self, block: Block) -> None:
        times = block.reports.times
        self._reports += len(times)
        for length, counts in self._reports_by_position.items():
            counts += np.bincount((times + block.slot_offset % length) % length, minlength=length)
        # A pause that is longer than any frame counts as one slot, so that an outage is not taken for skipped slots.
        steps = np.diff(times, append=block.end)
        self._slots += int(np.where(steps > _LONGEST_FRAME, 1, steps).sum())
        delays = block.grants["feedback_delay"]
        self._delay_counts.update(delays[delays != NONE].tolist())
        # A report lists the instance of a retransmission as not usable, but other traffic did not take it.
        retransmissions = np.count_nonzero(block.grants["origin"] == RETRANSMISSION)
        self._usable_instances += int(block.reports.usable.sum() + retransmissions)
        self._defined_instances += int(block.reports.defined.sum())

    def settings(self) -> dict[str, Any]:
        """Keys of the `[emulator]` table. A value of None means that the default fits."""
        is_uplink = self._uplink_positions()
        tdd = "".join("U" if each else "D" for each in is_uplink)
        skipped_share = 1 - self._reports / max(is_uplink.mean() * self._slots, 1)
        busy_share = 1 - self._usable_instances / max(self._defined_instances, 1)
        skips_slots = skipped_share > _NEGLIGIBLE_SHARE
        return {
            "tdd": tdd if "D" in tdd else None,
            "skipped_slots": float(skipped_share) if skips_slots else None,
            "busy_instances": min(busy_share, _MAX_BUSY_SHARE) if busy_share > _NEGLIGIBLE_SHARE else None,
            **self._feedback_settings(tdd, skips_slots),
        }

    def _uplink_positions(self) -> NDArray[np.bool_]:
        """Whether each position of the best frame is uplink. Of equally good frames, the shortest wins."""
        frames = [
            counts >= _UPLINK_SHARE * counts.max()
            for length, counts in self._reports_by_position.items()
            if length == 1 or self._reports >= _FEWEST_REPORTS_PER_POSITION * length
        ]
        return np.asarray(min(frames, key=lambda frame: round(float(frame.mean()), _SHARE_DECIMALS)))

    def _feedback_settings(self, tdd: str, skips_slots: bool) -> dict[str, Any]:
        """The feedback delay is the least usual one, and the jitter is the spread that the frame does not explain.

        If slots are skipped, an outcome can wait for a report for any time, and so no jitter is fitted.
        """
        if not self._delay_counts:
            return {}
        delays, counts = np.array(sorted(self._delay_counts.items())).T
        least, most = delays[counts.cumsum().searchsorted(np.array(_DELAY_QUANTILES) * counts.sum())].tolist()
        jitter = 0
        if not skips_slots:
            # An outcome waits for the next uplink slot. The frame is doubled, because that wait may wrap around.
            longest_wait = max(len(downlink) for downlink in (2 * tdd).split("U"))
            jitter = max(most - least - longest_wait, 0)
        return {"feedback_delay": least or None, "feedback_jitter": jitter or None}
