"""How the columns of a table share the width of a terminal. Widths are in character cells."""

from collections.abc import Iterable

# A column's heading, followed by the cells below it.
Column = tuple[str, ...]

# The width that rich leaves between two columns.
_GAP_WIDTH = 3
# A wider cell is taken to be prose, and may wrap. Figures with their confidence intervals are narrower.
_MAX_UNWRAPPED_WIDTH = 30


def split_columns(columns: list[Column], terminal_width: int) -> list[list[Column]]:
    """Split a table that is too wide into several tables, each of which repeats the columns that label the rows."""
    label_count = _label_column_count(columns)
    tables = [columns[: label_count + 1]]
    for column in columns[label_count + 1 :]:
        min_widths = [_min_width(each, terminal_width) for each in (*tables[-1], column)]
        if _table_width(min_widths) > terminal_width:
            tables.append(columns[:label_count])
        tables[-1].append(column)
    return tables


def fit_widths(columns: list[Column], terminal_width: int) -> list[int]:
    """The width of each column, such that the table fits the terminal.

    The column that is furthest above its minimum width is narrowed first. If none is above it, the widest one is.
    """
    widths = [min(max(_width(column), 1), terminal_width) for column in columns]
    min_widths = [_min_width(column, terminal_width) for column in columns]

    def narrowing_priority(position: int) -> tuple[int, int]:
        spare_width = max(widths[position] - min_widths[position], 0)
        return spare_width, widths[position]

    for _ in range(_table_width(widths) - terminal_width):
        position = max(range(len(widths)), key=narrowing_priority)
        widths[position] = max(widths[position] - 1, 1)
    return widths


def _label_column_count(columns: list[Column]) -> int:
    """The first column labels the rows, together with the second if the first has repeated values."""
    labels = columns[0][1:] if columns else ()
    return 2 if len(set(labels)) < len(labels) else 1


def _table_width(widths: list[int]) -> int:
    return sum(widths) + _GAP_WIDTH * (len(widths) - 1)


def _width(texts: Iterable[str]) -> int:
    """The width of the longest line in any of the texts."""
    from rich.cells import cell_len

    return max((cell_len(line) for text in texts for line in text.split("\n")), default=0)


def _min_width(column: Column, terminal_width: int) -> int:
    """The width of a column whose heading and prose are wrapped. Only a word over half the terminal is broken."""
    longest_word = _width(word for cell in column for word in cell.split())
    longest_cell = _width(column[1:])
    return max(min(longest_word, terminal_width // 2), min(longest_cell, _MAX_UNWRAPPED_WIDTH))
