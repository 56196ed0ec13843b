"""One source's records, for running a belief as plain Python on a list of outcomes."""

import numpy as np

from scheduler.engine.estimators import age_reduction, periods, timestamps
from scheduler.engine.state.declaring import GROUPS, NONE, SOURCES, TYPES, allocate, lasting
from scheduler.engine.state.grants import GRANT
from scheduler.engine.state.links import Links
from scheduler.engine.state.quality import Quality
from scheduler.engine.state.sampling import Samples
from scheduler.engine.state.sources import GROUP


def new_part(kind, sources=1, types=1):
    """Each of its sources has just joined."""
    part = allocate(kind, {SOURCES: sources + 1, GROUPS: 1, TYPES: types, "own_types": types})
    for declared, array in lasting(part):
        array[:] = array[-1] if declared.shape[0] == SOURCES else array
    return part


def new_links(**sizes):
    return new_part(Links, **sizes)


def new_quality(**sizes):
    return new_part(Quality, **sizes)


def grant(time, m, success, failure_state=NONE):
    record = np.zeros(1, GRANT)[0]
    record["time"], record["channel_type"], record["success"], record["failure_state"] = time, m, success, failure_state
    return record


class Sensor:
    """What the engine believes of one source's samples."""

    def __init__(self, declared=0.0, group=None):
        rows, traffic_models = new_part(Samples)
        self.sample, self.traffic, self.group = (
            rows[0],
            traffic_models[0],
            np.zeros(1, GROUP)[0] if group is None else group,
        )
        self.group["period"], self._held = declared, -1
        age_reduction.start_samples(self.sample, self.traffic, -1)
        periods.notice_declared(self.sample, self.traffic, self.group)

    def deliver(self, time, made=None):
        age_reduction.note_sent(self.sample, self.traffic, time, True)
        stamped = made is not None
        return timestamps.note_delivery(self.sample, self.traffic, self.group, time, made if stamped else time, stamped)

    def decline(self, time):
        return age_reduction.note_not_sent(self.sample, self.traffic, self.group, time)

    def look(self, made, times, stamp=lambda made: made):
        """Grant it at `times`. It keeps the latest of the samples that it makes at `made`."""
        for time in times:
            newest = max((int(each) for each in made if each <= time), default=-1)
            if newest > self._held:
                self.deliver(time, stamp(newest))
            else:
                self.decline(time)
            self._held = newest
        return self

    def age_reduction(self, now):
        return age_reduction.age_reduction_of(self.sample, self.sample["emptied"], now)
