"""What a table must say about the analysis behind it, as plain text."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import pandas as pd

from ...exceptions import Note, examples
from ...inference.diagnostics.discovery_data import DiscoveryData, KeptData, with_drivers
from ...inference.methods.corrections import correction_name
from ...inference.methods.fitted_shares import moved_reference
from ...inference.methods.records import Procedure, ReferenceShare
from ...inference.methods.running import Outcome, cautions_of
from ...inference.questions.constraints import common_taxa
from ...inference.questions.estimand import Estimand
from ...inference.questions.fit import Fit
from ...inference.questions.hypothesis_words import (
    HypothesisWords,
    in_words,
    listing,
    term_in_words,
)
from ...inference.questions.sample_layout import Layout, group_sizes
from ...inputs.study import by_reason
from ...inputs.taxonomy.lineages import is_lineage
from . import text
from .method import Method
from .names import latin_words

# These follow all other columns, in files too, where programs may find the others by position.
APPENDED = ("df_denom", "share_estimate", "in_reference", "extrapolated")


class Question(NamedTuple):
    """One hypothesis: its null values, what they are measured against, and its meaning."""

    label: str
    value: tuple[float, ...]
    # Such as "relative to the mean of all taxa", or "as a share of the reads".
    basis: str
    words: HypothesisWords
    confounded: bool
    # The same as the basis, in a few words.
    brief_basis: str

    @property
    def df(self) -> int:
        """The number of contrasts."""
        return len(self.value)

    @property
    def label_misleads(self) -> bool:
        """Whether the label reads as arithmetic, as it does between the levels 0 and -1."""
        is_signed = " - -" in self.label or self.label.startswith("-")
        return is_signed and self.words.difference is not None


def with_variables_named(questions: list[Question], screened: bool = False) -> list[Question]:
    """Name the variables of a screen, and of any questions that would otherwise read alike."""
    titles = Counter(question.words.title for question in questions)
    return [
        question._replace(words=question.words.naming_variable())
        if screened or titles[question.words.title] > 1
        else question
        for question in questions
    ]


class Twin(NamedTuple):
    """A taxon with the same reads as one below it, which takes the result of that ``child``."""

    name: str
    lineage: str
    child: Hashable


@dataclass(frozen=True, kw_only=True)
class Provenance:
    """The model and its data, for a methods section. ``dropped`` has (noun, reason, labels)."""

    terms: list[str]
    samples: int
    clusters: int | None
    cluster_name: str | None
    filters: list[str]
    dropped: list[tuple[str, str, list[Hashable]]]
    penalized: bool
    cov_type: str
    robust: bool
    data_notes: list[Note]
    ranks: list[str]
    # If screened variables differ in their samples, the least that any had.
    fewest_samples: int | None = None


@dataclass(frozen=True, kw_only=True)
class TableFacts:
    """The facts that go with a table of results. ``names`` has each taxon's name, by its label."""

    procedure: Procedure
    questions: list[Question]
    correction: str | None
    facts: dict[str, str]
    notes: list[Note]
    names: dict[Hashable, str]
    provenance: Provenance
    converged: bool
    identity: tuple[str, ...]
    # In the order of ``names``.
    lineages: list[str] | None = None
    discoveries: list[DiscoveryData | KeptData] = field(default_factory=list)
    # Whether the questions are the model's terms, each corrected alone, and not pairs of levels.
    by_term: bool = False
    # What several questions are, if they are not all the pairs of a factor's levels.
    family: str = ""
    # Whether printing shows only the discoveries, as fold changes.
    brief: bool = False
    # Whether each question is about a variable that was added to the formula in turn.
    screened: bool = False
    # The sizes of the groups, and whether they are groups and not only a range of a number.
    group_sizes: str = ""
    has_groups: bool = False
    # The same tests with equal loads, if a reference moved.
    share_tests: pd.DataFrame | None = None
    # Every test that was run, since a user may have kept only some rows to show.
    whole: pd.DataFrame | None = None
    # With several ranks, the taxa that were not tested a second time, by their labels.
    twins: dict[Hashable, Twin] = field(default_factory=dict)
    # The samples by their own levels, if each level was compared with all the others.
    all_levels: Layout | None = None

    @cached_property
    def method(self) -> Method:
        """The test, in words."""
        degrees = [question.df for question in self.questions]
        return Method(
            procedure=self.procedure,
            cov_type=self.provenance.cov_type,
            single=1 in degrees,
            joint=max(degrees, default=1) > 1,
        )

    @cached_property
    def references(self) -> list[ReferenceShare]:
        """What is known of each question's reference, at each rank."""
        labels = {question.label for question in self.questions}
        return [each for each in self.procedure.found(ReferenceShare) if each.label in labels]

    @property
    def moved(self) -> list[ReferenceShare]:
        """For each question whose reference moved, the lowest rank at which it did."""
        return list({each.label: each for each in self.references if each.moved}.values())

    @property
    def taxa(self) -> list[Hashable]:
        """The labels of all the model's taxa."""
        return list(self.names)

    @cached_property
    def lineage_of(self) -> dict[Hashable, str]:
        """Each taxon's lineage, where that is known."""
        own = dict(zip(self.names, self.lineages, strict=True)) if self.lineages else {}
        return own or {label: str(label) for label in self.names if is_lineage(label)}

    def latin_words(self, taxon: Hashable) -> frozenset[str]:
        """Return the words of a taxon's name that stand for a genus or a species."""
        by_genus = self.provenance.ranks == ["genus"]
        return latin_words(self.names[taxon], self.lineage_of.get(taxon, ""), by_genus)

    @property
    def renamed(self) -> bool:
        """Whether the names differ from the labels."""
        return any(name != str(label) for label, name in self.names.items())

    @property
    def null(self) -> str:
        """The null hypothesis, in words."""
        first = self.questions[0]
        return self._null(first.words.subject if first.label_misleads else first.label)

    def _null(self, subject: str) -> str:
        first, several = self.questions[0], len(self.questions) > 1
        if several and self.by_term:
            return "for each term, all its coefficients are 0"
        if several and self.family:
            return "in each comparison, no change"
        label = "each pairwise difference" if several else first.label
        subject = label if several else subject
        if first.df > 1 and not any(first.value):
            return f"all {first.df} coefficients of {label} are 0{first.words.suffix}"
        values = ", ".join(f"{value:g}" for value in first.value)
        return f"{subject} = {values} (log scale){first.words.suffix}"

    def null_for_readers(self, exp: bool, in_words: bool = False) -> str:
        """Word the null hypothesis on the scale of the table that it goes with."""
        first = self.questions[0]
        if not exp or first.df > 1 or self.by_term:
            return self._null(first.words.subject) if in_words else self.null
        if len(self.questions) > 1 or not first.value[0]:
            return "no change (a fold change of 1)"
        return f"a fold change of {text.fold(first.value[0])}"

    @property
    def by_rank(self) -> str:
        """The rank that the taxa were summed to, to end a title with."""
        ranks = self.provenance.ranks
        if len(ranks) > 3:
            return f", at {len(ranks)} ranks from {ranks[0]} to {ranks[-1]}"
        return f", by {listing(ranks)}" if ranks else ""

    @property
    def shared_suffix(self) -> str:
        """The condition under which every comparison holds, if there is one, to end a phrase."""
        suffixes = {question.words.suffix for question in self.questions}
        return suffixes.pop() if len(suffixes) == 1 else ""

    @property
    def title(self) -> str:
        """What was tested, for a reader."""
        first = self.questions[0].words
        subject = f"Pairwise comparisons of {first.variable or 'the levels'}{self.shared_suffix}"
        subject = "Each term of the model" if self.by_term else self.family or subject
        return (first.title if len(self.questions) == 1 else subject) + self.by_rank

    @property
    def across(self) -> str:
        """What one correction covers beside the taxa, to end a phrase with."""
        sizes = {"comparisons": len(self.questions), "ranks": len(self.provenance.ranks)}
        covered = [name for name, size in sizes.items() if size > 1]
        return f", over all {' and '.join(covered)} together" if covered else ""

    @property
    def test_facts(self) -> dict[str, str]:
        """The facts, with the test and its correction."""
        facts = dict(self.facts)
        if self.method.typical and self.references:
            facts["Reference"] = _reference_sizes(self.references)
        if self.group_sizes:
            facts["Groups"] = self.group_sizes
        correction = correction_name(self.correction)
        if self.correction is not None:
            if self.procedure.kind == "pooled shift":
                correction += " of the pooled p-values (pooled_pvalue)"
            correction += ", within each term" if self.by_term else self.across
        return {**facts, "Test": self.method.name, **self.method.facts, "Correction": correction}

    def only(self, question: Question) -> "TableFacts":
        """Return the facts of one of the questions."""
        discoveries = [each for each in self.discoveries if each.label == question.label]
        whole = None if self.whole is None else rows_of(self.whole, question.label)
        return replace(self, questions=[question], discoveries=discoveries, whole=whole)

    def counted(self, shown: pd.DataFrame) -> pd.DataFrame:
        """Return the rows that an account must count, of which some are ``shown``."""
        return shown if self.whole is None else self.whole

    def data_of(self, taxon: Hashable) -> DiscoveryData | KeptData:
        """Return the part of a single question's data, a rank or a slice, that holds a taxon."""
        return next(each for each in self.discoveries if taxon in each.tested)

    def difference(self, other: "TableFacts") -> str | None:
        """Name something that keeps two sets of tests from being one analysis."""
        pairs = {
            "the kind of test": self.method.name == other.method.name,
            "the hypothesis or the constraint": self.questions == other.questions,
            "the correction": self.correction == other.correction,
            "the test's settings": self.procedure.settings == other.procedure.settings,
            "the data or the model": self.identity == other.identity,
        }
        return next((name for name, same in pairs.items() if not same), None)


def rows_of(table: pd.DataFrame, label: str) -> pd.DataFrame:
    """Return the rows of one comparison, indexed by taxon."""
    if table.index.nlevels == 1:
        return table
    return table[table.index.get_level_values(0) == label].droplevel(0)


def _reference_sizes(references: list[ReferenceShare]) -> str:
    """Count the taxa of each rank's reference, over all the comparisons."""

    def extent(numbers: list[int]) -> str:
        return " to ".join(f"{k:,}" for k in dict.fromkeys([min(numbers), max(numbers)]))

    ranks, parts = dict.fromkeys(each.rank for each in references), []
    for rank in ranks:
        own = [each for each in references if each.rank == rank]
        taxa, left_out = extent([k.taxa for k in own]), extent([k.left_out for k in own])
        words = "1 taxon" if taxa == "1" else f"{taxa} taxa"
        if len(ranks) > 1:
            words += f" at {rank}"
        parts.append(words if left_out == "0" else f"{words}, without {left_out} that changed")
    return "; ".join(parts)


def appended_last(table: pd.DataFrame) -> pd.DataFrame:
    """Move the `APPENDED` columns to the end."""
    last = [name for name in APPENDED if name in table]
    return table[[*table.columns.difference(last, sort=False), *last]]


def describe_outcome(outcome: Outcome) -> tuple[pd.DataFrame, TableFacts]:
    """Finish a table of tests, and collect what must be said about it."""
    centred, table, plans, tested, procedure, correction = outcome
    estimands, cautions = [each.estimand for each in plans], cautions_of(plans)
    both = list(zip(estimands, tested, strict=True))
    table = pd.concat([with_drivers(*each) for each in both]).set_axis(table.index)
    table = appended_last(table)
    about = describe_fit(estimands[0].fit, estimands, procedure, cautions, correction)
    discoveries = [DiscoveryData(centred, *each) for each in both]
    layouts = [each.layout for each in discoveries if each.layout]
    return table, replace(
        about,
        discoveries=[*discoveries],
        by_term=table.index.names[0] == "term",
        group_sizes=". ".join(dict.fromkeys(map(group_sizes, layouts))),
        has_groups=any(each.groups for each in layouts),
    )


def _question(estimand: Estimand, method: Method) -> Question:
    hypothesis, study = estimand.hypothesis, estimand.fit.study
    basis = method.basis or f"relative to {_reference(estimand, method)}"
    brief_basis = method.basis or f"relative to {estimand.reference_words(brief=True)}"
    if method.basis is None and estimand.constraints[0] == common_taxa(study):
        brief_basis = "relative to the typical common taxon"
    return Question(
        label=hypothesis.label,
        value=tuple(hypothesis.value.tolist()),
        basis=basis,
        words=in_words(study, hypothesis),
        confounded=bool(study.design.confounded(hypothesis.A).any()),
        brief_basis=brief_basis,
    )


def _reference(estimand: Estimand, method: Method) -> str:
    if method.trims:
        return f"{estimand.reference}, less any that plainly changed"
    return estimand.reference


def describe_fit(
    fit: Fit,
    estimands: list[Estimand],
    procedure: Procedure,
    cautions: list[Note],
    correction: str | None,
) -> TableFacts:
    """Collect the facts and notes on a fit and the questions put to it."""
    method = Method(procedure=procedure, cov_type=fit.cov_type, single=True, joint=False)
    study, questions = fit.study, [_question(each, method) for each in estimands]
    if not method.typical:
        procedure = procedure.adding(filter(None, map(moved_reference, estimands)))
    clusters = "none (independent samples)"
    if study.clusters is not None:
        clusters = f"{study.units:,}" + (f" ({study.cluster_name})" if study.cluster_name else "")
    references = dict.fromkeys(_reference(each, method) for each in estimands)
    converged = fit.estimate.converged
    facts = {
        "Formula": study.formula or f"none; design columns {', '.join(study.design.columns)}",
        "Samples": f"{len(study.samples):,} used, {len(study.dropped_samples):,} dropped",
        "Taxa": f"{len(study.taxa):,} used, {len(study.dropped_taxa):,} dropped"
        + (f"; summed to {study.rank}" if study.rank else ""),
        "Clusters": clusters,
        "Constraint": f"none; changes are {method.basis}"
        if method.basis
        else "; ".join(references) or "none shown",
        "Estimator": ("Firth-penalized" if fit.penalize else "unpenalized")
        + (", converged" if converged else ", NOT CONVERGED"),
        "Covariance": _covariance(fit),
    }
    sets = [repr(c) for each in estimands for c in each.constraints if hasattr(c, "taxa")]
    names = dict(zip(study.taxa.tolist(), study.shown_names, strict=True))
    # The shift test uses neither the paper's estimator nor its covariance.
    unused = ("Estimator", "Covariance") if method.typical and converged else ()
    return TableFacts(
        procedure=procedure,
        questions=with_variables_named(questions),
        correction=correction,
        facts={name: fact for name, fact in facts.items() if name not in unused},
        notes=_fit_notes(fit, cautions),
        names=names,
        provenance=_provenance(fit),
        converged=converged,
        identity=(fit.fingerprint, _covariance(fit), *sets),
        lineages=study.lineages,
    )


def _covariance(fit: Fit) -> str:
    if fit.jackknifed:
        return f"jackknife (HC3) over {fit.study.unit_name}s, with t degrees of freedom"
    return "robust (sandwich)" if fit.robust else "naive (Poisson)"


def _provenance(fit: Fit) -> Provenance:
    study, design = fit.study, fit.study.design
    terms = [term for term in design.terms if term.factors or design.constant[term.columns[0]] == 0]
    # Interactions go last, where their "and" cannot be taken for that of the list.
    terms.sort(key=lambda term: len(term.factors))
    dropped = [
        (noun, reason, labels)
        for noun, losses in (("sample", study.dropped_samples), ("taxon", study.dropped_taxa))
        for reason, labels in by_reason(losses).items()
    ]
    return Provenance(
        terms=[term_in_words(design, term.factors) or term.name for term in terms],
        samples=len(study.samples),
        clusters=None if study.clusters is None else study.units,
        cluster_name=study.cluster_name,
        filters=study.filters,
        dropped=dropped,
        penalized=fit.penalize,
        cov_type=fit.cov_type,
        robust=fit.robust,
        data_notes=study.notes,
        ranks=[study.rank] if study.rank else [],
    )


def _fit_notes(fit: Fit, cautions: list[Note]) -> list[Note]:
    study, found = fit.study, []
    if not fit.estimate.converged:
        found.append("The fit did not converge. Do not rely on these results.")
    if fit.estimate.diverging.any():
        infinite = examples(compress(study.shown_names, fit.estimate.diverging), 10)
        found.append(
            f"These taxa are separated, and their estimates stand for infinity: {infinite}."
        )
    if not fit.robust:
        found.append(
            "Naive standard errors assume independent Poisson counts, and are far too small for "
            "most sequencing data."
        )
    return [*map(Note, found), *study.notes, *dict.fromkeys(cautions)]
