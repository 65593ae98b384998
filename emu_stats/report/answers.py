"""What a table must say about each comparison behind it, as plain values."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from ..hypotheses.constraints import TYPICAL, among_common_taxa, reference_of
from ..hypotheses.question import Question
from ..tested import Permutations, ReferenceShare, Settings, Tested, Thinning
from .layout import Layout, layout_of
from .words import HypothesisWords, in_words


class Answer(NamedTuple):
    """One comparison: its null, what it is measured against, its meaning, and how it was tested.

    Attributes
    ----------
    label, words
    df, value, margin
        The number of contrasts, and their null values, which are empty if each taxon has its own.
        Or the null is a log fold change within the margin.
    at
        The variables whose values the user chose.
    confounded
        Whether it involves the intercept.
    constraint, brief_constraint, reference_taxa
        The reference, to follow "relative to", and any taxa that the user chose for it.
    recentred
        Whether the paper's estimates were taken against the common taxa, and not against all.
    layout
        How the samples are grouped.
    load_name
    relative_to, least_pvalue, permutations, thinning, reference, guard, rescaled
        As in `Tested`. An answer in shares has a ``reference`` if it replaced one against that.
    """

    label: str
    words: HypothesisWords
    df: int
    value: tuple[float, ...]
    margin: float
    at: tuple[str, ...]
    confounded: bool
    constraint: str
    brief_constraint: str
    reference_taxa: tuple[Any, ...]
    recentred: bool
    layout: Layout | None
    relative_to: str
    least_pvalue: float
    permutations: Permutations | None
    thinning: Thinning | None
    reference: ReferenceShare | None
    guard: str | None
    rescaled: bool
    load_name: str | None

    @property
    def has_reference(self) -> bool:
        """Whether the changes are relative to other taxa."""
        return self.relative_to in ("typical", "constraint")

    @property
    def switched(self) -> bool:
        """Whether it is in shares because no taxon is typical."""
        return self.relative_to == "shares" and self.reference is not None

    @property
    def is_of_no_change(self) -> bool:
        """Whether the null is the usual one."""
        return bool(self.value) and not any(self.value) and not self.margin

    @property
    def basis(self) -> str:
        """Such as "relative to the mean of all taxa", or "as a share of the reads"."""
        return f"relative to {self.constraint}" if self.has_reference else self.brief_basis

    @property
    def brief_basis(self) -> str:
        """The same in a few words."""
        if self.relative_to == "load":
            return "in absolute terms, by the measured load" + (
                f" {self.load_name!r}" if self.load_name else ""
            )
        if self.has_reference:
            return f"relative to {self.brief_constraint}"
        return "as a share of the reads"

    @property
    def label_misleads(self) -> bool:
        """Whether the label reads as arithmetic, as it does between the levels 0 and -1."""
        is_signed = " - -" in self.label or self.label.startswith("-")
        return is_signed and self.words.difference is not None


def answer_of(asked: Question, tested: Tested, options: Settings) -> Answer:
    """Keep what must be said of one test."""
    question, hypothesis, study = tested.question, asked.hypothesis, asked.study
    references = question.references
    constraint, brief = (
        "; ".join(dict.fromkeys(reference_of(each, brief) for each in references))
        for brief in (False, True)
    )
    if options.method == "shift" and tested.reference is not None and tested.reference.is_median:
        constraint += ", less any that plainly changed"
    if references[0] == among_common_taxa(TYPICAL, study):
        brief = "the typical common taxon"
    load = options.load if isinstance(options.load, str) else getattr(options.load, "name", None)
    return Answer(
        label=hypothesis.label,
        words=in_words(study, hypothesis),
        df=question.df,
        value=tuple(hypothesis.value.tolist()) if np.ndim(hypothesis.value) == 1 else (),
        margin=hypothesis.margin,
        at=tuple(name for name, _ in hypothesis.at),
        confounded=bool(study.design.confounded(hypothesis.A).any()),
        constraint=constraint,
        brief_constraint=brief,
        reference_taxa=tuple(getattr(each, "taxa", None) for each in references),
        recentred=options.method == "permutation" and references != asked.references,
        layout=layout_of(question),
        relative_to=tested.relative_to,
        least_pvalue=tested.least_pvalue,
        permutations=tested.permutations,
        thinning=tested.thinning,
        reference=tested.reference,
        guard=tested.guard,
        rescaled=tested.rescaled,
        load_name=None if load is None else str(load),
    )


def with_variables_named(answers: list[Answer], screened: bool = False) -> list[Answer]:
    """Name the variables of a screen, and of any comparisons that would otherwise read alike."""
    titles = Counter(answer.words.title for answer in answers)
    return [
        answer._replace(words=answer.words.naming_variable())
        if screened or titles[answer.words.title] > 1
        else answer
        for answer in answers
    ]
