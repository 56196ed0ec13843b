"""When an ACK's packet was delivered, if the gateway reports a retransmission under the slot of the first transmission.

Such an ACK follows a NACK for the same grant. Where the gateway reports hardly any NACKs, it is one that comes later
than the usual feedback delay. Its packet was delivered in the slot: that of the report − 1 − the usual delay.
"""

import collections

import numpy as np
from numpy.typing import NDArray

from scheduler.recording.analysis.block import ACK, NACK, Records, pair_keys

# Of the outcomes. A gateway that reports NACKs at all has more than this, even on very good links.
_HARDLY_ANY_NACKS = 0.001


class Harq:
    """Learns a cell's usual feedback delay and its share of NACKs from all outcomes so far."""

    def __init__(self) -> None:
        self._lags: collections.Counter[int] = collections.Counter()  # of outcomes that follow no NACK
        self._nacks = 0

    def set_delivery_delays(self, outcomes: Records, report_times: NDArray[np.int64]) -> None:
        """Fill the column `delivery_delay` of a block's `outcomes`. `report_times` include those that brought them."""
        outcomes["delivery_delay"] = 0
        if not len(outcomes):
            return
        is_ack = outcomes["outcome"] == ACK
        is_nack = outcomes["outcome"] == NACK
        (keys,) = pair_keys(outcomes)
        was_retransmitted = is_ack & np.isin(keys, keys[is_nack])
        self._nacks += int(is_nack.sum())
        self._lags.update(outcomes["lag"][~was_retransmitted].tolist())
        usual_delay = self._median_lag()
        if self._nacks <= _HARDLY_ANY_NACKS * self._lags.total():
            was_retransmitted |= is_ack & _missed_a_report(outcomes, report_times, usual_delay)
        outcomes["delivery_delay"][was_retransmitted] = np.maximum(outcomes["lag"][was_retransmitted] - usual_delay, 0)

    def _median_lag(self) -> int:
        lags, counts = np.array(sorted(self._lags.items())).T
        return int(lags[counts.cumsum().searchsorted(counts.sum() / 2)])


def _missed_a_report(outcomes: Records, report_times: NDArray[np.int64], usual_delay: int) -> NDArray[np.bool_]:
    """Whether each outcome would have been in an earlier report, at the usual delay.

    One that only waited for the next uplink slot of a TDD frame is not late.
    """
    usual_times = outcomes["time"] + 1 + usual_delay
    reported_times = outcomes["time"] + 1 + outcomes["lag"]
    return np.asarray(report_times.searchsorted(usual_times) < report_times.searchsorted(reported_times))
