"""Helpers that build small scenarios, and play them with scripted grants in place of a scheduler."""

import numpy as np

from emulator.radio.uplink import Uplink
from emulator.scenarios.scenario import Scenario
from emulator.scenarios.settings import Radio
from scheduler import Assignment, Cell, ChannelType, Group


def scenario_of(cell, **radio):
    return Scenario(cell, Radio(**radio))


def small_cell(success=(0.6, 0.3), sources=2, counts=(1, 1), **group):
    """A cell with one group, "a", and a channel type for each of the `counts` of instances."""
    return Cell(
        name="small",
        channel_types=[ChannelType(name=f"type-{m}", count=count) for m, count in enumerate(counts)],
        groups=[Group(name="a", source_ids=range(sources), success=success, **group)],
    )


def grants(slot, *triples):
    """An assignment of the given (source id, channel type, instance)."""
    return Assignment(slot, *np.array(triples, np.uint64).reshape(-1, 3).T.copy())


def play(scenario, slots, choose=lambda slot: [(0, 0, 0)], seed=0):
    """Play the slots without a warm-up, with the grants that `choose` gives. Returns the uplink and its reports."""
    uplink = Uplink(scenario, seed, 0, slots)
    reports = []
    for slot in range(slots):
        if uplink.world.advance(slot):
            uplink.world.confirm()
        report = uplink.report(slot)
        if report is None:
            uplink.transmit(slot, None)
        else:
            uplink.transmit(slot, grants(slot, *(choose(slot) or ())))
            reports.append(report)
    return uplink, reports


def outcomes_of(reports, source=0):
    """The source's reported outcomes, by the slot of the grant."""
    outcomes = {}
    for report in reports:
        rows = zip(report.outcome_slots, report.outcome_source_ids, report.outcomes, strict=True)
        outcomes |= {int(slot): int(outcome) for slot, source_id, outcome in rows if source_id == source}
    return outcomes
