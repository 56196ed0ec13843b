"""The arrays that say which sources and groups are in the cell."""

from typing import Annotated, NamedTuple

from numpy import float32, float64, int32, int64, uint64
from numpy.typing import NDArray

from scheduler.engine.state.declaring import GROUPS, NONE, SOURCES, Array, record
from scheduler.jit.kernel import Records

FIXED, LEARN_GROUP, LEARN_SOURCE = range(3)
LEARN_MODES = {"no": FIXED, "group": LEARN_GROUP, "source": LEARN_SOURCE}

SOURCE = record(id=uint64, group=int32, table_row=int32)
PERIOD_BREAKS = record(rate=float32, watched=float32)  # samples outside a trusted period, per period that was watched
GROUP = record(
    weight=float64, learn=int32, period=float32, period_breaks=PERIOD_BREAKS
)  # a period of 0 is not declared


class Sources(NamedTuple):
    """Who is in the cell."""

    head: Annotated[Records, Array(record(count=int64, limit=int64))]
    rows: Annotated[Records, Array(SOURCE, (SOURCES,))]
    buckets: Annotated[NDArray[int32], Array(int32, ("buckets",), NONE, lasts=False)]  # from source id to row
    groups: Annotated[Records, Array(GROUP, (GROUPS,))]
