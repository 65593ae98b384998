"""What a table must say about the analysis behind it, as plain text."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

from ..corrections import correction_name
from ..exceptions import count_of, examples
from ..fit import Fit
from ..inputs.study import by_reason

TEST_NAMES = {"score": "robust score test", "wald": "Wald test"}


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

    kind: str
    questions: list[Question]
    correction: str | None
    facts: dict[str, str]
    notes: list[str]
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
        test = TEST_NAMES[self.kind]
        return {**self.facts, "Test": test, "Correction": correction_name(self.correction)}

    def difference(self, other: "Context") -> str | None:
        """Name something that keeps two sets of tests from being one analysis."""
        pairs = {
            "the kind of test": self.kind == other.kind,
            "the hypothesis or the constraint": self.questions == other.questions,
            "the correction": self.correction == other.correction,
            "the data or the model": self.identity == other.identity,
        }
        return next((name for name, same in pairs.items() if not same), None)


def describe_fit(
    fit: Fit,
    kind: str,
    questions: list[Question],
    correction: str | None,
    cautions: list[str],
    reference_sets: list[str],
) -> Context:
    """Collect the facts and notes on a fit and the questions put to it."""
    study = fit.study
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
    notes = [] if converged else ["The fit did not converge. Do not rely on these results."]
    if fit.estimate.diverging.any():
        infinite = examples(study.taxa[fit.estimate.diverging], 10)
        notes.append(
            f"These taxa are separated, and their estimates stand for infinity: {infinite}."
        )
    if fit.cov_type == "naive":
        notes.append(
            "Naive standard errors assume independent Poisson counts, and are far too small for "
            "most sequencing data."
        )
    notes += [*study.notes, *dict.fromkeys(cautions)]
    for noun, dropped in (("sample", study.dropped_samples), ("taxon", study.dropped_taxa)):
        for reason, labels in by_reason(dropped).items():
            notes.append(
                f"Dropped {count_of(len(labels), noun)} ({reason}): {examples(labels, 3)}."
            )
    terms = [term for term in study.design.terms if not study.design.constant[term.columns].all()]
    identity = (fit.fingerprint, fit.cov_type, *reference_sets)
    taxa = study.taxa.tolist()
    return Context(
        kind, questions, correction, facts, notes, taxa, len(terms) > 1, converged, identity
    )
