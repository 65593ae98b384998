"""A statsmodels `Summary` that escapes what it prints."""

import csv
import html
import io
import textwrap
from typing import NamedTuple

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from .text import latex_text, one_line, spreadsheet_text

# A tabular cannot break across pages, so longer tables are set in pieces.
LATEX_ROWS = 15
# Rough widths in points at \footnotesize, to share out a line of the article class.
_DIGIT_WIDTH, _COLUMN_GAP, _LINE_WIDTH, _LEAST_NAME_WIDTH = 4.5, 6, 345, 70


class Row(NamedTuple):
    """A taxon's full and shortened names, its numbers as text, and its flag."""

    name: str
    short: str
    cells: list[str]
    flag: str


class Section(NamedTuple):
    """One table, whose ``header`` names the numeric columns."""

    heading: str
    header: list[str]
    rows: list[Row]
    footer: str

    def grid(self, full_names: bool = False) -> list[list[str]]:
        """Return the header and the rows, with a flag column if any row has a flag."""
        grid = [["taxon", *self.header, "flag"]]
        grid += [[r.name if full_names else r.short, *r.cells, r.flag] for r in self.rows]
        return grid if any(row.flag for row in self.rows) else [line[:-1] for line in grid]


class Report(Summary):
    """Facts, tables and notes, as text, HTML, LaTeX or CSV."""

    def __init__(
        self, title: str, facts: dict[str, str], sections: list[Section], notes: list[str]
    ) -> None:
        super().__init__()
        self._title, self._facts, self._sections, self._notes = title, facts, sections, notes
        self.tables = [SimpleTable([list(fact) for fact in facts.items()], title=title)]
        for section in sections:
            header, *rows = section.grid()
            if rows:
                self.tables.append(SimpleTable(rows, header, title=section.heading))

    def __repr__(self) -> str:
        """Show the text."""
        return self.as_text()

    @property
    def _all_notes(self) -> list[str]:
        return [*self._notes, *(self.extra_txt or "").splitlines()]

    def as_text(self) -> str:
        """Return plain text."""
        tables = [_text_table(section) for section in self._sections]
        width = max([78, *(len(line) for table in tables for line in table)])

        def wrap(text: str, lead: str = "") -> list[str]:
            indent = " " * len(lead)
            return textwrap.wrap(
                one_line(text), width, initial_indent=lead, subsequent_indent=indent,
                break_on_hyphens=False,
            )  # fmt: skip

        lines = [self._title.center(width).rstrip(), "=" * width]
        label_width = max(map(len, self._facts)) + 2
        for label, fact in self._facts.items():
            lines += wrap(fact, f"{one_line(label)}:".ljust(label_width))
        for section, (header, *rows) in zip(self._sections, tables, strict=True):
            lines += ["=" * width, *wrap(section.heading), header, "-" * width, *rows]
            lines += wrap(section.footer)
        lines.append("=" * width)
        for index, note in enumerate(self._all_notes, 1):
            lines += wrap(note, f"[{index}] ")
        return "\n".join(lines)

    def as_html(self) -> str:
        """Return an HTML fragment. Shortened names show in full on hover."""
        escape, left = html.escape, ' style="text-align:left"'
        # The classes keep a notebook from reading dollar signs in names as mathematics.
        lines = ['<div class="emu-summary tex2jax_ignore mathjax_ignore">']
        lines += ['<table class="simpletable">', f"<caption>{escape(self._title)}</caption>"]
        for label, fact in self._facts.items():
            lines.append(f"<tr><th{left}>{escape(label)}</th><td{left}>{escape(fact)}</td></tr>")
        lines.append("</table>")
        for section in self._sections:
            header, *rows = section.grid()
            lines += [
                '<table class="simpletable">',
                f"<caption>{escape(section.heading)}</caption>",
            ]
            lines.append(f"<tr>{''.join(f'<th>{escape(cell)}</th>' for cell in header)}</tr>")
            for row, (name, *cells) in zip(section.rows, rows, strict=True):
                numbers = "".join(f'<td style="text-align:right">{escape(c)}</td>' for c in cells)
                lines.append(
                    f'<tr><td{left} title="{escape(row.name)}">{escape(name)}</td>{numbers}</tr>'
                )
            lines += ["</table>", f"<p>{escape(section.footer)}</p>" * bool(section.footer)]
        lines += ["<ol>", *(f"<li>{escape(note)}</li>" for note in self._all_notes), "</ol></div>"]
        return "\n".join(lines)

    def as_latex(self) -> str:
        """Return LaTeX that fits the text width and needs only the booktabs package."""
        lines = [r"\begingroup\footnotesize\setlength{\tabcolsep}{3pt}\raggedright"]
        lines.append(rf"\noindent\textbf{{{latex_text(self._title)}}}\par\smallskip")
        for label, fact in self._facts.items():
            lines.append(rf"\noindent\textit{{{latex_text(label)}:}} {latex_text(fact)}\par")
        for section in self._sections:
            lines += _latex_tables(section)
        lines.append(r"\medskip")
        lines += [rf"\noindent {latex_text(note)}\par" for note in self._all_notes]
        return "\n".join([*lines, r"\endgroup"])

    def as_csv(self) -> str:
        """Return CSV with full names. Text that a spreadsheet would run gets an apostrophe."""
        stream = io.StringIO()
        writer = csv.writer(stream, lineterminator="\n", quoting=csv.QUOTE_ALL)
        safe = spreadsheet_text
        writer.writerow([self._title])
        writer.writerows([safe(label), safe(fact)] for label, fact in self._facts.items())
        for section in self._sections:
            header, *rows = section.grid(full_names=True)
            writer.writerows([[], [safe(section.heading)], [safe(cell) for cell in header]])
            writer.writerows([safe(name), *cells] for name, *cells in rows)
            writer.writerows([[section.footer]] if section.footer else [])
        writer.writerows([[], *([safe(note)] for note in self._all_notes)])
        return stream.getvalue()


def _text_table(section: Section) -> list[str]:
    grid = section.grid()
    widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
    numeric = range(1, len(section.header) + 1)
    return [
        "  ".join(
            cell.rjust(width) if k in numeric else cell.ljust(width)
            for k, (cell, width) in enumerate(zip(line, widths, strict=True))
        ).rstrip()
        for line in grid
    ]


def _latex_tables(section: Section) -> list[str]:
    """Set a section as tabulars, moving columns that do not fit into further ones."""
    columns = zip(section.header, *(row.cells for row in section.rows), strict=True)
    widths = [_DIGIT_WIDTH * max(map(len, column)) + _COLUMN_GAP for column in columns]
    panels: list[list[int]] = [[]]
    for k, width in enumerate(widths):
        if (
            panels[-1]
            and sum(widths[m] for m in panels[-1]) + width > _LINE_WIDTH - _LEAST_NAME_WIDTH
        ):
            panels.append([])
        panels[-1].append(k)
    lines = [
        rf"\medskip\noindent\textbf{{{latex_text(section.heading)}}}\par\nopagebreak\smallskip"
    ]
    for panel in panels:
        rest = sum(widths[k] for k in panel) + _COLUMN_GAP
        box = rf"\parbox[t]{{\dimexpr\linewidth-{rest:.0f}pt\relax}}"
        for first in range(0, max(1, len(section.rows)), LATEX_ROWS):
            header = " & ".join(["taxon", *(latex_text(section.header[k]) for k in panel)])
            lines += [rf"\noindent\begin{{tabular}}{{@{{}}l{'r' * len(panel)}@{{}}}}", r"\toprule"]
            lines += [header + r" \\", r"\midrule"]
            for row in section.rows[first : first + LATEX_ROWS]:
                name = latex_text(row.short) + rf" \textit{{({latex_text(row.flag)})}}" * bool(
                    row.flag
                )
                cells = [_latex_number(row.cells[k]) for k in panel]
                lines.append(" & ".join([rf"{box}{{\raggedright {name}\strut}}", *cells]) + r" \\")
            lines += [r"\bottomrule", r"\end{tabular}\par\smallskip"]
    return lines + [rf"\noindent {latex_text(section.footer)}\par"] * bool(section.footer)


def _latex_number(cell: str) -> str:
    return "$-$" + cell[1:] if cell.startswith("-") else cell.replace("<", r"\textless{}")
