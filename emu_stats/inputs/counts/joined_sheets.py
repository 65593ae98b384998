"""Sheets that hold covariates and counts side by side, where a number could be either."""

import re
from collections import Counter
from collections.abc import Mapping
from itertools import takewhile
from typing import Any

import pandas as pd

from ...exceptions import Advice, Note, examples
from ..taxonomy.lineages import is_lineage, name_in
from .records import KEPT_SHARES
from .titles import USUAL_COVARIATE

# The taxa have a style of name if this share of them follow it.
_MOSTLY = 0.7


def covariates_among_taxa(
    taxa: pd.Index, samples: pd.Index, data: pd.DataFrame, annotation: Mapping[Any, Any]
) -> list[Note]:
    """Name the taxa that look like covariates, if the counts were cut from a sheet with those."""
    titles = [str(k) for k in data.columns]
    is_joined = 2 * taxa.isin(data.columns).sum() > len(taxa)
    had_text = any(isinstance(k, Mapping) and samples[0] in k for k in _described(annotation))
    if not is_joined and not had_text:
        return []
    names = [str(k) for k in taxa.tolist()]
    odd = {*_unlike_the_rest(names), *filter(USUAL_COVARIATE.fullmatch, names)}
    if is_joined:
        texts = [k for k, dtype in enumerate(data.dtypes) if dtype.kind == "O"]
        middle = sorted(titles.index(k) for k in set(names) & set(titles))[len(names) // 2]
        odd |= set(titles[: max((k for k in texts if k < middle), default=0)])
    if not (found := [name for name in names if name in odd]):
        return []
    return [
        Note(
            f"The columns {examples(found, 10)} were tested as taxa, though they stand among the "
            "covariates, or are named unlike the taxa.",
            Advice(
                f"To choose the taxa, pass counts=read_counts(path).drop(columns={found[:10]}).",
                "To choose the taxa, save the counts in a file without those columns.",
            ),
        )
    ]


def _described(annotation: Mapping[Any, Any]) -> list[Any]:
    return [values for title, values in annotation.items() if title != KEPT_SHARES]


def _unlike_the_rest(names: list[str]) -> list[str]:
    """List the names at either end that do not follow the style of most."""
    styles = {name: _style(name) for name in names}
    ((usual, times),) = Counter(styles.values()).most_common(1)
    if times < _MOSTLY * len(names):
        return []
    ends = [
        k for side in (names, names[::-1]) for k in takewhile(lambda k: styles[k] != usual, side)
    ]
    # "Other" and "Unassigned" are reads too.
    return [name for name in ends if name_in(name) is not None and not is_lineage(name)]


def _style(name: str) -> str:
    if is_lineage(name):
        return "lineage"
    if re.fullmatch(r"[0-9a-f]{20,}|[ACGTN]{20,}", name):
        return "sequence"
    if numbered := re.fullmatch(r"(\D*)\d+", name):
        return f"{numbered[1]} and a number"
    return "Latin" if re.match(r"\[?[A-Z][a-z]{2}", name) else "other"
