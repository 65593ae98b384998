"""The levels of factors: those that mean a missing value, are misspelt, or are out of order."""

import re
from collections import Counter
from collections.abc import Iterable
from itertools import takewhile

import numpy as np
import pandas as pd

from ..arrays import Indices, Mask
from ..errors import Note, count_of, examples
from .design import Design, Factor
from .frames import ERROR_CODES, loose_spelling

# What archives, spreadsheets and people write for a value that is missing.
MISSING_WORDS = re.compile(
    r"(not[ _](applicable|available|collected|determined|known|provided|recorded|reported"
    r"|specified)|missing|restricted[ _]access|unknown|unspecified|#?n/a|\?)(: .*)?",
    re.IGNORECASE,
)
# A number with no more values than this may stand for groups.
FEW_VALUES = 4
# A level is rare with at most this many samples, or this share of another's.
RARE_SAMPLES, RARE_SHARE = 2, 0.1
# Shorter names differ by one letter on purpose.
SHORTEST_SLIP = 4
# Words that have an order, which the alphabet would scramble.
_STAGES = [
    "none", "never", "healthy", "control", "baseline", "pre", "before", "early", "young", "small",
    "low", "mild", "during", "mid", "middle", "medium", "intermediate", "moderate", "former",
    "post", "after", "late", "old", "large", "high", "severe", "current",
]  # fmt: skip


def without_missing_words(column: pd.Series) -> tuple[pd.Series, list[str]]:
    """Blank the words for a missing value, and list those found. Numbers beside them are read."""
    if column.dtype.kind != "O":
        return column, []
    texts = [each for each in column.dropna().unique() if isinstance(each, str)]
    words = [each for each in texts if MISSING_WORDS.fullmatch(each) or each in ERROR_CODES]
    if not words:
        return column, []
    column = column.mask(column.isin(words))
    numbers = pd.to_numeric(column.astype(object), errors="coerce")
    is_numeric = numbers.count() == column.count() and column.dtype == object
    return numbers if is_numeric else column, words


def lost_levels(
    name: str, column: pd.Series | pd.DataFrame, before: Mask, after: Mask
) -> list[Note]:
    """Name the levels that had samples ``before`` some were dropped, and none ``after``."""
    if isinstance(column, pd.DataFrame):
        return []
    if column.dtype.kind != "O" and column.nunique() > FEW_VALUES:
        return []
    left = set(column[after].dropna())
    if not (lost := [level for level in column[before].dropna().unique() if level not in left]):
        return []
    return [
        Note(
            f"Every sample of the level {examples(lost)} of {name!r} was dropped.",
            "Fill in what those samples lack, to keep it.",
        )
    ]


def misspelt_level(design: Design) -> str | None:
    """Notice a level that is another in a different case, or a rare one that is a slip from it."""
    for factor in design.factors.values():
        sizes = Counter(factor.labels)
        spellings: dict[str, str] = {}
        pairs = [(k, spellings.setdefault(loose_spelling(k), k)) for k, _ in sizes.most_common()]
        # Short levels such as AA and Aa differ in case on purpose.
        pairs = [
            (k, meant)
            for k, meant in pairs
            if k != meant and (len(k) >= SHORTEST_SLIP or _is_rare(sizes[k], sizes[meant]))
        ]
        usual = [k for k, size in sizes.items() if size > RARE_SAMPLES]
        pairs += [
            (k, meant)
            for meant in usual
            for k in sizes
            if _is_rare(sizes[k], sizes[meant]) and _one_slip_apart(k, meant)
        ]
        for slip, meant in pairs:
            return (
                f"The level {slip!r} of {factor.short_name!r} has "
                f"{count_of(sizes[slip], 'sample')}, and looks like a slip for {meant!r}, which "
                f"has {sizes[meant]:,}. Correct the spelling."
            )
    return None


def _is_rare(size: int, other: int) -> bool:
    return size <= max(min(RARE_SAMPLES, other / 2), RARE_SHARE * other)


def _one_slip_apart(first: str, second: str) -> bool:
    """Recognise a letter lost, added, changed or swapped, but not the last of "site A"."""
    a, b = loose_spelling(first), loose_spelling(second)
    if a == b or max(len(a), len(b)) < SHORTEST_SLIP or abs(len(a) - len(b)) > 1:
        return False
    head = _shared_start(a, b)
    tail = _shared_start(a[head:][::-1], b[head:][::-1])
    ours, theirs = a[head : len(a) - tail], b[head : len(b) - tail]
    one = max(len(ours), len(theirs)) == 1 or (len(ours) == 2 and ours == theirs[::-1])
    tag = not tail and (second[-1].isupper() or first[-1].isupper() or not a[head - 1].isalpha())
    return one and (ours + theirs).isalpha() and not (tag and not second.isupper())


def _shared_start(a: str, b: str) -> int:
    return sum(1 for _ in takewhile(bool, map(str.__eq__, a, b)))


def alphabetical_trend(factors: list[Factor], covariates: pd.DataFrame) -> str | None:
    """Notice a trend, or other contrasts that depend on an order, which nobody stated."""
    for factor in factors:
        column, levels = covariates.get(factor.short_name), factor.levels or []
        is_ordered_by_user = "[" in factor.name or "levels" in factor.name
        if not factor.order or column is None or column.dtype.kind != "O" or is_ordered_by_user:
            continue
        if getattr(column.dtype, "ordered", False) or levels != sorted(levels):
            continue
        likely = likely_order(covariates, factor.short_name)
        if likely != str(levels) or not all(re.search(r"\d", level) for level in levels):
            return (
                f"The contrasts of {factor.short_name!r} depend on the order {factor.order}, which "
                f"is only the alphabet's. State the true one, as in {factor.name[:-1]}, "
                f"levels={likely})."
            )
    return None


def likely_order(data: pd.DataFrame, name: str) -> str:
    """Write a column's levels as a list, in the order that their words or numbers suggest."""
    if list(data.columns).count(name) != 1 or (column := data[name].dropna()).nunique() > 12:
        return "[...]"
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        return str(column.cat.remove_unused_categories().cat.categories.tolist())

    def place(level: object) -> tuple[int, float, str]:
        word, digits = str(level).lower(), re.search(r"\d+(\.\d+)?", str(level))
        number = level if isinstance(level, int | float) else float(digits[0]) if digits else 0
        return _STAGES.index(word) if word in _STAGES else len(_STAGES), number, word

    return str(sorted(column.astype(object).unique().tolist(), key=place))


TIME = re.compile(
    r"(?<![a-z])(time|day|week|month|year|hour|visit|period|phase|age|t$)", re.IGNORECASE
)
_MOMENT = re.compile(
    r"(before|after|pre|post|baseline|start|end|follow)(?![a-z]{4})|(t|d|day|wk|week)[ _-]?\d+$",
    re.IGNORECASE,
)


def is_time(name: str, levels: Iterable[object]) -> bool:
    """Say whether a variable's levels are moments, at which the same units are sampled again."""
    return bool(TIME.search(name)) or any(_MOMENT.match(str(level)) for level in levels)


def labels_recur(sizes: Indices, units: int) -> bool:
    """Say whether units' labels recur in the arms, from the size of each unit in each arm."""
    return len(sizes) >= 1.5 * units > 0 and bool(np.median(sizes) > 1)
