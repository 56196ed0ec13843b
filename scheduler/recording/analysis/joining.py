"""Joins a block's grants with what later reports said about them: substitutions, outcomes and ages.

A *substitution* lists the grants that really went out in a slot, in place of its assignment. A sample's *generation
time* is the time at which it was taken. Grants and outcomes are both GRANT records, which `block.py` describes.
"""

import numpy as np
from numpy.typing import NDArray

from scheduler.recording.analysis.block import (
    ACK,
    DELIVERY,
    DROPPED,
    EVENT,
    NONE,
    RETRANSMISSION,
    UNREPORTED,
    Records,
    is_first_of_source,
    source_time_keys,
)


def _matching_rows(table: Records, wanted: Records) -> NDArray[np.int64]:
    """For each wanted row, the position in `table` of the row with the same source and time, or NONE."""
    if not len(table):
        return np.full(len(wanted), NONE)
    keys, wanted_keys = source_time_keys(table, wanted)
    order = np.argsort(keys)
    places = order[np.minimum(keys[order].searchsorted(wanted_keys), len(keys) - 1)]
    return np.where(keys[places] == wanted_keys, places, NONE)


def apply_substitutions(grants: Records, times: NDArray[np.int64], sent: Records) -> Records:
    """Account for the `times` at which only the grants in `sent` went out.

    An assigned grant of those times is marked DROPPED, unless `sent` has the same source on the same type. Returns the
    grants, followed by those of `sent` that were not assigned.
    """
    if not len(times):
        return grants
    places = _matching_rows(grants, sent)
    has_match = places != NONE
    was_assigned = np.zeros(len(sent), np.bool_)
    was_assigned[has_match] = grants["type"][places[has_match]] == sent["type"][has_match]
    is_dropped = np.isin(grants["time"], times)
    is_dropped[places[was_assigned]] = False
    grants["origin"][is_dropped] = DROPPED
    return np.concatenate((grants, sent[~was_assigned]))


def join_outcomes(grants: Records, outcomes: Records) -> Records:
    """Copy each outcome into the grant of the same source and time, and return the grants sorted by time.

    An outcome that has no grant but names its channel type is added as a retransmission.
    """
    # ACKs are copied last, so that a retransmission's ACK overrules the NACK of the same grant.
    outcomes = outcomes[np.argsort(outcomes["outcome"] == ACK, kind="stable")]
    issued = np.flatnonzero(grants["origin"] != DROPPED)
    places = _matching_rows(grants[issued], outcomes)
    rows = issued[places[places != NONE]]
    matched = outcomes[places != NONE]
    for name in ("outcome", "sample_age", "feedback_delay", "delivery_delay"):
        grants[name][rows] = matched[name]
    grants["type"][rows] = np.where(matched["type"] != NONE, matched["type"], grants["type"][rows])
    retransmissions = outcomes[(places == NONE) & (outcomes["type"] != NONE)]
    retransmissions["origin"] = RETRANSMISSION
    grants = np.concatenate((grants, retransmissions))
    return grants[np.argsort(grants["time"], kind="stable")]


def collect_deliveries(grants: Records, earlier_outcomes: Records, ages: Records) -> Records:
    """An EVENT for each delivery that an ACK or a reported age shows. It takes effect in the slot after the delivery.

    `earlier_outcomes` belong to grants from before the block, and `ages` are REPORTED_AGE records. A grant that must
    have carried a reported age's sample gets an ACK.
    """
    acks = np.concatenate([each[each["outcome"] == ACK] for each in (grants, earlier_outcomes)])
    delivery_times = acks["time"] + acks["delivery_delay"]
    # A sample whose age was not reported counts as fresh.
    generation_times = acks["time"] - np.maximum(acks["sample_age"], 0)
    events = _delivery_events(delivery_times + 1, acks["source"], generation_times)
    if not len(ages):
        return events
    return np.concatenate((events, _infer_deliveries(grants, ages)))


def _infer_deliveries(grants: Records, ages: Records) -> Records:
    """An EVENT for each reported age that shows a fresher sample than the one before it.

    The sample is attributed to the first grant that can have carried it, and that grant is marked as an ACK. Without
    such a grant, the sample counts from the time for which its age was reported.
    """
    ages = ages[np.lexsort((ages["time"], ages["source"]))]
    is_first = is_first_of_source(ages)
    # A sample was delivered no earlier than it was taken, and no earlier than the previous age, which lacked it.
    earliest = ages.copy()
    after_previous = np.maximum(np.roll(ages["time"], 1), ages["generation_time"])
    earliest["time"] = np.where(is_first, ages["generation_time"], after_previous)
    is_fresher = is_first | (ages["generation_time"] > np.roll(ages["generation_time"], 1))
    ages = ages[is_fresher]
    has_carrier, carriers = _first_possible_carriers(grants, earliest[is_fresher], ages)

    carried = ages[has_carrier]
    grant_times = grants["time"][carriers]
    grants["outcome"][carriers] = ACK
    grants["sample_age"][carriers] = grant_times - carried["generation_time"]
    known_delays = grants["feedback_delay"][carriers]
    inferred_delays = carried["time"] + carried["delay"] - 1 - grant_times
    grants["feedback_delay"][carriers] = np.where(known_delays == NONE, inferred_delays, known_delays)
    ages["time"][has_carrier] = grant_times + 1
    return _delivery_events(ages["time"], ages["source"], ages["generation_time"])


def _first_possible_carriers(
    grants: Records, starts: Records, ends: Records
) -> tuple[NDArray[np.bool_], NDArray[np.int64]]:
    """Find a source's first grant that may have delivered, in each interval from a row of `starts` to one of `ends`.

    Returns whether each interval has such a grant, and those grants' positions. An interval excludes its end.
    """
    rows = np.flatnonzero((grants["origin"] != DROPPED) & np.isin(grants["outcome"], (UNREPORTED, ACK)))
    keys, start_keys, end_keys = source_time_keys(grants[rows], starts, ends)
    order = np.argsort(keys)
    places = keys[order].searchsorted(start_keys)
    has_carrier = places < keys[order].searchsorted(end_keys)
    return has_carrier, rows[order[places[has_carrier]]]


def _delivery_events(times: Records, sources: Records, generation_times: Records) -> Records:
    events = np.empty(len(times), EVENT)
    events["time"] = times
    events["source"] = sources
    events["generation_time"] = generation_times
    events["version"] = DELIVERY
    return events
