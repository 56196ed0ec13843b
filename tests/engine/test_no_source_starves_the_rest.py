"""The rule: whatever some sources do, the others' age stays within 10% of what it is when those are healthy."""

import numpy as np
import pytest

from tests.engine.field import Field
from tests.engine.gateway import ACK, NACK, NOT_SENT, group, make_cell

SLOTS = 2000
ONSET = 300  # The slot in which the faulty sources begin to misbehave.
SETTLED = 500  # Ages are compared from this slot on.

# What becomes of a faulty source's grant, given the slot and a random number: its outcomes, or None if it is healthy.
SENDING = {
    "healthy": lambda slot, luck: None,
    "stays silent": lambda slot, luck: [(0, NACK, 0)],
    "has nothing": lambda slot, luck: [(0, NOT_SENT, 0)],
    "never answers": lambda slot, luck: [],
    "repeats a sample": lambda slot, luck: [(0, ACK, slot - ONSET)],
    "has a clock that is behind": lambda slot, luck: [(0, ACK, 200)],
    "invents sample ages": lambda slot, luck: [(0, ACK, int(300 * luck))],
    "replays old samples slowly": lambda slot, luck: [(0, ACK, (slot - ONSET) * 9 // 10)],
    "fails in every way": lambda slot, luck: [[(0, NACK, 0)], [(0, NOT_SENT, 0)], []][int(3 * luck)],
}
# The age that is reported for a faulty source, from the slot and a random number. None leaves the report as it is.
CLAIMS = {
    "says nothing": None,
    "claims a steady age": lambda slot, luck: 40,
    "claims never to deliver": lambda slot, luck: slot + 1000,
    "claims any age": lambda slot, luck: 1 + int(500 * luck),
    "joins again and again": None,
}
GATEWAYS = {
    "outcomes": {},
    "no sample ages": {"sample_ages": False},
    "ACKs": {"told": (ACK,)},
    "ages": {"told": (), "ages": True},
    "both": {"ages": True},
}


def age_ratio_of_others(seed, sending=None, claim=None):
    """Returns the healthy sources' mean age over what it is when all are healthy, and the case that was played.

    `sending` and `claim` are keys of SENDING and CLAIMS. All that is not given is drawn from the seed.
    """
    random = np.random.default_rng(seed)
    case = {
        "sending": sending or random.choice(list(SENDING)),
        "claim": claim or random.choice(list(CLAIMS)),
        "gateway": random.choice(list(GATEWAYS)),
        "delay": int(random.choice([0, 0, 2, 6])),
        "learn": str(random.choice(["no", "group", "source"])),
        "policy": str(random.choice(["swim", "swim", "lagrangian", "max-weight"])),
    }
    sources = int(random.integers(12, 30))
    counts = random.integers(1, 3, 2).tolist()
    faulty = int(random.integers(1, sources // 4 + 1))
    success = [random.uniform(0.7, 0.95), random.uniform(0.4, 0.9)]
    given = success if case["learn"] == "no" else None
    cell = make_cell(counts, group(range(sources), given, learn=case["learn"]), policy=case["policy"])
    field = Field.of(SLOTS, sources, success, seed, delay=case["delay"], **GATEWAYS[case["gateway"]])
    healthy = field.play(cell)

    def send(slot, source, m, held, luck):
        outcomes = SENDING[case["sending"]](slot, luck) if slot >= ONSET and source < faulty else None
        if outcomes is None:
            return field.send(slot, source, m, held, luck)
        return next((slot - age for _, outcome, age in outcomes if outcome == ACK), None), outcomes

    def edit(report):
        claimed = CLAIMS[case["claim"]]
        if report.slot >= ONSET and claimed:
            report.age_source_ids = np.arange(max(faulty, len(report.ages)))
            false_ages = [claimed(report.slot, luck) for luck in random.random(faulty)]
            report.ages = false_ages + list(report.ages[faulty:])
        if report.slot >= ONSET and case["claim"] == "joins again and again":
            report.joined_source_ids, report.joined_groups = range(faulty), [0] * faulty

    return field.play(cell, edit, send)[SETTLED:, faulty:].mean() / healthy[SETTLED:, faulty:].mean(), case


@pytest.mark.parametrize("sending", list(SENDING)[1:])
def test_sources_that_yield_nothing_cost_no_more_than_healthy_ones(sending):
    ratio, case = age_ratio_of_others(list(SENDING).index(sending), sending, "says nothing")
    assert ratio < 1.1, case


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(150))
def test_no_mix_of_faults_and_false_ages_starves_the_others(seed):
    ratio, case = age_ratio_of_others(seed)
    assert ratio < 1.1, case
