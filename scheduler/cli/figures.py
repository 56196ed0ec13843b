"""What all plots share: their style, the escaping of names, and saving. Only this module imports matplotlib."""

import itertools
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from scheduler.cli.terminal import visible, warn
from scheduler.errors import InputError
from scheduler.files.output import replacing
from scheduler.policies.catalog import POLICIES

try:
    import matplotlib
    from matplotlib import font_manager, ticker
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.text import Text
except ImportError:
    raise InputError("plots need matplotlib; install it with `pip install matplotlib`") from None

__all__ = ["Axes", "Figure", "matplotlib", "ticker"]

TOTAL_AGE = "total weighted age (slots)"
BOUND_STYLE: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1}
# A name with more characters is cut, because it would squeeze the panels.
_MAX_NAME_LENGTH = 32
# Matplotlib's code for TrueType fonts in a PDF. Publishers refuse the Type 3 fonts that it uses by default.
_TRUETYPE = 42
# The size of one panel, in inches.
_PANEL_WIDTH = 3.5
_PANEL_HEIGHT = 2.9
# The room that a figure has besides its panels, for legends, titles and labels, in inches.
_MARGIN_WIDTH = 4.5
_MARGIN_HEIGHT = 1.4


def colours_of(policies: Sequence[str]) -> list[str]:
    """Each policy's colour. Users' own policies take the colours that the catalog leaves free."""
    spare = itertools.cycle(("C6", "C9", "C8"))
    return [POLICIES[name].colour if name in POLICIES else next(spare) for name in policies]


def plain(text: str, length: int = _MAX_NAME_LENGTH) -> str:
    """Cut a user's name to `length` characters, and escape it so that matplotlib draws it as it is."""
    if len(text) > length:
        text = text[: length - 1] + "…"
    # Matplotlib typesets text between dollar signs as mathematics.
    text = visible(text).replace("$", r"\$")
    # It leaves a label that starts with an underscore out of the legend.
    if text.startswith("_"):
        text = "\N{WORD JOINER}" + text
    return text


def new_figure(rows: int = 1, columns: int = 1, **options: Any) -> tuple[Figure, Any]:
    """A figure, and its grid of axes as `Figure.subplots` returns it for the `options`."""
    size = (_MARGIN_WIDTH + _PANEL_WIDTH * columns, _MARGIN_HEIGHT + _PANEL_HEIGHT * rows)
    figure = Figure(figsize=size, layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def finish(axes: Axes, x_label: str, y_label: str, title: str = "", *, legend: bool = True) -> None:
    """Add the labels and a grid, and a legend to the right of the axes if any line has a label."""
    axes.set(xlabel=x_label, ylabel=y_label, title=title)
    axes.grid(alpha=0.3)
    axes.set_axisbelow(True)
    handles, _ = axes.get_legend_handles_labels()
    if legend and handles:
        axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize="small", borderaxespad=0)


def save(figure: Figure, path: Path, dpi: int = 130) -> None:
    """Write the figure atomically, and warn if its text has characters that no installed font can draw."""
    with replacing(path) as draft, warnings.catch_warnings():
        # Matplotlib warns of each missing glyph. The one warning below replaces those.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        uses_fallback_fonts, missing = _add_fallback_fonts(figure)
        # Not every fallback font can be embedded as TrueType.
        with matplotlib.rc_context({} if uses_fallback_fonts else {"pdf.fonttype": _TRUETYPE}):
            figure.savefig(draft, dpi=dpi)
    if missing:
        characters = missing[:_MAX_NAME_LENGTH]
        warn(f"{path}: no font here has {characters}, so boxes are drawn; install one, such as Noto Sans CJK")


def _add_fallback_fonts(figure: Figure) -> tuple[bool, str]:
    """Give the figure's texts installed fonts for the characters that the default font lacks.

    Returns whether any font was added, and the characters that no font has.
    """
    # The tick labels exist only once the figure has been drawn.
    figure.draw_without_rendering()
    texts = [each for each in figure.findobj(Text) if not each.get_text().isascii()]
    missing = {character for each in texts for character in each.get_text() if not character.isascii()}
    default_font = font_manager.findfont(font_manager.FontProperties())
    missing -= _characters_in_font(default_font, missing)
    if not missing:
        return False, ""
    families = []
    # Matplotlib's own list of fonts is cached, so it would lack a font that the user installed after our warning.
    for file in sorted(font_manager.findSystemFonts()):
        if found := _characters_in_font(file, missing):
            font_manager.fontManager.addfont(file)
            families.append(font_manager.get_font(file).family_name)
            missing -= found
    if families:
        for each in texts:
            each.set_fontfamily([*each.get_fontfamily(), *families])
    return bool(families), "".join(sorted(missing))


def _characters_in_font(file: str, characters: set[str]) -> set[str]:
    """Those of the `characters` that the font in `file` can draw. A bitmap font or an unreadable one draws none."""
    try:
        font = font_manager.get_font(file)
    except (OSError, RuntimeError):
        return set()
    return {each for each in characters if font.scalable and font.get_char_index(ord(each))}
