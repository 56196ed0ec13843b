import re
import tomllib
from pathlib import Path

import pytest

import emulator
from scheduler.errors import InputError, LimitError
from scheduler.files.cell_file import load_cell
from scheduler.model import size_limits
from tests.commands import run_command

CLEAN = """name = "hall"

[[channel_types]]
name = "low"
count = 2

[[channel_types]]
name = "high"

[[groups]]
name = "café"
sources = 3
success = [0.9, 0.7]

[[groups]]
name = "far"
source_ids = [1, 4242]
"""


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8", name="cell.toml"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return load_cell(tmp_path / name)

    return load


def test_the_bundled_scenarios_open_under_their_own_names():
    paths = sorted((Path(emulator.__file__).parent / "scenarios").glob("*.toml"))
    assert paths
    assert [load_cell(path).name for path in paths] == [path.stem for path in paths]


def test_counted_sources_take_the_lowest_ids_that_are_not_listed(load):
    assert [group.source_ids for group in load(CLEAN).groups] == [(0, 2, 3), (1, 4242)]


def test_a_cell_without_a_name_takes_the_name_of_its_file(load):
    assert load(CLEAN.replace('name = "hall"', ""), name="yard.toml").name == "yard"


@pytest.mark.parametrize(
    ("line", "learn"), [("", "no"), ("learn = true", "group"), ("learn = false", "no"), ('learn = "Source"', "source")]
)
def test_learn_is_a_word_or_a_switch(load, line, learn):
    assert load(CLEAN.replace("sources = 3", f"sources = 3\n{line}")).groups[0].learn == learn


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows_gives_the_clean_cell(load, encoding):
    assert load(CLEAN.replace("\n", "\r\n\r\n"), encoding) == load(CLEAN)


def test_letter_case_in_keys_changes_neither_values_nor_order(load):
    text = re.sub(r"(?m)^\w+", lambda key: key[0].upper(), CLEAN).replace("[[groups]]", "[[Groups]]", 1)
    assert load(text) == load(CLEAN)


def test_toml_is_recognised_under_another_suffix(load):
    assert load(CLEAN, name="cell.txt") == load(CLEAN)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("success", "sucess", r"groups\['café'\]: unknown key 'sucess'; did you mean 'success'"),
        ("[[groups]]", "[[group]]", "did you mean 'groups'"),
        ("0.9, 0.7", "90, 70", r"groups\['café'\].success\[0\]: .*percentage, write 0.9"),
        ("0.9, 0.7", "90%, 70%", "line 13.*percentage as a fraction"),
        ("0.9, 0.7", "0,9, 0,7", "decimal comma write 0.9"),
        ("0.9, 0.7", "0,9; 0,7", "line 13.*part values with commas"),
        ("0.9, 0.7", "0.9", "1 values for 2 channel types"),
        ("0.9, 0.7", "nan, 0.7", r"success\[0\].*finite"),
        ("0.9, 0.7", "0, 0", "0 on every channel type"),
        ("sources = 3", "sources = 3\nweight = 2,5", "line 13.*decimal comma"),
        ("sources = 3", "sources = 3\nSources = 3", "appears twice"),
        ("sources = 3", 'sources = 3\npolicy = "swim"', "move it above"),
        ("sources = 3", "sources = [3]", "write a list of ids as source_ids"),
        ("sources = 3", "sources = true", "not true or false"),
        ("sources = 3", "", "has no sources"),
        ("sources = 3", "source_ids = [1]", "source id 1 appears more than once"),
        ("sources = 3", "sources = 3\nsource_ids = [7]", "keep one of the two"),
        ('"hall"', "hall", "line 1.*double quotes"),
        ('"hall"', "“hall”", "line 1.*left double quotation mark"),
        ('"hall"', '"hall"\nversion = 4', "upgrade swim-scheduler"),
        ('"hall"', '"hall"\nslot_duration = 1', "slot_duration: needs a unit"),
        ('"hall"', '"hall"\nslot_duration = "1"', "slot_duration: .*its unit"),
        ('"hall"', '"hall"\nslot_duration = 1ms', "line 2.*double quotes"),
        ('"hall"', '"hall"\nemulator = 2', r"write \[emulator\]"),
        ("4242]\n", "42", "at its end"),
        pytest.param("4242", "9" * 5000, "digits", id="long-number"),
        pytest.param("4242", "[" * 5000, "too deeply", id="deep-list"),
    ],
)
def test_a_mistake_gets_one_line_with_the_file_and_the_cause(load, old, new, message):
    with pytest.raises(InputError, match=rf"\A.*cell\.toml: .*{message}.*\Z"):
        load(CLEAN.replace(old, new, 1))


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.toml: no such file"):
        load_cell(tmp_path / "absent.toml")
    with pytest.raises(InputError, match="is a folder"):
        load_cell(tmp_path)


def test_a_huge_count_is_refused_before_sources_are_numbered(load):
    with pytest.raises(LimitError, match="sources exceed the limit"):
        load(CLEAN.replace("sources = 3", f"sources = {10**15}"))


@pytest.mark.parametrize(("limit", "what"), [("GROUPS", "groups"), ("SOURCES", "sources")])
def test_too_many_entries_are_refused_before_parsing(load, monkeypatch, limit, what):
    monkeypatch.setattr(size_limits, limit, 1)
    monkeypatch.delattr(tomllib, "loads")
    with pytest.raises(LimitError, match=f"2 {what} exceed the limit of 1"):
        load(CLEAN)


def test_a_cell_exactly_at_the_limits_opens(load, monkeypatch):
    monkeypatch.setattr(size_limits, "GROUPS", 2)
    monkeypatch.setattr(size_limits, "SOURCES", 2)
    assert load(CLEAN.replace("sources = 3", "source_ids = []").replace("4242", "4242,\n")).source_count == 2


@pytest.mark.parametrize("policy", ["mine.py:score", "mine:score", "own:mine.py:score"])
def test_a_cell_file_never_loads_code(tmp_path, policy):
    (tmp_path / "mine.py").write_text("open('ran', 'w')\ndef score(*arguments): ...\n")
    (tmp_path / "cell.toml").write_text(f'policy = "{policy}"\n{CLEAN}')
    done = run_command("swim-emulator", "run", "cell.toml", "--in-process", cwd=tmp_path)
    assert (done.returncode, "policy" in done.stderr, (tmp_path / "ran").exists()) == (2, True, False)
