"""A table that stands alone, for a file: each row says what was compared, and what it means."""

import csv
import re
from pathlib import Path

import numpy as np
import pandas as pd

from ..io.atomic import atomic_write
from ..tested import at_least_pvalue
from .account import Account
from .notes import by_comparison
from .reference import share_marks
from .text import spreadsheet_text

_FOLDS = {"fold_change": "estimate", "fold_lower": "lower", "fold_upper": "upper"}


def export_table(table: pd.DataFrame, about: Account) -> pd.DataFrame:
    """Return the index and the columns of a table of tests, and then those that explain them."""
    parts, several = by_comparison(table, about), table.index.nlevels > 1
    added = pd.concat({own.answers[0].label: _explained(part, own) for part, own in parts})
    # A user may have sorted the table, across its comparisons too.
    added = (added if several else added.droplevel(0)).reindex(table.index)
    rows = table.reset_index().rename(columns=str)
    rows["taxon"] = rows["taxon"].map(str)
    added = added.drop(columns=[name for name in added if name in rows])
    return pd.concat([rows, added.reset_index(drop=True)], axis=1)


def _explained(table: pd.DataFrame, about: Account) -> pd.DataFrame:
    answer, method, added = about.answers[0], about.method, pd.DataFrame(index=table.index)
    if about.renamed:
        added["name"] = [about.names[taxon] for taxon in table.index]
    if lineages := about.provenance.lineages:
        added["lineage"] = [lineages[taxon] for taxon in table.index]
    added["comparison"] = answer.words.title
    plain = (found := answer.words.difference) is not None and not found.change
    lower, higher = (plain and answer.words.sides) or ("negative", "positive")
    clear = table["pvalue"].notna() & (table["flag"] != "opposite_sign")
    sign = np.sign(table["estimate"]).where(clear)
    added["direction"] = sign.map({-1: lower, 1: higher}).fillna("")
    if about.alternatives and method.typical:
        added["mark"] = share_marks(table, about, switched_too=True)
    added["measure"] = f"{method.fold_change}, {answer.basis}"
    with np.errstate(over="ignore"):
        added = added.assign(**{name: np.exp(table[log]) for name, log in _FOLDS.items()})
    kind = method.interval
    if method.inverted:
        kind += ", inverting the test"
    elif not method.intervals_hold:
        kind += ", often too narrow"
    added["interval"] = kind if method.alpha is not None and answer.df == 1 else ""
    if method.inverted:
        added["pvalue_is_bound"] = at_least_pvalue(table) & method.sampled
    groups = pd.concat([each.groups for each in about.discoveries]).reindex(table.index)
    if (shown := about.discoveries[0].shown) and groups.shape[1]:
        groups["samples_described"] = shown
    return pd.concat([added, groups], axis=1)


def write_delimited(table: pd.DataFrame, path: Path, separator: str) -> None:
    """Write an exported table as UTF-8.

    Excel reads a CSV's accents rightly only if that is marked.
    """
    safe = table.map(lambda cell: spreadsheet_text(cell) if isinstance(cell, str) else cell)
    # Quoting keeps a name whole in a spreadsheet that splits at other delimiters too.
    words = [*safe, *safe.select_dtypes(exclude=["number", "bool"]).to_numpy().ravel()]
    risky = any(re.search(r"[,;\r]\s*[=+\-@]|\r", str(cell)) for cell in set(words))
    quoting = csv.QUOTE_NONNUMERIC if risky else csv.QUOTE_MINIMAL
    text = safe.to_csv(sep=separator, index=False, lineterminator="\n", quoting=quoting)
    with atomic_write(path) as stream:
        stream.write(
            text.encode("utf-8-sig" if separator == "," and not text.isascii() else "utf-8")
        )
