"""One source's records, for running an estimator as plain Python on a list of outcomes."""

import numpy as np

from scheduler.engine.estimators import age_reduction, periods, timestamps
from scheduler.engine.state.declaring import GROUPS, NEW_SOURCE, NONE, SOURCES, TYPES, allocate, lasting
from scheduler.engine.state.grants import GRANT
from scheduler.engine.state.links import Links
from scheduler.engine.state.quality import Quality
from scheduler.engine.state.sampling import Samples
from scheduler.engine.state.sources import GROUP


def new_part(kind, sources=1, types=1):
    """A part of a cell's state, such as `Links`, with one group and with sources that have just joined."""
    part = allocate(kind, {SOURCES: sources + 1, GROUPS: 1, TYPES: types, "own_types": types})
    for declared, array in lasting(part):
        if declared.shape[0] == SOURCES:
            array[:] = array[NEW_SOURCE]
    return part


def new_links(**sizes):
    return new_part(Links, **sizes)


def new_quality(**sizes):
    return new_part(Quality, **sizes)


def grant(time, m, success, failure_state=NONE):
    """A GRANT record for the slot `time` on the channel type `m`."""
    record = np.zeros(1, GRANT)[0]
    record["time"] = time
    record["channel_type"] = m
    record["success"] = success
    record["failure_state"] = failure_state
    return record


class Sensor:
    """One source's traffic model, with the `declared` period if that is not 0. Sensors may share a `group` record."""

    def __init__(self, declared=0.0, group=None):
        rows, traffic_models = new_part(Samples)
        self.sample = rows[0]
        self.traffic = traffic_models[0]
        self.group = np.zeros(1, GROUP)[0] if group is None else group
        self.group["period"] = declared
        self._last_delivered = -1
        age_reduction.start_samples(self.sample, self.traffic, -1)
        periods.adopt_declared_period(self.sample, self.traffic, self.group)

    def deliver(self, time, timestamp=None):
        """Report an ACK for the slot `time`. Returns False if the delivery counts as repeating an old sample."""
        age_reduction.note_sent(self.traffic)
        has_timestamp = timestamp is not None
        generation_time = timestamp if has_timestamp else time
        return timestamps.note_delivery(self.sample, self.traffic, self.group, time, generation_time, has_timestamp)

    def decline(self, time):
        """Report a NOT_SENT for the slot `time`. Returns whether the source is taken to have been empty."""
        return age_reduction.note_not_sent(self.sample, self.traffic, self.group, time)

    def poll(self, arrivals, times, timestamp=lambda arrival: arrival):
        """Grant the source at `times`, on a perfect link. It keeps the newest of the samples that come at `arrivals`.

        `timestamp` maps a sample's arrival to the generation time that is reported for it, or to None.
        """
        for time in times:
            newest = max((int(arrival) for arrival in arrivals if arrival <= time), default=-1)
            if newest > self._last_delivered:
                self.deliver(time, timestamp(newest))
            else:
                self.decline(time)
            self._last_delivered = newest
        return self

    def age_reduction(self, now):
        return age_reduction.age_reduction_of(self.sample, self.sample["emptied"], now)
