"""The arrays that hold the grants *in flight*, which are those whose outcomes have not come yet.

They also hold what has been learned of the gateway's feedback: how late it comes, and how much of it is lost. The
*delay* of an outcome is the number of slots between its grant and its report, and so 0 if the next report brings it.

A *substitution* is the gateway's list of the grants that it really issued in a slot, in place of the scheduler's.
"""

from typing import Annotated, NamedTuple

from numpy import float32, float64, int8, int16, int32, int64

from scheduler.engine.state.declaring import NONE, SOURCES, Array, record
from scheduler.jit.kernel import Floats, Ints, Records

# This many NACKs are remembered for each source. It is the most HARQ processes that 5G NR gives a device.
HARQ_PROCESSES = 16

GRANTS_HEAD = record(
    expiry=int64,  # A grant without an outcome is given up after this many slots.
    in_flight=int64,  # The number of grants in flight.
    used=int64,  # The number of pool entries that were ever used. The rest of the pool is untouched memory.
    free=int64,  # The first pool entry on the list of those that are free again, or NONE.
    oldest=int64,  # No grant in flight is from before this slot.
    hears_outcomes=int64,  # 1 once the gateway has reported the outcome of a grant in flight.
    heard_until=int64,  # The latest slot whose transmissions an outcome or a reported age has covered.
    presumed_until=int64,  # The grants from before this slot have been checked for overdue outcomes.
    delay=float64,  # The running mean of the delay, in slots.
    median_delay=float64,  # The running median of the delay, in slots. Late retransmissions hardly move it.
    longest_delay=float64,  # A slowly decaying maximum of the delay, in slots. An outcome is overdue after it.
    nack_share=float64,  # The running share of the outcomes that are NACKs, from 0 to 1.
    lost_share=float64,  # The running share of the outcomes that go missing, from 0 to 1. A run of them counts once.
)
# One source's grants. Those in flight form a linked list in the pool, newest first.
GRANT_LIST = record(
    oldest=int64,  # No grant on the list is from before this slot.
    last_grant=int64,  # The slot of the source's last grant.
    last_settled=int64,  # The slot of its last grant that is no longer in flight and was not withdrawn.
    newest=int32,  # The pool entry of its newest grant in flight, or NONE.
    missing_outcomes=int16,  # The number of its grants that have become overdue since its last outcome.
    last_nack_place=int8,  # The position of its latest NACK in its row of `Grants.nacks`.
    lagging_ages=int8,  # Above 0 while its reported ages lag behind its outcomes. Each timely age counts it down.
)
GRANT = record(
    time=int64,  # The slot of the grant.
    older=int32,  # The pool entry of the source's next older grant, or the next free entry, or NONE.
    channel_type=int8,  # The position of the granted type in the cell's list.
    failure_state=int8,  # The source's position in `Links.failure_states` when it was granted, or NONE.
    regression=int8,  # The position of the regression that applies to `measured`, or NONE without a measurement.
    presumed_outcome=int8,  # One of the four values below.
    success=float32,  # The link's success probability, without regard to the source's recent failures.
    delivery_probability=float32,  # The probability that the grant has delivered, from all that is known now.
    measured=float32,  # The source's latest measurement on this type, on the cell's scale of measurements.
    is_learned=int8,  # 1 once the estimators have been updated with `presumed_outcome`.
    is_confirmed=int8,  # 1 if the substitution that is being applied lists this grant, and otherwise 0.
)

# What a grant is presumed to have done, while its outcome is missing.
OPEN = 0  # Nothing is presumed yet.
DELIVERED = 1  # A reported age shows that the grant delivered a fresher sample.
UNDELIVERED = 2  # The grant delivered nothing, because it failed or because the source had no sample.
HIDDEN = 3  # A reported age shows a sample that is newer than the grant, and so says nothing of the grant.


class Grants(NamedTuple):
    """The grants in flight. grant_lists.py has the operations on their lists."""

    head: Annotated[Records, Array(GRANTS_HEAD, start={"free": NONE})]
    rows: Annotated[Records, Array(GRANT_LIST, (SOURCES,), {"newest": NONE})]
    # Each source's `backoff_start` from before its last grant. It is restored if the gateway withdraws that grant.
    previous_backoff_starts: Annotated[Floats, Array(float64, (SOURCES,))]
    # The entries of all sources' lists.
    pool: Annotated[Records, Array(GRANT, ("pool",))]
    # A ring buffer of each source's latest NACKs, each as slot × 64 + channel type. An empty position holds 0.
    nacks: Annotated[Ints, Array(int64, (SOURCES, HARQ_PROCESSES))]
