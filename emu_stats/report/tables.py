"""One table of a summary, with its columns, before any format is chosen."""

import math
from collections.abc import Callable, Hashable, Sequence
from numbers import Integral, Real
from typing import Any, Literal, NamedTuple

import pandas as pd

from ..errors import Note, one_line
from . import text
from .account import Account
from .method import Method
from .text import MEDIUM_NAME, SHORT_NAME, shorten


class Column(NamedTuple):
    """A column of a table of tests, as it is printed."""

    key: str
    heading: str
    write: Callable[[Any], str]


def _statistic(value: float) -> str:
    return f"{value:.2f}" if abs(value) < 1e5 else text.number(value)


def _degrees(value: float) -> str:
    return "" if math.isnan(value) else f"{value:.1f}"


def _any_value(value: Any) -> str:
    if pd.isna(value) is True:
        return ""
    is_fraction = isinstance(value, Real) and not isinstance(value, Integral)
    return text.number(float(value)) if is_fraction else one_line(str(value))


# Its cells are written beforehand, since a p-value's mark depends on other columns.
PVALUE = Column("pvalue", "p-value", str)
QVALUE = Column("qvalue", "q-value", text.pvalue)
DF_DENOM = Column("df_denom", "df", _degrees)
PREVALENCE = Column("prevalence", "prev.", "{:.2f}".format)
EXTRAS = (Column("rank", "rank", str), Column("samples", "samples", "{:,}".format))


def statistic_column(key: str, heading: str) -> Column:
    """Return the column of a test statistic."""
    return Column(key, heading, _statistic)


def share_column(exp: bool) -> Column:
    """Return the column of the change in a taxon's share of the reads."""
    return Column("share_estimate", "as share", text.fold if exp else text.number)


def interval_columns(exp: bool, method: Method) -> list[Column]:
    """Return the columns of an interval's ends."""
    write = text.fold if exp else text.number
    return [Column("lower", method.ends[0], write), Column("upper", method.ends[1], write)]


def estimate_columns(exp: bool, method: Method) -> list[Column]:
    """Return the columns for an estimate and its interval."""
    write = text.fold if exp else text.number
    columns = [Column("estimate", "fold change" if exp else "estimate", write)]
    # An interval that inverts a test owes nothing to the standard error.
    if not exp and not method.inverted:
        columns.append(Column("se", "se", write))
    if method.alpha is not None:
        columns += interval_columns(exp, method)
    return columns


def spare_column(key: str, exp: bool) -> Column:
    """Return a column that is printed only on request."""
    for start, heading, write in (
        ("prevalence_", "prev.", PREVALENCE.write),
        ("median_share_", "share", text.share),
    ):
        if key.startswith(start):
            return Column(key, f"{heading} {key.removeprefix(start).replace('_', ' ')}", write)
    known = {
        "share_estimate": share_column(exp),
        "pooled_pvalue": Column(key, "pooled p", text.pvalue),
        "se": Column(key, "se of log" if exp else "se", text.number),
    }
    return known.get(key, Column(key, key, _any_value))


# The fold changes of an exported table, each with the column of its log, which answers to both.
FOLD_COLUMNS = {"fold_change": "estimate", "fold_lower": "lower", "fold_upper": "upper"}
# These stand for one column of each group.
_FOR_EACH_GROUP = {"group_prevalence": "prevalence_", "median_share": "median_share_"}


class Name(NamedTuple):
    """A taxon's label, and its name: whole, and cut for a page, a terminal and a narrow column.

    ``latin`` holds its words that a journal sets in italics.
    """

    label: str
    full: str
    medium: str
    short: str
    brief: str
    latin: frozenset[str]


def names_of(*abouts: Account) -> Callable[[Hashable], Name]:
    """Cut each taxon's name so that no two look alike at any length."""
    source = {label: about for about in reversed(abouts) for label in about.names}
    names = {label: about.names[label] for label, about in source.items()}
    medium, short = shorten(names, MEDIUM_NAME), shorten(names, SHORT_NAME)
    brief = shorten(names, MEDIUM_NAME, brief=True)
    return lambda k: Name(str(k), names[k], medium[k], short[k], brief[k], source[k].latin_words(k))


class Row(NamedTuple):
    """A taxon, its numbers as text, and its flag."""

    name: Name
    cells: list[str]
    flag: str


class Section(NamedTuple):
    """A table. Its ``columns`` belong together in runs of ``run``.

    ``heading`` is for a reader, and ``label`` is how code refers to the same thing. ``spare`` has
    the values of further columns, which are printed on request. If the user has chosen the columns,
    none gives way to make room.
    """

    heading: str
    columns: list[Column]
    rows: list[Row]
    footer: Note
    run: int = 1
    label: str = ""
    spare: Sequence[tuple[Column, pd.Series]] = ()
    is_chosen: bool = False

    @property
    def header(self) -> list[str]:
        """The headings of the columns."""
        return [column.heading for column in self.columns]

    @property
    def available(self) -> list[Column]:
        """Every column that can be printed."""
        return [*self.columns, *(column for column, _ in self.spare)]

    def positions(self, name: str) -> list[int]:
        """Find the available columns that a name stands for."""
        key, columns = FOLD_COLUMNS.get(name, name), list(enumerate(self.available))
        if name in _FOR_EACH_GROUP:
            return [k for k, column in columns if column.key.startswith(_FOR_EACH_GROUP[name])]
        by_key = [k for k, column in columns if column.key == key]
        return by_key or [k for k, column in columns if column.heading == name]

    def with_columns(self, names: Sequence[str]) -> "Section":
        """Keep the named columns that this table has, in the order of their names."""
        chosen = list(dict.fromkeys(k for name in names for k in self.positions(name)))
        run = self.run
        if run > 1:
            chosen.sort(key=lambda k: k // self.run)
            run = max(1, len(chosen) * self.run // len(self.columns))
        cells = [self._cells(k) for k in chosen]
        rows = [row._replace(cells=[c[i] for c in cells]) for i, row in enumerate(self.rows)]
        return self._replace(
            columns=[self.available[k] for k in chosen], rows=rows, run=run, is_chosen=True
        )

    def _cells(self, position: int) -> list[str]:
        if position < len(self.columns):
            return [row.cells[position] for row in self.rows]
        column, values = self.spare[position - len(self.columns)]
        return [column.write(value) for value in values]

    @property
    def labelled_heading(self) -> str:
        """The heading for an analyst, who needs both."""
        return self.heading if self.label in ("", self.heading) else f"{self.label}: {self.heading}"

    def grid(self, length: Literal["label", "medium", "short"]) -> list[list[str]]:
        """Return the header and the rows, with a flag column if any row has a flag."""
        grid = [["taxon", *self.header, "flag"]]
        grid += [[getattr(row.name, length), *row.cells, row.flag] for row in self.rows]
        return grid if any(row.flag for row in self.rows) else [line[:-1] for line in grid]
