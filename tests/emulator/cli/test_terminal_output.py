"""Tables fit a narrow terminal, and users' names are shown safely in text and in plots."""

import pytest
from matplotlib import font_manager
from rich.cells import cell_len

from emulator.cli import app
from scheduler.cli import figures
from scheduler.cli.terminal import print_table
from tests.commands import invoke

SHORT = "--slots", 20, "--warmup", 0


@pytest.fixture(autouse=True)
def _narrow_terminal(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")


@pytest.mark.parametrize(
    "command",
    [("run", "--in-process"), ("compare", "--seeds", 2), ("compare", "--seeds", 2, "--sweep", "feedback_delay=0,1")],
)
def test_every_table_fits_80_columns(command):
    printed = invoke(app, *command, "plant", *SHORT, "--age-limit", "20ms")
    assert max(map(cell_len, printed.splitlines())) <= 80


def test_a_wide_table_loses_nothing_and_repeats_the_names_of_its_rows(capsys):
    rows = [
        ["温度计" * 4, policy, *(f"{row}{column},000.00 ± 1.00" for column in range(9))]
        for row, policy in enumerate("ab")
    ]
    print_table(["group", "policy", *["a long heading"] * 9], rows)
    lines = capsys.readouterr().out.splitlines()
    assert max(map(cell_len, lines)) <= 80
    for name, policy, *cells in rows:
        assert all(any(cell in line and line.split()[:2] == [name, policy] for line in lines) for cell in cells)


def test_a_name_longer_than_the_terminal_is_folded(capsys):
    print_table(["group", "age"], [["x" * 200, "12.50"]])
    printed = capsys.readouterr().out
    assert (printed.count("x"), "12.50" in printed, max(map(len, printed.splitlines()))) == (200, True, 80)


def test_format_characters_are_spelled_out(tmp_path):
    name = "--set", 'groups.drives.name="a\\u202eb"'
    printed = invoke(app, "run", "plant", "--in-process", *SHORT, *name, "--plot", tmp_path / "run.svg")
    for text in (printed, (tmp_path / "run.svg").read_text(encoding="utf-8")):
        assert "a\\u202eb" in text
        assert "\u202e" not in text


def test_a_name_gets_a_font_that_has_it_or_a_warning(tmp_path, monkeypatch, capsys):
    # Of matplotlib's own fonts this one has the Hiragana の, which the default lacks. None has 温.
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: [font_manager.findfont("STIXGeneral")])
    figure, axes = figures.new_figure()
    axes.barh(["の温"], [1])
    figures.save(figure, tmp_path / "plot.png")
    assert "STIXGeneral" in axes.get_yticklabels()[0].get_fontfamily()
    assert "no font here has 温," in capsys.readouterr().err
