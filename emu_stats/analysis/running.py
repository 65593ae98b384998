"""From questions to one corrected table, with its account."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Indices
from ..errors import InputError, Note, count_of, examples, quietly, warn
from ..glm.estimand import Estimand
from ..glm.fit import Fit
from ..glm.wald import wald_test
from ..hypotheses.question import Question, against_common_taxa
from ..means.test import permutation_test
from ..report.account import Account, Family
from ..report.answers import Answer, answer_of, with_variables_named
from ..report.cautions import warnings_of
from ..report.figure_data import DiscoveryData, KeptData
from ..report.provenance import Provenance, provenance_of
from ..score.test import score_test
from ..shift.community import Community
from ..shift.test import shift_test
from ..tested import Settings, Tested, corrected, qvalues
from .checks import check_question, design_cautions, infinite_estimates

TESTS: dict[str, Callable[[Any, Indices, Settings], Tested]] = {
    "shift": shift_test,
    "wald": wald_test,
    "score": score_test,
    "permutation": permutation_test,
}
# Of a family's doubts, so many are raised as warnings. Its summary has them all.
MOST_WARNINGS = 20


def run_test(question: Question, taxa: Indices, options: Settings) -> Tested:
    """Run the chosen test of one hypothesis. All but the shift test need an `Estimand`."""
    margin = question.hypothesis.margin
    if margin and isinstance(question, Estimand) and options.method != "shift":
        own = against_common_taxa(question) if options.method == "permutation" else question
        question = question.at_nearer_margin(own.estimates[0])
    tested = TESTS[options.method](question, taxa, options)
    if margin:
        _clear_within_margin(tested.table, margin)
    elif question.hypothesis.value.ndim > 1:
        tested.table["null_value"] = question.hypothesis.value[0, taxa]
    if options.method == "permutation":
        return replace(tested, community=Community(tested.question, options))
    return tested


def _clear_within_margin(table: pd.DataFrame, margin: float) -> None:
    """Leave evidence only beyond the margin, since the test was at its nearer edge."""
    inside = ~(table["estimate"].abs() > margin) | (table["flag"] == "opposite_sign")
    pvalues = table.columns.intersection(["pvalue", "pooled_pvalue"])
    marks = table.columns.intersection(["one_sample", "guarded", "extrapolated"])
    table.loc[inside & table["pvalue"].notna(), pvalues] = 1.0
    table.loc[inside, marks] = False
    table.loc[inside, "driven_by"] = ""


class Part(NamedTuple):
    """One comparison's rows, with what must be said and drawn of them."""

    table: pd.DataFrame
    answer: Answer
    data: DiscoveryData | KeptData
    notes: list[Note]


def part_of(question: Question, taxa: Any, options: Settings) -> Part:
    """Test one hypothesis for the named taxa."""
    study = question.study
    check_question(question, options)
    tested = run_test(question, positions := study.find_taxa(taxa), options)
    if study.ranks is not None:
        tested.table["rank"] = np.array(study.ranks, dtype=object)[positions]
    answer = answer_of(question, tested, options)
    notes = infinite_estimates(fit_of(question, options)) + design_cautions(tested, options)
    return Part(tested.table, answer, DiscoveryData(tested, answer), notes)


def fit_of(question: Question, options: Settings) -> Fit | None:
    """Return the paper's fit, if the test uses it."""
    if not isinstance(question, Estimand) or options.method == "shift":
        return None
    return question.fit.with_sandwich if options.method == "permutation" else question.fit


def account_of(
    parts: list[Part],
    options: Settings,
    family: Family | None,
    provenance: Provenance,
    notes: Sequence[Note] = (),
) -> Account:
    """Correct the parts together. In a ``family``, the table is indexed by comparison too."""
    whole = parts[0].table
    if family is not None:
        level = "term" if family.by_term else "comparison"
        whole = pd.concat(
            [part.table for part in parts],
            keys=[part.answer.label for part in parts],
            names=[level],
        )
    family = family or Family()
    return Account(
        whole=with_qvalues(whole, options.correction, family.by_term),
        options=options,
        answers=with_variables_named([part.answer for part in parts], family.screened),
        family=family,
        provenance=provenance,
        notes=list(dict.fromkeys([*notes, *(note for part in parts for note in part.notes)])),
        discoveries=[part.data for part in parts],
    )


def with_qvalues(table: pd.DataFrame, correction: str | None, by_term: bool) -> pd.DataFrame:
    """Fill in the q-values."""
    if by_term:
        return table.assign(qvalue=table["pvalue"].groupby(level=0).transform(qvalues, correction))
    return table.assign(qvalue=corrected(table, correction))


def run_questions(
    questions: list[Question], taxa: Any, family: Family | None, options: Settings
) -> Account:
    """Test several hypotheses on one study, as one family."""
    options = replace(options, comparisons=len(questions))
    study = min((each.study for each in questions), key=lambda each: each.units)
    parts = [part_of(question, taxa, options) for question in questions]
    return account_of(parts, options, family, provenance_of(study, fit_of(questions[0], options)))


def best_supported(run: Callable[[Settings], Account], options: Settings) -> Account:
    """Run an analysis, and where its reference moved, run it as shares too.

    A comparison in which no taxon is typical is then answered in shares, unless the user chose the
    reference. See "When the reference moves" in ``docs/own_tests.rst``.
    """
    asked = run(options)
    if options.method != "shift" or not asked.moved:
        return asked
    with quietly():
        shares = run(replace(options, against="shares"))
    alternatives = {"asked": asked, "shares": shares}
    overturned = {
        each.label: each.reference
        for each in asked.moved
        if each.relative_to == "typical" and each.reference and each.reference.overturned
    }
    if not overturned:
        return replace(asked, alternatives=alternatives)
    parts = []
    for label in (each.label for each in asked.answers):
        own = (shares if label in overturned else asked).among([label])
        answer = own.answers[0]._replace(reference=overturned.get(label, own.answers[0].reference))
        parts.append(replace(own, answers=[answer]))
    return replace(
        asked,
        whole=with_qvalues(pd.concat([each.whole for each in parts]), options.correction, False),
        answers=[each.answers[0] for each in parts],
        discoveries=[data for each in parts for data in each.discoveries],
        alternatives=alternatives,
    )


def combined_slices(slices: list[Account]) -> Account:
    """Join the same analysis of different taxa, and correct it again."""
    first = slices[0]
    for each in slices:
        if (difference := first.difference(each)) is not None:
            raise InputError(f"These tests cannot be combined: they differ in {difference}.")
    table = pd.concat([each.whole for each in slices])
    if table.index.has_duplicates:
        repeated = table.index[table.index.duplicated()].get_level_values("taxon").unique()
        raise InputError(f"The slices overlap, in {examples(repeated)}. Test each taxon once.")
    order = pd.Index(list(first.names)).get_indexer(table.index.get_level_values("taxon"))
    if table.index.nlevels > 1:
        labels = pd.Index([answer.label for answer in first.answers])
        order += len(first.names) * labels.get_indexer(table.index.get_level_values(0))
    return replace(
        first,
        whole=with_qvalues(
            table.iloc[order.argsort()], first.options.correction, first.family.by_term
        ),
        discoveries=[data for each in slices for data in each.discoveries],
        alternatives={
            k: combined_slices([each.alternatives[k] for each in slices])
            for k in first.alternatives
        },
    )


def give_warnings(about: Account, further: Sequence[str] = (), said: Collection[str] = ()) -> None:
    """Warn of what a test found doubtful, unless that was ``said`` already."""
    texts = [*(note.text for note in warnings_of(about)), *further]
    texts = [text for text in dict.fromkeys(texts) if text not in said]
    for text in texts[:MOST_WARNINGS]:
        warn(text)
    if (more := len(texts) - MOST_WARNINGS) > 0:
        warn(f"There are {count_of(more, 'further warning')}. The full summary has them all.")
