"""A statsmodels `Summary` that escapes what it prints."""

import csv
import html
import io
import re
import textwrap
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from ..errors import InputError, Note, count_of, one_line, unknown_name
from .latex import latex_report, latex_text
from .tables import Section
from .text import html_cell, html_table, spreadsheet_text

# A brief report has at most this many lines beside its table, and is at least this wide.
MOST_OTHER_LINES, _BRIEF_WIDTH = 16, 88


class EscapingTable(SimpleTable):
    """A `SimpleTable` whose cells stay text in each format."""

    def _escaped(self, escape: Callable[[str], str]) -> SimpleTable:
        cells = [[escape(str(cell)) for cell in row] for row in self.data]
        headed = self[0].datatype == "header"
        return SimpleTable(cells[headed:], cells[0] if headed else None, title=escape(self.title))

    def as_html(self, **options: Any) -> str:
        """Return HTML."""
        return self._escaped(html.escape).as_html(**options)

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        """Return a tabular."""
        return self._escaped(latex_text).as_latex_tabular(center, **{"replacements": {}, **options})

    def as_csv(self, **options: Any) -> str:
        """Return CSV."""

        def quoted(cell: str) -> str:
            if re.fullmatch(r"(-?[\d.]+(e[-+]\d+)?)?", cell):
                return cell
            return '"' + spreadsheet_text(cell).replace('"', '""') + '"'

        # SimpleTable pads its cells, and a quote only counts at the start of one.
        rows = [[self.title], *self.data]
        return "\n".join(",".join(quoted(str(cell)) for cell in row) for row in rows)


class Manuscript(NamedTuple):
    """A report's title as it ends a caption, and its facts in a reader's words.

    Attributes
    ----------
    title, facts
    notes
        Those that a reader needs, if they are fewer than the analyst's.
    explained
        The keys of the columns that a note explains, without which it is left out.
    vital
        What is printed even when the notes are not.
    """

    title: str
    facts: dict[str, str]
    notes: list[Note] | None = None
    explained: Mapping[Note, tuple[str, ...]] = {}
    vital: Sequence[Note] = ()


class _Content(NamedTuple):
    """What one rendering prints. The ``leading`` notes stand above the tables, where they can."""

    facts: dict[str, str]
    sections: list[Section]
    leading: list[Note]
    notes: list[Note]


class Report(Summary):
    """Facts, tables and notes. LaTeX and HTML are for manuscripts, and leave out the advice."""

    def __init__(
        self,
        title: str,
        facts: dict[str, str],
        sections: list[Section],
        notes: list[Note],
        leading: Sequence[Note] = (),
        manuscript: Manuscript | None = None,
    ) -> None:
        super().__init__()
        self._title, self._facts, self._sections, self._notes = title, facts, sections, notes
        # They stand above the tables on a screen, and first among the notes elsewhere.
        self._caution = list(leading)
        self._manuscript = manuscript or Manuscript(title, facts)
        self.tables = [EscapingTable([list(fact) for fact in facts.items()], title=title)]
        for section in sections:
            header, *rows = section.grid("short")
            if rows:
                self.tables.append(EscapingTable(rows, header, title=section.labelled_heading))

    def __repr__(self) -> str:
        """Show the text."""
        return self.as_text()

    def _repr_html_(self) -> str:
        content = _Content(self._facts, self._sections, self._caution, self._all_notes)
        return self._html(content, None, None, str)

    @property
    def _all_notes(self) -> list[Note]:
        return [*self._notes, *self._added_notes]

    @property
    def _added_notes(self) -> list[Note]:
        return [*map(Note, (self.extra_txt or "").splitlines())]

    def _for_manuscript(self, columns: Sequence[str] | None, notes: bool) -> _Content:
        """Choose the columns, and keep the notes that a reader of those needs."""
        sections, own = self._sections, self._manuscript
        if columns is not None:
            names = [columns] if isinstance(columns, str) else list(columns)
            # The name and its flags are always printed.
            names = [name for name in names if name not in ("taxon", "flag")]
            for name in names:
                if not any(section.positions(name) for section in sections):
                    known = {c.key: c for section in sections for c in section.available}
                    raise unknown_name("column", name, known)
            sections = [section.with_columns(names) for section in sections]
        if not notes:
            return _Content({}, sections, [], list(own.vital))
        keys = {column.key for section in sections for column in section.columns}
        needed = [
            note
            for note in (self._notes if own.notes is None else own.notes)
            if note not in own.explained or keys.intersection(own.explained[note])
        ]
        return _Content(own.facts, sections, self._caution, needed + self._added_notes)

    def as_text(self) -> str:
        """Return plain text."""
        return self.text(str)

    def text(self, say: Callable[[str], str]) -> str:
        """Return plain text, with the advice as ``say`` words it."""
        tables = [_text_table(section) for section in self._sections]
        width = max([78, *(len(line) for table in tables for line in table)])

        wrap = partial(_wrapped, width)
        lines = [self._title.center(width).rstrip(), "=" * width, *self._fact_lines(width)]
        for note in self._caution:
            lines += ["=" * width, *wrap(say(note.text))]
        for section, (header, *rows) in zip(self._sections, tables, strict=True):
            lines += ["=" * width, *wrap(section.labelled_heading), header, "-" * width, *rows]
            lines += wrap(say(section.footer.text))
        return "\n".join([*lines, "=" * width, *self._note_lines(say, width)])

    def _fact_lines(self, width: int) -> list[str]:
        indent = max(map(len, self._facts)) + 2
        return [
            line
            for label, fact in self._facts.items()
            for line in _wrapped(width, fact, f"{one_line(label)}:".ljust(indent))
        ]

    def _note_lines(self, say: Callable[[str], str], width: int) -> list[str]:
        return _numbered([say(note.text) for note in self._all_notes], width)

    def as_html(
        self,
        caption: str | None = None,
        label: str | None = None,
        *,
        columns: Sequence[str] | None = None,
        notes: bool = True,
    ) -> str:
        """Return an HTML fragment, in which a taxon's label shows on hover.

        The arguments are those of `as_latex`, and ``label`` becomes the table's id.
        """
        content = self._for_manuscript(columns, notes)
        return self._html(content, caption, label, lambda note: note.finding)

    def _html(
        self, content: _Content, caption: str | None, label: str | None, say: Callable[[Note], str]
    ) -> str:
        left, right = "text-align:left", "text-align:right"
        # The classes keep a notebook from reading dollar signs in names as mathematics.
        lines = ['<div class="emu-summary tex2jax_ignore mathjax_ignore">']
        if content.facts:
            facts = [
                [html_cell(name, "th", style=left), html_cell(fact, style=left)]
                for name, fact in content.facts.items()
            ]
            lines.append(html_table('class="simpletable"', self._title, facts))
        lines += [html_cell(say(note), "p") for note in content.leading]
        for section, heading, key in self._captioned(content.sections, caption, label):
            header, *rows = section.grid("medium")
            cells = [[html_cell(each, "th") for each in header]]
            for row, (name, *numbers) in zip(section.rows, rows, strict=True):
                first = html_cell(name, style=f"{left};white-space:nowrap", title=row.name.label)
                cells.append([first, *(html_cell(each, style=right) for each in numbers)])
            lines.append(html_table(f'class="simpletable" id="{key}"', heading, cells))
            if footer := say(section.footer):
                lines.append(html_cell(footer, "p"))
        if content.notes:
            lines += ["<ol>", *(html_cell(say(note), "li") for note in content.notes), "</ol>"]
        return "\n".join([*lines, "</div>"])

    def as_latex(
        self,
        caption: str | None = None,
        label: str | None = None,
        *,
        columns: Sequence[str] | None = None,
        notes: bool = True,
    ) -> str:
        """Return numbered tables that fit the text width and need only the booktabs package.

        Parameters
        ----------
        caption, label : str, optional
        columns : list of str, optional
            The columns to print, by their names in the table of results, such as ``["estimate",
            "lower", "upper", "qvalue"]``. ``"group_prevalence"`` and ``"median_share"`` give one
            column for each group, and ``"prevalence_<group>"`` or ``"median_share_<group>"`` just
            one of those.
        notes : bool
            Whether to print the facts and the notes under the table.

        Returns
        -------
        str
        """
        content = self._for_manuscript(columns, notes)
        findings = [note.finding for note in content.leading + content.notes]
        captioned = self._captioned(content.sections, caption, label)
        return latex_report(self._title, content.facts, captioned, findings)

    def as_csv(self) -> str:
        """Return CSV with full labels. Text that a spreadsheet would run gets an apostrophe."""
        stream = io.StringIO()
        writer = csv.writer(stream, lineterminator="\n", quoting=csv.QUOTE_ALL)
        safe = spreadsheet_text
        writer.writerow([safe(self._title)])
        writer.writerows([safe(label), safe(fact)] for label, fact in self._facts.items())
        for section in self._sections:
            header, *rows = section.grid("label")
            renamed = any(row.name.full != row.name.label for row in section.rows)
            writer.writerows([[], [safe(section.labelled_heading)]])
            writer.writerow(map(safe, [*header, "name"] if renamed else header))
            for row, (label, *cells) in zip(section.rows, rows, strict=True):
                name = [safe(row.name.full)] if renamed else []
                writer.writerow([safe(label), *cells, *name])
            writer.writerows([[str(section.footer)]] if section.footer.finding else [])
        writer.writerows([[], *([safe(str(note))] for note in self._caution + self._all_notes)])
        return stream.getvalue()

    def _captioned(
        self, sections: list[Section], caption: str | None, label: str | None
    ) -> list[tuple[Section, str, str]]:
        """Give each section its caption, and a key that is distinct within the report."""
        if label is not None and not re.fullmatch(r"[A-Za-z\d:._-]+", label):
            raise InputError(f"label may hold only letters, digits and ': . _ -', not {label!r}.")
        found, several = [], len(sections) > 1
        for number, section in enumerate(sections, 1):
            heading = f"{section.heading}: {self._manuscript.title}."
            words = re.findall(r"[a-z\d]+", heading.lower())
            key = label or "-".join(["tab:emu", *words[:10]])
            if caption is not None:
                heading = f"{caption} {section.heading}." if several else caption
            found.append((section, heading, f"{key}-{number}" if several else key))
        return found


class BriefReport(Report):
    """A report whose text has few lines beside its tables. Its last note says what numbers mean."""

    def text(self, say: Callable[[str], str]) -> str:
        """Return plain text. Cautions that do not fit lose their advice, and then are counted."""
        tables = [_text_table(section) for section in self._sections]
        width = max([_BRIEF_WIDTH, *(len(line) for table in tables for line in table)])
        head, body = [self._title, *self._fact_lines(width)], []
        leading = [line for note in self._caution for line in _wrapped(width, say(note.text))]
        for section, (header, *rows) in zip(self._sections, tables, strict=True):
            body += ["", *_wrapped(width, section.heading), header, "-" * len(header), *rows]
            if section.footer.finding:
                body.append(f"({section.footer.finding})")
        *cautions, closing = self._notes
        tail = _wrapped(width, say(closing.text))
        # The first table's blank line, heading, rule and footer count, and so does the last blank.
        room = MOST_OTHER_LINES - len(head) - len(tail) - 5
        choices = [[say(note.text) for note in cautions]]
        for shown in range(len(cautions), -1, -1):
            choices.append([note.finding for note in cautions[:shown]])
            if more := len(cautions) - shown:
                choices[-1].append(f"The full account has {count_of(more, 'more caution')}.")
        fitting = (each for each in choices if len(_numbered(each, width)) <= room)
        if leading:
            head = [head[0], "", *leading, "", *head[1:]]
        return "\n".join([*head, *body, "", *_numbered(next(fitting, choices[-1]), width), *tail])


def _wrapped(width: int, text: object, lead: str = "") -> list[str]:
    wrapper = textwrap.TextWrapper(width, lead, " " * len(lead), break_on_hyphens=False)
    return wrapper.wrap(one_line(str(text)))


def _numbered(notes: list[str], width: int) -> list[str]:
    return [line for k, note in enumerate(notes, 1) for line in _wrapped(width, note, f"[{k}] ")]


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
