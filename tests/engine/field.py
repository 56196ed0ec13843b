"""A plain model of sensors, their links and a gateway's reports, which plays a scheduler and keeps the true ages."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import linear_sum_assignment

from scheduler import Engine, Report
from tests.engine.gateway import ACK, NACK, NOT_SENT


@dataclass
class Field:
    """A field of sensors over a fixed number of slots. Source ids are 0, 1, 2 and so on."""

    success: np.ndarray  # The true success probabilities, as (slots, sources, types).
    made: np.ndarray  # The generation time of each source's newest sample, or −1, as (slots, sources).
    seed: int = 0
    delay: int = 0  # The slots between a transmission and the report of its outcome, beyond the next one.
    told: tuple = (ACK, NACK, NOT_SENT)  # The outcomes that the gateway reports.
    sample_ages: bool = True  # Whether it reports how old each sample was.
    ages: bool = False  # Whether it reports every source's age in every slot.
    queued: tuple = ()  # The sources that send their oldest sample, and not their newest.
    wasted: float = field(default=0.0, init=False)  # After `play`, the share of the grants that found no sample.

    @classmethod
    def of(cls, slots, sources, success, seed=0, **settings):
        """Sources that generate a sample in every slot, on links that stay the same."""
        success = np.broadcast_to(success, (slots, sources, np.shape(success)[-1])).copy()
        generation_times = np.arange(slots)[:, None].repeat(sources, 1)
        return cls(success, generation_times, seed, **settings)

    def sample_at(self, source, times):
        """Let the source generate samples only at `times`, which are rounded up to whole slots."""
        times = np.ceil(times).astype(int)
        times = times[times < len(self.made)]
        self.made[:, source] = -1
        np.maximum.at(self.made[:, source], times, times)
        self.made[:, source] = np.maximum.accumulate(self.made[:, source])

    def send(self, slot, source, m, held, luck):
        """Play one grant on the channel type `m`. `held` is the generation time of the sample that the gateway has.

        The transmission gets through if `luck`, a uniform random number, is below the success probability. Returns the
        generation time of the sample that arrived or None, and the outcomes as (extra delay, outcome, sample age).
        """
        generation_time = self.made[slot, source]
        if generation_time <= held:
            return None, [(0, NOT_SENT, 0)]
        if source in self.queued:
            first_newer = self.made[:, source].searchsorted(held, "right")
            generation_time = self.made[first_newer, source]
        if luck < self.success[slot, source, m]:
            return generation_time, [(0, ACK, slot - generation_time)]
        return None, [(0, NACK, 0)]

    def play(self, scheduler, edit=lambda report: None, send=None):
        """Play all slots, and return the true ages as (slots, sources).

        `scheduler` is a cell, or has `decide`. `edit` may change each report, and `send` stands in for the method.
        """
        if not hasattr(scheduler, "decide"):
            scheduler = Engine(scheduler)
        send = send or self.send
        slots, sources = self.made.shape
        luck = np.random.default_rng(self.seed).random(self.made.shape)
        # The generation time of the sample that the gateway holds of each source, at the start of each slot.
        held = np.full((slots + 1, sources), -1)
        due = defaultdict(list)
        all_outcomes = Counter()
        for slot in range(slots):
            report = self._report(slot, due.pop(slot, ()), held)
            edit(report)
            held[slot + 1] = held[slot]
            for source, m, _ in scheduler.decide(report):
                generation_time, outcomes = send(slot, source, m, held[slot, source], luck[slot, source])
                held[slot + 1, source] = max(held[slot, source], -1 if generation_time is None else generation_time)
                for extra_delay, outcome, sample_age in outcomes:
                    all_outcomes[outcome] += 1
                    if outcome in self.told:
                        due[slot + 1 + self.delay + extra_delay].append((slot, source, outcome, int(sample_age)))
        self.wasted = all_outcomes[NOT_SENT] / max(all_outcomes.total(), 1)
        return np.arange(slots)[:, None] - held[:-1]

    def _report(self, slot, outcomes, held):
        """The gateway's report for `slot`. Each of `outcomes` is (slot, source, outcome, sample age)."""
        report = Report(slot, *zip(*outcomes, strict=True))
        if not self.sample_ages:
            report.sample_ages = ()
        ages_slot = slot - self.delay
        if self.ages and ages_slot >= 0:
            report.age_source_ids = np.arange(held.shape[1])
            report.ages = ages_slot - held[ages_slot]
            report.ages_slot = ages_slot
        return report


class Oracle:
    """An independent scheduler to compare with: max-weight by SciPy, with one instance of each channel type.

    It knows every sample's generation time, and the success probabilities `chances`, by default the true ones.
    """

    def __init__(self, field, chances=None):
        self.field = field
        self.success = field.success if chances is None else chances
        self.held = np.full(field.made.shape[1], -1)  # The generation time of each source's last delivered sample.
        self.in_flight = {}  # The success probability of each grant without an outcome, by (slot, source).

    def decide(self, report):
        for slot, source, outcome in zip(report.outcome_slots, report.outcome_source_ids, report.outcomes, strict=True):
            del self.in_flight[slot, source]
            if outcome != NACK:
                self.held[source] = self.field.made[slot, source]
        expected_held = self.held.astype(float)
        for (slot, source), success in self.in_flight.items():
            expected_held[source] += success * (self.field.made[slot, source] - expected_held[source])
        age_reductions = self.field.made[report.slot] - expected_held
        success = self.success[report.slot]
        scores = (age_reductions * (age_reductions + 2))[:, None] * success
        pairs = list(zip(*linear_sum_assignment(scores, maximize=True), strict=True))
        self.in_flight |= {(report.slot, source): success[source, m] for source, m in pairs}
        return [(source, m, 0) for source, m in pairs]
