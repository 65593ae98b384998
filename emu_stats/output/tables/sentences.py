"""One result as a sentence."""

import math
from collections.abc import Hashable

import pandas as pd

from ..context import Context
from ..remarks import FLAG_NOTES
from . import text


def describe_row(label: Hashable, row: pd.Series, context: Context) -> str:
    """Word a row of a table of tests, for the context's only question."""
    question, flag = context.questions[0], row["flag"]
    taxon, meaning = context.names[label], question.meaning
    if flag in ("reference", "zero_comparison"):
        return f"No result is given for {taxon} and {question.label}: {FLAG_NOTES[flag]}."
    evidence = "no p-value"
    if not math.isnan(row["pvalue"]):
        evidence = f"{context.method.name} p = {text.pvalue(row['pvalue'])}"
        if len(question.value) == 1 and question.value[0]:
            evidence += f" against a fold difference of {text.fold(question.value[0])}"
        if context.correction is not None:
            evidence += f", q = {text.pvalue(row['qvalue'])}"
    adjusted = ", with the other covariates held fixed" * (len(context.provenance.terms) > 1)
    if row["df"] > 1:
        sentence = (
            f"For {taxon}, the null that {context.null}, relative to {question.reference}"
            f"{adjusted}, was tested jointly on {row['df']} degrees of freedom ({evidence})."
        )
    else:
        size, lower, upper = (text.fold(row[key]) for key in ("estimate", "lower", "upper"))
        if (found := meaning.difference) is None:
            change = f"to differ by a factor of {size} for each unit of {question.label}"
        elif found.levels is None:
            change = f"to be multiplied by {size} for each increase of 1 in {found.variable}"
        else:
            high, low = found.levels
            change = (
                f"to be {size} times as high when {found.variable} is {high} as when it is {low}"
            )
        change += f" (where {meaning.where})" * bool(meaning.where)
        sentence = (
            f"Relative to {question.reference}, the mean true abundance of {taxon} is estimated "
            f"{change}{adjusted} (95% Wald interval {lower} to {upper}; {evidence})."
        )
    if flag:
        sentence += f" Note that {FLAG_NOTES[flag]}."
    return sentence + " The fit did not converge, so do not rely on this." * (not context.converged)
