"""A statsmodels `Summary` that escapes what it prints."""

import csv
import html
import io
import textwrap

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from ...exceptions import Note
from .latex import latex_tables, latex_text
from .section import Section
from .text import one_line, spreadsheet_text


class Report(Summary):
    """Facts, tables and notes, as text, HTML, LaTeX or CSV."""

    def __init__(
        self, title: str, facts: dict[str, str], sections: list[Section], notes: list[Note]
    ) -> None:
        super().__init__()
        self._title, self._facts, self._sections, self._notes = title, facts, sections, notes
        self.tables = [SimpleTable([list(fact) for fact in facts.items()], title=title)]
        for section in sections:
            header, *rows = section.grid("short")
            if rows:
                self.tables.append(SimpleTable(rows, header, title=section.heading))

    def __repr__(self) -> str:
        """Show the text."""
        return self.as_text()

    @property
    def _all_notes(self) -> list[str]:
        return [*map(str, self._notes), *(self.extra_txt or "").splitlines()]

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
            header, *rows = section.grid("medium")
            lines += [
                '<table class="simpletable">',
                f"<caption>{escape(section.heading)}</caption>",
            ]
            lines.append(f"<tr>{''.join(f'<th>{escape(cell)}</th>' for cell in header)}</tr>")
            for row, (name, *cells) in zip(section.rows, rows, strict=True):
                numbers = "".join(f'<td style="text-align:right">{escape(c)}</td>' for c in cells)
                first = f'<td{left} title="{escape(row.name.full)}">{escape(name)}</td>'
                lines.append(f"<tr>{first}{numbers}</tr>")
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
            lines += latex_tables(section)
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
            header, *rows = section.grid("full")
            writer.writerows([[], [safe(section.heading)], [safe(cell) for cell in header]])
            writer.writerows([safe(name), *cells] for name, *cells in rows)
            writer.writerows([[section.footer]] if section.footer else [])
        writer.writerows([[], *([safe(note)] for note in self._all_notes)])
        return stream.getvalue()


def _text_table(section: Section) -> list[str]:
    grid = section.grid("short")
    widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
    numeric = range(1, len(section.header) + 1)
    return [
        "  ".join(
            cell.rjust(width) if k in numeric else cell.ljust(width)
            for k, (cell, width) in enumerate(zip(line, widths, strict=True))
        ).rstrip()
        for line in grid
    ]
