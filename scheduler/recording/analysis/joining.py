"""Joining grants with what was later said of them: substitutions, outcomes and ages."""

import numpy as np
from numpy.typing import NDArray

from scheduler.recording.analysis.block import (
    ACK,
    DELIVERY,
    DROPPED,
    EVENT,
    NONE,
    RETRANSMISSION,
    Records,
    pair_keys,
)


def _places(keys: NDArray[np.int64], wanted: NDArray[np.int64]) -> NDArray[np.int64]:
    """Where each is among the keys, or NONE."""
    if not len(keys):
        return np.full(len(wanted), NONE)
    order = np.argsort(keys)
    places = order[np.minimum(keys[order].searchsorted(wanted), len(keys) - 1)]
    return np.where(keys[places] == wanted, places, NONE)


def substitute(grants: Records, times: NDArray[np.int64], sent: Records) -> Records:
    """In these times, just `sent` went out."""
    if not len(times):
        return grants
    places = _places(*pair_keys(grants, sent))
    confirms = places != NONE
    confirms[confirms] = grants["type"][places[confirms]] == sent["type"][confirms]
    dropped = np.isin(grants["time"], times)
    dropped[places[confirms]] = False
    grants["origin"][dropped] = DROPPED
    return np.concatenate((grants, sent[~confirms]))


def join_outcomes(grants: Records, outcomes: Records) -> Records:
    """By time. An outcome with a type and no grant is a retransmission's, and an ACK overrules what came before it."""
    outcomes = outcomes[np.argsort(outcomes["outcome"] == ACK, kind="stable")]
    issued = np.flatnonzero(grants["origin"] != DROPPED)
    places = _places(*pair_keys(grants[issued], outcomes))
    rows, heard = issued[places[places != NONE]], outcomes[places != NONE]
    for name in ("outcome", "sample_age", "lag", "delivery_delay"):
        grants[name][rows] = heard[name]
    grants["type"][rows] = np.where(heard["type"] != NONE, heard["type"], grants["type"][rows])
    others = outcomes[(places == NONE) & (outcomes["type"] != NONE)]
    others["origin"] = RETRANSMISSION
    grants = np.concatenate((grants, others))
    return grants[np.argsort(grants["time"], kind="stable")]


def deliveries(grants: Records, earlier: Records, ages: Records) -> Records:
    """As EVENTs. `earlier` are outcomes from before the block. A grant that an age vouches for gets an ACK."""
    acks = np.concatenate([each[each["outcome"] == ACK] for each in (grants, earlier)])
    delivered = acks["time"] + acks["delivery_delay"]
    events = _events(delivered + 1, acks["source"], acks["time"] - np.maximum(acks["sample_age"], 0))
    return np.concatenate((events, _told_by_ages(grants, ages))) if len(ages) else events


def _told_by_ages(grants: Records, ages: Records) -> Records:
    """A fresher age came with the first grant that can have carried its sample, and else just before it was told."""
    ages = ages[np.lexsort((ages["time"], ages["source"]))]
    follows = np.append(False, ages["source"][1:] == ages["source"][:-1])
    earliest = ages.copy()
    earliest["time"] = np.where(follows, np.maximum(np.roll(ages["time"], 1), ages["birth"]), ages["birth"])
    fresher = ~follows | (ages["birth"] > np.roll(ages["birth"], 1))
    ages, earliest = ages[fresher], earliest[fresher]
    rows = np.flatnonzero((grants["origin"] != DROPPED) & np.isin(grants["outcome"], (0, ACK)))
    keys, firsts, lasts = pair_keys(grants[rows], earliest, ages)
    order = np.argsort(keys)
    places = keys[order].searchsorted(firsts)
    carried = places < keys[order].searchsorted(lasts)
    carriers = rows[order[places[carried]]]
    grants["outcome"][carriers] = ACK
    grants["sample_age"][carriers] = grants["time"][carriers] - ages["birth"][carried]
    lags = ages["time"][carried] + ages["lag"][carried] - 1 - grants["time"][carriers]
    grants["lag"][carriers] = np.where(grants["lag"][carriers] == NONE, lags, grants["lag"][carriers])
    ages["time"][carried] = grants["time"][carriers] + 1
    return _events(ages["time"], ages["source"], ages["birth"])


def _events(times: Records, sources: Records, births: Records) -> Records:
    events = np.empty(len(times), EVENT)
    events["time"], events["source"], events["birth"], events["version"] = times, sources, births, DELIVERY
    return events
