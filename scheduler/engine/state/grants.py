"""The arrays that hold the grants in flight: those whose outcomes have not come yet."""

from typing import Annotated, NamedTuple

from numpy import float32, float64, int8, int16, int32, int64

from scheduler.engine.state.declaring import NONE, SOURCES, Array, record
from scheduler.jit.kernel import Floats, Ints, Records

HARQ_PROCESSES = 16  # NR's most

GRANTS_HEAD = record(
    expiry=int64,
    in_flight=int64,
    used=int64,  # pool entries ever used; the rest of the pool is untouched memory
    free=int64,  # heads the list of entries that are free again
    oldest=int64,  # no grant in flight is older
    hears_outcomes=int64,
    heard_until=int64,  # the latest slot of which an outcome or an age was reported
    presumed_until=int64,  # grants before this were overdue, and have been dealt with
    delay=float64,  # slots that are usually decided between a grant and its outcome
    median_delay=float64,  # which retransmissions do not move
    longest_delay=float64,
    nack_share=float64,  # of the outcomes
    lost_share=float64,  # of the grants to sources that answer
)
GRANT_LIST = record(
    oldest=int64,  # no grant on the source's list is older
    last=int64,  # when it was last granted
    served=int64,  # its last grant that is no longer in flight, and was not withdrawn
    newest=int32,  # the pool entry that heads its list, or NONE
    unanswered=int16,  # grants in a row that got no outcome
    nacks=int8,  # the place of its last one in `Grants.nacks`
    lagging=int8,  # above 0 while its reported ages lag behind its outcomes
)
GRANT = record(
    time=int64,
    older=int32,
    channel_type=int8,
    failure_state=int8,  # or NONE
    regression=int8,  # the model of its measurement, or NONE
    presumed_outcome=int8,  # what is presumed of it while its outcome is missing
    success=float32,  # what the link was expected to deliver, were it memoryless
    delivery_probability=float32,  # the chance that it has emptied the source
    measured=float32,  # its measurement, on the cell's scale
    is_learned=int8,  # whether the beliefs have taken its verdict in
    is_confirmed=int8,  # while a substitution is applied: whether that confirms it
)
OPEN, DELIVERED, UNDELIVERED, HIDDEN = range(4)


class Grants(NamedTuple):
    """What is still unknown. See grants.py and verdicts.py."""

    head: Annotated[Records, Array(GRANTS_HEAD, start={"free": NONE})]
    rows: Annotated[Records, Array(GRANT_LIST, (SOURCES,), {"newest": NONE})]
    # Its life's `backoff_start` before its last grant, in case a substitution withdraws that.
    previous_backoff_starts: Annotated[Floats, Array(float64, (SOURCES,))]
    pool: Annotated[Records, Array(GRANT, ("pool",))]
    nacks: Annotated[Ints, Array(int64, (SOURCES, HARQ_PROCESSES))]  # its last NACKs, as time · 64 + type; 0 for none
