"""The true state of the emulated radio, as record arrays that kernels can read.

A sample's *generation time* is the slot in which it was taken. A source's age in a slot is that slot minus the
generation time of the freshest sample that it delivered in an earlier slot. The *measured* slots are those after the
warm-up, and a *batch* is one of some equal parts of them. Times are in slots, and flags are integers.
"""

from typing import NamedTuple, get_args

import numpy as np

from emulator.scenarios.settings import Quality, Sampling
from scheduler.engine.limits.verdict import TALLY
from scheduler.jit.kernel import Floats, Ints, Records, inlined

# A slot that no run reaches. Sums with it still fit in an int64.
FOREVER = 2**62
# The `slot` of a retransmission that has no instance yet.
NOT_RESERVED = -1

# Kernels know the settings `sampling` and `quality` by their positions in these lists.
SAMPLINGS = get_args(Sampling)
POLLED = SAMPLINGS.index("polled")
PERIODIC = SAMPLINGS.index("periodic")
RANDOM = SAMPLINGS.index("random")
STUCK = SAMPLINGS.index("stuck")
ABSENT = SAMPLINGS.index("absent")
QUALITIES = get_args(Quality)
CQI = QUALITIES.index("cqi")
RSSI = QUALITIES.index("rssi")
USELESS = QUALITIES.index("useless")


def _fields(kind: type, *names: str) -> list[tuple[str, type]]:
    return [(name, kind) for name in names]


# These fields copy the settings of the same names in `Radio` and `Devices`. A setting of None is stored as 0.
HEAD_SETTINGS = [
    *_fields(np.int64, "delay", "feedback_jitter", "harq_retries", "harq_slots", "outcome_channel_types"),
    *_fields(np.float64, "lost_outcomes", "unsent_grants", "empty_buffers", "busy_instances", "burst_share"),
    *_fields(np.float64, "measured_share", "measurement_bias", "measurement_noise"),
]
GROUP_SETTINGS = [
    *_fields(np.int64, "queue", "sleep_period", "awake_slots"),
    *_fields(np.float64, "sample_period", "sample_jitter", "sample_latency", "sample_drift", "fading_slots"),
]

# The settings and counters of the whole cell.
HEAD = np.dtype(
    [
        *HEAD_SETTINGS,
        ("seed", np.int64),
        ("warmup", np.int64),  # the slots before the measured ones
        ("slots", np.int64),  # the number of measured slots
        ("quality", np.int64),  # a position in QUALITIES
        ("acks_only", np.int64),  # whether the gateway reports no other outcome than ACK
        ("age_limit", np.int64),  # the run's --age-limit, which applies to all groups, or FOREVER
        ("may_exceed_capacity", np.int64),  # whether the policy may grant more instances than exist
        ("renewal_probability", np.float64),  # that a bursty link draws its state anew in a slot; 0 without bursts
        ("exact_ages", np.int64),  # each age below this has its own bin in `Air.age_counts`
        ("bin_width", np.float64),  # the width of the other bins, on the scale of log(age)
        ("pending_count", np.int64),  # the rows of `Air.pending` that are in use
        ("retry_count", np.int64),  # the rows of `Air.retries` that are in use
        # The rest is counted over the measured slots.
        ("deliveries", np.int64),  # ACKs that lowered an age
        ("retransmissions", np.int64),
        ("peak_sum", np.float64),  # the sum of the ages just before those deliveries
        ("total_age", np.float64),  # the sum of weight × age over sources and slots
    ]
)
# A position in a source's sequence of samples: a sample's number, and its time before jitter and rounding.
CURSOR = np.dtype([("number", np.int64), ("time", np.float64)])
SOURCE = np.dtype(
    [
        ("id", np.uint64),
        ("group", np.int64),
        ("joined", np.int64),  # its first slot in the cell
        ("left", np.int64),  # its first slot outside the cell, or FOREVER
        ("moved", np.int64),  # the slot in which it last changed its group
        # The events "die", "vanish", "stick" and "dry" affect the source before these slots.
        *_fields(np.int64, "dead_until", "vanished_until", "stuck_until", "dry_until"),
        ("generation_time", np.int64),  # of its freshest delivered sample
        ("known_generation_time", np.int64),  # of the freshest sample whose ACK has reached the gateway
        ("oldest", CURSOR),  # the front of its queue
        ("upcoming", CURSOR),  # the first sample that is not ready yet
        ("last_grant", np.int64),  # the latest slot in which it was granted or retransmitted
        ("last_reserved", np.int64),  # the latest slot in which it has to retransmit
        # The rest is counted over the measured slots.
        ("slots", np.int64),  # those that it spent in the cell
        ("unreachable_slots", np.int64),  # those in which it was dead, had no new sample, or had no usable link
        ("age_sum", np.float64),
        ("weighted_sum", np.float64),  # the sum of weight × age
        ("tally", TALLY),  # its violations since it entered its group, if that has an age limit
        ("violation_length", np.int64),  # the slots for which it has now been above that limit
    ]
)
# What was counted of one source while it was in one group.
SOURCE_TALLY = np.dtype([("id", np.uint64), ("group", np.int64), ("tally", TALLY)])
GROUP = np.dtype(
    [
        *GROUP_SETTINGS,
        ("weight", np.float64),
        ("age_limit", np.float64),  # the group's own limit, or infinity
        ("sampling", np.int64),  # a position in SAMPLINGS
        ("reachable", np.int64),  # whether it has a usable link and takes new samples
        # The rest is counted over the measured slots and over the group's sources.
        ("slots", np.int64),
        ("slots_above_limit", np.int64),  # above the `age_limit` of HEAD
        ("peak", np.int64),  # the greatest age
        ("grants", np.int64),
        ("empty_grants", np.int64),  # grants that found no sample
        ("age_sum", np.float64),
    ]
)
# The slots of one group in one batch, summed over its sources. Only a group with an age limit is counted.
BATCH = np.dtype(_fields(np.int64, "slots", "slots_above_own_limit"))
CHANNEL_TYPE = np.dtype(
    [
        # These two differ only while a new count is on its way to the scheduler.
        ("count", np.int64),  # the instances that an assignment may use: the greater of the old and the new count
        ("offered", np.int64),  # the instances that reports offer: the lesser of the two
        ("outage_from", np.int64),  # the first slot of an outage, which reports announce
        ("outage_until", np.int64),  # the first slot after the outage
        ("fails_until", np.int64),  # all transmissions before this slot fail, without an announcement
        # The rest is counted over the measured uplink slots.
        *_fields(np.int64, "instance_slots", "grants", "acks"),
    ]
)
# The outcome of a transmission or of an unused grant, until it is reported.
PENDING_OUTCOME = np.dtype(
    [
        ("id", np.uint64),
        *_fields(np.int64, "slot", "channel_type", "generation_time", "outcome"),
        ("due", np.int64),  # the first slot whose report may carry it
        ("reported_slot", np.int64),  # the slot that the report names for it
        ("withheld", np.int64),  # whether it is never reported, though an ACK still shows in reported ages
    ]
)
# A sample that HARQ will send again.
RETRY = np.dtype(
    [
        ("id", np.uint64),
        ("first_slot", np.int64),  # the slot of the first transmission
        *_fields(np.int64, "channel_type", "generation_time", "tries_left"),
        ("due", np.int64),  # the earliest slot for the next try
        ("slot", np.int64),  # the slot that is reserved for the next try, or NOT_RESERVED
        ("instance", np.int64),  # the instance that is reserved in that slot
    ]
)


class Air(NamedTuple):
    """The state of the air interface: all the arrays that the radio's kernels read and write."""

    head: Records  # (1,) HEAD
    sources: Records  # SOURCE, by rising id
    groups: Records  # GROUP
    channel_types: Records  # CHANNEL_TYPE
    frame: Ints  # 1 for each uplink slot of the TDD frame, and 0 for the others
    success: Floats  # (groups, types) the true mean success probability
    rssi: Floats  # (groups, types) in dBm, from a trace; otherwise NaN
    mean_sinr: Floats  # see `links.mean_sinr_table`
    forbidden: Ints  # (groups, types) 1 where the scheduler was told that the success probability is 0
    last_use: Ints  # (types, instances) the latest slot with a transmission
    last_reserved: Ints  # (types, instances) the latest slot that is reserved for a retransmission
    pending: Records  # PENDING_OUTCOME
    retries: Records  # RETRY
    age_counts: Ints  # (bins, groups) a histogram of the ages
    batch_ages: Floats  # (batches,) the total weighted age, summed over the slots of each batch
    batches: Records  # (batches, groups) BATCH


@inlined
def row_of(sources: Records, source_id: np.uint64) -> int:
    """The source's position in `sources`, by binary search, or -1 for an unknown source."""
    low = 0
    high = len(sources)
    while low < high:
        middle = (low + high) // 2
        if sources[middle]["id"] < source_id:
            low = middle + 1
        else:
            high = middle
    return low if low < len(sources) and sources[low]["id"] == source_id else -1
