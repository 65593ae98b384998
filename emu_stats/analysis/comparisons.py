"""From what a user asks of a model to the hypotheses that answer it."""

import re
from collections.abc import Mapping
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..exceptions import Advice, InputError, Note, examples, quietly
from ..inference.questions.centred_fit import CentredFit
from ..inference.questions.constraints import Custom, assign_constraints
from ..inference.questions.fit import fit_study, unfitted
from ..inference.questions.hypotheses import Hypothesis, named_terms, null_values
from ..inference.questions.hypothesis_words import level_names
from ..inference.questions.sample_layout import (
    Layout,
    factor_as_variable,
    group_sizes,
    units_beside,
)
from ..inputs.formulas.design import Design, Factor
from ..inputs.formulas.expressions import quoted
from ..inputs.study import Study
from ..readers.studies import Modelled

KINDS = ("baseline", "pairwise", "rest", "joint")
_CONTROL = re.compile(
    r"(healthy[ _-]?)?(control|ctrl?|ctl|ctr|hc)s?|healthy|normal|placebo|sham|vehicle|untreated"
    r"|mock|baseline|before|pre|wt|wild[ _-]?type|naive|none|pbs|chow|unamended",
    re.IGNORECASE,
)


class Asked(NamedTuple):
    """A hypothesis, with the model that it is put to."""

    centred: CentredFit
    hypothesis: Hypothesis


class Choices(NamedTuple):
    """The arguments of the one call that say how a variable becomes hypotheses."""

    compare: str
    value: Any
    at: Any
    baseline: Mapping[str, Any]
    constraint: Any

    def centred(self, modelled: Modelled) -> CentredFit:
        """Prepare a study for the shift test, which needs the paper's fit only for a `Custom`."""
        study = modelled.study
        constraints = assign_constraints(self.constraint, study)
        curved = any(isinstance(each, Custom) for each in constraints)
        fit = fit_study(study, True, "robust", "newton") if curved else unfitted(study)
        return CentredFit(fit, constraints, modelled.coder)


def first_term(modelled: Modelled) -> str:
    """Name the term that the user wrote first, wherever patsy has put it."""
    formula, design = modelled.located.formula, modelled.study.design
    for factors in filter(None, formula.terms):
        return next(term.name for term in design.terms if set(term.factors) == set(factors))
    raise InputError(
        f"The formula {formula.text!r} has no term to test. Write one, as in '~ group'."
    )


def factor_named(design: Design, asked: Any) -> Factor | None:
    """Return the categorical factor that a hypothesis names as a whole, if it does."""
    terms = named_terms(design, asked) if isinstance(asked, str) else []
    factors = [design.factors[name] for term in terms for name in term.factors]
    whole = len(factors) == 1 and factors[0].levels and factors[0].name not in design.columns
    return factors[0] if whole else None


def baseline_of(design: Design, factor: Factor) -> str:
    """Return the level that the coding takes as 0, or failing that the first."""
    levels, codes = factor.levels or [], np.array(factor.codes)
    (term,) = [term for term in design.terms if term.factors == [factor.name]]
    zero = np.unique(codes[~design.matrix[:, term.columns].any(axis=1)])
    return levels[zero[0] if len(zero) == 1 else codes.min()]


def comparisons_of(
    modelled: Modelled, centred: CentredFit, asked: Any, choices: Choices
) -> list[Asked]:
    """Split the test of a factor of several levels into the comparisons that were asked for."""
    factor = factor_named(design := centred.study.design, asked)
    if factor is None or choices.compare == "joint":
        return _at_each(centred, [centred.hypothesis(asked, choices.value)], choices)
    levels = [(factor.levels or [])[code] for code in sorted(set(factor.codes or ()))]
    if choices.compare == "rest" and len(levels) > 2:
        return [k for level in levels for k in _against_the_rest(modelled, factor, level, choices)]
    baseline, found = baseline_of(design, factor), []
    order = [(a, b) for k, a in enumerate(levels) for b in levels[k + 1 :]]
    for (first, second), pair in zip(order, centred.pairs(asked), strict=True):
        if second == baseline:
            pair = pair._replace(label=f"{first} - {second}", A=-pair.A)
        if choices.compare == "pairwise" or baseline in (first, second):
            found.append(pair._replace(value=null_values(choices.value, 1)))
    return _at_each(centred, found, choices)


def _at_each(centred: CentredFit, hypotheses: list[Hypothesis], choices: Choices) -> list[Asked]:
    return [Asked(centred, each) for each in centred.at_each(hypotheses, choices.at)]


def _against_the_rest(
    modelled: Modelled, factor: Factor, level: str, choices: Choices
) -> list[Asked]:
    """Make the other levels one group, as a search for a level's markers does."""
    name, levels = factor.short_name, factor.levels or []
    spare = (f"the rest ({k})" if k > 1 else ("the rest", "the others")[k] for k in count())
    rest = next(each for each in spare if each not in levels)
    inside = np.array(levels)[factor.codes] == level
    column = pd.Series(pd.Categorical(np.where(inside, level, rest), [rest, level]))
    formula = modelled.located.formula.replacing(factor.name, name)
    others = {k: v for k, v in choices.baseline.items() if k != name}
    with quietly():
        centred = choices.centred(modelled.varied(formula, {name: column}, others))
    hypothesis = centred.hypothesis(quoted(name), choices.value)._replace(label=f"{level} - rest")
    return _at_each(centred, [hypothesis], choices)


def labelled(comparisons: list[Asked], name: str) -> list[Asked]:
    """Call one comparison by the name that was asked for, and several by that and their own."""
    labels = [f"{name}: {each.hypothesis.label}" for each in comparisons]
    return [
        each._replace(hypothesis=each.hypothesis._replace(label=label))
        for each, label in zip(comparisons, labels if len(labels) > 1 else [name], strict=True)
    ]


def all_levels(study: Study, factor: Factor) -> Layout:
    """Lay the samples out by a factor's levels."""
    return Layout(factor_as_variable(study, factor), None, units_beside(study, [factor]))


def levels_found(study: Study, factor: Factor, compare: str) -> str:
    """List a factor's levels with their sizes, and say which is the baseline."""
    layout = all_levels(study, factor)
    used = compare == "baseline" or len(layout.along.levels or ()) == 2
    baseline = level_names(factor)[(factor.levels or []).index(baseline_of(study.design, factor))]
    return group_sizes(layout, baseline if used else None)


def likelier_baseline(study: Study, factor: Factor, choices: Choices) -> Note | None:
    """Notice that the alphabet chose the baseline, though another level looks like a control."""
    name, levels = factor.short_name, factor.levels or []
    if name in choices.baseline or (choices.compare != "baseline" and len(levels) > 2):
        return None
    baseline = baseline_of(study.design, factor)
    controls = [level for level in levels if _CONTROL.fullmatch(level)]
    if not controls or baseline in controls or levels != sorted(levels) or "," in factor.name:
        return None
    return Note(
        f"The baseline of {name!r} is {baseline!r}, which comes first in the alphabet, though "
        f"{examples(controls[:1])} looks like the control.",
        "To compare with that, pass "
        + Advice(f"baseline={{{name!r}: {controls[0]!r}}}.", f"--baseline {name}={controls[0]}."),
    )
