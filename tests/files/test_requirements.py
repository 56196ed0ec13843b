"""Requirements and classes in a survey, and what a caller says beside a file."""

import pytest

from scheduler import Cell, ChannelType, Group, InputError, load_cell
from scheduler.files.read_options import parse_counts

HEADER = "device,class,band,sample_period,age_limit,limit_share\n"
CLEAN = HEADER + "agv-3,vehicle,0.9,5ms,20ms,0.1%\n7,gauge,0.75,1s,2.5s,1%\ncamera,,0.5,,,\n"
IN_HEADER = """Device,Type,band,Sample period (ms),Age limit [ms],Availability (%)
agv-3,vehicle,0.9,5,20,99.9
7,gauge,0.75,1000,2500,99
camera,,0.5,,,
"""
BY_LINK = """device,class,channel,pdr,sample_period,age_limit,availability
agv-3,vehicle,band,0.9,5ms,20ms,99.9%
7,gauge,band,0.75,1s,2.5s,99%
camera,,band,0.5
"""
EXPECTED = Cell(
    name="site",
    slot_duration=0.0005,
    channel_types=[ChannelType(name="band")],
    groups=[
        Group(name="vehicle/agv-3", source_ids=[0], success=[0.9], sample_period=10, age_limit=40, limit_share=0.001),
        Group(name="gauge/7", source_ids=[7], success=[0.75], sample_period=2000, age_limit=5000, limit_share=0.01),
        Group(name="camera", source_ids=[1], success=[0.5]),
    ],
)
TOML = '[[channel_types]]\nname = "band"\n[[groups]]\nname = "a"\nsources = 1\nsuccess = [1]\nage_limit = "4ms"\n'


@pytest.fixture
def load(tmp_path):
    def load(text, name="site.csv", slot_duration="0.5ms", **options):
        (tmp_path / name).write_bytes(text.encode())
        return load_cell(tmp_path / name, slot_duration=slot_duration, **options)

    return load


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        IN_HEADER,
        BY_LINK,
        CLEAN.replace(HEADER, "DEVICE,Device group,band,SamplingInterval,Age-Limit,Limit Share\n"),
        CLEAN.replace(HEADER, "device,group,band,Period,Max. age,limit share\n"),
        CLEAN.replace("ms,", " MS,").replace("1s", "1 second").replace("1%", "1 %"),
        CLEAN.replace("20ms", "40").replace("5ms", "10 slots").replace("0.1%", "").replace("1%", "0.01"),
        CLEAN.replace("0.5,,,", "0.5,-,n/a,None"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace("20ms", "\uff12\uff10\u00a0ms").replace("5ms", "5000µs"),
        IN_HEADER.replace(" (ms)", "_ms").replace(" [ms]", " in msec").replace(" (%)", " %"),
        IN_HEADER.replace(" (%)", ""),
        IN_HEADER.replace(",", ";").replace(".", ",").replace("99,9", "99,9 %"),
        IN_HEADER.replace("2500", "2.5 s").replace("1000", "1 000"),
        IN_HEADER.replace("2500", '"2,500.0"').replace("1000", "1.0E+03"),
        IN_HEADER.replace(" (ms)", "").replace(" [ms]", "").replace(" (%)\n", "\n,text,-,ms,[ms],%\n"),
        CLEAN.replace(HEADER, HEADER + ",,-\n"),
    ],
)
def test_requirements_as_people_write_them_give_the_same_cell(load, text, caplog):
    assert load(text) == EXPECTED
    assert not caplog.text


def test_a_sheet_in_slots_needs_no_slot_length(load):
    cell = load("device,band,age_limit,limit_share\na,0.9,20,0.01\n", slot_duration=None)
    assert [each.name for each in cell.channel_types] == ["band"]
    assert (cell.groups[0].age_limit, cell.groups[0].limit_share, cell.slot_duration) == (20, 0.01, None)


def test_each_column_of_classes_is_a_prefix(load):
    assert load("group,type,device,band\nhall,pump,p1,1\n").groups[0].name == "hall/pump/p1"


def test_a_share_that_a_spreadsheet_worked_out_agrees_with_its_availability(load):
    cell = load(f"device,band,age_limit,limit_share,availability\na,1,9,{1 - 0.999},0.999\n")
    assert cell.groups[0].limit_share == 0.001


def test_a_requirement_may_stand_in_any_row_of_its_source(load):
    text = "device,channel,pdr,age_limit\na,11,0.9,\na,12,0.8,20\n"
    assert load(text).groups[0].age_limit == 20
    with pytest.raises(InputError, match=r"line 4: column 'age_limit': source 'a' has '30' here and '20' on line 3"):
        load(text + "a,13,0.7,30\n")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (CLEAN.replace("20ms", "4ms"), "line 2: column 'age_limit': '4ms' is below the sample period of '5ms'.*raise"),
        (IN_HEADER.replace("2500", "900"), "line 3: .*'900 ms' is below the sample period of '1000 ms'"),
        (CLEAN.replace("0.1%", "99.9%"), "line 2: column 'limit_share': .*availability.*write \"0.1%\""),
        (CLEAN.replace("0.1%", "99.99"), 'line 2: .*availability.*write "0.01%"'),
        (CLEAN.replace("0.1%", "5"), 'line 2: .*percentage, write "5%"'),
        (CLEAN.replace("0.1%", "0"), 'line 2: .*such as "0.1%"'),
        (CLEAN.replace("0.1%", "rarely"), "line 2: .*not a share of the time"),
        (CLEAN.replace("20ms", ""), "line 2: column 'limit_share': '0.1%' needs an age_limit"),
        (IN_HEADER.replace(",20,", ",,"), "line 2: column 'Availability .*needs an age_limit"),
        (IN_HEADER.replace("99.9", "0.1"), "line 2: .*0.1% is below 50%.*head the column 'limit_share'"),
        (IN_HEADER.replace("99.9", "100"), "line 2: .*no radio can promise 100%; write 50% to 99.9999999%"),
        ("id,band,age_limit,limit_share,availability\n1,1,9,1%,99.9%\n", "line 2: .*is 1%, but .* means 0.1%; keep"),
        (CLEAN.replace("5ms", "0.1ms"), "line 2: .*less than a slot; write 0.5ms or more"),
        (CLEAN.replace("20ms", "0.02"), "line 2: .*without a unit counts slots"),
        (CLEAN.replace("20ms", "-20ms"), "line 2: .*less than a slot"),
        (CLEAN.replace("20ms", "1e999"), "line 2: .*shorten it"),
        (CLEAN.replace("20ms", "20 m"), "line 2: .*unknown unit"),
        (CLEAN.replace("20ms", "soon"), "line 2: .*not a time"),
        (IN_HEADER.replace("2500", '"2,500"'), "line 3: .*ambiguous; write 2500 or 2.5"),
        ("id;band;age_limit\n1;90%;2.500 ms\n", "line 2: .*ambiguous"),
        ("id;band;age_limit\n1;0,9;2.500 ms\n2;0.9\n", "line 2: .*ambiguous"),
        (IN_HEADER.replace("Availability", "Availabilty"), "line 1: .*did you mean 'availability'"),
        (IN_HEADER.replace("[ms]", "(frames)"), r"line 1: .*did you mean 'age_limit'.*\(ms\)"),
        ("id,band,cycle time,survival time\na,0.9,4ms,8ms\n", "line 1: .*'survival time': add each .*'age_limit'"),
        (CLEAN.replace(HEADER, HEADER + ",,,ms,frames\n"), "line 1: .*the row of units has 'frames'"),
        (CLEAN.replace("limit_share", "Age limit (s)"), "line 1: .*both give the age_limit"),
        ("device,age_limit\na,20\n", "line 1: names no channel"),
        ("age_limit,band\n20,0.9\n", "line 1: .*add a column headed 'source'"),
    ],
)
def test_a_bad_requirement_gets_one_line_with_its_row_and_the_remedy(load, text, expected):
    with pytest.raises(InputError, match=rf"\A.*site\.csv: {expected}.*\Z"):
        load(text)


def test_a_time_without_a_slot_length_names_the_option_of_each_program(load):
    with pytest.raises(InputError, match=r"line 2: .*'5 ms' needs .*--slot-duration 1ms.*--set slot_duration=1ms"):
        load(IN_HEADER, slot_duration=None)


@pytest.mark.parametrize("key", ['limit_share = "99.9%"', "limit_share = 0.999", 'availability = "99.9%"'])
def test_an_availability_in_a_cell_file_is_told_its_share(load, key):
    with pytest.raises(InputError, match=r"groups\['a'\].*write.* \"0\.1%\""):
        load(TOML + key, "cell.toml")


@pytest.mark.parametrize(
    "heading", ["type-0", "class A", "type s", "Availability (wifi)", "availability 2", "periodic"]
)
def test_a_channel_whose_name_only_begins_like_a_requirement_is_a_channel(load, heading):
    assert [each.name for each in load(f"source,{heading}\npump,0.9\n").channel_types] == [heading]


def test_a_first_column_of_groups_names_the_sources_if_no_other_does(load):
    assert load("group,band\npumps,0.9\n").groups[0].name == "pumps"


@pytest.mark.parametrize("heading", ["type", "availability", "period", "Sample period start", "age_limt"])
def test_beside_named_channels_a_column_that_may_describe_a_link_is_ignored_with_a_warning(load, caplog, heading):
    plain = load("source,a,b\npump,0.9,0.5\n")
    assert load(f"source,channel,pdr,{heading}\npump,a,0.9,x\npump,b,0.5,y\n") == plain
    assert load(f"source,a,b,{heading}\npump,0.9,0.5,x\n", channels=["a", "b"]) == plain
    assert [f"column '{heading}' is ignored" in message for message in caplog.messages] == [True, True]


def test_requirements_outlast_a_choice_of_channels(load):
    assert load(IN_HEADER, channels=["band"]) == EXPECTED


@pytest.mark.parametrize("own", ["", 'slot_duration = "2ms"\n'])
def test_the_slot_length_and_the_counts_overrule_a_cell_file(load, own):
    cell = load(own + TOML, "cell.toml", slot_duration=0.001, counts={"Band": 3})
    assert (cell.slot_duration, cell.groups[0].age_limit, cell.channel_types[0].count) == (0.001, 4, 3)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"counts": {"bnad": 2}}, "did you mean 'band'"),
        ({"counts": {"band": 2, "BAND": 3}}, "given twice"),
        ({"counts": {"band": -1}}, "count"),
        ({"counts": {"band": 10**9}}, "exceed the limit"),
        ({"slot_duration": "1"}, "its unit"),
        ({"slot_duration": 0}, "slot_duration"),
    ],
)
def test_a_bad_option_is_refused(load, options, expected):
    with pytest.raises(InputError, match=expected):
        load(CLEAN, **options)


def test_a_count_is_a_name_and_a_whole_number():
    assert parse_counts(["wifi=2", " 2.4 GHz = 0", "a=b=1"]) == {"wifi": 2, "2.4 GHz": 0, "a=b": 1}
    for texts in (["4"], ["=4"], ["wifi=2.5"], ["wifi=1", "wifi=2"]):
        with pytest.raises(InputError, match="--count"):
            parse_counts(texts)
