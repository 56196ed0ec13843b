from emulator.scenarios.scenario import Scenario
from emulator.scenarios.settings import Radio
from scheduler import Cell, ChannelType, Group


def scenario_of(cell, **radio):
    return Scenario(cell, Radio(**radio))


def small_cell(success=(0.6, 0.3), sources=2, counts=(1, 1), **group):
    return Cell(
        name="small",
        channel_types=[ChannelType(name=f"type-{m}", count=count) for m, count in enumerate(counts)],
        groups=[Group(name="a", source_ids=range(sources), success=success, **group)],
    )
