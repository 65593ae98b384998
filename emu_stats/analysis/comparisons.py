"""From what a user asks of a model to the hypotheses that answer it."""

import re
from collections.abc import Mapping
from dataclasses import replace
from keyword import iskeyword
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from ..exceptions import Advice, InputError, Note, examples, option, quietly
from ..inference.questions.centred_fit import CentredFit
from ..inference.questions.constraints import Custom, assign_constraints
from ..inference.questions.fit import fit_study, unfitted
from ..inference.questions.hypotheses import Hypothesis, named_terms
from ..inference.questions.hypothesis_words import level_names
from ..inference.questions.sample_layout import (
    Layout,
    factor_as_variable,
    group_sizes,
    units_beside,
)
from ..inputs.assembly import Options, named_column
from ..inputs.entry import covariate_frame, study_from_formula
from ..inputs.formulas.covariates import with_baseline
from ..inputs.formulas.design import Design, Factor
from ..inputs.new_samples import Coder
from ..inputs.study import Study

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


class Modeller(NamedTuple):
    """Builds models in the caller's ``scope``, under one ``constraint``."""

    scope: patsy.EvalEnvironment
    constraint: Any

    def centred(self, study: Study, coder: Coder) -> CentredFit:
        """Prepare a study for the shift test, which needs the paper's fit only for a `Custom`."""
        constraints = assign_constraints(self.constraint, study)
        curved = any(isinstance(each, Custom) for each in constraints)
        fit = fit_study(study, True, "robust", "newton") if curved else unfitted(study)
        return CentredFit(fit, constraints, coder)

    def varied(self, study: Study, formula: str, columns: Mapping[str, Any]) -> CentredFit:
        """Model a study's counts again, with another formula and some other covariates."""
        counts = pd.DataFrame(study.counts, study.samples, study.taxa, copy=False)
        groups = None
        if study.clusters is not None and study.cluster_labels:
            labels = [study.cluster_labels[code] for code in study.clusters]
            groups = pd.Series(labels, study.samples, name=study.cluster_name)
        with quietly():
            own, coder = study_from_formula(
                formula,
                self.scope,
                study.covariates.assign(**columns),
                counts,
                Options(groups=groups),
            )
        taxa = study.taxa.get_indexer(own.taxa)
        names = study.names and [study.names[j] for j in taxa]
        earlier = study.totals[study.samples.get_indexer(own.samples)] - own.counts.sum(axis=1)
        own = replace(own, names=names, notes=[], rank=study.rank, filtered_reads=earlier)
        return self.centred(own, coder)


def first_term(formula: str, design: Design) -> str:
    """Name the term that the user wrote first, wherever patsy has put it."""
    written = patsy.ModelDesc.from_formula("~" + formula.rpartition("~")[2]).rhs_termlist
    for factors in ([f.name() for f in term.factors] for term in written if term.factors):
        return next(term.name for term in design.terms if set(term.factors) == set(factors))
    raise InputError(f"The formula {formula!r} has no term to test. Write one, as in '~ group'.")


def with_baselines(data: Any, baseline: Any, formula: str) -> Any:
    """Return the covariates with each named level first among its variable's."""
    if not baseline:
        return data
    if not isinstance(baseline, Mapping):
        raise InputError(
            f"baseline must map variables to levels, such as {{'group': {baseline!r}}}."
        )
    if (frame := covariate_frame(data)) is None:
        return data
    frame, flag = frame.copy(), option("baseline")
    for name, level in baseline.items():
        column = named_column(frame, name, "column for the baseline:")
        coded = re.search(rf"C\(\s*(Q\(.)?{re.escape(name)}(.\))?\s*([,)])", formula)
        if coded and coded[3] == ",":
            raise InputError(
                f"The formula already says how to code {name!r}. Leave out " + flag + "."
            )
        if column.dtype.kind in "iuf" and not coded:
            raise InputError(
                f"{name!r} holds numbers, which have no baseline. If they stand for groups, write "
                f"C({name}) in the formula."
            )
        frame[name] = with_baseline(
            column, f"{level:.15g}" if isinstance(level, float) else str(level)
        )
    return frame


def check_baselines(study: Study, baseline: Any, screened: list[str]) -> None:
    """Refuse a baseline that the model does not use, or that no sample is left with."""
    for name, level in (baseline or {}).items():
        if not study.design.factors_of(name) and name not in screened:
            raise InputError(option("baseline") + f" names {name!r}, which is not in the formula.")
        column = study.covariates[name]
        if not (column == column.cat.categories[0]).any():
            raise InputError(f"No sample is left with the baseline {name}={level}. Choose another.")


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
    centred: CentredFit, asked: Any, compare: str, at: Any, modeller: Modeller
) -> list[Asked]:
    """Split the test of a factor of several levels into the comparisons that were asked for."""
    factor = factor_named(design := centred.study.design, asked)
    if factor is None or compare == "joint":
        return [Asked(centred, centred.hypothesis(asked, at=at))]
    levels = [(factor.levels or [])[code] for code in sorted(set(factor.codes or ()))]
    if compare == "rest" and len(levels) > 2:
        return [_against_the_rest(centred, factor, level, at, modeller) for level in levels]
    baseline, pairs = baseline_of(design, factor), centred.pairs(asked, at)
    order = [(a, b) for k, a in enumerate(levels) for b in levels[k + 1 :]]
    found = []
    for (first, second), pair in zip(order, pairs, strict=True):
        if second == baseline:
            asked = None if pair.asked is None else -pair.asked
            pair = pair._replace(label=f"{first} - {second}", A=-pair.A, asked=asked)
        if compare == "pairwise" or baseline in (first, second):
            found.append(Asked(centred, pair))
    return found


def _against_the_rest(
    centred: CentredFit, factor: Factor, level: str, at: Any, modeller: Modeller
) -> Asked:
    """Make the other levels one group, as a search for a level's markers does."""
    study, name = centred.study, factor.short_name
    rest = "the others" if "the rest" in (factor.levels or ()) else "the rest"
    inside = np.array(factor.levels)[factor.codes] == level
    column = pd.Categorical(np.where(inside, level, rest), [rest, level])
    terms = [
        [quoted(name) if k == factor.name else k for k in t.factors] for t in study.design.terms
    ]
    own = modeller.varied(
        study, "~ " + " + ".join(":".join(t) or "1" for t in terms), {name: column}
    )
    return Asked(own, own.hypothesis(quoted(name), at=at)._replace(label=f"{level} - rest"))


def labelled(comparisons: list[Asked], name: str) -> list[Asked]:
    """Call one comparison by the name that was asked for, and several by that and their own."""
    labels = [f"{name}: {each.hypothesis.label}" for each in comparisons]
    return [
        each._replace(hypothesis=each.hypothesis._replace(label=label))
        for each, label in zip(comparisons, labels if len(labels) > 1 else [name], strict=True)
    ]


def quoted(name: str) -> str:
    """Write a column's name as a formula must."""
    plain = name.isidentifier() and not iskeyword(name) and name not in patsy.builtins.__all__
    return name if plain else f"Q({name!r})"


def levels_found(study: Study, factor: Factor, compare: str) -> str:
    """List a factor's levels with their sizes, and say which is the baseline."""
    variable = factor_as_variable(study, factor)
    used = compare == "baseline" or len(variable.levels or ()) == 2
    baseline = level_names(factor)[(factor.levels or []).index(baseline_of(study.design, factor))]
    layout = Layout(variable, None, units_beside(study, [factor]))
    return group_sizes(layout, baseline if used else None)


def likelier_baseline(study: Study, factor: Factor) -> Note | None:
    """Notice that the alphabet chose the baseline, though another level looks like a control."""
    name, baseline, levels = (
        factor.short_name,
        baseline_of(study.design, factor),
        factor.levels or [],
    )
    controls = [level for level in levels if _CONTROL.fullmatch(level)]
    if not controls or baseline in controls or levels != sorted(levels) or "," in factor.name:
        return None
    return Note(
        f"The baseline of {name!r} is {baseline!r}, which comes first in the alphabet, though "
        f"{examples(controls[:1])} looks like the control.",
        "To compare with that, pass "
        + Advice(f"baseline={{{name!r}: {controls[0]!r}}}.", f"--baseline {name}={controls[0]}."),
    )
