"""Reading K7 traces: the rules of docs/traces.md, the variants that are accepted, and the errors."""

import gzip
import itertools
import statistics
import tracemalloc

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from emulator.scenarios.k7 import looks_like_trace
from emulator.scenarios.trace import read_trace
from scheduler.errors import InputError, LimitError
from scheduler.model import size_limits

HEAD = '{"location": "café", "channels": [11, 12]}\ndatetime,src,dst,channel,mean_rssi,pdr,tx_count\n'


def k7(*rows):
    """A trace of rows given as (second, src, dst, channel, pdr)."""
    return HEAD + "".join(
        f"2018-01-11 16:{second // 60:02}:{second % 60:02},{source},{receiver},{channel},-70.5,{ratio},100\n"
        for second, source, receiver, channel, ratio in rows
    )


ROWS = [(0, 1, 0, 11, 0.75), (0, 1, 2, 11, 1), (50, 2, 0, 12, 0.5), (100, 1, 2, 11, 1), (200, 3, 2, 11, 1)]
CLEAN = k7(*ROWS)


@pytest.fixture
def read(tmp_path):
    """A function that reads a trace from its text or bytes, and returns its fields as lists with None for NaN."""

    def read(data, gateway=0, channels=None):
        (tmp_path / "lab.k7").write_bytes(data.encode() if isinstance(data, str) else data)
        trace = read_trace(tmp_path / "lab.k7", gateway, channels)
        return {name: np.where(np.isnan(value), None, value).tolist() for name, value in vars(trace).items()}

    return read


def test_a_transaction_that_the_gateway_missed_is_a_ratio_of_0(read):
    assert read(CLEAN) == {
        "source_ids": [1, 2],
        "channels": [11, 12],
        "instances": 1,
        "never_heard": [3],
        "average": [[0.375, 0], [0, 0.5]],
        "first": [[0.75, 0], [0, 0.5]],
        "first_rssi": [[-70.5, None], [None, -70.5]],
        "change_at": [0.5],
        "change_sources": [0],
        "change_channels": [0],
        "change_success": [0],
        "change_rssi": [None],
    }


@pytest.mark.parametrize(("gap", "average"), [(30, 1), (31, 0.5)])
def test_rows_at_most_30_seconds_apart_are_one_transaction(read, gap, average):
    assert read(k7((0, 1, 0, 11, 1), (gap, 1, 2, 11, 1)))["average"] == [[average]]


def test_channels_come_in_the_order_chosen(read):
    assert read(CLEAN, channels=[12, 11])["average"] == [[0, 0.375], [0.5, 0]]


def test_a_source_unheard_on_the_chosen_channels_is_left_out_and_named(read):
    trace = read(CLEAN, channels=[12])
    assert (trace["source_ids"], trace["never_heard"]) == ([2], [1, 3])


def test_a_ratio_just_above_1_counts_as_1(read):
    assert read(k7((0, 1, 0, 11, 1.01)))["average"] == [[1]]


def test_a_change_of_the_rssi_alone_is_listed(read):
    trace = read(k7((0, 1, 0, 11, 1), (50, 1, 0, 11, 1)) + "2018-01-11 16:01:40,1,0,11,-80,1,100\n")
    assert (trace["change_at"], trace["change_success"], trace["change_rssi"]) == ([1], [1], [-80])


@pytest.mark.parametrize("rssi", ["None", "(70.5)"])
def test_a_trace_without_rssi_still_gives_its_ratios(read, caplog, rssi):
    trace = read(CLEAN.replace("-70.5", rssi))
    assert ("'(70.5)' is not a number" in caplog.text) == (rssi != "None")
    assert (trace["average"], trace["first_rssi"]) == (read(CLEAN)["average"], [[None, None]] * 2)


HOPPING = k7((0, 1, 0, "", 0.9), (100, 1, 2, "", 1), (200, 2, 0, "", 0.5))


@pytest.mark.parametrize(
    ("text", "channels", "instances"),
    [(HOPPING, None, 2), (HOPPING, [11, 12, 13], 3), (HOPPING.partition("\n")[2].replace(",,", ",11-26,"), None, 16)],
)
def test_rows_without_a_channel_are_one_type_of_several_instances(read, text, channels, instances):
    trace = read(text, channels=channels)
    assert (trace["channels"], trace["instances"], trace["average"]) == ([], instances, [[0.45], [0.5]])


def test_where_only_links_in_use_are_reported_a_missing_row_is_not_a_loss(read):
    trace = read(HOPPING.replace("{", '{"type": "SOL_TYPE_DUST_NOTIF_HRNEIGHBORS", '))
    assert (trace["average"], trace["change_at"]) == ([[0.9], [0.5]], [])


def test_ratios_that_look_100_times_too_small_get_a_warning(read, caplog):
    read(CLEAN)
    assert not caplog.text
    assert read(k7((0, 1, 0, 11, 0.0101), (0, 2, 0, 11, 0.008)))["average"] == [[0.0101], [0.008]]
    assert "100 times too small" in caplog.text


@pytest.mark.parametrize(
    ("rows", "average"),
    [
        pytest.param([(0, 1, 0, 11, 1), (600, 1, 0, 11, 0)], 0.5, id="one link"),
        pytest.param([(0, 1, 0, 11, 1), (0, 1, 2, 11, 1), (600, 1, 0, 11, 0), (600, 1, 2, 11, 0)], 0.5, id="all told"),
        pytest.param([(0, 1, 0, 11, 1), (600, 1, 0, 11, 0), (600, 1, 2, 11, 1)], 0.5, id="another heard it"),
        pytest.param([(0, 1, 0, 11, 1), (0, 1, 0, 12, 1), (90, 1, 0, 11, 0), (90, 1, 0, 12, 1)], 0.5, id="by rounds"),
        pytest.param([(0, 1, 0, 11, 1), (0, 1, 2, 11, 1), (600, 1, 2, 11, 0)], 1, id="filler for one receiver"),
        pytest.param([(0, 1, 0, 12, 1), (0, 1, 0, 11, 0), (600, 1, 0, 11, 1)], 1, id="filler dated by another channel"),
    ],
)
def test_a_loss_with_a_count_is_skipped_only_where_the_file_shows_it_to_be_a_filler(read, caplog, rows, average):
    assert read(k7(*rows).replace("-70.5,0,", ",0,"), channels=[11])["average"] == [[average]]
    assert ("skipped 1 rows" in caplog.text) == (average == 1)


VARIANTS = {
    "gzip": gzip.compress(CLEAN.encode()),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 in gzip": gzip.compress(CLEAN.encode("utf-16")),
    "code page": CLEAN.encode("cp1252"),
    "crlf and blank rows": CLEAN.replace("\n", "\r\n\r\n,,,\r\n"),
    "upper case": CLEAN.upper(),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "no json": CLEAN.partition("\n")[2],
    "fractional seconds": CLEAN.replace(" 16", "T16").replace("0,1,", "0.0,1,"),
    "zones": CLEAN.replace(" 16:01:40", "T17:01:40+01:00").replace(" 16:00:50", "T16:00:50Z"),
    "float channels": CLEAN.replace(",11,", ",11.0,"),
    "headings as words": CLEAN.replace("mean_rssi", "Mean RSSI"),
    "no count": CLEAN.replace(",100", ","),
    "rssi with its unit": CLEAN.replace("-70.5", "−70.5 dBm"),
    "month by name": CLEAN.replace("2018-01-11", "11 Jan 2018"),
    "month first": CLEAN.replace("2018-01-11 16:00:50", '"January 11, 2018 4:00:50 PM"'),
    "month between dashes": CLEAN.replace("2018-01-11 16:01:40", "Thu 11-Jan-2018 16:01:40 GMT"),
    "filler with a count": CLEAN + "2018-01-11 16:30:00,1,2,11.0,,0.0,100\n",
    "other columns": "\n".join(",".join(["x", *line.split(",")[::-1]]) for line in CLEAN.splitlines()),
    "unsorted": k7(*ROWS[::-1]),
    "joined files": k7(*ROWS[:2]) + k7(*ROWS[2:]),
    "filler": CLEAN + "2018-01-11 16:30:00,1,0,11,,0,\n",
    "summary rows": CLEAN + k7((900, 1, "", 11, 0.5), (900, 1, 0, "", 0.5), (900, 1, 0, "11-26", 0.5)),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_variant_gives_the_clean_trace(read, variant):
    assert read(VARIANTS[variant]) == read(CLEAN)


MISTAKES = {
    "has no row with a src, a dst": k7((0, 1, "", 11, 1)),
    "has no rows below the header": HEAD,
    "is not a K7 trace": "source,low\npump,0.9\n",
    "line 2: the header has no column 'channel'; rename 'chanel'": CLEAN.replace(",channel,", ",chanel,"),
    "line 1: the header has no column": "sep=,datetime,src,dst\n",
    "line 3: column 'pdr': .*percentage": CLEAN.replace("0.75", "75"),
    "line 3: has 8 cells.*decimal comma": CLEAN.replace("0.75", "0,75"),
    "line 3: has no pdr": CLEAN.replace("0.75", ""),
    "line 3: column 'datetime': .*year-first": CLEAN.replace("2018-01-11", "11/01/2018"),
    "line 3: column 'src': .*hardware address": k7((0, "05-43-32-ff-03-d7-94-75", 0, 11, 1)),
    "damaged or cut short": gzip.compress(CLEAN.encode())[:-9],
    "compressed twice": gzip.compress(gzip.compress(CLEAN.encode())),
    "hears no source": HEAD + "2018-01-11 16:30:00,1,0,11,,0,\n",
}


@pytest.mark.parametrize("complaint", MISTAKES)
def test_a_mistake_gets_one_line_with_the_file_and_the_place(read, complaint):
    with pytest.raises(InputError, match=rf"\A.*lab\.k7: .*{complaint}.*\Z"):
        read(MISTAKES[complaint])


@pytest.mark.parametrize(
    ("gateway", "channels", "complaint"),
    [
        (9, None, "no row has 9 .* 0 hears 2, 2 hears 2$"),
        (None, [11], "--gateway ID.*: 2 hears 2, 0 hears 1$"),
        (0, [26], "choose from 11-12"),
        (0, [11, 11], "only once"),
        (0, [], "at least"),
    ],
)
def test_the_error_for_a_wrong_gateway_or_channel_lists_the_choices(read, gateway, channels, complaint):
    with pytest.raises(InputError, match=complaint):
        read(CLEAN, gateway, channels)


def test_a_trace_too_large_unpacked_is_refused_in_little_memory(read, monkeypatch):
    monkeypatch.setattr(size_limits, "TRACE_BYTES", 32 * 2**20)
    data = gzip.compress(CLEAN.encode()) + gzip.compress(b"\n" * 2**20) * 1000
    tracemalloc.start()
    try:
        with pytest.raises(LimitError, match="larger unpacked than the limit of 32 MiB"):
            read(data)
        assert tracemalloc.get_traced_memory()[1] < 8 * 2**20
    finally:
        tracemalloc.stop()


def test_an_endless_line_is_refused(read):
    with pytest.raises(LimitError, match="line 3: is longer"):
        read(HEAD + "1," * 2**20)


def test_too_many_channels_are_refused_unless_some_are_chosen(read):
    text = k7(*((0, 1, 0, channel, 1) for channel in range(size_limits.CHANNEL_TYPES + 1)))
    with pytest.raises(LimitError, match="--channels"):
        read(text)
    assert read(text, channels=[3])["average"] == [[1]]


@pytest.mark.parametrize(
    ("data", "expected"),
    [(CLEAN.encode("utf-16"), True), (VARIANTS["gzip"], True), (b"src,11,12\n1,0.9,0.5\n", False), (b"", False)],
    ids=["utf-16", "gzip", "survey", "empty"],
)
def test_a_trace_is_distinguished_from_a_survey_by_its_contents(tmp_path, data, expected):
    (tmp_path / "file.csv").write_bytes(data)
    assert looks_like_trace(tmp_path / "file.csv") == expected


def transaction_ratios(rows, source, channel):
    """The rules of docs/traces.md, row by row, for gateway 0."""
    transactions = []
    last = -100
    for second, _, receiver, _, ratio in sorted(row for row in rows if (row[1], row[3]) == (source, channel)):
        if second - last > 30:
            transactions.append([])
        last = second
        if receiver == 0:
            transactions[-1].append(ratio)
    return [statistics.fmean(transaction or [0]) for transaction in transactions] or [0]


@settings(max_examples=100, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    rows=st.lists(
        st.tuples(
            st.integers(0, 200),
            st.integers(1, 2),
            st.sampled_from([0, 3]),
            st.integers(11, 12),
            st.sampled_from([0, 0.25, 1]),
        ),
        max_size=20,
    )
)
def test_random_traces_follow_the_rules_applied_row_by_row(read, rows):
    rows = [*rows, (0, 1, 0, 11, 1), (200, 2, 0, 12, 1)]
    trace = read(k7(*rows))
    last = np.array(trace["first"])
    for *link, ratio in zip(trace["change_sources"], trace["change_channels"], trace["change_success"], strict=True):
        last[tuple(link)] = ratio
    assert trace["change_at"] == sorted(trace["change_at"])
    for row, column in itertools.product(range(2), repeat=2):
        ratios = transaction_ratios(rows, 1 + row, 11 + column)
        found = trace["first"][row][column], trace["average"][row][column], last[row, column]
        assert found == pytest.approx((ratios[0], statistics.fmean(ratios), ratios[-1]))
