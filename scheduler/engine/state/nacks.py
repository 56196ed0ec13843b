"""Each source's latest NACKs. They are kept because a HARQ retransmission may yet deliver the packet that failed.

A source's row of `Grants.nacks` is a ring buffer of HARQ_PROCESSES NACKs, and `last_nack_place` is the position of the
latest. A NACK is packed into one number, with its slot in the high bits and its channel type (the set of equal channels
that was used) in the low ones. `row` is the source's position in the arrays.

An empty position holds 0. Slots are on the cell's own clock, whose first decided slot is 1, so the NACK of a grant that
the scheduler made never packs to 0. A NACK for slot 0 on type 0 does, and is lost. It can only be for a grant that the
gateway (the base station's side) made by itself, in the slot before the cell's first report.
"""

import numpy as np

from scheduler.engine.state.declaring import NONE
from scheduler.engine.state.grants import HARQ_PROCESSES, Grants
from scheduler.jit.kernel import inlined

# The bits that hold the channel type. A cell has at most 64 types.
_TYPE_BITS = 6
_TYPE_MASK = (1 << _TYPE_BITS) - 1


@inlined
def remember_nack(grants: Grants, row: int, grant: np.void) -> None:
    """Store the NACK of `grant` in place of the source's oldest one, so that a later ACK can be matched to it."""
    grant_list = grants.rows[row]
    grant_list["last_nack_place"] = (grant_list["last_nack_place"] + 1) % HARQ_PROCESSES
    grants.nacks[row, grant_list["last_nack_place"]] = grant["time"] << _TYPE_BITS | grant["channel_type"]


@inlined
def find_nack(grants: Grants, row: int, time: int) -> int:
    """The position in `grants.nacks[row]` of the NACK for the slot `time`, or NONE.

    Callers ask this when an outcome comes for a slot in which the source has no grant awaiting one. If a NACK is found,
    a new ACK means that a retransmission has delivered the packet. Any other new outcome is a duplicate report, and is
    not applied.
    """
    for place, nack in enumerate(grants.nacks[row]):
        if nack and nack >> _TYPE_BITS == time:
            return place
    return NONE


@inlined
def take_nack(grants: Grants, row: int, place: int) -> int:
    """Forget the NACK at the position that `find_nack` returned, once a retransmission has delivered its packet.

    Returns its channel type, whose link estimate the caller then updates.
    """
    nack = grants.nacks[row, place]
    grants.nacks[row, place] = 0
    return nack & _TYPE_MASK  # type: ignore[no-any-return]


@inlined
def first_try_time(grants: Grants, row: int, generation_time: int, time: int) -> int:
    """The slot in which a sample that got through at `time` was first sent.

    That is taken to be the source's earliest NACK since the sample's `generation_time`, or `time` if there is none. It
    is needed when a retransmission is reported under its own slot: the source may have made newer samples since the
    first try, which the delivery says nothing about.
    """
    earliest = time
    for nack in grants.nacks[row]:
        if nack and generation_time <= nack >> _TYPE_BITS < earliest:
            earliest = nack >> _TYPE_BITS
    return earliest
