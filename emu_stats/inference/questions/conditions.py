"""Where a comparison holds, when the tested variable interacts with others."""

from typing import Any

import numpy as np

from ...core.algebra.arrays import Mask
from ...exceptions import InputError, examples, option
from ...inputs.formulas.covariates import tidy
from ...inputs.formulas.design import Design, Factor
from ...inputs.new_samples import Coder, checked_values, design_at
from ...inputs.study import Study
from .compared_samples import ComparedSamples
from .hypotheses import Hypothesis

# What is left of a column below this share of its size is rounding error.
NEGLIGIBLE = 1e-9


def moved_to(study: Study, coder: Coder, hypothesis: Hypothesis, at: Any) -> Hypothesis:
    """Return the same comparison, made at the given values of other variables."""
    design, values = study.design, checked_values(study, at)
    interacting = set(partners(study, hypothesis))
    for name in values:
        if not {f.name for f in design.factors_of(name)} & interacting:
            raise _no_interaction(study.design, hypothesis, name)
    if not values:
        return hypothesis
    # With the values fixed, the model is one in the remaining columns alone.
    kept = design.without({f.name for name in values for f in design.factors_of(name)})[1]
    scaled = design_at(study, coder, values) / design.scales
    weights = np.linalg.lstsq(scaled[:, kept], scaled, rcond=None)[0]
    if np.abs(scaled[:, kept] @ weights - scaled).max() > 1e-6 * np.abs(scaled).max():
        raise InputError(
            option("at")
            + f" needs each interaction of {examples(values)} to come with its main effects, "
            "as '*' writes them. Add those, or write the contrast."
        )
    weights[np.abs(weights) < NEGLIGIBLE] = 0
    weights[:, kept] = np.eye(len(kept))
    A = hypothesis.A[:, kept] / design.scales[kept] @ weights * design.scales
    A = np.where(np.abs(A - np.round(A)) < NEGLIGIBLE * np.abs(A), np.round(A), A)
    return hypothesis._replace(A=A, asked=hypothesis.A, at=tuple(values.items()))


def _no_interaction(design: Design, hypothesis: Hypothesis, name: str) -> InputError:
    tested = [term for term in design.terms if hypothesis.asked_columns[term.columns].any()]
    own = design.factors_of(name)[0].name
    remedy = f"Add the term {tested[0].name}:{own} to the formula."
    if any(name in design.factors[k].variables for term in tested for k in term.factors):
        remedy = "Test the main effect of a variable that does, as 'group' in '~ group * day'."
    return InputError(
        f"{hypothesis.label!r} does not interact with {name!r} in this formula, or already "
        "involves it, so " + option("at") + f" cannot change the comparison. {remedy}"
    )


def settings_label(hypothesis: Hypothesis) -> str:
    """Tell a comparison from the same one at other values."""
    return f"{hypothesis.label} at " + ", ".join(f"{k}={_written(v)}" for k, v in hypothesis.at)


def partners(study: Study, hypothesis: Hypothesis) -> list[str]:
    """List the factors that a hypothesis leaves out, though its terms interact with them."""
    design, columns = study.design, np.abs(hypothesis.as_asked).sum(axis=0)
    tested = [set(term.factors) for term in design.terms if columns[term.columns].any()]
    own = {v for names in tested for name in names for v in design.factors[name].variables}
    found = [
        name
        for term in design.terms
        if any(names and names < set(term.factors) for names in tested)
        for name in term.factors
        if not own & set(design.factors[name].variables)
        and not any(name in names for names in tested)
    ]
    return list(dict.fromkeys(found))


def conditions(study: Study, hypothesis: Hypothesis) -> tuple[list[str], list[str]]:
    """Word the values at which a comparison holds, and list the variables left at a default."""
    chosen = dict(hypothesis.at)
    factors = [study.design.factors[name] for name in partners(study, hypothesis)]
    left = [factor for factor in factors if not set(factor.variables) & set(chosen)]
    phrases = [f"{name} is {_written(value)}" for name, value in chosen.items()]
    phrases += dict.fromkeys(_default(study, factor) for factor in left)
    return phrases, list(dict.fromkeys(name for factor in left for name in factor.variables))


def samples_meant(study: Study, hypothesis: Hypothesis) -> tuple[Mask, list[str]]:
    """Return the samples at the values where a comparison holds, and the variables left pooled.

    A variable is pooled if no sample of some compared group has its value.
    """
    design, chosen, pooled = study.design, dict(hypothesis.at), []
    meant, compared = np.ones(len(study.samples), dtype=bool), ComparedSamples(design, hypothesis.A)
    groups = [compared.samples] if compared.is_numeric else compared.groups()
    for factor in (design.factors[name] for name in partners(study, hypothesis)):
        given = [tidy(study.covariates[v]) == chosen[v] for v in factor.variables if v in chosen]
        there = meant & (np.all(given, axis=0) if given else _vanishing(design, factor))
        if all((there & group).any() for group in groups):
            meant = there
        else:
            pooled += factor.variables
    return meant, list(dict.fromkeys(pooled))


def _vanishing(design: Design, factor: Factor) -> Mask:
    columns = [k for term in design.terms if factor.name in term.factors for k in term.columns]
    return np.abs(design.matrix / design.scales)[:, columns].max(axis=1) < NEGLIGIBLE


def _written(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float | np.floating) else str(value)


def _default(study: Study, factor: Factor) -> str:
    """Say where a factor's columns vanish, since that is where its interactions drop out."""
    design, vanishes = study.design, _vanishing(study.design, factor)
    numeric = factor.name in design.columns or not factor.levels
    if factor.levels and factor.codes:
        for code in sorted(set(factor.codes)):
            if vanishes[np.array(factor.codes) == code].all():
                return f"{factor.short_name} is {factor.levels[code]}"
    elif vanishes.any() and len(factor.variables) == 1 and study.knows(factor.variables[0]):
        values = study.covariates.loc[vanishes, factor.variables[0]].unique()
        if len(values) == 1 and any(term.factors == [factor.name] for term in design.terms):
            return f"{factor.variables[0]} is {_written(values[0])}"
    if not numeric:
        return f"{factor.short_name} is averaged over its levels"
    if factor.name.startswith(("center(", "standardize(", "scale(")):
        return f"{factor.name.partition('(')[2].removesuffix(')')} is at its mean"
    return f"{factor.short_name} is 0"
