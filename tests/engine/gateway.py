"""Small cells, and a gateway that closes the loop around one and checks every assignment."""

from collections import Counter, defaultdict

import numpy as np

from scheduler.engine.core import Core
from scheduler.model.cell import Cell
from scheduler.model.messages import Outcome, Report

ACK = Outcome.ACK
NACK = Outcome.NACK
NOT_SENT = Outcome.NOT_SENT
FEASIBLE_POLICIES = ["swim", "lagrangian", "max-weight", "max-age", "rounded", "round-robin"]


def group(source_ids, success, **fields):
    """The fields of one group, for `make_cell`."""
    return {"source_ids": list(source_ids), "success": success, **fields}


def make_cell(counts, *groups, **settings):
    """A cell whose channel types have `counts` instances. Types and groups are named by their positions."""
    return Cell(
        name="cell",
        channel_types=[{"name": f"type-{m}", "count": count} for m, count in enumerate(counts)],
        groups=[{"name": f"group-{position}", **each} for position, each in enumerate(groups)],
        **settings,
    )


def outcomes(*triples):
    """The report's fields for outcomes given as (slot, source id, outcome)."""
    return {
        field: [triple[place] for triple in triples]
        for place, field in enumerate(("outcome_slots", "outcome_source_ids", "outcomes"))
    }


def decide(core, slot, restart=False, **fields):
    """Decide one slot, and refresh the index table if the epoch is over."""
    assignment = core.decide(Report(slot, **fields), restart)
    if core.refresh_due:
        core.finish_refresh(core.begin_refresh()())
    return assignment


def granted(assignment):
    """The ids of the granted sources, sorted."""
    return sorted(assignment.source_ids.tolist())


def by_source(core, field):
    """One array of the cell's snapshot, as a dict by source id."""
    snapshot = core.snapshot()
    return dict(zip(snapshot.source_ids.tolist(), getattr(snapshot, field).tolist(), strict=True))


def ages(core):
    return by_source(core, "ages")


def dead(core):
    return {source for source, is_dead in by_source(core, "dead").items() if is_dead}


def counter(core, name):
    """An attribute of the cell's summary, or else one of its counters."""
    summary = core.summary()
    return getattr(summary, name) if hasattr(summary, name) else summary.counters[name]


def total(core, name):
    """One counter of the channel types, summed over them."""
    return core.summary().by_type[name].sum()


def arrays_of(part):
    """All the arrays in a part of the state, at any depth."""
    return [part] if isinstance(part, np.ndarray) else [array for each in part for array in arrays_of(each)]


def assert_feasible(assignment, counts):
    """Check that no source and no instance is granted twice, and that each instance exists."""
    grants = list(assignment)
    assert len({source for source, _, _ in grants}) == len(grants)
    assert len({(m, instance) for _, m, instance in grants}) == len(grants)
    assert all(instance < counts[m] for _, m, instance in grants)


class Gateway:
    """Draws outcomes from `success`, which has a row for each source id, and reports them `delay` slots late.

    `truth` gives each group's true success probabilities, where those differ from the cell's.
    """

    def __init__(self, cell, truth=None, *, delay=0, grid=None):
        self.core = Core(cell, grid)
        rows = truth or [each.success for each in cell.groups]
        self.success = {source: row for each, row in zip(cell.groups, rows, strict=True) for source in each.source_ids}
        self.slot = 0
        self.delay = delay
        self._generation_times = dict.fromkeys(self.success, -1)
        self._due = defaultdict(list)
        self._random = np.random.default_rng(0)
        self.mean_ages = {}

    def run(self, slots, **fields):
        """Returns how often each (source id, channel type) was granted, and sets `mean_ages` for these slots."""
        grants = Counter()
        age_sums = dict.fromkeys(self._generation_times, 0)
        counts = [each.count for each in self.core.cell.channel_types]
        for slot in range(self.slot, self.slot + slots):
            assignment = decide(self.core, slot, **outcomes(*self._due.pop(slot, ())), **fields)
            if self.core.cell.policy != "relaxed":
                assert_feasible(assignment, counts)
            for source, generation_time in self._generation_times.items():
                age_sums[source] += slot - generation_time
            for source, m, _ in assignment:
                grants[source, m] += 1
                delivered = self._random.random() < self.success[source][m]
                self._due[slot + 1 + self.delay].append((slot, source, ACK if delivered else NACK))
                if delivered:
                    self._generation_times[source] = slot
        self.slot += slots
        self.mean_ages = {source: age_sum / slots for source, age_sum in age_sums.items()}
        return grants

    def replace_source(self, old, new):
        """Play one slot, in which `new` joins the first group and takes over the link of `old`, which leaves."""
        self.success[new] = self.success[old]
        self._generation_times[new] = self.slot - 1
        self.run(1, left_source_ids=[old], joined_source_ids=[new], joined_groups=[0])

    def mean_age(self, sources=None):
        """The mean age of these sources, or of all, over the last `run`."""
        return np.mean([self.mean_ages[source] for source in sources or self.mean_ages])


def grants_to(grants, source):
    """The grants to one source on all types, from the result of `Gateway.run`."""
    return sum(count for (each, _), count in grants.items() if each == source)
