"""One result as a sentence."""

import math

import pandas as pd

from ...inference.methods.running import at_least_pvalue
from . import footnotes, reference, text
from .footnotes import FLAG_NOTES
from .table_facts import Question, TableFacts, Twin


def describe_row(rows: pd.DataFrame, about: TableFacts, twin: Twin | None = None) -> str:
    """Word the one row of a table of tests, for its own taxon or for a ``twin`` of that."""
    row, question, method = rows.iloc[0], about.questions[0], about.method
    tested, flag = about.names[rows.index[0]], row["flag"]
    taxon = tested if twin is None else twin.name
    if flag in ("reference", "zero_comparison", "undetermined"):
        return f"No result is given for {taxon} and {question.label}: {FLAG_NOTES[flag]}."
    evidence = "no p-value"
    if not math.isnan(row["pvalue"]):
        bound = method.sampled and bool(at_least_pvalue(rows).iloc[0])
        pvalue = text.pvalue(row["pvalue"], bound)
        relation = f"< {pvalue[1:]}" if pvalue.startswith("<") else f"= {pvalue}"
        evidence = f"{method.name} p {relation}"
        if row.get("extrapolated"):
            evidence += " by extrapolation"
        if len(question.value) == 1 and question.value[0]:
            evidence += f" against a fold difference of {text.fold(question.value[0])}"
        if about.correction is not None:
            evidence += f", q = {text.pvalue(row['qvalue'])}"
    adjusted = ", with the other covariates held fixed" if len(about.provenance.terms) > 1 else ""
    if row["df"] > 1:
        sentence = (
            f"For the {method.quantity} of {taxon}, the null that {about.null}, {question.basis}"
            f"{adjusted}, was tested jointly on {row['df']} degrees of freedom ({evidence})."
        )
    else:
        interval = ""
        if not math.isnan(row["lower"]):
            interval = f"{method.interval} {_range(row['lower'], row['upper'])}; "
        change = _change(text.fold(row["estimate"]), question)
        if flag == "separated" and abs(row["estimate"]) > footnotes.ABSURD:
            change, interval = _unbounded_change(row["estimate"], question), ""
        sentence = (
            f"{question.basis[0].upper()}{question.basis[1:]}, the {method.quantity} of {taxon} is "
            f"estimated {change}{adjusted} "
            f"({interval}{evidence})."
        )
    if twin is not None:
        sentence += f" All its reads are those of {tested}, so the two share one test."
    for share in about.moved:
        own = [reference.moved_sentence(share, about), sentence]
        if abs(row.get("share_estimate", math.nan)) <= footnotes.ABSURD:
            change = reference.share_change(row["share_estimate"] * share.span)
            opposite = (
                ", which is the other direction" if reference.share_marks(rows, about)[0] else ""
            )
            own.append(f"Its own share of the reads {change}{opposite}.")
        sentence = " ".join([*own, reference.which_is_absolute(share)])
    if flag:
        sentence += f" Note that {FLAG_NOTES[flag]}."
    if row["df"] == 1 and not method.intervals_hold:
        sentence += f" {footnotes.WALD_COVERAGE}"
    if not about.converged:
        sentence += " The fit did not converge, so do not rely on this."
    return sentence


def _range(lower: float, upper: float) -> str:
    return f"{text.fold(lower)} to {'infinity' if upper == math.inf else text.fold(upper)}"


def _unbounded_change(estimate: float, question: Question) -> str:
    words, side = question.words, "higher" if estimate > 0 else "lower"
    return f"to be {side} by more than the data can measure ({words.phrase}{words.suffix})"


def _change(size: str, question: Question) -> str:
    words = question.words
    if (found := words.difference) is None:
        change = f"to differ by a factor of {size} for each unit of {question.label}"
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
