"""Columns of the counts that are no microbes: totals, covariates, and what the user excludes."""

import re
from collections import Counter
from collections.abc import Mapping
from itertools import pairwise, takewhile
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array, Mask
from ..errors import Note, count_of, examples, unknown_name
from .counts import KEPT_SHARES
from .lineages import is_lineage, name_in, parts_of
from .titles import TOTAL, UNCOUNTED, USUAL_COVARIATE, describes_rows

# The taxa have a style of name if this share of them follow it.
_MOSTLY = 0.7
ORGANELLES = ("chloroplast", "mitochondria")


def tallies(labels: pd.Index, Y: Array) -> dict[int, str]:
    """Find the columns of ``Y`` that count reads again, or reads of no taxon, and say which."""
    # Most taxa are numbered, and no tally is.
    names = {j: str(k).strip() for j, k in enumerate(labels.tolist()) if not str(k)[-1:].isdigit()}
    uncounted = (j for j, name in names.items() if UNCOUNTED.fullmatch(name))
    found = dict.fromkeys(uncounted, "HTSeq's tally of reads that it did not count")
    for j in (j for j, name in names.items() if TOTAL.fullmatch(name)):
        whole = Y.sum(axis=1)
        # The sum may have been taken with the other tallies, or without them.
        sums = whole, whole - Y[:, list(found)].sum(axis=1)
        if any(np.allclose(2 * Y[:, j], each, rtol=1e-3) for each in sums):
            return found | {j: "the sum of the other counts"}
    return found


def not_taxa(taxa: pd.Index, Y: Array) -> dict[int, str]:
    """Find the columns of a table (n, J) that `read_counts` would have set aside, and say why."""
    described = [j for j, name in enumerate(taxa.tolist()) if describes_rows(name)]
    found = dict.fromkeys(described, "a description, by its title") | tallies(taxa, Y)
    if described:
        # A total need not count what is set aside.
        rest = np.delete(np.arange(len(taxa)), described)
        found |= {int(rest[j]): why for j, why in tallies(taxa[rest], Y[:, rest]).items()}
    return found


def stray_columns(
    taxa: pd.Index,
    Y: Array,
    samples: pd.Index,
    data: pd.DataFrame,
    used: set[str],
    annotation: Mapping[Any, Any],
) -> dict[int, str]:
    """Find the covariates and the tallies among the counts (n, J), and say which each is.

    ``data`` has the covariates of their rows, and the model ``used`` some.
    """
    titles, names = [str(k) for k in data.columns], [str(k) for k in taxa.tolist()]
    position = {title: k for k, title in enumerate(titles)}
    shared = [j for j, name in enumerate(names) if name in position]
    # Covariates that hold most of the taxa are one sheet, from which the counts were cut.
    is_joined = 2 * len(shared) > len(taxa)
    odd = {
        names[j]
        for j in shared
        if (names[j] in used or not is_joined)
        and np.allclose(
            pd.to_numeric(data.iloc[:, position[names[j]]], errors="coerce").astype(float), Y[:, j]
        )
    }
    described = [values for title, values in annotation.items() if title != KEPT_SHARES]
    if is_joined or any(isinstance(k, Mapping) and samples[0] in k for k in described):
        odd |= {*_unlike_the_rest(names), *filter(USUAL_COVARIATE.fullmatch, names)}
    if is_joined:
        texts = [k for k, dtype in enumerate(data.dtypes) if dtype.kind == "O"]
        middle = sorted(position[names[j]] for j in shared)[len(shared) // 2]
        odd |= set(titles[: max((k for k in texts if k < middle), default=0)])
    found = {j: "a covariate, by its name or place" for j, k in enumerate(names) if k in odd}
    rest = np.delete(np.arange(len(taxa)), list(found))
    others = not_taxa(taxa[rest], Y[:, rest] if found else Y)
    return found | {int(rest[j]): why for j, why in others.items()}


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


def excluded_taxa(
    taxa: pd.Index, lineages: list[str] | None, Y: Array, exclude: Any
) -> tuple[Mask, list[Note]]:
    """Find the taxa of a table (n, J) that ``exclude`` names. Note them, and other organelles."""
    wanted = list(exclude) if pd.api.types.is_list_like(exclude) else [exclude]
    wanted = [] if exclude is None else wanted
    texts = [
        f"{label}; {lineage}"
        for label, lineage in zip(taxa.tolist(), lineages or [""] * len(taxa), strict=True)
    ]
    gone, notes = np.zeros(len(taxa), dtype=bool), []
    for name in wanted:
        if not (found := _named(str(name), taxa, texts)).any():
            known = {name_in(part) or part for text in texts for part in parts_of(text)}
            raise unknown_name("taxon to exclude:", name, sorted(known))
        gone |= found
    if wanted:
        reads = Y[:, gone].sum()
        notes.append(
            Note(
                f"Excluded {count_of(int(gone.sum()), 'taxon')} ({examples(wanted)}), with "
                f"{reads:,.0f} reads, {reads / Y.sum():.1%} of all."
            )
        )
    left = {
        name: found
        for name in ORGANELLES
        if (found := _named(name, taxa, texts) & ~gone & Y.any(axis=0)).any()
    }
    if left:
        share = Y[:, np.any(list(left.values()), axis=0)].sum() / Y.sum()
        finding = (
            f"Organelles ({' and '.join(left)}) hold {100 * share:.2g}% of the reads, and were "
            f"kept as taxa."
        )
        notes.append(Note(finding, f"To leave them out, pass exclude={list(left)!r}."))
    return gone, notes


def _named(name: str, taxa: pd.Index, texts: list[str]) -> Mask:
    """Say which taxa have a name as their label, or as a whole part of it or of their lineage."""

    def plain(part: str) -> str:
        return " ".join(re.sub(r"[\[\]_]", " ", name_in(part) or part).casefold().split())

    wanted, found = plain(name), np.zeros(len(taxa), dtype=bool)
    word = wanted.rpartition(" ")[2]
    for j in (j for j, text in enumerate(texts) if word in text.casefold()):
        parts = [plain(part) for part in parts_of(texts[j])]
        # Greengenes writes a species without its genus.
        found[j] = wanted in (plain(str(taxa[j])), *parts, *map(" ".join, pairwise(parts)))
    return found
