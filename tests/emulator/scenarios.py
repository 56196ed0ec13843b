import numpy as np

from emulator.radio.uplink import Uplink
from emulator.scenarios.scenario import Scenario
from emulator.scenarios.settings import Radio
from scheduler import Assignment, Cell, ChannelType, Group


def scenario_of(cell, **radio):
    return Scenario(cell, Radio(**radio))


def small_cell(success=(0.6, 0.3), sources=2, counts=(1, 1), **group):
    return Cell(
        name="small",
        channel_types=[ChannelType(name=f"type-{m}", count=count) for m, count in enumerate(counts)],
        groups=[Group(name="a", source_ids=range(sources), success=success, **group)],
    )


def grants(slot, *triples):
    return Assignment(slot, *np.array(triples, np.uint64).reshape(-1, 3).T.copy())


def play(scenario, slots, choose=lambda slot: [(0, 0, 0)], seed=0):
    uplink, reports = Uplink(scenario, seed, 0, slots), []
    for slot in range(slots):
        if uplink.world.advance(slot):
            uplink.world.confirm()
        report = uplink.report(slot)
        uplink.transmit(slot, report and grants(slot, *(choose(slot) or ())))
        reports += [report] if report else []
    return uplink, reports


def outcomes_of(reports, source=0):
    rows = (zip(r.outcome_slots, r.outcome_source_ids, r.outcomes, strict=True) for r in reports)
    return {int(slot): int(outcome) for row in rows for slot, who, outcome in row if who == source}
