"""The columns that a summary can print: each one's name in the table, its heading and its form."""

import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, NamedTuple

import pandas as pd

from ..wording import text
from ..wording.method import Method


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
    return text.number(float(value)) if is_fraction else text.one_line(str(value))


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
