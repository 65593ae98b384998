"""What a table must say about the analysis behind it, as plain text."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

from ..exceptions import Note, count_of, examples
from ..inference.corrections import correction_name
from ..inference.estimand import Estimand
from ..inference.fitted_study import FittedStudy
from ..inference.testing import Method, Outcome
from ..inputs.scale import as_note
from ..inputs.study import by_reason


class Question(NamedTuple):
    """One hypothesis: its null values, its reference, and its comparison in words if it has any."""

    label: str
    value: tuple[float, ...]
    reference: str
    wording: str | None
    confounded: bool


@dataclass(frozen=True)
class Context:
    """The facts that go with a table of results."""

    method: Method
    questions: list[Question]
    correction: str | None
    facts: dict[str, str]
    notes: list[Note]
    taxa: list[Hashable]
    adjusted: bool
    converged: bool
    identity: tuple[str, ...]

    @property
    def null(self) -> str:
        """The null hypothesis, in words."""
        first = self.questions[0]
        label = first.label if len(self.questions) == 1 else "each pairwise difference"
        if len(first.value) > 1 and not any(first.value):
            return f"all {len(first.value)} coefficients of {label} are 0"
        return f"{label} = {', '.join(f'{value:g}' for value in first.value)} (log scale)"

    @property
    def test_facts(self) -> dict[str, str]:
        """The facts, with the test and its correction."""
        test = {"Test": self.method.name, **self.method.facts}
        return {**self.facts, **test, "Correction": correction_name(self.correction)}

    def difference(self, other: "Context") -> str | None:
        """Name something that keeps two sets of tests from being one analysis."""
        pairs = {
            "the kind of test": self.method.name == other.method.name,
            "the hypothesis or the constraint": self.questions == other.questions,
            "the correction": self.correction == other.correction,
            "the test's settings": self.method.settings == other.method.settings,
            "the data or the model": self.identity == other.identity,
        }
        return next((name for name, same in pairs.items() if not same), None)


def describe_outcome(outcome: Outcome) -> Context:
    """Collect what must be said about a table of tests."""
    _, estimands, method, cautions, correction = outcome
    return describe_fit(estimands[0].fit, estimands, method, cautions, correction)


def _question(estimand: Estimand) -> Question:
    hypothesis = estimand.hypothesis
    return Question(
        hypothesis.label,
        tuple(hypothesis.value.tolist()),
        estimand.reference,
        estimand.compared.wording() if estimand.df == 1 else None,
        bool(estimand.fit.study.design.confounded(hypothesis.A).any()),
    )


def describe_fit(
    fit: FittedStudy,
    estimands: list[Estimand],
    method: Method,
    cautions: list[Note],
    correction: str | None,
) -> Context:
    """Collect the facts and notes on a fit and the questions put to it."""
    study, questions = fit.study, [_question(each) for each in estimands]
    clusters = "none (independent samples)"
    if study.clusters is not None:
        clusters = f"{study.units:,}" + (f" ({study.cluster_name})" if study.cluster_name else "")
    references = dict.fromkeys(question.reference for question in questions)
    converged = fit.estimate.converged
    facts = {
        "Formula": study.formula or f"none; design columns {', '.join(study.design.columns)}",
        "Samples": f"{len(study.samples):,} used, {len(study.dropped_samples):,} dropped",
        "Taxa": f"{len(study.taxa):,} used, {len(study.dropped_taxa):,} dropped",
        "Clusters": clusters,
        "Constraint": "; ".join(references) or "none shown",
        "Estimator": ("Firth-penalized" if fit.penalize else "unpenalized")
        + (", converged" if converged else ", NOT CONVERGED"),
        "Covariance": "robust (sandwich)" if fit.cov_type == "robust" else "naive (Poisson)",
    }
    terms = [term for term in study.design.terms if not study.design.constant[term.columns].all()]
    sets = [repr(c) for each in estimands for c in each.constraints if hasattr(c, "taxa")]
    return Context(
        method, questions, correction, facts, _fit_notes(fit, cautions), study.taxa.tolist(),
        len(terms) > 1, converged, (fit.fingerprint, fit.cov_type, *sets),
    )  # fmt: skip


def _fit_notes(fit: FittedStudy, cautions: list[Note]) -> list[Note]:
    study, found = fit.study, []
    if not fit.estimate.converged:
        found.append("The fit did not converge. Do not rely on these results.")
    if fit.estimate.diverging.any():
        infinite = examples(study.taxa[fit.estimate.diverging], 10)
        found.append(
            f"These taxa are separated, and their estimates stand for infinity: {infinite}."
        )
    if fit.cov_type == "naive":
        found.append(
            "Naive standard errors assume independent Poisson counts, and are far too small for "
            "most sequencing data."
        )
    notes = [*map(Note, found), *map(as_note, study.notes), *dict.fromkeys(cautions)]
    for noun, dropped in (("sample", study.dropped_samples), ("taxon", study.dropped_taxa)):
        for reason, labels in by_reason(dropped).items():
            count = count_of(len(labels), noun)
            notes.append(Note(f"Dropped {count} ({reason}): {examples(labels, 3)}."))
    return notes
