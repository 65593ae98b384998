"""What an analysis found, and single results, in sentences."""

import math

import numpy as np
import pandas as pd

from ..errors import count_of
from ..study.study import Twin
from ..tested import CommunityRow, at_least_pvalue, needed_together
from . import reference, text
from .account import Account
from .answers import Answer
from .notes import ABSURD, FLAG_NOTES, WALD_COVERAGE
from .words import listing

USUAL_FDR = 0.1


def finding(table: pd.DataFrame, about: Account, fdr: float, whole: bool = True) -> str:
    """Count the discoveries of the ``whole`` table or of a part, and say which way they point."""
    table = about.whole
    tested, found = int(table["pvalue"].notna().sum()), table[table["qvalue"] <= fdr]
    noun, answer = "taxon" if len(about.answers) == 1 else "test", about.answers[0]
    level = f"{'p' if about.options.correction is None else 'q'} \u2264 {fdr:g}"
    if about.options.correction is None:
        level += ", with no correction for multiple testing"
    count = f"{len(found):,}" if len(found) else "none"
    sentence = (
        f"{about.title}: {count} of {count_of(tested, noun)} "
        f"{'is' if len(found) < 2 else 'are'} significant ({about.method.name}, {level})"
    )
    around_no_change = answer.value and not any(answer.value)
    if len(found) and noun == "taxon" and answer.words.sides and around_no_change:
        clear = found[found["flag"] != "opposite_sign"]["estimate"]
        counts = int((clear > 0).sum()), int((clear < 0).sum()), len(found) - len(clear)
        sides = *answer.words.sides[::-1], "with no clear direction"
        sentence += ": " + listing([f"{k:,} {s}" for k, s in zip(counts, sides, strict=True) if k])
    if len(found) and len(about.moved) == len(about.answers):
        sentence += ", relative to the reference"
    elif len(found) and len(about.switched) == len(about.answers) and not whole:
        sentence += ", in shares of the reads"
    sentence += "." if len(found) or not whole else f". {reach(table, about, fdr)}"
    if whole:
        sentence = " ".join([*(k.finding for k in reference.moved_notes(about, fdr)), sentence])
    return sentence if about.provenance.converged else f"{sentence} The fit did not converge."


def reach(table: pd.DataFrame, about: Account, fdr: float) -> str:
    """Say whether the design could have had a discovery, by the least p-value that it allows."""
    least, tests = about.method.least_pvalue, max(1, int(table["pvalue"].notna().sum()))
    if least > fdr:
        return (
            f"This design could not have had a discovery: it allows no p-value below {least:.2g}."
        )
    together = needed_together(least, tests, about.options.correction, fdr)
    if together > tests:
        return "This design could not have had a discovery among so many tests."
    if together > 1:
        return f"This design could have had a discovery only if {together:,} taxa changed at once."
    return "This design could have had a discovery, but smaller changes may have been missed."


def community_findings(about: Account) -> list[str]:
    """Word the test of the community for each comparison that has one."""
    rows = {each.label: each for each in about.discoveries if each.permuted}
    return [
        f"{answer.words.title}, in the community as a whole: "
        f"{community_finding(rows[answer.label].community)}."
        for answer in about.answers
        if answer.label in rows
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


def describe_row(rows: pd.DataFrame, about: Account, twin: Twin | None = None) -> str:
    """Word the one row of a table of tests, for its own taxon or for a ``twin`` of that."""
    row, answer, method = rows.iloc[0], about.answers[0], about.method
    tested, flag = about.names[rows.index[0]], row["flag"]
    taxon = tested if twin is None else twin.name
    if flag in ("reference", "zero_comparison", "undetermined"):
        return f"No result is given for {taxon} and {answer.label}: {FLAG_NOTES[flag]}."
    evidence = "no p-value"
    if not math.isnan(row["pvalue"]):
        bound = method.sampled and bool(at_least_pvalue(rows).iloc[0])
        pvalue = text.pvalue(row["pvalue"], bound)
        relation = f"< {pvalue[1:]}" if pvalue.startswith("<") else f"= {pvalue}"
        evidence = f"{method.name} p {relation}"
        if row.get("extrapolated"):
            evidence += " by extrapolation"
        if answer.margin:
            evidence += f" for a change of more than {math.exp(answer.margin):.3g}-fold"
        elif answer.df == 1 and (null := answer.value[0] if answer.value else row["null_value"]):
            evidence += f" against a fold difference of {text.fold(null)}"
        if about.options.correction is not None:
            evidence += f", q = {text.pvalue(row['qvalue'])}"
    adjusted = ", with the other covariates held fixed" if len(about.provenance.terms) > 1 else ""
    if row["df"] > 1:
        sentence = (
            f"For the {method.quantity} of {taxon}, the null that {about.null()}, {answer.basis}"
            f"{adjusted}, was tested jointly on {row['df']} degrees of freedom ({evidence})."
        )
    else:
        interval = ""
        if not math.isnan(row["lower"]):
            interval = f"{method.interval} {_range(row['lower'], row['upper'])}; "
        change = _change(text.fold(row["estimate"]), answer)
        if flag == "separated" and abs(row["estimate"]) > ABSURD:
            change, interval = _unbounded_change(row["estimate"], answer), ""
        sentence = (
            f"{answer.basis[0].upper()}{answer.basis[1:]}, the {method.quantity} of {taxon} is "
            f"estimated {change}{adjusted} "
            f"({interval}{evidence})."
        )
    if twin is not None:
        sentence += f" All its reads are those of {tested}, so the two share one test."
    if answer.switched:
        sentence = f"{reference.moved_sentence(answer)} {sentence}"
    elif about.moved and answer.reference is not None:
        own = [reference.moved_sentence(answer), sentence]
        if abs(row.get("share_estimate", math.nan)) <= ABSURD:
            change = reference.share_change(row["share_estimate"] * answer.reference.span)
            opposite = (
                ", which is the other direction" if reference.share_marks(rows, about)[0] else ""
            )
            own.append(f"Its own share of the reads {change}{opposite}.")
        sentence = " ".join([*own, reference.which_is_absolute(answer)])
    if flag:
        sentence += f" Note that {FLAG_NOTES[flag]}."
    if row["df"] == 1 and not method.intervals_hold:
        sentence += f" {WALD_COVERAGE}"
    if not about.provenance.converged:
        sentence += " The fit did not converge, so do not rely on this."
    return sentence


def _range(lower: float, upper: float) -> str:
    return f"{text.fold(lower)} to {'infinity' if upper == math.inf else text.fold(upper)}"


def _unbounded_change(estimate: float, answer: Answer) -> str:
    words, side = answer.words, "higher" if estimate > 0 else "lower"
    return f"to be {side} by more than the data can measure ({words.phrase}{words.suffix})"


def _change(size: str, answer: Answer) -> str:
    words = answer.words
    if (found := words.difference) is None:
        change = f"to differ by a factor of {size} for each unit of {answer.label}"
    elif found.levels is None:
        change = f"to be multiplied by {size} for each increase of 1 in {found.variable}"
    elif found.change:
        high, low = found.levels
        change = (
            f"to differ in {found.change} by a factor of {size}, when {found.variable} is {high} "
            f"against {low}"
        )
    else:
        high, low = found.levels
        change = f"to be {size} times as high when {found.variable} is {high} as when it is {low}"
    return f"{change} (where {words.where})" if words.where else change
