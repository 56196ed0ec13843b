"""How the columns of a table share the width of a terminal."""

from collections.abc import Iterable

Column = tuple[str, ...]  # a heading, and the cells below it

_GAP = 3  # between the columns of a table
# A longer cell is prose, and may wrap. Figures with their intervals are shorter.
_PROSE = 30


def _width(texts: Iterable[str]) -> int:
    from rich.cells import cell_len

    return max((cell_len(line) for text in texts for line in text.split("\n")), default=0)


def _least_width(column: Column, room: int) -> int:
    """With its heading and its prose wrapped. Only a word that takes over half the room is folded."""
    words = _width(word for cell in column for word in cell.split())
    return max(min(words, room // 2), min(_width(column[1:]), _PROSE))


def parts_of(columns: list[Column], room: int) -> list[list[Column]]:
    """The tables that the columns are dealt into."""
    # Where the first column repeats itself, it takes the second too to name a row.
    naming = 2 if columns and len(set(columns[0][1:])) < len(columns[0][1:]) else 1
    parts = [columns[: naming + 1]]
    for column in columns[naming + 1 :]:
        if sum(_least_width(each, room) + _GAP for each in (*parts[-1], column)) - _GAP > room:
            parts.append(columns[:naming])
        parts[-1].append(column)
    return parts


def widths_of(columns: list[Column], room: int) -> list[int]:
    """The column with the most to spare gives way first."""
    widths = [min(max(_width(column), 1), room) for column in columns]
    least = [_least_width(column, room) for column in columns]
    for _ in range(sum(widths) + _GAP * (len(widths) - 1) - room):
        place = max(range(len(widths)), key=lambda each: (max(widths[each] - least[each], 0), widths[each]))
        widths[place] = max(widths[place] - 1, 1)
    return widths
