"""Kills under load. SWIM_TEST_KILLS sets how many; `pytest -s` shows the figures."""

import contextlib
import itertools
import os
import random
import statistics
import threading
import time

import pytest

from scheduler import Cell, ChannelType, Client, Gateway, Group, ServiceError
from tests.service.cells import Radio, small_cell
from tests.service.servers import PATIENCE, reserved_address, wait_for
from tests.service.states import stored_trials

KILLS = int(os.environ.get("SWIM_TEST_KILLS", "4"))
RECOVERY_SLOTS = 200
MEASURED_SLOTS = 1000


def paper_cell(hidden):
    success = (0.9, 0.7, 0.5, 0.3, 0.1)
    groups = [
        Group(name=f"group-{g}", source_ids=range(100 * g, 100 * g + size), success=success[-g:] + success[:-g])
        for g, size in enumerate((15, 5, 10, 15, 5))
    ]
    if hidden:
        groups = [Group(name=group.name, source_ids=group.source_ids, learn="source") for group in groups]
    types = [ChannelType(name=f"type-{m}", count=2) for m in range(5)]
    return Cell(name="radio", channel_types=types, groups=groups, wait_for_refresh=True)


class Changes(threading.Thread):
    """Creates, updates and deletes cells until the server dies. `possible` is what each may be afterwards."""

    def __init__(self, server, possible, prefix):
        super().__init__(daemon=True)
        self.server, self.possible, self.prefix, self.acknowledged = server, possible, prefix, 0

    def run(self):
        with self.server.client() as client, contextlib.suppress(ServiceError):
            for number in itertools.count():
                cell = small_cell(f"{self.prefix}-{number}")
                changed = cell.replace(policy="max-age")
                self.change(cell.name, cell, client.create_cell, cell)
                self.change(cell.name, changed, client.update_cell, changed)
                if number >= 2:
                    self.change(cell.name, None, client.delete_cell, cell.name)

    def change(self, name, result, call, argument):
        self.possible.setdefault(name, [None]).append(result)
        call(argument)
        self.possible[name] = [result]
        self.acknowledged += 1


def assert_nothing_lost(client, possible):
    names = set(client.list_cells()) - {"radio"}
    assert names <= possible.keys()
    for name, cells in possible.items():
        found = client.get_cell(name) if name in names else None
        assert found in cells
        possible[name] = [found]


@pytest.mark.slow
def test_kills_under_load_lose_no_cell_no_slot_and_no_learning(start, tmp_path):
    radio, possible, chance = Radio(paper_cell(False), paper_cell(True)), {}, random.Random(0)
    acknowledged, outage_slots, excesses = 0, 0, []

    def step():
        return radio.step(lambda report: gateway.decide(report, PATIENCE))

    def mean_age(slots):
        total = 0
        for _ in range(slots):
            assert not step().fallback
            total += sum(radio.ages_before.values())
        return total / slots

    with reserved_address() as address, Client(address) as client, Gateway(client, radio.told) as gateway:
        options = "--listen", address, "--state-dir", tmp_path, "--checkpoint-seconds", 0.05
        server = start(*options).ready()
        gateway.wait_until_connected(PATIENCE)
        mean_age(2000)
        trials = client.snapshot("radio").trials.sum()
        earlier = mean_age(2000)
        wait_for(lambda: stored_trials(tmp_path, "radio") >= 0.9 * trials)

        for kill in range(KILLS):
            changes = Changes(server, possible, f"round-{kill}")
            changes.start()
            killer = threading.Timer(chance.uniform(0.02, 0.3), server.kill)
            killer.start()
            while killer.is_alive():
                step()
                time.sleep(0.0002)
            changes.join()
            acknowledged += changes.acknowledged

            # A new interpreter makes an outage of seconds, and a fork a short one.
            server, deadline = start(*options, afresh=kill % 4 == 0), time.monotonic() + 10 * PATIENCE
            # Radio checks that each assignment is feasible.
            while (assignment := step()).fallback:
                assert len(assignment) == 10
                assert time.monotonic() < deadline, server.log
                outage_slots += 1
                time.sleep(0.001)
            server.ready()
            # This cell learns so quickly that its age alone would not show a loss of the estimates.
            assert client.snapshot("radio").trials.sum() >= 0.5 * trials
            mean_age(RECOVERY_SLOTS - 1)
            excesses.append(mean_age(MEASURED_SLOTS) / earlier - 1)
            assert_nothing_lost(client, possible)

    print(
        f"\n{KILLS} kills, {acknowledged} acknowledged cell RPCs, {outage_slots} slots on the fallback; age against "
        f"{earlier:.1f} before: mean {statistics.mean(excesses):+.2%}, worst {max(excesses):+.2%}"
    )
    assert max(excesses) <= 0.03
