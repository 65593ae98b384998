"""LaTeX for pdflatex, needing no package but booktabs."""

import math
import re
import unicodedata
from itertools import accumulate

from ..errors import one_line
from .tables import Name, Row, Section

# A tabular cannot break across pages, so longer tables are set in pieces of this many lines.
MOST_LINES = 50
# In a smaller type, this many lines fit a page: thirty names of two lines each.
MOST_SMALL_LINES = 62
# Widths in points at \footnotesize, to share out a line of the article class.
_CHARACTER_WIDTHS = {" ": 2.9, ".": 2.4, "-": 6.7, "+": 6.7, "<": 6.7, "%": 7.1, "m": 7.1}
_DIGIT_WIDTH, _COLUMN_GAP, _LINE_WIDTH, _LEAST_NAME_WIDTH = 4.3, 6, 345, 72
_INDENT = 9
# Numbers with these powers of ten are written in full.
_WRITTEN_OUT = (3, 4)
# These add nothing to an interval and a p-value, so they give way to long names.
_SPARE_COLUMNS = ("se", "z", "t", "chi2", "F", "df")
_NUMBER, _EXPONENT = re.compile(r"[<-]?([\d.,]+|inf)"), re.compile(r"([<~]?)(-?[\d.]+)e([-+]\d+)")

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


def latex_report(
    title: str, facts: dict[str, str], tables: list[tuple[Section, str, str]], notes: list[str]
) -> str:
    """Set each section under its caption and label, and then the facts and the notes."""
    # The tables are numbered without floating, so that a long one can run over several pages.
    lines = [r"\begingroup\expandafter\def\csname @captype\endcsname{table}"]
    lines.append(r"\footnotesize\setlength{\tabcolsep}{3pt}\raggedright")
    if not tables:
        lines.append(rf"\noindent\textbf{{{latex_text(title)}}}\par\smallskip")
    for section, caption, label in tables:
        heading = rf"\caption{{{latex_text(caption)}}}\label{{{label}}}\smallskip"
        for k, piece in enumerate(_tabulars(section)):
            lines += [r"\medskip\noindent\begin{minipage}{\linewidth}"]
            if k == 0:
                lines.append(heading)
            lines += [*piece, r"\end{minipage}\par\smallskip"]
        if section.footer.finding:
            lines.append(rf"\noindent {latex_text(section.footer.finding)}\par")
    listed = (rf"\textit{{{latex_text(k)}:}} {latex_text(fact)}." for k, fact in facts.items())
    if facts:
        lines += [r"\smallskip\noindent", *listed, r"\par\smallskip"]
    lines += [rf"\noindent {_prose(note)}\par" for note in notes]
    return "\n".join([*lines, r"\endgroup"])


def _tabulars(section: Section) -> list[list[str]]:
    """Cut a section into tabulars, moving columns that do not fit into further ones."""
    headings = [max(_heading_lines(each), key=_width) for each in section.header]
    columns = zip(headings, *(row.cells for row in section.rows), strict=True)
    widths = [max(map(_width, column)) + _COLUMN_GAP for column in columns]
    used = list(range(len(widths)))
    longest = max((_width(row.name.medium) for row in section.rows), default=0)
    least = min(longest + 2 * _INDENT, _LEAST_NAME_WIDTH)
    if sum(widths) > _LINE_WIDTH - max(longest, least) and not section.is_chosen:
        used = [k for k in used if section.header[k] not in _SPARE_COLUMNS]
    panels: list[list[int]] = [[]]
    for first in range(0, len(used), section.run):
        run = used[first : first + section.run]
        if panels[-1] and sum(widths[k] for k in panels[-1] + run) > _LINE_WIDTH - least:
            panels.append([])
        panels[-1] += run
    tabulars = []
    for panel in panels:
        numbers = sum(widths[k] for k in panel) + 2
        box = rf"\parbox[t]{{\dimexpr\linewidth-{numbers:.0f}pt\relax}}"
        header = " & ".join(["taxon", *(_heading(section.header[k]) for k in panel)])
        fitted = _fitted(section.rows, room := _LINE_WIDTH - numbers)
        is_small = MOST_LINES < sum(_lines(row, room) for row in fitted) <= MOST_SMALL_LINES
        for rows in [fitted] if is_small else _pieces(fitted, room):
            lines = [r"\scriptsize"] if is_small else []
            lines += [rf"\begin{{tabular}}{{@{{}}l{'r' * len(panel)}@{{}}}}", r"\toprule"]
            lines += [header + r" \\", r"\midrule"]
            for row in rows:
                name = _name(row.name, room)
                if row.flag:
                    name += rf" {{\scriptsize({latex_text(row.flag)})}}"
                cell = rf"{box}{{\raggedright\hyphenpenalty=10000\hangindent=1em {name}\strut}}"
                lines.append(" & ".join([cell, *(_number(row.cells[k]) for k in panel)]) + r" \\")
            tabulars.append([*lines, r"\bottomrule", r"\end{tabular}"])
    return tabulars


def _heading_lines(heading: str) -> list[str]:
    """Put a group's name on a second line, so that its column can be narrow."""
    return heading.split(" ", 1) if heading.startswith(("prev. ", "share ")) else [heading]


def _heading(heading: str) -> str:
    first, *rest = map(latex_text, _heading_lines(heading))
    return rf"\shortstack[r]{{{first}\\\smash{{{rest[0]}}}\vphantom{{A}}}}" if rest else first


def _lines(row: Row, room: float) -> int:
    """Guess how many lines a row's name takes."""
    return math.ceil(1.15 * _width(f"{row.name.medium} {row.flag}") / room)


def _fitted(rows: list[Row], room: float) -> list[Row]:
    """Leave out the catalogue IDs that no name needs, if with them the rows outgrow a page."""
    if sum(_lines(row, room) for row in rows) <= MOST_LINES:
        return rows
    return [row._replace(name=row.name._replace(medium=row.name.brief)) for row in rows]


def _pieces(rows: list[Row], room: float) -> list[list[Row]]:
    """Share rows evenly among pieces that each fit a page."""
    lines = [_lines(row, room) for row in rows]
    pieces: list[list[Row]] = [[] for _ in range(max(1, math.ceil(sum(lines) / MOST_LINES)))]
    for row, end in zip(rows, accumulate(lines), strict=True):
        pieces[(end - 1) * len(pieces) // sum(lines)].append(row)
    return pieces


def _width(cell: str) -> float:
    power = _EXPONENT.fullmatch(cell)
    if power and int(power[3]) in _WRITTEN_OUT:
        return (int(power[3]) + 1.6) * _DIGIT_WIDTH
    # A power of ten is a little wider than the e that stood for it.
    extra = 4 if power else 0
    return extra + sum(_CHARACTER_WIDTHS.get(character, _DIGIT_WIDTH) for character in cell)


def _name(name: Name, room: float) -> str:
    """Set a taxon's name, with its genus and species in italics."""
    if not name.latin:
        return latex_text(name.medium, room)
    pieces = re.split(rf"(?<![A-Za-z])({'|'.join(sorted(name.latin))})(?![A-Za-z])", name.medium)
    escaped = (latex_text(piece, room) for piece in pieces)
    return "".join(rf"\textit{{{piece}}}" if k % 2 else piece for k, piece in enumerate(escaped))


def _number(cell: str) -> str:
    if power := _EXPONENT.fullmatch(cell):
        if int(power[3]) in _WRITTEN_OUT:
            return f"${float(cell):,.0f}$".replace(",", "{,}")
        mark = {"<": "{<}", "~": r"{\sim}", "": ""}[power[1]]
        return rf"${mark}{power[2]}{{\times}}10^{{{int(power[3])}}}$"
    if not _NUMBER.fullmatch(cell):
        return latex_text(cell)
    cell = cell.replace("inf", r"$\infty$")
    return "$-$" + cell[1:] if cell.startswith("-") else cell.replace("<", r"\textless{}")


def latex_text(text: str, room: float = _LINE_WIDTH / 2) -> str:
    """Escape text. A word wider than ``room`` points, such as a lineage, may break."""
    words = unicodedata.normalize("NFC", one_line(text)).replace("<=", "\u2264")
    words = re.sub(r"(?<![^\s(])'", "\u2018", words)
    return " ".join(_word(word, room - _INDENT) for word in words.split(" "))


def _prose(text: str) -> str:
    """Escape a note or a fact, and set the numbers in it with powers of ten."""
    pieces = re.split(r"(?<= )(\d(?:\.\d+)?e-\d\d)(?=[ ,.;]|$)", text)
    return "".join((_number if k % 2 else latex_text)(piece) for k, piece in enumerate(pieces))


def _word(word: str, room: float) -> str:
    widths = [6.8 if c.isupper() or c in "mw" else 4.2 if c.isascii() else 9 for c in word]
    pieces, run, whole = [], 0.0, sum(widths) < room
    for character, width in zip(word, widths, strict=True):
        pieces.append(_latex_character(character))
        run += width
        if not whole and (run > 0.8 * room or (run > 20 and character in ";|_/")):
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
