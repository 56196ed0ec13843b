"""The arrays that hold what is known of when each source generates its samples."""

from typing import Annotated, NamedTuple

from numpy import float32, float64, int8, int64

from scheduler.engine.state.declaring import LONG_AGO, SOURCES, Array, record
from scheduler.engine.state.sources import (
    PERIOD_BREAKS,
)
from scheduler.jit.kernel import Records

# All that `samples.age_reduction_of` reads.
SAMPLE = record(
    generation_time=int64,  # when its freshest delivered sample was made
    emptied=int64,  # when it last had nothing more to send
    due=float64,  # when its next sample can be sent, if it has a period
    period=float32,  # 0 if it has none
    jitter=float32,  # how far from `due` its samples usually come
    due_before_emptied=float32,  # the chance that the sample due had come by `emptied`, before we knew that it had not
    periodic_weight=float32,  # the weight of the periodic belief
    aperiodic_rate=float32,  # what a slot adds to the plain stake: its pace, times the root of its weight
    backlog=float32,  # how long its last sample had queued; above 0 for a queue alone
    least_reduction=float32,  # the plain stake below which it is left alone
)
TRAFFIC_MODEL = record(
    age_report_time=int64,  # when its age was last reported, and
    reported_generation_time=int64,  # the birth that this gave
    last_ack=int64,  # the latest transmission that was acknowledged
    last_timestamp=int64,  # the last sample whose time we were told
    last_delivery=int64,  # the last delivery that brought news
    last_not_sent=int64,  # the latest NOT_SENT
    last_barred=int64,  # the latest slot in which the gateway said that it had nothing to send
    first_nack=int64,  # the first NACK after `emptied`
    last_arrival=float64,  # when its last sample could first be sent, as far as we can tell, and
    arrival_gap=float32,  # how long that was after the one before
    other_arrival_gap=float32,  # the last gap of another length
    idle_time=float32,  # for how long it has been seen without a sample since
    mean_idle_time=float32,
    periodic_probability=float32,  # the chance that its period holds
    declared_period=float32,  # its group's period, when it last took notice of that
    period_breaks=PERIOD_BREAKS,
    last_sample_age=float32,  # of its last sample, when that was sent
    timestamp_step=float32,  # from the sample before `made` to it
    latency=float32,  # from making a sample to being able to send it
    shown_latency=float32,  # the least latency that its last sample showed
    queue_score=float32,  # 0 to 1: how much it behaves like a queue
    retry_empty_probability=float32,  # the chance that a retry after NOT_SENT finds nothing
    sample_count=int8,  # seen so far, up to a cap
    fitted_samples=int8,  # samples behind `due`; 0 while the phase is unknown
    has_timestamps=int8,  # whether it has ever told of a sample that was not fresh
    is_retrying=int8,  # whether its last NOT_SENT was taken for a dropped grant
    correction_wait=int8,  # grants to go until a reported age may again undo a delivery
)
_NEVER = dict.fromkeys(
    (
        "age_report_time",
        "reported_generation_time",
        "last_ack",
        "last_timestamp",
        "last_not_sent",
        "last_barred",
        "first_nack",
    ),
    LONG_AGO,
)


class Samples(NamedTuple):
    """What a delivery would remove. See samples.py, periods.py and stamps.py."""

    rows: Annotated[Records, Array(SAMPLE, (SOURCES,), {"aperiodic_rate": 1.0})]
    traffic_models: Annotated[Records, Array(TRAFFIC_MODEL, (SOURCES,), _NEVER | {"retry_empty_probability": 0.35})]
