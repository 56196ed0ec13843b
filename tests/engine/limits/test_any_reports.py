"""Random valid reports against random limits: nothing raises, costs stay bounded, and no source starves.

SWIM_TEST_SLOTS makes each run longer.
"""

import os
from collections import defaultdict

import numpy as np
import pytest

from scheduler import Engine, Report, Substitution
from scheduler.engine.limits.controller import MIN_SHARE
from tests.engine.gateway import ACK, NACK, NOT_SENT, group, make_cell

SLOTS = int(os.environ.get("SWIM_TEST_SLOTS", "5000"))
LIMITED = 30  # The number of sources with a limit.
FREE = 20  # The number without one. They come last, and meet only the faults of the whole cell.
DRAW_SLOTS = 250  # The slots between two draws of the faults.


class Faults:
    """What is wrong with the sources and the cell until the next draw. Most faults outlast a draw."""

    def __init__(self, random, counts):
        self.random = random
        self.counts = counts
        self.barred, self.passed_over, self.silent, self.without_samples, self.absent = np.zeros(
            (5, LIMITED + FREE), bool
        )
        self.cap = None
        self.usable = None
        self.failed_type = None

    def draw(self):
        random = self.random
        for flags in (self.barred, self.passed_over, self.silent, self.without_samples, self.absent):
            if random.random() < 0.4:
                flags[:LIMITED] = random.random(LIMITED) < random.choice([0, 0.05, 0.5])
        if random.random() < 0.3:
            self.cap = [None, None, 0, 1, 2][random.integers(5)]
        if random.random() < 0.3:
            instances = [(m, each) for m, count in enumerate(self.counts) for each in range(count)]
            self.usable = None if random.random() < 0.6 else [each for each in instances if random.random() < 0.5]
        self.failed_type = random.integers(len(self.counts)) if random.random() < 0.1 else None


class Run:
    """One random cell behind a random MAC. All draws but the outcomes' are the same with and without limits."""

    def __init__(self, seed, with_limits):
        self.random = np.random.default_rng(seed)
        self.outcome_random = np.random.default_rng(seed)
        self.with_limits = with_limits
        random = self.random
        self.counts = random.integers(1, 4, random.integers(1, 4)).tolist()
        self.success = random.uniform(0.5, 1, (4, len(self.counts)))
        self.groups = np.repeat(range(4), [10, 10, 10, FREE])
        self.periods = np.append(random.choice([1, 1, 7, 40], 3), 1)
        self.delay = random.choice([0, 2, 8])
        self.learn = random.choice(["no", "group", "source"])
        self.engine = Engine(self.draw_cell())
        self.faults = Faults(random, self.counts)
        self.present = np.ones(LIMITED + FREE, bool)
        self.generation_times = np.full(LIMITED + FREE, -1)
        self.due = defaultdict(list)
        self.issued = []
        self.grants = np.zeros(LIMITED + FREE)
        self.highest_cost = 0.0

    def draw_cell(self):
        groups = []
        for position, success in enumerate(self.success):
            limit = {
                "age_limit": self.random.choice([1, 3, 8, 15, 30, 60, 200]),
                "limit_share": self.random.choice([1e-9, 1e-3, 0.01, 0.5]),
            }
            members = np.flatnonzero(self.groups == position).tolist()
            limited = self.with_limits and position < 3
            groups.append(group(members, success.tolist(), learn=self.learn, **(limit if limited else {})))
        return make_cell(self.counts, *groups, candidates=LIMITED + FREE)

    def play(self):
        for slot in range(SLOTS):
            report = Report(slot, *zip(*self.due.pop(slot, ()), strict=True))
            if slot % DRAW_SLOTS == 0:
                self.change(report)
            self.decide(report)
        return self

    def change(self, report):
        """Draw new faults, update the cell now and then, and put the joins and leaves into the report."""
        self.faults.draw()
        if self.random.random() < 0.15:
            self.engine.update(self.draw_cell())
            self.present[:] = True
        joined = np.flatnonzero(~self.present & ~self.faults.absent)
        report.joined_source_ids = joined
        report.joined_groups = self.groups[joined]
        report.left_source_ids = np.flatnonzero(self.present & self.faults.absent)
        self.present = ~self.faults.absent
        self.highest_cost = max(self.highest_cost, self.engine.snapshot().dual_costs.max())

    def decide(self, report):
        """Decide one slot, and play the grants that the MAC issues."""
        faults = self.faults
        slot = report.slot
        report.empty_source_ids = np.flatnonzero(faults.barred & self.present)
        report.max_grants = faults.cap
        report.substitutions = self.issued
        if faults.usable is not None:
            report.usable_channel_types = [m for m, _ in faults.usable]
            report.usable_instances = [instance for _, instance in faults.usable]
        answer = self.engine.decide(report)
        # The MAC gives a grant that it passes over to the next candidate.
        granted = set(answer.source_ids.tolist())
        spare = (each for each in answer.candidate_source_ids.tolist() if each not in granted)
        spare = (each for each in spare if not faults.passed_over[each])
        sent = [(next(spare, None) if faults.passed_over[source] else source, m) for source, m, _ in answer]
        sent = [(source, m) for source, m in sent if source is not None]
        self.issued = [Substitution(slot, [source for source, _ in sent], [m for _, m in sent])]
        for source, m in sent:
            self.grants[source] += 1
            self.due[slot + 1 + self.delay].append((slot, source, *self.outcome(slot, source, m)))

    def outcome(self, slot, source, m):
        """Returns the outcome of one grant, and the age of its sample."""
        generation_time = slot - slot % self.periods[self.groups[source]]
        if self.faults.without_samples[source] or generation_time <= self.generation_times[source]:
            return NOT_SENT, 0
        is_down = self.faults.silent[source] or m == self.faults.failed_type
        if is_down or self.outcome_random.random() > self.success[self.groups[source], m]:
            return NACK, 0
        self.generation_times[source] = generation_time
        return ACK, int(slot - generation_time)


@pytest.mark.parametrize("case", [*range(4), *(pytest.param(each, marks=pytest.mark.slow) for each in range(4, 24))])
def test_costs_stay_bounded_and_sources_without_a_limit_keep_their_share(seed, case):
    limited, free = (Run([seed, case], with_limits).play() for with_limits in (True, False))
    # A tenth of the grants makes a source ten times as old, and a cost goes as the square of that. A dual counts for
    # at most 8 times the usual cost.
    assert limited.highest_cost < 8 * free.highest_cost / MIN_SHARE**2
    assert (limited.grants[LIMITED:] > MIN_SHARE * free.grants[LIMITED:]).all()
