import pytest

from scheduler.errors import InputError, LimitError
from scheduler.files.cell_file import load_cell
from scheduler.model import size_limits

CLEAN = "source,low,high,weight\npump,0.9,0.75,1\ncafé,0.5,0,2.5\n"
BY_LINK = "source,channel,pdr,weight\npump,low,0.9,\npump,high,0.75,\ncafé,low,0.5,2.5\ncafé,high,0,\n"


@pytest.fixture
def load(tmp_path):
    def load(text, name="site.csv", channels=None):
        (tmp_path / name).write_bytes(text.encode())
        return load_cell(tmp_path / name, channels)

    return load


@pytest.mark.parametrize(
    "text",
    [
        "\ufeff" + CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",,\n\n,,,\n"),
        CLEAN.replace("source", "SOURCE").replace("weight", "Weight"),
        CLEAN.replace("source", "Gerät"),
        CLEAN.replace("source", ""),
        CLEAN.replace("0.9", "90%").replace("0.75", '"0,75"'),
        "Site survey\n\n" + CLEAN,
        "Site survey, hall 3\n# by Ann, in May\n" + CLEAN + "# checked, twice\n",
        CLEAN.replace("café", "source,low,high,weight\ncafé"),
        "weight,low,Node ID,high\n1,0.9,pump,0.75\n2.5,0.5,café,0\n",
        ",source,low,high,weight\n0,pump,0.9,0.75,1\n1,café,0.5,0,2.5\n",
        "source,low,high,weight,Remarks\npump,0.9,0.75,,checked\ncafé,0.5,0,2.5\n",
        CLEAN.replace("0.9", "\uff10\uff0e\uff19"),
        BY_LINK,
        BY_LINK.replace("café,high", "cafe\u0301,high"),
        BY_LINK.replace(",", ";").replace(".", ",").replace("channel;pdr", "Channel ID;Success rate"),
        "date,channel,node,PDR (%),weight\nMay,low,pump,90%\n,low,café,50%,2.5\n,high,pump,75%\n,high,café,0%,2.5\n",
    ],
)
def test_a_survey_as_people_save_it_gives_the_clean_cell(load, text, caplog):
    assert load(text) == load(CLEAN)
    assert not caplog.text


def test_a_link_without_a_row_is_unusable_and_named(load, caplog):
    assert load(BY_LINK.replace("café,high,0,\n", "")) == load(CLEAN)
    assert "source 'café' on channel 'high'" in caplog.text


@pytest.mark.parametrize("channels", ["ch-11,ch-15", "wifi,ble"])
@pytest.mark.parametrize("heading", ["battery", "Average", "priority", "floor", "PER ch-11", "Battery_level (%)"])
def test_a_column_that_may_be_no_channel_loads_with_a_warning_and_can_be_left_out(load, caplog, channels, heading):
    text = f"source,{channels},{heading}\npump,90%,50%,95%\n"
    assert load(text, channels=channels.split(",")).groups[0].success == (0.9, 0.5)
    assert not caplog.text
    assert load(text).groups[0].success == (0.9, 0.5, 0.95)
    (warning,) = caplog.messages
    assert f"column '{heading}'" in warning
    assert "--channels" in warning


def test_a_heading_unlike_the_numbered_ones_gets_the_warning_in_any_language(load, caplog):
    load("source,Kanal 11,Kanal 15,Akku\npump,0.9,0.5,1\n")
    assert "column 'Akku'" in caplog.text


@pytest.mark.parametrize(
    "text", ["source,ch-11,ch-12,ch-13,floor\n1,.1,.2,.3,7\n", "id,ch,pdr\n1,11,.1\n1,12,.2\n1,13.0,.3\n"]
)
def test_channels_are_chosen_by_name_number_or_range(load, text):
    assert load(text, channels=["13", "11-12"]).groups[0].success == (0.3, 0.1, 0.2)
    with pytest.raises(InputError, match="no one channel is named '14'"):
        load(text, channels=["13-14"])
    with pytest.raises(InputError, match="only once"):
        load(text, channels=["11", "11-12"])


def test_a_survey_is_recognised_under_another_suffix(load):
    assert load(CLEAN, "site.txt") == load(CLEAN)


def test_channels_may_be_named_by_numbers(load):
    assert [each.name for each in load("source,0,1\npump,0.9,0.5\n").channel_types] == ["0", "1"]


@pytest.mark.parametrize(
    ("names", "ids"),
    [(["17", "pump", "0"], [17, 1, 0]), (["17.0", "4.0"], [17, 4]), (["#1", "node"], [0, 1]), (["2.0", "2.1"], [0, 1])],
)
def test_whole_numbers_are_ids_and_names_take_the_lowest_left(load, names, ids):
    cell = load("tag,low\n" + "".join(f"{name},0.5\n" for name in names))
    assert [group.source_ids[0] for group in cell.groups] == ids


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (CLEAN.replace("0.9", "90"), "line 2: column 'low': .*percentage, write 90% or 0.9"),
        (CLEAN.replace("0.9", "0,9"), "line 2: has 5 cells.*decimal comma"),
        (CLEAN.replace("0.9", ""), "line 2: column 'low': has no value"),
        (CLEAN.replace("0.9", "NaN"), "line 2: column 'low': 'NaN' is not a number"),
        (CLEAN.replace("0.9", "-71"), "line 2: column 'low': '-71' is not a probability"),
        (CLEAN.replace("0.5", "0"), "line 3: .*0 on every channel"),
        (CLEAN.replace("2.5", '"1,500"'), "line 3: weight: .*write 1500 or 1.5"),
        (CLEAN.replace("2.5", "0"), "line 3: weight"),
        (CLEAN.replace("weight", "wieght"), "line 1: .*did you mean 'weight'"),
        (CLEAN.replace("high", "low"), "line 1: .*appears twice"),
        (CLEAN.replace("high", ""), "line 1: column 3 has no name"),
        (CLEAN.replace("café", "pump"), "line 3: .*also on line 2"),
        (CLEAN.replace("café", ""), "line 3: names no source"),
        (CLEAN.replace("café", str(2**64)), "line 3: .*64 bits"),
        (CLEAN.replace("pump", '"pump'), "line 2: .*quotation marks"),
        (CLEAN + "#3,,\n", "line 4: column 'low': has no value"),
        (CLEAN + "Total,1.4,0.75,3.5\n", "line 4: 'Total' looks like a summary"),
        (CLEAN.partition("\n")[2], "line 1: holds numbers where the names"),
        ("low,high\n0.9,0.75\n0.5,0.25\n", "line 1: column 'low' holds probabilities, not sources"),
        (BY_LINK + "pump,low,0.8\n", "line 6: source 'pump' on channel 'low' is also on line 2"),
        (BY_LINK.replace("high,0,", "high,0,3"), "line 4: source 'café' has several weights"),
        (BY_LINK.replace("pump,high", "pump,"), "line 3: names no channel"),
        ("source,low,floor\npump,0.9,3\n", "line 2: column 'floor': holds '3'.*--channels"),
        ("source,low\n", "no rows below the header"),
        ('{"location": "lab", "node_count": 2}\ndatetime,src,dst,channel,pdr\n', "--gateway"),
    ],
)
def test_a_mistake_gets_one_line_with_the_file_and_the_place(load, text, expected):
    with pytest.raises(InputError, match=rf"\A.*site\.csv: .*{expected}.*\Z"):
        load(text)


def test_reading_stops_at_the_first_source_past_the_limit(load, monkeypatch):
    monkeypatch.setattr(size_limits, "GROUPS", 1)
    with pytest.raises(LimitError, match="line 3"):
        load(CLEAN + "broken,row\n")


def test_too_many_channels_are_refused_at_the_header(load):
    with pytest.raises(LimitError, match="line 1: 65 channel types"):
        load("source" + "".join(f",c{number}" for number in range(65)))


@pytest.mark.parametrize("delimiter", [",", ";"])
def test_a_wrapped_heading_is_one_line(tmp_path, delimiter):
    text = '"Source\nID","channel\r\n11","band-\nlow"\n7,0.5,0.9\n'.replace(",", delimiter)
    (file := tmp_path / "site.csv").write_bytes(text.encode())
    assert [each.name for each in load_cell(file).channel_types] == ["channel 11", "band-low"]


def test_all_rows_of_zeros_are_named(tmp_path):
    (file := tmp_path / "site.csv").write_text("source,a,b\nx,0,0\ny,1,1\nz,0,0\n")
    with pytest.raises(InputError, match=r"2 sources .* 'x' \(line 2\), 'z' \(line 4\)"):
        load_cell(file)
