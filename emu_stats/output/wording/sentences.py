"""One result as a sentence."""

import math
from collections.abc import Hashable

import pandas as pd

from . import text
from .footnotes import FLAG_NOTES
from .table_facts import TableFacts


def describe_row(label: Hashable, row: pd.Series, about: TableFacts) -> str:
    """Word a row of a table of tests, which has a single question."""
    question, flag = about.questions[0], row["flag"]
    taxon, words = about.names[label], question.words
    if flag in ("reference", "zero_comparison"):
        return f"No result is given for {taxon} and {question.label}: {FLAG_NOTES[flag]}."
    evidence = "no p-value"
    if not math.isnan(row["pvalue"]):
        evidence = f"{about.method.name} p = {text.pvalue(row['pvalue'])}"
        if len(question.value) == 1 and question.value[0]:
            evidence += f" against a fold difference of {text.fold(question.value[0])}"
        if about.correction is not None:
            evidence += f", q = {text.pvalue(row['qvalue'])}"
    adjusted = ", with the other covariates held fixed" * (len(about.provenance.terms) > 1)
    if row["df"] > 1:
        sentence = (
            f"For {taxon}, the null that {about.null}, relative to {question.reference}"
            f"{adjusted}, was tested jointly on {row['df']} degrees of freedom ({evidence})."
        )
    else:
        size, lower, upper = (text.fold(row[key]) for key in ("estimate", "lower", "upper"))
        if (found := words.difference) is None:
            change = f"to differ by a factor of {size} for each unit of {question.label}"
        elif found.levels is None:
            change = f"to be multiplied by {size} for each increase of 1 in {found.variable}"
        else:
            high, low = found.levels
            change = (
                f"to be {size} times as high when {found.variable} is {high} as when it is {low}"
            )
        change += f" (where {words.where})" * bool(words.where)
        sentence = (
            f"Relative to {question.reference}, the mean true abundance of {taxon} is estimated "
            f"{change}{adjusted} (95% Wald interval {lower} to {upper}; {evidence})."
        )
    if flag:
        sentence += f" Note that {FLAG_NOTES[flag]}."
    return sentence + " The fit did not converge, so do not rely on this." * (not about.converged)
