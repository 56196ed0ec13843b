"""A cell of 12 sources with an age limit and 40 without, and ways to read how it fared."""

import numpy as np

from scheduler import Substitution
from tests.engine.field import Field
from tests.engine.gateway import group, make_cell

SHARE = 0.01  # The share of the time that a source may be above its limit.
SLOTS = 9000
SETTLED = 3000  # Ages are judged from this slot on.
LIMITED = slice(0, 12)  # The sources with a limit.
REST = slice(12, None)


def cell_with(limit, instances=4, others=40, policy="swim", candidates=0, **fields):
    """The cell, with this `limit` or none. `fields` are further settings of the first group."""
    if limit:
        fields = {"age_limit": limit, "limit_share": SHARE} | fields
    groups = group(range(12), [0.9], **fields), group(range(12, 12 + others), [0.9])
    return make_cell([instances], *groups, policy=policy, candidates=candidates)


def field_of(seed, slots=SLOTS, **settings):
    """The field that matches the default cell of `cell_with`."""
    return Field.of(slots, 52, [0.9], seed, **settings)


def worst_use(ages, limit, share=SHARE, start=SETTLED):
    """The worst source's time above the limit, as a multiple of what is allowed."""
    return np.max((ages[start:] > limit).mean(axis=0)) / share


def standing(engine):
    return engine._core.limit_standing()


def group_causes(engine):
    """Why each group's limit fails, or 0 where it does not."""
    return standing(engine).of_groups.causes.tolist()


def multipliers(engine):
    return standing(engine).controls["multiplier"]


class Mac:
    """Takes worths, and issues the sources that `choose(slot, source_ids, worths)` picks on the first channel type."""

    def __init__(self, engine, choose):
        self.engine = engine
        self.choose = choose
        self.issued = []

    def decide(self, report):
        report.substitutions = self.issued
        answer = self.engine.decide(report)
        chosen = self.choose(report.slot, answer.candidate_source_ids.astype(int), answer.worths[:, 0])
        self.issued = [Substitution(report.slot, chosen, [0] * len(chosen))]
        return [(source, 0, 0) for source in chosen]
