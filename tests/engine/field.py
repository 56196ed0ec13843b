"""Sensors in the field: a plain model of samples, links and what a gateway says of them, which keeps the true ages."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import linear_sum_assignment

from scheduler import Engine, Report
from tests.engine.gateway import ACK, NACK, NOT_SENT


@dataclass
class Field:
    """`success` is (slots, sources, types). `made` is (slots, sources): when the newest sample was made, or −1."""

    success: np.ndarray
    made: np.ndarray
    seed: int = 0
    delay: int = 0
    told: tuple = (ACK, NACK, NOT_SENT)  # the outcomes that are reported
    sample_ages: bool = True
    ages: bool = False
    queued: tuple = ()  # sources that send their oldest sample
    wasted: float = field(default=0.0, init=False)  # the share of grants that found nothing

    @classmethod
    def of(cls, slots, sources, success, seed=0, **settings):
        """Sources that sample when granted, on links that stay the same."""
        success = np.broadcast_to(success, (slots, sources, np.shape(success)[-1])).copy()
        return cls(success, np.arange(slots)[:, None].repeat(sources, 1), seed, **settings)

    def sample_at(self, source, times):
        self.made[:, source] = -1
        times = np.ceil(times).astype(int)
        np.maximum.at(self.made[:, source], times[times < len(self.made)], times[times < len(self.made)])
        self.made[:, source] = np.maximum.accumulate(self.made[:, source])

    def send(self, slot, source, m, held, luck):
        """When the sample that arrived was made, or None; and the outcomes as (extra delay, outcome, sample age)."""
        made = self.made[slot, source]
        if made <= held:
            return None, [(0, NOT_SENT, 0)]
        if source in self.queued:
            made = self.made[self.made[:, source].searchsorted(held, "right"), source]
        return (made, [(0, ACK, slot - made)]) if luck < self.success[slot, source, m] else (None, [(0, NACK, 0)])

    def play(self, scheduler, edit=lambda report: None, send=None):
        """The ages as (slots, sources). `scheduler` is a cell or has `decide`, and `edit` may change each report."""
        scheduler = scheduler if hasattr(scheduler, "decide") else Engine(scheduler)
        (slots, sources), due, empty, grants = self.made.shape, defaultdict(list), 0, 0
        luck, births = np.random.default_rng(self.seed).random(self.made.shape), np.full((slots + 1, sources), -1)
        for slot in range(slots):
            report = Report(slot, *zip(*due.pop(slot, ()), strict=True))
            report.sample_ages = report.sample_ages if self.sample_ages else ()
            if self.ages and (held := slot - self.delay) >= 0:
                report.age_source_ids, report.ages, report.ages_slot = np.arange(sources), held - births[held], held
            edit(report)
            births[slot + 1] = births[slot]
            for source, m, _ in scheduler.decide(report):
                made, outcomes = (send or self.send)(slot, source, m, births[slot, source], luck[slot, source])
                births[slot + 1, source] = max(births[slot, source], -1 if made is None else made)
                for later, outcome, sample_age in outcomes:
                    empty, grants = empty + (outcome == NOT_SENT), grants + 1
                    if outcome in self.told:
                        due[slot + 1 + self.delay + later].append((slot, source, outcome, int(sample_age)))
        self.wasted = empty / max(grants, 1)
        return np.arange(slots)[:, None] - births[:-1]


class Oracle:
    """An independent answer: max-weight by SciPy on single instances, told the true chances and every sample's time."""

    def __init__(self, field, chances=None):
        self.field, self.chances = field, field.success if chances is None else chances
        self.held, self.waiting = np.full(field.made.shape[1], -1), {}

    def decide(self, report):
        for slot, source, outcome in zip(report.outcome_slots, report.outcome_source_ids, report.outcomes, strict=True):
            del self.waiting[slot, source]
            self.held[source] = self.field.made[slot, source] if outcome != NACK else self.held[source]
        held = self.held.astype(float)
        for (slot, source), chance in self.waiting.items():
            held[source] += chance * (self.field.made[slot, source] - held[source])
        gain, chances = self.field.made[report.slot] - held, self.chances[report.slot]
        pairs = list(zip(*linear_sum_assignment((gain * (gain + 2))[:, None] * chances, maximize=True), strict=True))
        self.waiting |= {(report.slot, source): chances[source, m] for source, m in pairs}
        return [(source, m, 0) for source, m in pairs]
