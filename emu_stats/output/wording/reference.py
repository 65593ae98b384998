"""What is said when the reference's own share of the reads moved."""

import math

import numpy as np
import pandas as pd

from ...exceptions import Advice, Note, count_of
from ...inference.methods.records import ReferenceShare
from .table_facts import TableFacts, rows_of

# With more comparisons whose reference moved, the others are only counted.
MOST_WORDED = 3
MARK_NOTES = {
    "share_fell": "the taxon rose against the reference, but its share of the reads fell",
    "share_rose": "the taxon fell against the reference, but its share of the reads rose",
}
_WHICH = "Only measured loads or spike-ins can tell which is the absolute change."
_IF_SPIKED = "If the reference is a spike-in, changes against it are the absolute ones."


def moved_notes(about: TableFacts, fdr: float | None = None) -> list[Note]:
    """Say how each reference moved, and with ``fdr`` what the discoveries are as shares."""
    notes = [_moved_note(each, about, fdr) for each in about.moved[:MOST_WORDED]]
    if (more := len(about.moved) - MOST_WORDED) > 0:
        finding = f"The reference moved in {count_of(more, 'more comparison')}."
        notes.append(Note(finding, Advice("tests.reference lists them.")))
    return notes


def moved_sentence(share: ReferenceShare, about: TableFacts) -> str:
    """Say that one reference moved."""
    return f"The reference itself moved: {movement(share, about)}."


def movement(share: ReferenceShare, about: TableFacts) -> str:
    """Say how one reference's share changed, as a clause."""
    (words,) = [each.words for each in about.questions if each.label == share.label]
    where = words.phrase + words.suffix
    if words.difference is not None and words.difference.levels is None:
        where = f"from the low to the high values of {words.difference.variable}{words.suffix}"
    elif abs(share.span - 1) > 1e-6:
        where += ", over the range of this study"
    change = share_change(share.estimate * share.span)
    return f"its share of the reads {change} ({where})"


def share_change(log_change: float) -> str:
    """Write a change such as "fell 150-fold"."""
    size = float(f"{math.exp(min(abs(log_change), 700)):.2g}")
    return f"{'rose' if log_change > 0 else 'fell'} {size:,.10g}-fold"


def which_is_absolute(share: ReferenceShare) -> str:
    """Say what would settle the matter."""
    return _IF_SPIKED if share.is_chosen else _WHICH


def share_marks(table: pd.DataFrame, about: TableFacts) -> np.ndarray:
    """Mark the rows whose two directions disagree, where the reference moved."""
    if "share_estimate" not in table or not about.moved:
        return np.full(len(table), "")
    moved = np.ones(len(table), dtype=bool)
    if table.index.nlevels > 1:
        moved = table.index.get_level_values(0).isin([each.label for each in about.moved])
    against = moved & (table["estimate"] * table["share_estimate"] < 0).to_numpy()
    return np.where(against, np.where(table["estimate"] > 0, "share_fell", "share_rose"), "")


def mark_notes(table: pd.DataFrame, about: TableFacts, fdr: float) -> list[Note]:
    """Explain the marks that some discovery has."""
    if "qvalue" not in table:
        return []
    marks = share_marks(table[table["qvalue"] <= fdr], about)
    return [Note(f"{mark}: {note}.") for mark, note in MARK_NOTES.items() if mark in marks]


def as_shares(share: ReferenceShare, about: TableFacts, fdr: float) -> list[str]:
    """Count one comparison's discoveries as shares of the reads, if those were tested."""
    if about.share_tests is None:
        return []
    own = rows_of(about.share_tests, share.label)
    found = own.loc[own["qvalue"] <= fdr, "estimate"]
    return [
        f"As shares of the reads, {count_of(int((found > 0).sum()), 'taxon')} rose and "
        f"{int((found < 0).sum()):,} fell (q <= {fdr:g})."
    ]


def _moved_note(share: ReferenceShare, about: TableFacts, fdr: float | None) -> Note:
    higher, other = ("higher", "fell") if share.estimate < 0 else ("lower", "rose")
    sentences = [
        moved_sentence(share, about),
        f"So a taxon can be {higher} against it, though its own share {other}.",
    ]
    if fdr is not None:
        sentences += as_shares(share, about, fdr)
    advice = Advice("tests.shares has the tests of the shares.", "--load equal tests the shares.")
    if not about.method.typical:
        advice = Advice(
            'shift_test(..., load="equal") tests the shares.',
            "--method shift --load equal tests the shares.",
        )
    return Note(" ".join([*sentences, which_is_absolute(share)]), advice)
