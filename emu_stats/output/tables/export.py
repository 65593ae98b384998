"""A table that stands alone, for a file: each row says what was compared, and what it means."""

import numpy as np
import pandas as pd

from ...inference.methods.running import at_least_pvalue
from ..wording import footnotes
from ..wording.table_facts import TableFacts

_FOLDS = {"fold_change": "estimate", "fold_lower": "lower", "fold_upper": "upper"}


def export_table(table: pd.DataFrame, about: TableFacts) -> pd.DataFrame:
    """Return the index and the columns of a table of tests, and then those that explain them."""
    added = pd.concat([_explained(*part) for part in footnotes.parts(table, about)])
    rows = table.reset_index()
    rows["taxon"] = rows["taxon"].map(str)
    added = added.drop(columns=[name for name in added if name in rows])
    return pd.concat([rows, added.reset_index(drop=True)], axis=1)


def _explained(table: pd.DataFrame, about: TableFacts) -> pd.DataFrame:
    question, method, added = about.questions[0], about.method, pd.DataFrame(index=table.index)
    if about.renamed:
        added["name"] = [about.names[taxon] for taxon in table.index]
    if about.lineages is not None:
        lineages = dict(zip(about.names, about.lineages, strict=True))
        added["lineage"] = [lineages[taxon] for taxon in table.index]
    added["comparison"] = question.words.title
    lower, higher = question.words.sides or ("negative", "positive")
    clear = table["pvalue"].notna() & (table["flag"] != "opposite_sign")
    sign = np.sign(table["estimate"]).where(clear)
    added["direction"] = sign.map({-1: lower, 1: higher}).fillna("")
    added["measure"] = f"{method.fold_change}, {question.basis}"
    with np.errstate(over="ignore"):
        added = added.assign(**{name: np.exp(table[log]) for name, log in _FOLDS.items()})
    kind = f"{method.interval}, {'inverting the test' if method.inverted else 'often too narrow'}"
    added["interval"] = kind * (method.alpha is not None and question.df == 1)
    if method.inverted:
        added["pvalue_is_bound"] = at_least_pvalue(table) & method.sampled
    groups = pd.concat([each.groups for each in about.discoveries]).reindex(table.index)
    if (shown := about.discoveries[0].shown) and groups.shape[1]:
        groups["samples_described"] = shown
    return pd.concat([added, groups], axis=1)
