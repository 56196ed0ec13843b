"""Whatever the bytes, a reader gives a valid value or one line that names the file."""

import functools
import gzip
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from emulator.scenarios.trace import read_trace
from scheduler.errors import InputError
from scheduler.files.cell_file import load_cell

FIXTURES = Path(__file__).parent / "fixtures"
TRACE = b"""{"location": "lab"}
datetime,src,dst,channel,mean_rssi,pdr,tx_count
2018-01-11 16:32:22,1,0,11,-69.9,0.9,100
2018-01-11 16:33:22,1,2,11,-70.7,1.0,100
2018-01-11 16:34:22,2,0,12,-80.1,0.6,100
"""
PIECES = [
    *(bytes([byte]) for byte in b'\0\n\r\t "#%,-.;=[]{01\xe9\xff'),
    *b"nan inf None true 1e999 1e-9 11-26 18446744073709551616 sep= source weight 0001-01-01T00:00+23:59".split(),
    *(b"", b"\xef\xbb\xbf", b"\xff\xfe", "²".encode(), "\u2028".encode()),
]

seeded = settings(
    max_examples=200, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)


@st.composite
def damaged(draw, data):
    """`data` with a few of its words and marks replaced, and perhaps its end lost."""
    parts = re.findall(rb"[\w.:-]+|\W", data)
    for _ in range(draw(st.integers(1, 4))):
        position = draw(st.integers(0, len(parts) - 1))
        parts[position] = draw(st.sampled_from(PIECES) | st.sampled_from(parts.copy()) | st.binary(max_size=4))
    return b"".join(parts[: draw(st.none() | st.integers(0, len(parts)))])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz")


def read_or_refuse(read, path, data):
    path.write_bytes(data)
    try:
        return read(path)
    except InputError as error:
        message = str(error)
    assert message.startswith(f"{path}: ")
    assert len(message.splitlines()) == 1
    return None


@pytest.mark.parametrize("name", ["survey-v1.csv", "survey-v2.csv", "cell-v1.toml"])
@seeded
@given(data=st.data())
def test_a_damaged_cell_is_read_or_refused_in_one_line(folder, name, data):
    read = functools.partial(load_cell, slot_duration="1ms" if name == "survey-v2.csv" else None)
    cell = read_or_refuse(read, folder / name, data.draw(damaged((FIXTURES / name).read_bytes())))
    assert cell is None or cell.replace() == cell


@seeded
@given(data=damaged(TRACE) | damaged(TRACE).map(gzip.compress) | damaged(gzip.compress(TRACE, mtime=0)))
def test_a_damaged_trace_is_read_or_refused_in_one_line(folder, data):
    trace = read_or_refuse(lambda path: read_trace(path, 0, None), folder / "trace", data)
    if trace is not None:
        assert trace.average.shape == trace.first.shape == (len(trace.source_ids), len(trace.channels))
        assert trace.average.any(axis=1).all()
        for values in (trace.average, trace.first, trace.change_success, trace.change_at):
            assert np.all((values >= 0) & (values <= 1))


@seeded
@given(
    rows=st.lists(st.tuples(st.integers(1, 1000), st.integers(0, 1000)), min_size=1, max_size=4),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|,"]),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
)
def test_any_dialect_of_a_survey_gives_its_numbers(folder, rows, marks, ending, encoding):
    success = [(low / 1000, high / 1000) for low, high in rows]
    lines = ["Source,low,high", *(f"é{number},{low},{high}" for number, (low, high) in enumerate(success))]
    (folder / "site.csv").write_bytes(ending.join(lines).translate(str.maketrans(",.", marks)).encode(encoding))
    groups = load_cell(folder / "site.csv").groups
    assert [(group.name, group.success) for group in groups] == [(f"é{n}", row) for n, row in enumerate(success)]
