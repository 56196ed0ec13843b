"""Estimates when an ACK's packet was delivered, if the gateway reports a retransmission under the first try's slot.

This is a heuristic. Such an ACK follows a NACK for the same grant. Where the gateway reports hardly any NACKs, it is an
ACK that comes later than the usual feedback delay, which is the median. Then

    the slot of the delivery = the slot of the report − 1 − the usual feedback delay

`outcomes` are GRANT records of `block.py`, whose `delivery_delay` is the slots from the first try to the delivery.
"""

import collections

import numpy as np
from numpy.typing import NDArray

from scheduler.recording.analysis.block import ACK, NACK, Records, source_time_keys

# A gateway that reports NACKs at all has more than this share of them among its outcomes, even on very good links.
_HARDLY_ANY_NACKS = 0.001


class Harq:
    """Learns a cell's usual feedback delay and its share of NACKs from all outcomes so far."""

    def __init__(self) -> None:
        self._delay_counts: collections.Counter[int] = collections.Counter()  # of the outcomes that follow no NACK
        self._nacks = 0

    def set_delivery_delays(self, outcomes: Records, report_times: NDArray[np.int64]) -> None:
        """Learn from a block's `outcomes`, and fill their `delivery_delay`.

        `report_times` are the rising times of the reports, up to and including those that carried these outcomes.
        """
        outcomes["delivery_delay"] = 0
        if not len(outcomes):
            return
        is_ack = outcomes["outcome"] == ACK
        is_nack = outcomes["outcome"] == NACK
        (keys,) = source_time_keys(outcomes)
        was_retransmitted = is_ack & np.isin(keys, keys[is_nack])
        self._nacks += int(is_nack.sum())
        self._delay_counts.update(outcomes["feedback_delay"][~was_retransmitted].tolist())
        usual_delay = self._median_delay()
        if self._nacks <= _HARDLY_ANY_NACKS * self._delay_counts.total():
            was_retransmitted |= is_ack & _missed_a_report(outcomes, report_times, usual_delay)
        extra_delays = outcomes["feedback_delay"][was_retransmitted] - usual_delay
        outcomes["delivery_delay"][was_retransmitted] = np.maximum(extra_delays, 0)

    def _median_delay(self) -> int:
        delays, counts = np.array(sorted(self._delay_counts.items())).T
        return int(delays[counts.cumsum().searchsorted(counts.sum() / 2)])


def _missed_a_report(outcomes: Records, report_times: NDArray[np.int64], usual_delay: int) -> NDArray[np.bool_]:
    """Whether each outcome would have been in an earlier report, at the usual delay.

    An outcome that only waited for the next uplink slot of a TDD frame is not late.
    """
    usual_times = outcomes["time"] + 1 + usual_delay
    reported_times = outcomes["time"] + 1 + outcomes["feedback_delay"]
    return np.asarray(report_times.searchsorted(usual_times) < report_times.searchsorted(reported_times))
