"""The arrays that hold the radio's truth, in a form that kernels can read.

A sample's *birth* is the slot in which it was made. A source's age in a slot is that slot less the birth of the
freshest sample that it delivered in an earlier one. The *measured* slots are those after the warm-up.
"""

from typing import NamedTuple, get_args

import numpy as np

from emulator.scenarios.settings import Quality, Sampling
from scheduler.engine.limits.verdict import TALLY
from scheduler.jit.kernel import Floats, Ints, Records, inlined

FOREVER = 2**62
SAMPLINGS, QUALITIES = get_args(Sampling), get_args(Quality)
POLLED, PERIODIC, RANDOM, STUCK, ABSENT = map(SAMPLINGS.index, ("polled", "periodic", "random", "stuck", "absent"))
CQI, RSSI, USELESS = map(QUALITIES.index, ("cqi", "rssi", "useless"))


def _fields(kind: type, *names: str) -> list[tuple[str, type]]:
    return [(name, kind) for name in names]


# Settings stand under their names in `Radio` and `Devices`, with 0 for none.
HEAD_SETTINGS = [
    *_fields(np.int64, "delay", "feedback_jitter", "harq_retries", "harq_slots", "outcome_channel_types"),
    *_fields(np.float64, "lost_outcomes", "unsent_grants", "empty_buffers", "busy_instances", "burst_share"),
    *_fields(np.float64, "measured_share", "measurement_bias", "measurement_noise"),
]
GROUP_SETTINGS = [
    *_fields(np.int64, "queue", "sleep_period", "awake_slots"),
    *_fields(np.float64, "sample_period", "sample_jitter", "sample_latency", "sample_drift", "fading_slots"),
]

HEAD = np.dtype(
    [
        *HEAD_SETTINGS,
        *_fields(np.int64, "seed", "warmup", "slots", "quality", "acks_only", "age_limit"),
        ("overbooks", np.int64),  # the policy may exceed capacity
        ("renewal", np.float64),  # the chance in a slot that a bursty link draws its state afresh
        ("exact_ages", np.int64),  # ages below this have a bin each in `age_counts`
        ("bin_width", np.float64),  # of the later bins, as a logarithm
        *_fields(np.int64, "waiting", "retries"),  # rows in use of those two arrays
        # Over the measured slots:
        *_fields(np.int64, "deliveries", "retransmissions"),
        ("peak_sum", np.float64),  # of the ages just before the deliveries
        ("total_age", np.float64),
    ]
)
# A place in a source's endless row of samples: a sample's number, and its time before jitter and rounding.
CURSOR = np.dtype([("number", np.int64), ("time", np.float64)])
SOURCE = np.dtype(
    [
        ("id", np.uint64),
        *_fields(np.int64, "group", "joined", "left", "moved"),
        *_fields(np.int64, "dead_until", "vanished_until", "stuck_until", "dry_until"),
        ("birth", np.int64),  # of its freshest delivered sample
        ("known_birth", np.int64),  # the same, as far as the gateway has heard
        ("oldest", CURSOR),  # the front of its queue
        ("coming", CURSOR),  # the first sample that is not made yet
        ("last_grant", np.int64),
        ("last_reserved", np.int64),  # the latest slot in which it has to retransmit
        # Over the measured slots:
        *_fields(np.int64, "slots", "slots_out_of_reach"),
        *_fields(np.float64, "age_sum", "weighted_sum"),
        ("tally", TALLY),  # since it came into its group, if that has a limit
        ("violation_length", np.int64),  # the slots for which it has now been above that limit
    ]
)
# What was counted of one source while it was in one group.
SOURCE_TALLY = np.dtype([("id", np.uint64), ("group", np.int64), ("tally", TALLY)])
GROUP = np.dtype(
    [
        *GROUP_SETTINGS,
        ("weight", np.float64),
        ("age_limit", np.float64),  # its own, or infinity
        *_fields(np.int64, "sampling", "reachable"),
        # Over the measured slots, and summed over its sources:
        *_fields(np.int64, "slots", "slots_above_limit", "peak", "grants", "empty_grants"),
        ("age_sum", np.float64),
    ]
)
# One group in one of some equal parts of the measured slots, summed over its sources.
BATCH = np.dtype(_fields(np.int64, "slots", "slots_above_own_limit"))
CHANNEL_TYPE = np.dtype(
    [
        # While a new count is on its way to the scheduler, the greater is accepted and the lesser offered.
        *_fields(np.int64, "count", "offered"),
        *_fields(np.int64, "out_from", "out_until", "fails_until"),
        *_fields(np.int64, "instance_slots", "grants", "acks"),  # over the measured uplink slots
    ]
)
WAITING = np.dtype(
    [
        ("id", np.uint64),
        *_fields(np.int64, "slot", "channel_type", "birth", "outcome", "due"),
        ("named_slot", np.int64),  # the slot under which it is reported
        ("withheld", np.int64),  # it shows in reported ages, but is never reported itself
    ]
)
RETRY = np.dtype(
    [
        ("id", np.uint64),
        *_fields(np.int64, "first_slot", "channel_type", "birth", "tries_left", "due"),
        *_fields(np.int64, "slot", "instance"),  # reserved for it; the slot is -1 until then
    ]
)


class Air(NamedTuple):
    head: Records  # (1,) HEAD
    sources: Records  # SOURCE, by rising id
    groups: Records  # GROUP
    channel_types: Records  # CHANNEL_TYPE
    frame: Ints  # 1 for each uplink slot of the TDD frame, and 0 for the others
    success: Floats  # (groups, types) the true mean
    rssi: Floats  # (groups, types) of a trace
    mean_sinr: Floats  # see `links.mean_sinr_table`
    forbidden: Ints  # (groups, types) where the scheduler was told that success is 0
    last_use: Ints  # (types, instances) the latest slot with a transmission
    last_reserved: Ints  # (types, instances) the latest slot that is kept for a retransmission
    waiting: Records  # WAITING: outcomes that are not reported yet
    retries: Records  # RETRY: retransmissions to come
    age_counts: Ints  # (bins, groups)
    batch_ages: Floats  # the total age, summed over each of some equal parts of the measured slots
    batches: Records  # (parts, groups) BATCH


@inlined
def row_of(sources: Records, source_id: np.uint64) -> int:
    """-1 for an unknown source."""
    low, high = 0, len(sources)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if sources[middle]["id"] < source_id else (low, middle)
    return low if low < len(sources) and sources[low]["id"] == source_id else -1
