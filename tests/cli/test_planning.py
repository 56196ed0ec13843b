"""From a sheet of devices to a number of channels and a running server."""

import re
from pathlib import Path

import pytest

from emulator import cli as emulator_cli
from emulator.cli.options import described_scenario
from emulator.runs.own_scheduler import own_scheduler
from scheduler import Client, InputError
from scheduler.cli import app
from tests.commands import invoke, invoke_json

EXAMPLE = Path(__file__).parents[2] / "examples" / "devices.csv"
HEADER = "device,class,band,sample_period,age_limit,availability\n"


@pytest.fixture(autouse=True)
def _narrow_terminal(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")


@pytest.fixture
def sheet(tmp_path):
    def sheet(rows):
        (tmp_path / "sheet.csv").write_text(HEADER + "\n".join(rows))
        return tmp_path / "sheet.csv"

    return sheet


def words(text):
    return " ".join(text.split())


@pytest.mark.parametrize("count", [1, 1000])
def test_bound_names_a_device_that_no_number_of_channels_can_serve(sheet, count):
    file = sheet(["agv-1,vehicle,0.9,,7ms,99.9%", "agv-3,vehicle,0.55,,7ms,99.9%"])
    arguments = "bound", file, "--slot-duration", "1ms", "--count", f"band={count}"
    # The age is above 7 slots just if the last 7 transmissions failed.
    assert invoke_json(app, *arguments)["groups"][1]["least_above_limit"] == pytest.approx(0.45**7)
    printed = words(invoke(app, *arguments))
    assert "vehicle/agv-1 7 ms 0.1% about 0 perhaps vehicle/agv-3 7 ms 0.1% 0.374% infeasible" in printed
    assert re.search(r"1 limit is infeasible on any number of channels.*: 'vehicle/agv-3' \(0\.374%\)\.", printed)


def test_bound_gives_the_count_below_which_the_limits_cannot_hold(sheet):
    # Each of 25 perfect links needs one slot in 10, so they need 2.5 instances.
    printed = words(invoke(app, "bound", sheet(f"{n},,1,,10,99.9%" for n in range(25))))
    assert "a count of at least 3 for 'band', which has 1" in printed
    assert "too few channels" in printed
    assert "infeasible" not in printed


def test_bound_summarises_hundreds_of_devices_and_still_names_each_infeasible_one(sheet):
    rows = [f"g{n},gauge,0.9,,400,99%" for n in range(300)] + [f"v{n},vehicle,0.3,,5,99.9%" for n in range(30)]
    printed = invoke(app, "bound", sheet(rows), "--count", "band=8")
    assert len(printed.splitlines()) < 70
    assert re.search(r"gauge/\* +300 .*vehicle/\* +30 ", printed, re.DOTALL)
    assert all(f"'vehicle/v{n}' (16.8%)" in words(printed) for n in range(30))


def test_bound_shows_the_oldest_of_many_devices_without_a_class(sheet):
    printed = invoke(app, "bound", sheet([*(f"d{n},,0.9" for n in range(99)), "weak,,0.1"]))
    assert len(printed.splitlines()) < 40
    assert "weak" in printed
    assert "20 of 100" in words(printed)


@pytest.mark.parametrize("command", [["index"], ["table", "build", "--levels", 2]])
def test_the_other_commands_take_a_slot_length_and_counts(sheet, command):
    file = sheet(f"{n},,0.9,,20ms" for n in range(6))
    one, three = (invoke_json(app, *command, file, "--slot-duration", "1ms", "--count", f"band={n}") for n in (1, 3))
    assert one != three


@pytest.mark.parametrize(
    ("options", "limit"),
    [
        ({"settings": ["slot_duration=0.5ms"]}, 16),
        ({"settings": ["slot_duration=0.5ms", "Slot-Duration=2ms"]}, 4),
        ({"slot_duration": "1ms"}, 8),
        ({"slot_duration": "1ms", "settings": ["slot_duration=2ms"]}, 8),
    ],
)
def test_the_emulator_converts_a_sheets_times_by_the_slot_length_that_it_plays(options, limit):
    scenario = described_scenario(str(EXAMPLE), **options)
    assert scenario.cell.groups[0].age_limit == limit
    assert limit * scenario.slot_duration == pytest.approx(0.008)


def test_a_setting_reaches_a_device_by_its_class_and_name():
    settings = ["groups.drive/drive-1.age_limit=10ms", "slot_duration=1ms"]
    assert described_scenario(str(EXAMPLE), settings=settings).cell.groups[0].age_limit == 10


def test_a_sweep_finds_the_channels_that_a_sheet_needs(sheet):
    # Each of 12 perfect links needs one slot in 5, so they need 2.4 instances.
    file = sheet(f"{n},arm,1,,2.5ms,90%" for n in range(12))
    sweep = "--set", "slot_duration=0.5ms", "--sweep", "channel_types.band.count=2-3"
    runs = "--policies", "max-age", "--seeds", 2, "--slots", 3000, "--warmup", 100
    assert invoke_json(emulator_cli.app, "compare", file, *sweep, *runs)["holding"][0]["least"] == "3"


def test_a_sheet_is_served_and_an_update_that_is_refused_changes_nothing(sheet):
    file = sheet(["agv-3,vehicle,0.9,5ms,20ms,99%"])
    with own_scheduler(str(file), "--slot-duration=0.5ms", "--count=band=6") as server, Client(server.listen) as client:
        served = client.get_cell("sheet")
        assert (served.channel_types[0].count, served.slot_duration) == (6, 0.0005)
        assert (served.groups[0].name, served.groups[0].age_limit) == ("vehicle/agv-3", 40)

        update = "update", file, "--target", server.listen, "--slot-duration", "0.5ms"
        with pytest.raises(InputError, match="from 6 instances to 1; give --count band=6"):
            invoke(app, *update)
        sheet(["agv-3,vehicle,0.9,5ms,4ms,99%"])
        with pytest.raises(InputError, match="line 2"):
            invoke(app, *update, "--count", "band=7")
        assert client.get_cell("sheet") == served

        sheet(["agv-3,vehicle,0.9,5ms,30ms,99%"])
        invoke(app, *update, "--count", "BAND=1")
        updated = client.get_cell("sheet")
        assert (updated.channel_types[0].count, updated.groups[0].age_limit) == (1, 60)
