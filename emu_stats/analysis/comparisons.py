"""From what a user asks of a model to the hypotheses that answer it."""

import re
from collections.abc import Mapping
from itertools import combinations, count
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, Note, examples, quietly
from ..glm.estimand import estimand_of
from ..glm.fit import fit_study
from ..hypotheses.conditions import Conditions
from ..hypotheses.constraints import Custom, assign_constraints
from ..hypotheses.contrasts import (
    Hypothesis,
    baseline_of,
    factor_named,
    named_terms,
    pairwise_hypotheses,
    parse_hypothesis,
)
from ..hypotheses.question import Question, question_of
from ..io.studies import Modelled
from ..study.design import Design, Factor
from ..study.expressions import quoted
from ..study.study import Study

KINDS = ("baseline", "pairwise", "rest", "joint")

_CONTROL = re.compile(
    r"(healthy[ _-]?)?(control|ctrl?|ctl|ctr|hc)s?|healthy|normal|placebo|sham|vehicle|untreated"
    r"|mock|baseline|before|pre|wt|wild[ _-]?type|naive|none|pbs|chow|unamended",
    re.IGNORECASE,
)


class Choices(NamedTuple):
    """The arguments of the one call that say how a variable becomes questions."""

    compare: str
    conditions: Conditions
    baseline: Mapping[str, Any]
    constraint: Any
    method: str
    cov_type: str

    def questions(self, study: Study, hypotheses: list[Hypothesis]) -> list[Question]:
        """Put some hypotheses to a study.

        The shift test needs the paper's fit only for a `Custom`.
        """
        constraints = assign_constraints(self.constraint, study)
        hypotheses = self.conditions.applied(study, hypotheses)
        if self.method == "shift" and not any(isinstance(each, Custom) for each in constraints):
            return [question_of(study, each, constraints) for each in hypotheses]
        fit = fit_study(study, cov_type=self.cov_type)
        return [estimand_of(fit, each, constraints) for each in hypotheses]


def first_term(modelled: Modelled) -> str:
    """Name the term that the user wrote first, wherever patsy has put it."""
    formula, design = modelled.located.formula, modelled.study.design
    for factors in filter(None, formula.terms):
        return next(term.name for term in design.terms if set(term.factors) == set(factors))
    raise InputError(
        f"The formula {formula.text!r} has no term to test. Write one, as in '~ group'."
    )


def questions_of(
    modelled: Modelled, asked: list[tuple[Any, str | None]], choices: Choices
) -> list[Question]:
    """Split each test into the comparisons that were asked for.

    They take its name, if it has one.
    """
    study, hypotheses, questions = modelled.study, [], []
    for each, name in asked:
        factor = factor_named(study.design, each)
        if factor is not None and choices.compare == "rest" and len(factor.used_levels) > 2:
            questions += _against_the_rest(modelled, factor, choices, name)
        else:
            hypotheses += labelled(
                _hypotheses_of(study.design, each, factor, choices.compare), name
            )
    return (choices.questions(study, hypotheses) if hypotheses else []) + questions


def _hypotheses_of(
    design: Design, asked: Any, factor: Factor | None, compare: str
) -> list[Hypothesis]:
    of_cells = compare == "pairwise" and isinstance(asked, str) and factor is None
    if of_cells and _are_cells(design, asked):
        return pairwise_hypotheses(design, asked)
    if factor is None or compare == "joint":
        return [parse_hypothesis(design, asked)]
    levels = factor.used_levels
    baseline, found = baseline_of(design, factor), []
    for (first, second), pair in zip(
        combinations(levels, 2), pairwise_hypotheses(design, asked), strict=True
    ):
        if second == baseline:
            pair = pair._replace(label=f"{first} - {second}", A=-pair.A)
        if compare == "pairwise" or baseline in (first, second):
            found.append(pair)
    return found


def _are_cells(design: Design, name: str) -> bool:
    """Say whether a name is that of an interaction of factors."""
    factors = [design.factors[k] for term in named_terms(design, name) for k in term.factors]
    return len(factors) > 1 and all(factor.levels for factor in factors)


def _against_the_rest(
    modelled: Modelled, factor: Factor, choices: Choices, prefix: str | None
) -> list[Question]:
    """For each level, make the other levels one group, as a search for its markers does."""
    name, levels, found = factor.short_name, factor.levels or [], []
    spare = (f"the rest ({k})" if k > 1 else ("the rest", "the others")[k] for k in count())
    rest = next(each for each in spare if each not in levels)
    formula = modelled.located.formula.replacing(factor.name, name)
    others = {k: v for k, v in choices.baseline.items() if k != name}
    for level in factor.used_levels:
        inside = np.array(factor.labels) == level
        column = pd.Series(pd.Categorical(np.where(inside, level, rest), [rest, level]))
        with quietly():
            study = modelled.varied(formula, {name: column}, others).study
        label = f"{prefix}: {level} - rest" if prefix else f"{level} - rest"
        found += choices.questions(
            study, [parse_hypothesis(study.design, quoted(name))._replace(label=label)]
        )
    return found


def labelled(hypotheses: list[Hypothesis], name: str | None) -> list[Hypothesis]:
    """Call one comparison by the name that was asked for, and several by that and their own."""
    if name is None:
        return hypotheses
    several = len(hypotheses) > 1
    return [
        each._replace(label=f"{name}: {each.label}" if several else name) for each in hypotheses
    ]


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
        f"To compare with that, pass baseline={{{name!r}: {controls[0]!r}}}.",
    )
