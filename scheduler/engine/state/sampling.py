"""The arrays that hold what is known of when each source generates its samples."""

from typing import Annotated, NamedTuple

from numpy import float32, float64, int8, int64

from scheduler.engine.state.declaring import LONG_AGO, SOURCES, Array, record
from scheduler.engine.state.sources import (
    SURPRISES,
)
from scheduler.jit.kernel import Records

# All that `samples.stake_of` reads.
SAMPLE = record(
    birth=int64,  # when its freshest delivered sample was made
    emptied=int64,  # when it last had nothing more to send
    due=float64,  # when its next sample can be sent, if it has a period
    period=float32,  # 0 if it has none
    spread=float32,  # how far from `due` its samples usually come
    passed=float32,  # the chance that the sample due had come by `emptied`, before we knew that it had not
    periodic=float32,  # the weight of the periodic belief
    plain=float32,  # what a slot adds to the plain stake: its pace, times the root of its weight
    backlog=float32,  # how long its last sample had queued; above 0 for a queue alone
    spared=float32,  # the plain stake below which it is left alone
)
HABIT = record(
    known=int64,  # when its age was last reported, and
    told=int64,  # the birth that this gave
    last_ack=int64,  # the latest transmission that was acknowledged
    made=int64,  # the last sample whose time we were told
    sent=int64,  # the last delivery that brought news
    found_empty=int64,  # the latest NOT_SENT
    held_back=int64,  # the latest slot in which the gateway said that it had nothing to send
    refused=int64,  # the first NACK after `emptied`
    came=float64,  # when its last sample could first be sent, as far as we can tell, and
    gap=float32,  # how long that was after the one before
    other_gap=float32,  # the last gap of another length
    lull=float32,  # for how long it has been seen without a sample since
    usual_lull=float32,
    trust=float32,  # the chance that its period holds
    declared=float32,  # its group's period, when it last took notice of that
    surprises=SURPRISES,
    age=float32,  # of its last sample, when that was sent
    advance=float32,  # from the sample before `made` to it
    latency=float32,  # from making a sample to being able to send it
    missed_by=float32,  # the least latency that its last sample showed
    queues=float32,  # 0 to 1: how much it behaves like a queue
    empty_again=float32,  # the chance that a retry after NOT_SENT finds nothing
    samples=int8,  # seen so far, up to a cap
    fitted=int8,  # samples behind `due`; 0 while the phase is unknown
    timed=int8,  # whether it has ever told of a sample that was not fresh
    retried=int8,  # whether its last NOT_SENT was taken for a dropped grant
    overruled=int8,  # grants to go until a reported age may again undo a delivery
)
_NEVER = dict.fromkeys(("known", "told", "last_ack", "made", "found_empty", "held_back", "refused"), LONG_AGO)


class Samples(NamedTuple):
    """What a delivery would remove. See samples.py, periods.py and stamps.py."""

    rows: Annotated[Records, Array(SAMPLE, (SOURCES,), {"plain": 1.0})]
    habits: Annotated[Records, Array(HABIT, (SOURCES,), _NEVER | {"empty_again": 0.35})]
