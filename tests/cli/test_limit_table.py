"""The tables of groups and of the worst sources, and the record of one source."""

import json
import math

import pytest

from scheduler.cli.limit_table import (
    RECORD_KEYS,
    GroupLimit,
    SourceLimit,
    print_group_limits,
    print_worst_sources,
    source_record,
)
from scheduler.engine.limits.verdict import Figures, Verdict, source_name

SILENT = SourceLimit(7, "agv #7", "agv", 40, 0.001, Verdict.FAILS, Figures(600_000, 0.0033, 2, 1960, 300_000))
FAULTLESS = SourceLimit(8, "[b]door", "[b]door", 2.5, 1e-7, Verdict.UNDECIDED, Figures(100, 0.0, 0, 0, math.nan))


@pytest.fixture
def printed(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")

    def lines(*arguments, print_limits=print_worst_sources, **options):
        print_limits(*arguments, **options)
        return [" ".join(line.split()) for line in capsys.readouterr().out.splitlines() if line.strip()]

    return lines


def test_a_source_goes_by_its_groups_name_and_by_its_id_where_that_is_not_enough():
    assert [source_name("agv", 7, size) for size in (1, 2)] == ["agv", "agv #7"]


def test_a_record_has_null_for_a_figure_that_does_not_exist():
    record = json.loads(json.dumps(source_record(FAULTLESS), allow_nan=False))
    assert tuple(record) == RECORD_KEYS
    assert (record["verdict"], record["violations"], record["mean_time_between_violations"]) == ("undecided", 0, None)


def test_times_are_in_slots_and_also_in_milliseconds_where_a_slot_has_a_length(printed):
    assert printed([SILENT], 0.0005)[-1] == "agv #7 fails 40 (20 ms) 0.33% 0.1% 2 1,960 (980 ms) 300,000 (150 s)"
    assert printed([FAULTLESS], None)[-1] == "[b]door undecided 2.5 0% 0.00001% 0 - -"


def test_the_column_of_causes_appears_only_with_a_cause(printed):
    assert "cause" not in printed([SILENT], None)[1]
    assert printed([FAULTLESS, SILENT._replace(cause="not granted")], None)[-1].endswith("not granted")


def test_the_sources_that_are_left_out_are_counted(printed):
    assert "are 3 more" in printed([SILENT] * 8, None)[-1]
    assert "are 999 more" in printed([SILENT], None, total=1000)[-1]
    assert printed([], None) == []


def test_the_table_of_groups_has_only_the_columns_that_its_caller_fills(printed):
    failing = GroupLimit("agv", 40, 0.001, "fails", above_limit=0.0033, cause="a bad link")
    new = GroupLimit("door", 2.5, 0.01, "too early", above_limit=math.nan)
    header, _, *rows = printed([failing, new], 0.0005, print_limits=print_group_limits)
    assert header == "group limit allowed time above verdict cause"
    assert rows == ["agv 20 ms 0.1% 0.33% fails a bad link", "door 1.25 ms 1% - too early -"]
    header, _, row = printed([GroupLimit("agv", 40, 0.001, "holds")], None, print_limits=print_group_limits)
    assert (header, row) == ("group limit allowed verdict", "agv 40 slots 0.1% holds")
