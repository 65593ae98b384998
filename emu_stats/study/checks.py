"""The checks that rest on a guess, as one list, by the names that overrule them.

Each either mends the input and records that, or refuses it through `refuse`. The table in
``docs/checks.rst`` has a row for each name.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..arrays import Array, Indices, Mask, codes_of_rows, count_distinct, residuals
from ..errors import InputError, Note, count_of, examples, require_choice

# What each check notices.
CHECKS = {
    "scale": "values that are not counts",
    "columns": "totals or covariates among the taxa",
    "missing_words": "words that stand for a missing value",
    "limits": "detection limits beside unequal depths",
    "logs": "logs of counts",
    "log_loads": "logs or Ct values as loads",
    "pseudocount": "a pseudocount beside unequal depths",
    "replicates": "technical replicates as samples",
    "unused_groups": "an unused column of subjects or cages",
    "lone_groups": "groups that leave every sample alone",
    "nested": "subjects nested in the formula",
    "markers": "two markers in one table",
    "blocks": "blocks of samples that share no taxon",
    "spelling": "a level that looks misspelt",
    "order": "a trend over levels in alphabetical order",
    "reference": "a chosen reference that a group lacks",
    "subset": "a subset that names a level which does not exist",
    "row_order": "row numbers out of order, beside counts without labels",
}


def accepted_checks(accept: Any) -> frozenset[str]:
    """Read the argument ``accept``."""
    names = list(accept) if isinstance(accept, list | tuple | set | frozenset) else [accept]
    for name in names if accept is not None else ():
        require_choice("accept", name, CHECKS)
    return frozenset(names) - {None}


def refuse(check: str, problem: str | None, accepted: Collection[str]) -> None:
    """Raise the ``problem`` that a check found, if any, unless the user overruled that check."""
    assert check in CHECKS
    if problem is not None and check not in accepted:
        raise InputError(f"{problem} If the study is right as it stands, pass accept={[check]!r}.")


def overruled_notes(accepted: Collection[str]) -> list[Note]:
    """Record the checks that the user overruled."""
    listed = "; ".join(f"{what} ({name})" for name, what in CHECKS.items() if name in accepted)
    return [Note(f"On request, there was no check for: {listed}.")] if listed else []


BLOCKS_ADVICE = (
    "Runs that were trimmed or denoised differently look like this. Process them alike, or sum "
    "the taxa to a named rank. Failing that, put the run in the formula, or analyse each alone."
)
MARKERS_ADVICE = (
    "If two markers, such as 16S and ITS, were sequenced apart, a difference in their depths "
    "passes for a change in every taxon of one. Analyse each marker's table alone."
)
REPLICATES_ADVICE = (
    "If they are technical replicates, sum their counts. To keep them, give each a row of its "
    "own, and name the sample that they share in groups=. Merely renaming them makes false "
    "discoveries."
)
# Without zeros, chance does not tie this many cells, or this share, with their sample's least.
FEWEST_TIES, TIED_SHARE = 10, 0.03
# Samples differ in depth if the deepest tenth has this many times the reads of the shallowest.
UNEQUAL = 1.1
# Technical replicates differ by less than the first of these times the counting noise, in this
# many taxa, where other samples differ by the second times as much.
LIKE_COUNTING, FAR_APART, TAXA_COMPARED = 2.0, 5.0, 10
# A block or a marker has at least this many samples and taxa.
FEWEST_SAMPLES, FEWEST_TAXA = 2, 5
# Two markers show in up to this many taxa, seen in this share of up to this many samples. Their
# split has this share of those taxa on the right side, and explains this share of the variance.
MARKER_TAXA, MARKER_PREVALENCE, MARKER_SAMPLES = 200, 0.5, 500
CLEAN_SPLIT, SPLIT_VARIANCE = 0.95, 0.1
_MARKER = re.compile(r"(?<![A-Za-z\d])(16S|18S|ITS)(?![A-Za-z])")
_KINGDOM = re.compile(r"\b(?:\w__)?(Bacteria|Fungi)\b")
_REPLICATE = re.compile(r"(.+?)[_.\- ](?:tech(?:nical)?[_.\-]?)?rep(?:licate)?[_.\-]?\d+", re.I)


def pseudocount(Y: Array) -> str | None:
    """Notice that the zeros of a table (n, J) have become a small number."""
    if not Y.all():
        return None
    least = Y.min(axis=1, keepdims=True)
    following = np.where(least < Y, Y, np.inf).min(axis=1, keepdims=True)
    ties, next_ties = (int((value == Y).sum()) - len(Y) for value in (least, following))
    # Real counts of 1 can outnumber those of 2 by chance.
    by_chance = next_ties + 2 * np.sqrt(ties + next_ties)
    if ties < max(FEWEST_TIES, TIED_SHARE * Y.size, by_chance) or np.isinf(following).all():
        return None
    low, high = np.quantile(Y.sum(axis=1) / least[:, 0], [0.1, 0.9])
    if high < UNEQUAL * low:
        return None
    return (
        f"The table has no zeros, and {(ties + len(Y)) / Y.size:.0%} of its values are their "
        f"sample's least, as if a pseudocount had been added. The samples differ in depth, so that "
        f"makes false discoveries. Give the counts with their zeros."
    )


def disjoint_blocks(present: Mask, design: Array, samples: list[object]) -> str | None:
    """Notice blocks of samples that share no taxon, and go with a design that lacks them."""
    blocks = [rows for rows in _connected(present) if len(rows) >= FEWEST_SAMPLES]
    blocks = [rows for rows in blocks if present[rows].any(axis=0).sum() >= FEWEST_TAXA]
    if len(blocks) < 2:
        return None
    n, p = design.shape
    levels = np.column_stack([np.isin(np.arange(len(present)), k) for k in blocks])
    left = (residuals(levels.astype(float), design) ** 2).sum(axis=0) / (n * levels.var(axis=0))
    if p == 1 or (left.max() < 1e-9 and p > len(blocks)):
        return None
    # The chance that so little is left of a block, if it has nothing to do with the design.
    if special.betainc((n - p) / 2, (p - 1) / 2, min(left.min(), 1)) > 0.05:
        return None
    first = "; ".join(examples([samples[i] for i in rows], 2) for rows in blocks[:3])
    return (
        f"The samples fall into {len(blocks)} blocks that share no taxon, and that go with the "
        f"formula's variables. For example: {first}. {BLOCKS_ADVICE}"
    )


def _connected(present: Mask) -> Iterator[Indices]:
    left = np.ones(len(present), dtype=bool)
    while left.any():
        rows = new = np.flatnonzero(left)[:1]
        while len(new):
            left[new] = False
            rest = np.flatnonzero(left)
            new = rest[(present[rest] & present[new].any(axis=0)).any(axis=1)]
            rows = np.r_[rows, new]
        yield np.sort(rows)


def two_markers(Y: Array, design: Array, labels: list[str], covariates: pd.DataFrame) -> str | None:
    """Notice two sets of taxa with depths of their own, by their names or by moving as one."""
    together = "\n".join(labels)
    for pattern in (_MARKER, _KINGDOM):
        if not pattern.search(together):
            continue
        kinds = np.array([found[1] if (found := pattern.search(k)) else "" for k in labels])
        large = [
            k for k, times in Counter(kinds.tolist()).most_common() if k and times >= FEWEST_TAXA
        ]
        # In a shotgun table, fungi are a sliver of the same reads.
        large = [k for k in large if Y.sum(axis=0)[kinds == k].sum() > TIED_SHARE * Y.sum()]
        if len(large) > 1:
            return f"The table holds taxa of both {large[0]} and {large[1]}. {MARKERS_ADVICE}"
    rows = np.linspace(0, len(Y) - 1, min(len(Y), MARKER_SAMPLES)).astype(int)
    picked = Y if len(rows) == len(Y) else Y[rows]
    common = np.flatnonzero((picked > 0).mean(axis=0) >= MARKER_PREVALENCE)
    common = common[:: 1 + len(common) // MARKER_TAXA]
    if len(common) < 2 * FEWEST_TAXA or len(rows) < design.shape[1] + 3:
        return None
    logs = np.log(picked[:, common] + np.where(picked > 0, picked, np.inf).min() / 2)
    logs = residuals(logs - logs.mean(axis=1, keepdims=True), design[rows])
    sizes, loadings = np.linalg.eigh(logs.T @ logs)
    if sizes[-1] <= SPLIT_VARIANCE * (logs**2).sum() + 1e-9:
        return None
    stems = [re.sub(r"[\W_]*\d+$", "", labels[j]) for j in common]
    # Sorted by their Latin names, related taxa move together too. Prefixes are few.
    by_prefix = [np.argsort(stems, kind="stable")] if len(set(stems)) <= 4 else []
    for order in (np.arange(len(common)), *by_prefix):
        cut = _clean_cut(loadings[order, -1])
        if cut is not None and not _is_an_effect(
            logs @ loadings[:, -1], design[rows], covariates.iloc[rows]
        ):
            first, second = (examples([labels[common[order[k]]]]) for k in (0, cut))
            return (
                f"The taxa form two sets, which begin with {first} and {second}, and whose depths "
                f"vary apart from each other over {count_of(len(Y), 'sample')}. {MARKERS_ADVICE}"
            )
    return None


def _clean_cut(loadings: Array) -> int | None:
    """Find where loadings step from one level to another, as they do not along a gradient."""
    count, best = len(loadings), np.cumsum(loadings - loadings.mean())[:-1]
    before = np.arange(1, count)
    explained = best**2 * count / (before * (count - before)) / (count * loadings.var())
    cut = int(explained.argmax()) + 1
    middle = (loadings[:cut].mean() + loadings[cut:].mean()) / 2
    agree = np.mean((loadings > middle) == (np.arange(count) < cut))
    # Chance orders few taxa cleanly, so they must step more sharply.
    sharp = explained.max() > max(0.7, 1 - count / 100)
    clean = sharp and max(agree, 1 - agree) >= CLEAN_SPLIT
    return cut if clean and min(cut, count - cut) >= FEWEST_TAXA else None


def _is_an_effect(scores: Array, design: Array, covariates: pd.DataFrame) -> bool:
    """Say whether the design's cells or one column explain half of what looks like a depth (n,)."""
    groupings = [
        codes_of_rows(design),
        *(pd.factorize(column)[0] + 1 for _, column in covariates.items()),
    ]
    for codes in (codes for codes in groupings if 2 * len(set(codes)) <= len(scores)):
        left = scores - pd.Series(scores).groupby(codes).transform("mean")
        if left @ left / (len(scores) - len(set(codes))) < scores.var() / 2:
            return True
    numbers = covariates.select_dtypes("number").astype(float).reset_index(drop=True)
    numbers = numbers.loc[:, numbers.std() > 0]
    return bool((numbers.corrwith(pd.Series(scores)) ** 2 > 0.5).any())


def replicated_stems(labels: Iterable[object]) -> list[str] | None:
    """Return labels less endings such as ``_rep2``, if some of them are then the same."""
    stems = [found[1] if (found := _REPLICATE.fullmatch(str(k))) else str(k) for k in labels]
    return stems if len(set(stems)) < len(stems) and stems != list(map(str, labels)) else None


def technical_replicates(Y: Array, X: Array, samples: pd.Index) -> str | None:
    """Notice samples named like ``m1_rep1`` and ``m1_rep2``, or that differ only by counting."""
    if (stems := replicated_stems(samples)) is not None:
        codes = np.unique(stems, return_inverse=True)[1]
        alike = count_distinct(codes, X) == codes.max() + 1
        # With a stem for each group, they are the experiment's replicates.
        if alike and codes.max() + 1 >= 2 * X.shape[1]:
            twins = examples(samples[codes == np.bincount(codes).argmax()], 2)
            return (
                f"Some samples are named as replicates, such as {twins}, but taken as independent. "
                f"{REPLICATES_ADVICE}"
            )
    rows = np.arange(min(len(Y), MARKER_SAMPLES))
    Y = Y[rows][:, np.argsort(-(Y[rows] > 0).sum(axis=0), kind="stable")[:MARKER_TAXA]]
    roots = np.sqrt(Y / np.maximum(Y.sum(axis=1, keepdims=True), 1e-100))
    same_design = codes_of_rows(X[rows])
    likeness = np.where(same_design[:, None] == same_design, roots @ roots.T, np.nan)
    np.fill_diagonal(likeness, np.nan)
    peers = np.count_nonzero(~np.isnan(likeness), axis=1)
    ranked = np.argsort(-likeness, axis=1)
    nearest, distant = ranked[:, 0], ranked[rows, np.maximum(peers - 1, 0) * 3 // 4]
    close = _dispersions(Y, Y[nearest])
    far = _dispersions(Y, Y[distant]) > FAR_APART * np.maximum(close, 1)
    twinned = (peers > 1) & (close < LIKE_COUNTING) & far
    if twinned.mean() <= 0.5:
        return None
    twins = examples(samples[[first := twinned.argmax(), nearest[first]]])
    return (
        f"Most samples differ from another only as a second count of the same sample would, such "
        f"as {twins}, but are taken as independent. {REPLICATES_ADVICE}"
    )


@np.errstate(all="ignore")
def _dispersions(first: Array, second: Array) -> Array:
    """Return Pearson's chi-squared over its degrees of freedom for each pair of rows, or NaN."""
    both = first + second
    share = first.sum(axis=1, keepdims=True) / both.sum(axis=1, keepdims=True)
    variances = both * share * (1 - share)
    counted = (variances >= 2).sum(axis=1)
    squares = np.where(variances >= 2, (first - both * share) ** 2 / variances, 0).sum(axis=1)
    return np.where(counted >= TAXA_COMPARED, squares / counted, np.nan)
