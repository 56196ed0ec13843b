"""The arrays that hold what is known of when each source generates its samples.

Times are slots on the cell's own clock, and durations are in slots. A *poll* is a grant whose result shows whether the
source had a new sample. A poll *empties* the source if it delivers a sample or finds none. A sample *arrives* when it
can first be sent, which is the source's `latency` after it was generated. A *timestamp* is a sample's generation time,
as the *gateway*, the base station's side, reports it. A *group* is sources that share their settings, which may
*declare* a sample period. A *queue* is a source that sends its oldest sample first.

A source's *age reduction* is the slots of age that a delivery would remove, and sources compete for grants by it. It
mixes a *periodic* model of the source's samples with an *aperiodic* one, in which a sample may arrive in any slot. The
formulas are in age_reduction.py, periods.py, period_fit.py and timestamps.py of estimators/.
"""

from typing import Annotated, NamedTuple

from numpy import float32, float64, int8, int64

from scheduler.engine.state.declaring import LONG_AGO, SOURCES, Array, record
from scheduler.engine.state.sources import PERIOD_BREAKS
from scheduler.jit.kernel import Records

# The probability that a new source's retry after NOT_SENT finds nothing. It is a little under one half, so that the
# source is retried at first, and three fruitless retries end that.
_FIRST_RETRY_EMPTY_PROBABILITY = 0.35

# What every slot reads of every source, to compute its age and its age reduction.
SAMPLE = record(
    # The slot in which the freshest delivered sample was generated. The source's age counts from here.
    generation_time=int64,
    # The latest slot in which a poll emptied the source.
    emptied=int64,
    # The time, in slots, at which the periodic model expects the next sample to arrive.
    due=float64,
    # The slots between two samples under the periodic model, or 0 if the source has no period.
    period=float32,
    # The scale of an arrival's deviation from its expected time, in slots.
    jitter=float32,
    # The probability that the periodic model gave to the due sample arriving by `emptied`. The sample is known not to
    # have arrived by then, so predictions are conditioned on that.
    due_before_emptied=float32,
    # The weight of the periodic model in the age reduction, from 0 to 1.
    periodic_weight=float32,
    # The slots of age reduction that the aperiodic model adds in each slot, with that model's weight included.
    aperiodic_rate=float32,
    # For a queue, the slots that its last delivered sample had waited, plus one half. It is just one half after a poll
    # that found nothing, and 0 for a source that is not being served as a queue.
    backlog=float32,
    # For a source that keeps its declared period, the aperiodic age reduction, in slots, below which it is not polled
    # between samples. It is 0 for any other source.
    least_reduction=float32,
)

# The rest of what is known of a source's traffic, which is mostly read when feedback for the source comes.
TRAFFIC_MODEL = record(
    # The slot for which the gateway last reported the source's age.
    age_report_time=int64,
    # The generation time, in slots, that the last reported age implied.
    reported_generation_time=int64,
    # The slot of the latest transmission that was acknowledged.
    last_ack=int64,
    # The newest generation time, in slots, that a sample age or a reported age has given.
    last_timestamp=int64,
    # The slot of the latest delivery of a new sample.
    last_delivery=int64,
    # The slot of the latest grant that ended as NOT_SENT.
    last_not_sent=int64,
    # The latest slot in which the gateway listed the source as having nothing to send.
    last_barred=int64,
    # The estimated time, in slots, at which the last observed sample arrived.
    last_arrival=float64,
    # The slots between the last two observed arrivals.
    arrival_gap=float32,
    # The slots since the last arrival in which polls have shown that no new sample arrived.
    idle_time=float32,
    # The running mean of the `idle_time` that each arrival ended, in slots.
    mean_idle_time=float32,
    # The probability that the source's samples follow `period` and `due`.
    periodic_probability=float32,
    # The declared period, in slots, that the source last adopted from its group, or 0 for none.
    declared_period=float32,
    # How often the source has broken its period: `rate` breaks a period, over `watched` periods.
    period_breaks=PERIOD_BREAKS,
    # The slots between the last two timestamps.
    timestamp_step=float32,
    # The slots from generating a sample to being able to send it.
    latency=float32,
    # The lower bound on `latency`, in slots, that the last delivered sample gave.
    last_latency_bound=float32,
    # A moving average, from 0 to 1, of the evidence that the source sends its oldest sample and not its newest.
    queue_score=float32,
    # The probability that a prompt retry after NOT_SENT also finds nothing to send.
    retry_empty_probability=float32,
    # How many arrivals `mean_idle_time` averages. The count stops at IDLE_TIME_SAMPLES of age_reduction.py.
    sample_count=int8,
    # How many arrivals the fit of `due` and `period` rests on, up to a cap. It is 0 while the phase is unknown.
    fitted_samples=int8,
    # 1 once a timestamp has been earlier than its delivery. Until then the gateway may just be reporting sample ages
    # of 0, so timestamps are not used as arrival times.
    has_timestamps=int8,
    # 1 if the last NOT_SENT was taken for a grant that the MAC dropped, and the retry's outcome has not come yet.
    is_retrying=int8,
    # How many more polls must empty the source before a reported age may again raise its age, by showing that a sample
    # which was counted as delivered was not.
    correction_wait=int8,
)

_NEW_TRAFFIC_MODEL = {
    "age_report_time": LONG_AGO,
    "reported_generation_time": LONG_AGO,
    "last_ack": LONG_AGO,
    "last_timestamp": LONG_AGO,
    "last_not_sent": LONG_AGO,
    "last_barred": LONG_AGO,
    "retry_empty_probability": _FIRST_RETRY_EMPTY_PROBABILITY,
}


class Samples(NamedTuple):
    """A SAMPLE record and a TRAFFIC_MODEL record for each source, from which its age and age reduction follow.

    Both arrays are indexed by the source's position. Each `Array` gives the record, the shape and the starting values
    that are not 0.
    """

    rows: Annotated[Records, Array(SAMPLE, (SOURCES,), {"aperiodic_rate": 1.0})]
    traffic_models: Annotated[Records, Array(TRAFFIC_MODEL, (SOURCES,), _NEW_TRAFFIC_MODEL)]
