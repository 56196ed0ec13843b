"""docs/reference.md names all that is public."""

import re

import pytest

from scheduler import Client, Report
from tests.compatibility import surface
from tests.compatibility.trees import HERE, RELEASED_COMMANDS, REPRODUCE, key_paths

REFERENCE = HERE.parents[1] / "docs" / "reference.md"
COMMANDS = [
    *RELEASED_COMMANDS.values(),
    REPRODUCE,
    "emulator run testbed-5g --slots 6000 --in-process",
    "scheduler status paper --target {target}",
]


def section(heading):
    text = REFERENCE.read_text()
    level, body = re.search(rf"^(#+) {re.escape(heading)}\n(.*)", text, re.MULTILINE | re.DOTALL).groups()
    return re.split(rf"^#{{1,{len(level)}}} ", body, flags=re.MULTILINE)[0]


def code_words(text):
    return set(re.findall(r"\w+", " ".join(re.findall("`([^`]+)`", text))))


def test_each_python_name_has_a_row_with_its_arguments():
    rows, names = section("Python").splitlines(), dict(surface.names())
    for name in filter(re.compile(r"[\w.]+[^_]$").fullmatch, names):
        wanted = {*name.split(".")[1:], *names[name]} - {"self"}
        if "mdp" in wanted:
            assert name.split(".")[2] in code_words(" ".join(rows))
        else:
            assert any(wanted <= code_words(row) for row in rows), name
    for row in rows:
        if listed := re.match(r"\| `([\w.]+)", row):
            assert f"scheduler.{listed[1]}" in names


def test_each_command_has_a_section():
    with_json = [flag.removesuffix(" --json") for flag in surface.all_flags() if flag.endswith(" --json")]
    assert sorted(re.findall("^### `(.+)`", section("JSON"), re.MULTILINE)) == sorted(with_json)


@pytest.mark.slow
def test_each_json_key_is_named(today):
    with Client(today.addresses["listen"]) as client:
        client.decide("paper", Report(0), restart_slots=True)
    printed = [("scheduler serve", today.addresses), *((command, today.json_of(command)) for command in COMMANDS)]
    for command, result in printed:
        text = section("`swim-" + re.match(r"\w+ (table )?\w+", command)[0] + "`")
        if "#the-emulators-figures" in text:
            text += section("The emulator's figures")
        if "#a-sources-limit" in text:
            text += section("A source's limit")
        keys = {re.sub("_age_ms$", "_age", path[-1]) for path in key_paths(result)}
        assert keys - code_words(text) == set(), command
