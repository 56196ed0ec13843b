"""What all plots share: their look, users' names, and how they are saved. Only this module imports matplotlib."""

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
BOUND: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1}
_NAME_LENGTH = 32  # a longer one would squeeze the panels
_TRUETYPE = 42  # publishers refuse the Type 3 fonts that a PDF gets by default


def colours_of(policies: Sequence[str]) -> list[str]:
    """Users' own policies take the colours that the catalog leaves free."""
    spare = itertools.cycle(("C6", "C9", "C8"))
    return [POLICIES[name].colour if name in POLICIES else next(spare) for name in policies]


def plain(text: str, length: int = _NAME_LENGTH) -> str:
    """A user's name, which matplotlib must neither typeset as mathematics nor hide for its leading underscore."""
    text = visible(text if len(text) <= length else text[: length - 1] + "…")
    return text.replace("$", r"\$").replace("_", "\N{WORD JOINER}_", text.startswith("_"))


def new_figure(rows: int = 1, columns: int = 1, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(4.5 + 3.5 * columns, 1.4 + 2.9 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def finish(axes: Axes, x_label: str, y_label: str, title: str = "", *, legend: bool = True) -> None:
    axes.set(xlabel=x_label, ylabel=y_label, title=title)
    axes.grid(alpha=0.3)
    axes.set_axisbelow(True)
    if legend and axes.get_legend_handles_labels()[0]:
        axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize="small", borderaxespad=0)


def save(figure: Figure, path: Path, dpi: int = 130) -> None:
    with replacing(path) as draft, warnings.catch_warnings():
        # One warning of ours stands for matplotlib's, which come for each glyph.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        borrowed, missing = _find_glyphs(figure)
        # Not every font can be embedded as TrueType.
        with matplotlib.rc_context({} if borrowed else {"pdf.fonttype": _TRUETYPE}):
            figure.savefig(draft, dpi=dpi)
    if missing:
        warn(
            f"{path}: no font here has {missing[:_NAME_LENGTH]}, so boxes are drawn; install one, such as Noto Sans CJK"
        )


def _find_glyphs(figure: Figure) -> tuple[bool, str]:
    """Give names the installed fonts that they need. Returns whether any did, and the characters that no font has."""
    # The names along an axis exist only once it has been drawn.
    figure.draw_without_rendering()
    texts = [each for each in figure.findobj(Text) if not each.get_text().isascii()]
    missing = {character for each in texts for character in each.get_text() if not character.isascii()}
    missing -= _drawn_by(font_manager.findfont(font_manager.FontProperties()), missing)
    families = []
    # matplotlib's own list is cached, and so lacks a font that was installed after the warning.
    for file in sorted(font_manager.findSystemFonts()) if missing else ():
        if drawn := _drawn_by(file, missing):
            font_manager.fontManager.addfont(file)
            families.append(font_manager.get_font(file).family_name)
            missing -= drawn
    for each in texts if families else ():
        each.set_fontfamily([*each.get_fontfamily(), *families])
    return bool(families), "".join(sorted(missing))


def _drawn_by(file: str, characters: set[str]) -> set[str]:
    try:
        font = font_manager.get_font(file)
    except (OSError, RuntimeError):
        return set()
    return {each for each in characters if font.scalable and font.get_char_index(ord(each))}
