"""What an analysis found, in sentences."""

from bisect import bisect_left

import numpy as np
import pandas as pd

from ...exceptions import count_of
from ...inference.methods.community import CommunityRow
from ...inference.methods.corrections import qvalues
from ...inference.questions.hypothesis_words import listing
from . import reference, text
from .table_facts import TableFacts

USUAL_FDR = 0.1


def finding(table: pd.DataFrame, about: TableFacts, fdr: float, whole: bool = True) -> str:
    """Count the discoveries of the ``whole`` table or of a part, and say which way they point."""
    table = about.counted(table)
    tested, found = int(table["pvalue"].notna().sum()), table[table["qvalue"] <= fdr]
    noun, question = "taxon" if len(about.questions) == 1 else "test", about.questions[0]
    level = f"{'p' if about.correction is None else 'q'} \u2264 {fdr:g}"
    if about.correction is None:
        level += ", with no correction for multiple testing"
    count = f"{len(found):,}" if len(found) else "none"
    sentence = (
        f"{about.title}: {count} of {count_of(tested, noun)} "
        f"{'is' if len(found) < 2 else 'are'} significant ({about.method.name}, {level})"
    )
    if len(found) and noun == "taxon" and question.words.sides and not any(question.value):
        clear = found[found["flag"] != "opposite_sign"]["estimate"]
        counts = int((clear > 0).sum()), int((clear < 0).sum()), len(found) - len(clear)
        sides = *question.words.sides[::-1], "with no clear direction"
        sentence += ": " + listing([f"{k:,} {s}" for k, s in zip(counts, sides, strict=True) if k])
    if about.moved and len(found):
        sentence += ", relative to the reference"
    sentence += "." if len(found) or not whole else f". {reach(table, about, fdr)}"
    if whole:
        sentence = " ".join([*(k.finding for k in reference.moved_notes(about, fdr)), sentence])
    return sentence if about.converged else f"{sentence} The fit did not converge."


def reach(table: pd.DataFrame, about: TableFacts, fdr: float) -> str:
    """Say whether the design could have had a discovery, by the least p-value that it allows."""
    least, tests = about.method.least_pvalue, max(1, int(table["pvalue"].notna().sum()))
    if least > fdr:
        return (
            f"This design could not have had a discovery: it allows no p-value below {least:.2g}."
        )
    # With every other p-value at 1, this many at the least one pass the correction together.
    together = bisect_left(
        range(tests + 1),
        True,
        lo=1,
        key=lambda k: qvalues(np.where(np.arange(tests) < k, least, 1), about.correction)[0] <= fdr,
    )
    if together > tests:
        return "This design could not have had a discovery among so many tests."
    if together > 1:
        return f"This design could have had a discovery only if {together:,} taxa changed at once."
    return "This design could have had a discovery, but smaller changes may have been missed."


def community_findings(about: TableFacts) -> list[str]:
    """Word the test of the community for each comparison that has one."""
    rows = {each.label: each for each in about.discoveries if each.permuted}
    return [
        f"{question.words.title}, in the community as a whole: "
        f"{community_finding(rows[question.label].community)}."
        for question in about.questions
        if question.label in rows
    ]


def community_finding(row: CommunityRow) -> str:
    """Word the test of the community, to follow its name."""
    if np.isnan(row.pvalue):
        return "not tested, for want of replicates"
    is_least = row.pvalue <= row.least_pvalue * (1 + 1e-9)
    least = ", the least that this design allows" if is_least else ""
    return (
        f"p = {text.pvalue(row.pvalue)}{least}; explains {row.r_squared:.1%} of the variation "
        f"({row.r_squared_by_chance:.1%} by chance)"
    )
