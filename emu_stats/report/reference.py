"""What is said when the reference's own share of the reads moved."""

import numpy as np
import pandas as pd

from ..errors import Note, count_of
from .account import Account, rows_of
from .answers import Answer
from .text import times

# With more comparisons whose reference moved, the others are only counted.
MOST_WORDED = 3

MARK_NOTES = {
    "share_fell": "the taxon rose against the reference, but its share of the reads fell",
    "share_rose": "the taxon fell against the reference, but its share of the reads rose",
}

_WHICH = "Only measured loads or spike-ins can tell which is the absolute change."

_IF_SPIKED = "If the reference is a spike-in, changes against it are the absolute ones."


def moved_notes(about: Account, fdr: float | None = None) -> list[Note]:
    """Say how each reference moved, and with ``fdr`` what the other answer found."""
    answers = about.switched + about.moved
    notes = [_moved_note(each, about, fdr) for each in answers[:MOST_WORDED]]
    if rest := answers[MOST_WORDED:]:
        finding = f"The reference moved in {count_of(len(rest), 'more comparison')}"
        if switched := sum(each.switched for each in rest):
            finding += f", of which {switched:,} are in shares"
        notes.append(Note(f"{finding}.", "tests.reference lists them."))
    return notes


def moved_sentence(answer: Answer) -> str:
    """Say that one reference moved, and if the answer is in shares for that reason."""
    if not answer.switched:
        return f"The reference itself moved: {movement(answer)}."
    assert answer.reference is not None
    return (
        f"No taxon is typical here, so changes are in shares of the reads: the usual reference "
        f"moved, as {movement(answer)}, and only {answer.reference.agreement:.0%} of the common "
        f"taxa follow it."
    )


def movement(answer: Answer) -> str:
    """Say how one reference's share changed, as a clause."""
    words, share = answer.words, answer.reference
    assert share is not None
    where = words.phrase + words.suffix
    if answer.df > 1:
        return f"its share of the reads differs more than twofold between some levels ({where})"
    if words.difference is not None and words.difference.levels is None:
        where = f"from the low to the high values of {words.difference.variable}{words.suffix}"
    elif abs(share.span - 1) > 1e-6:
        where += ", over the range of this study"
    if share.absent:
        return f"it is nearly absent from one side of the comparison ({where})"
    return f"its share of the reads {share_change(share.estimate * share.span)} ({where})"


def share_change(log_change: float) -> str:
    """Write a change such as "fell 150-fold"."""
    return f"{'rose' if log_change > 0 else 'fell'} {times(log_change)}"


def which_is_absolute(answer: Answer) -> str:
    """Say what would settle the matter."""
    return _IF_SPIKED if answer.reference and answer.reference.is_chosen else _WHICH


def share_marks(table: pd.DataFrame, about: Account, switched_too: bool = False) -> np.ndarray:
    """Mark the rows whose two directions disagree, where the reference moved."""
    answers = about.moved + (about.switched if switched_too else [])
    if "share_estimate" not in table or not answers:
        return np.full(len(table), "")
    moved, estimates = np.ones(len(table), dtype=bool), table["estimate"]
    if table.index.nlevels > 1:
        moved = table.index.get_level_values(0).isin([each.label for each in answers])
    if switched_too and about.switched:
        asked = about.alternatives["asked"].whole
        asked = asked if table.index.nlevels > 1 else rows_of(asked, answers[0].label)
        estimates = asked["estimate"].reindex(table.index)
    against = moved & (estimates * table["share_estimate"] < 0).to_numpy()
    return np.where(against, np.where(estimates > 0, "share_fell", "share_rose"), "")


def mark_notes(table: pd.DataFrame, about: Account, fdr: float) -> list[Note]:
    """Explain the marks that some discovery has."""
    if "qvalue" not in table:
        return []
    marks = share_marks(table[table["qvalue"] <= fdr], about)
    return [Note(f"{mark}: {note}.") for mark, note in MARK_NOTES.items() if mark in marks]


def other_findings(answer: Answer, about: Account, fdr: float) -> list[str]:
    """Count one comparison's discoveries in the answer that was not chosen."""
    if about.other is None or answer.df > 1:
        return []
    own = rows_of(about.other.whole, answer.label)
    found = own.loc[own["qvalue"] <= fdr, "estimate"]
    basis = "Against that reference" if answer.switched else "As shares of the reads"
    return [
        f"{basis}, {count_of(int((found > 0).sum()), 'taxon')} rose and {int((found < 0).sum()):,} "
        f"fell (q <= {fdr:g})."
    ]


def _moved_note(answer: Answer, about: Account, fdr: float | None) -> Note:
    if answer.switched:
        return Note(moved_sentence(answer), "tests.typical has the answer against that reference.")
    sentences = [moved_sentence(answer)]
    if answer.reference is not None and answer.df == 1:
        higher, other = ("higher", "fell") if answer.reference.estimate < 0 else ("lower", "rose")
        sentences.append(f"So a taxon can be {higher} against it, though its own share {other}.")
    if fdr is not None:
        sentences += other_findings(answer, about, fdr)
    advice = "tests.shares has the tests of the shares."
    if not about.method.typical:
        advice = "differential_abundance and shift_test answer in shares where no taxon is typical."
    return Note(" ".join([*sentences, which_is_absolute(answer)]), advice)
