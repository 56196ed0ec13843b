"""The arrays that say which sources and groups are in the cell.

A *cell* is the sources and channels of one base station. A *group* is sources that share their settings and link.
"""

from typing import Annotated, NamedTuple

from numpy import float32, float64, int32, int64, uint64
from numpy.typing import NDArray

from scheduler.engine.state.declaring import GROUPS, NONE, SOURCES, Array, record
from scheduler.jit.kernel import Records

# Where a group's success probabilities come from.
FIXED = 0  # The cell gives them.
LEARN_GROUP = 1  # They are learned from the outcomes of all the group's sources together.
LEARN_SOURCE = 2  # Each source learns its own. Such a source is *learned alone*.
# The same three, by the values of a group's setting `learn`.
LEARN_MODES = {"no": FIXED, "group": LEARN_GROUP, "source": LEARN_SOURCE}

SOURCES_HEAD = record(
    count=int64,  # The number of sources in the cell.
    limit=int64,  # The most sources that the cell may have.
)
SOURCE = record(
    id=uint64,  # The gateway's id for the source.
    group=int32,  # The position of its group in the cell's list.
    table_row=int32,  # Its row in the index table: its group's, or its own if it is learned alone.
)
# How often samples have come outside a period that was taken to hold.
PERIOD_BREAKS = record(
    rate=float32,  # The running mean of such samples in one period.
    watched=float32,  # The number of periods behind that mean.
)
GROUP = record(
    weight=float64,  # The factor on each of its sources' ages in the total age.
    learn=int32,  # FIXED, LEARN_GROUP or LEARN_SOURCE.
    period=float32,  # The declared sample period in slots, or 0 if none is declared.
    period_breaks=PERIOD_BREAKS,  # The breaks of all its sources together.
)


class Sources(NamedTuple):
    """The sources and the groups of a cell."""

    head: Annotated[Records, Array(SOURCES_HEAD)]
    rows: Annotated[Records, Array(SOURCE, (SOURCES,))]
    # The hash table from source id to row. See source_index.py.
    buckets: Annotated[NDArray[int32], Array(int32, ("buckets",), NONE, lasts=False)]
    groups: Annotated[Records, Array(GROUP, (GROUPS,))]
