"""What the scheduler learns of the gateway's feedback, and how it reads the slots and ages that a report names.

The *gateway* is the base station's side. For each slot it sends a *report*, with the *outcomes* (ACK, NACK or NOT_SENT)
of earlier grants. The *delay* of an outcome is the number of slots between its grant and its report, and so 0 if the
next report brings it. `head` is the record of the cell-wide estimates of that feedback. `now` is the report's slot on
the cell's own clock, which goes on rising when the gateway restarts its numbering. A mean that can decay for ever stops
at TINY, short of the subnormal numbers, which are slow.
"""

import numpy as np

from scheduler.engine.estimators.links import TINY
from scheduler.jit.kernel import inlined
from scheduler.model.size_limits import LONGEST_SKIP, OLDEST_AGE

# The step of the running shares of NACKs and of lost outcomes, which so cover about 500 outcomes. The longest delay
# decays by the same share with each report. It is a tuned value, which trades noise against the time to adapt.
_FEEDBACK_STEP = 0.002
# The step of the mean delay as a share, and of the median delay in slots. It is larger, because the score of each
# source that waits for an outcome depends on the delay.
_DELAY_STEP = 0.01
# One report raises the longest delay to at most this factor times (its old value + 1), so that one stall of the gateway
# is not taken as the rule. The added slot lets it grow from 0.
_MAX_DELAY_GROWTH = 1.5


@inlined
def slots_between(earlier: np.uint64, later: np.uint64) -> int:
    """The difference of two of the gateway's slot numbers, cut to LONGEST_SKIP so that the clock cannot overflow."""
    return np.int64(min(later - earlier, np.uint64(LONGEST_SKIP)))  # type: ignore[return-value]


@inlined
def time_of(slot: np.uint64, report_slot: np.uint64, now: int) -> int:
    """The time on the cell's clock of the gateway's `slot`, which must not be after `report_slot`.

    Feedback names slots by the gateway's numbers, while grants and estimates are kept by the cell's clock.
    """
    return now - slots_between(slot, report_slot)


@inlined
def clipped_age(age: np.uint64) -> int:
    """A reported age as a signed number that can be taken from a time. The cut to OLDEST_AGE prevents an overflow."""
    return np.int64(min(age, np.uint64(OLDEST_AGE)))  # type: ignore[return-value]


@inlined
def note_delay(head: np.void, time: int, now: int) -> int:
    """Update the mean and the median delay with the feedback on a grant at `time`. Returns that feedback's delay.

    The mean says how long a second try would have to wait for the first one's outcome. The median, which
    retransmissions hardly move, is used to tell when a retransmitted packet arrived.
    """
    delay = now - 1 - time
    head["delay"] = max(head["delay"] + _DELAY_STEP * (delay - head["delay"]), TINY)
    head["median_delay"] += _DELAY_STEP * np.sign(delay - head["median_delay"])
    return delay


@inlined
def note_longest_delay(head: np.void, longest: int) -> None:
    """Update the decaying maximum of the delay with the `longest` one among a report's outcomes.

    An outcome that takes longer than this maximum counts as overdue, and its grant may then be presumed to have failed.
    `hears_outcomes` is 0 until the first call, whose delay is therefore taken without a bound.
    """
    most = _MAX_DELAY_GROWTH * (head["longest_delay"] + 1.0) if head["hears_outcomes"] else np.inf
    decayed = (1.0 - _FEEDBACK_STEP) * head["longest_delay"]
    head["longest_delay"] = max(decayed, min(longest, most), TINY)
    head["hears_outcomes"] = 1


@inlined
def note_reported_outcome(head: np.void, time: int, is_nack: bool) -> None:
    """Update the running shares of NACKs and of lost outcomes with an outcome that came, for a grant at `time`.

    The two shares tell whether a missing outcome was lost or stands for a failure. `heard_until` is the latest slot
    that any feedback has covered.
    """
    head["heard_until"] = max(head["heard_until"], time)
    nacks = 1.0 if is_nack else 0.0
    head["nack_share"] = max(head["nack_share"] + _FEEDBACK_STEP * (nacks - head["nack_share"]), TINY)
    head["lost_share"] = max((1.0 - _FEEDBACK_STEP) * head["lost_share"], TINY)


@inlined
def note_lost_outcome(head: np.void) -> None:
    """Update the running share of lost outcomes with one that is overdue.

    The higher the share, the more outcomes must be missing in a row before a source's grants are presumed to have
    failed.
    """
    head["lost_share"] += _FEEDBACK_STEP * (1.0 - head["lost_share"])
