"""Tables that look like counts, but mislead. Each check gives a finding, or None."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from ...core.algebra.arrays import Array, Indices, Mask
from ...core.algebra.groups import residuals
from ...exceptions import Note, count_of, examples, option

PSEUDOCOUNT_ADVICE = (
    "Where depths differ, that makes false discoveries. Give the counts with their zeros."
)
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
    "own, and name the sample that they share in "
    + option("groups")
    + ". Merely renaming them makes false discoveries."
)
# Without zeros, chance does not tie this many cells, or this share, with their sample's least.
FEWEST_TIES, TIED_SHARE = 10, 0.03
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
    if ties < max(FEWEST_TIES, TIED_SHARE * Y.size, next_ties) or np.isinf(following).all():
        return None
    return (
        f"The table has no zeros, and {(ties + len(Y)) / Y.size:.0%} of its values are their "
        "sample's least, as if a pseudocount had been added."
    )


def disjoint_blocks(present: Mask, design: Array, samples: list[object]) -> Note | None:
    """Notice blocks of samples that share no taxon, unless the design has a level for each."""
    blocks = [rows for rows in _connected(present) if len(rows) >= FEWEST_SAMPLES]
    blocks = [rows for rows in blocks if present[rows].any(axis=0).sum() >= FEWEST_TAXA]
    if len(blocks) < 2:
        return None
    levels = np.column_stack([np.isin(np.arange(len(present)), rows) for rows in blocks])
    spanned = np.abs(residuals(levels.astype(float), design)).max() < 1e-6
    if spanned and design.shape[1] > len(blocks):
        return None
    first = "; ".join(examples([samples[i] for i in rows], 2) for rows in blocks[:3])
    tell = "cannot tell them from what is tested" if spanned else "ignores them"
    return Note(
        f"The samples fall into {len(blocks)} blocks that share no taxon, and the formula {tell}.",
        f"For example: {first}. {BLOCKS_ADVICE}",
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


def two_markers(Y: Array, design: Array, labels: list[str]) -> str | None:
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
            return f"The table holds taxa of both {large[0]} and {large[1]}."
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
    for order in (np.arange(len(common)), np.argsort(stems, kind="stable")):
        if (cut := _clean_cut(loadings[order, -1])) is not None:
            first, second = (examples([labels[common[order[k]]]]) for k in (0, cut))
            return (
                f"The taxa form two sets, which begin with {first} and {second}, and whose depths "
                f"vary apart from each other over {count_of(len(Y), 'sample')}."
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


def replicated_stems(labels: Iterable[object]) -> list[str] | None:
    """Return labels less endings such as ``_rep2``, if some of them are then the same."""
    stems = [found[1] if (found := _REPLICATE.fullmatch(str(k))) else str(k) for k in labels]
    return stems if len(set(stems)) < len(stems) and stems != list(map(str, labels)) else None
