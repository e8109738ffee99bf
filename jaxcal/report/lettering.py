"""Users' names in figures: as they were written, and on as many lines as their place needs."""

import re

from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

_POINTS_AN_INCH = 72
_SURELY_FITS = 12  # characters; measuring them would only take time


def literal(text: object) -> str:
    """Matplotlib would read text between dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def inches(text: str, size: float) -> float:
    """The width of its longest line, at a `size` in points."""
    font = FontProperties(size=size)
    lines = text.split("\n")
    widths = [text_to_path.get_text_width_height_descent(line, font, False)[0] for line in lines]
    return max(widths) / _POINTS_AN_INCH


def wrapped(text: str, room: float, size: float) -> str:
    """With lines of at most `room` inches, which end at a space or a mark if they can."""
    if len(text) <= _SURELY_FITS or inches(text, size) <= room:
        return text
    lines = [""]
    for piece in re.findall(rf"\n|[^\n _/,-]{{0,{_SURELY_FITS}}}[ _/,-]?", text):
        if piece == "\n":
            lines.append("")
        elif lines[-1] and inches(lines[-1] + piece.rstrip(), size) > room:
            lines.append(piece)
        else:
            lines[-1] += piece
    return "\n".join(line.strip() for line in lines)
