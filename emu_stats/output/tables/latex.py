"""LaTeX for pdflatex, needing no package but booktabs."""

import math
import re
import unicodedata

from .section import Section
from .text import one_line

# A tabular cannot break across pages, so longer tables are set in pieces.
MOST_ROWS = 16
# Widths in points at \footnotesize, to share out a line of the article class.
_CHARACTER_WIDTHS = {" ": 2.9, ".": 2.4, "-": 6.7, "+": 6.7, "<": 6.7, "%": 7.1, "m": 7.1}
_DIGIT_WIDTH, _COLUMN_GAP, _LINE_WIDTH, _LEAST_NAME_WIDTH = 4.3, 6, 345, 90

_LATEX = {
    **{symbol: f"\\{symbol}" for symbol in "&%$#_{}"},
    **{symbol: f"{{{symbol}}}" for symbol in "[]*`-"},
    "\\": r"\textbackslash{}",
    "~": r"\ensuremath{\sim}",
    "^": r"\^{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "\u00df": r"\ss{}", "\u00e6": r"\ae{}", "\u00c6": r"\AE{}", "\u00f8": r"\o{}",
    "\u00d8": r"\O{}", "\u0153": r"\oe{}", "\u0152": r"\OE{}", "\u0142": r"\l{}",
    "\u0141": r"\L{}", "\u0131": r"\i{}", "\u2013": "--", "\u2014": "---", "\u2018": "{`}",
    "\u2019": "'", "\u201c": "``", "\u201d": "''", "\u00d7": r"\ensuremath{\times}",
    "\u00b1": r"\ensuremath{\pm}", "\u00b0": r"\ensuremath{^\circ}", "\u2265": r"\ensuremath{\ge}",
    "\u2264": r"\ensuremath{\le}",
}  # fmt: skip
_LATEX_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)
_GREEK_CAPITALS = {"Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Phi", "Psi", "Omega"}


def latex_tables(section: Section) -> list[str]:
    """Set a section as tabulars, moving columns that do not fit into further ones."""
    columns = zip(section.header, *(row.cells for row in section.rows), strict=True)
    widths = [max(map(_width, column)) + _COLUMN_GAP for column in columns]
    panels: list[list[int]] = [[]]
    for first in range(0, len(widths), section.run):
        run = list(range(first, first + section.run))
        if (
            panels[-1]
            and sum(widths[k] for k in panels[-1] + run) > _LINE_WIDTH - _LEAST_NAME_WIDTH
        ):
            panels.append([])
        panels[-1] += run
    total = max(1, len(section.rows))
    height = math.ceil(total / math.ceil(total / MOST_ROWS))
    lines = [
        rf"\medskip\noindent\textbf{{{latex_text(section.heading)}}}\par\nopagebreak\smallskip"
    ]
    for panel in panels:
        box = rf"\parbox[t]{{\dimexpr\linewidth-{sum(widths[k] for k in panel) + 2:.0f}pt\relax}}"
        header = " & ".join(["taxon", *(latex_text(section.header[k]) for k in panel)])
        for first in range(0, total, height):
            lines += [rf"\noindent\begin{{tabular}}{{@{{}}l{'r' * len(panel)}@{{}}}}", r"\toprule"]
            lines += [header + r" \\", r"\midrule"]
            for row in section.rows[first : first + height]:
                name = latex_text(row.name.medium)
                name += rf" \textit{{{latex_text(row.flag)}}}" * bool(row.flag)
                cell = rf"{box}{{\raggedright\hangindent=1em {name}\strut}}"
                lines.append(" & ".join([cell, *(_number(row.cells[k]) for k in panel)]) + r" \\")
            lines += [r"\bottomrule", r"\end{tabular}\par\smallskip"]
    return lines + [rf"\noindent {latex_text(section.footer)}\par"] * bool(section.footer)


def _width(cell: str) -> float:
    return sum(_CHARACTER_WIDTHS.get(character, _DIGIT_WIDTH) for character in cell)


def _number(cell: str) -> str:
    return "$-$" + cell[1:] if cell.startswith("-") else cell.replace("<", r"\textless{}")


def latex_text(text: str) -> str:
    """Escape text, and let lineages and sequences break across lines."""
    pieces, run = [], 0.0
    for character in unicodedata.normalize("NFC", one_line(text)):
        run = 0 if character == " " else run + (6.8 if character.isupper() else 3.6)
        pieces.append(_latex_character(character))
        if run > 0.75 * _LEAST_NAME_WIDTH or (run > 30 and character in ";|_/"):
            pieces.append(r"\allowbreak{}")
            run = 0
    return "".join(pieces)


def _latex_character(character: str) -> str:
    if character in _LATEX or character.isascii():
        return _LATEX.get(character, character)
    base, *marks = list(unicodedata.normalize("NFKD", character))
    if base.isascii() and base.isalpha() and marks and all(m in _LATEX_ACCENTS for m in marks):
        for mark in marks:
            base = f"\\{_LATEX_ACCENTS[mark]}{{{base}}}"
        return base
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(base, "")):
        letter = greek[2].lower().replace("lamda", "lambda")
        letter = letter if greek[1] == "SMALL" else letter.title()
        if letter in _GREEK_CAPITALS or (
            letter.islower() and base <= "\u03c9" and letter != "omicron"
        ):
            return f"\\ensuremath{{\\{letter}}}"
    return f"{{[}}U+{ord(character):04X}{{]}}"
