"""What a hypothesis compares, in a reader's words."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Mask, count_distinct
from ..study.design import Design, Factor, Term
from ..study.r_syntax import TIME
from ..study.study import Study
from .conditions import conditions, partners
from .contrasts import Hypothesis
from .question import ComparedSamples, Difference

# Levels that say nothing without the name of their variable.
_MUTE = re.compile(r"[-+.\de]+|.|true|false|yes|no|none|low|high|pos|neg", re.IGNORECASE)
_THRESHOLD = re.compile(r"I\((\w+) (>=?) ([-\d.]+)\)")


class HypothesisWords(NamedTuple):
    """A hypothesis in words.

    Attributes
    ----------
    subject, phrase
        Such as "CRC against CTR", as a heading and within a sentence.
    difference
        The two levels or the slope, if the hypothesis is as plain as that.
    where
        Such as "day is 7", if the comparison holds only there.
    defaults
        The variables in ``where`` whose values the user did not choose.
    variable
        The covariate that is tested, if there is just one.
    """

    subject: str
    phrase: str
    difference: Difference | None
    where: str
    defaults: list[str]
    variable: str | None

    @property
    def suffix(self) -> str:
        """The condition, to end a phrase with."""
        return f", where {self.where}" if self.where else ""

    @property
    def title(self) -> str:
        """The subject with its condition."""
        return self.subject + self.suffix

    @property
    def sides(self) -> tuple[str, str] | None:
        """What a negative and a positive estimate mean."""
        if (found := self.difference) is None:
            return None
        if found.levels is None:
            return f"falls with {found.variable}", f"rises with {found.variable}"
        high, low = _spoken(found.variable, found.levels)
        if found.change:
            return f"down in {high}", f"up in {high}"
        return f"higher in {low}", f"higher in {high}"

    def naming_variable(self) -> "HypothesisWords":
        """Say whose levels are compared, where the words leave that out."""
        found = self.difference
        if found is None or found.levels is None or lead_for(found.variable, found.levels):
            return self
        whose = f" ({found.variable})"
        if self.subject.endswith(whose):
            return self
        return self._replace(subject=self.subject + whose, phrase=self.phrase + whose)


def in_words(study: Study, hypothesis: Hypothesis) -> HypothesisWords:
    """Put a hypothesis into words."""
    design, A = study.design, hypothesis.as_asked
    phrases, defaults = conditions(study, hypothesis)
    reduced, kept = design.without(set(partners(study, hypothesis)))
    difference = None
    if len(A) == 1:
        compared = ComparedSamples(reduced, A[:, kept])
        difference = compared.difference() or _interaction(study, compared)
    terms = design.terms_in(hypothesis.asked_columns)
    factors = [design.factors[name] for term in terms for name in term.factors]
    variables = list(dict.fromkeys(v for factor in factors for v in factor.variables))
    variables = variables if design.factors else [term.name for term in terms]
    if (
        difference is None
        and len(factors) == 1
        and A.sum() == 1
        and factors[0].name in design.columns
    ):
        difference = Difference(factors[0].short_name, None) if factors[0].levels else None
    if difference is None:
        whole = len(A) > 1 and len(A) == sum(len(term.columns) for term in terms)
        names = dict.fromkeys(term_in_words(design, term.factors) or term.name for term in terms)
        if whole:
            phrase = f"any effect of {listing(list(names))}"
            subject = _capitalised(phrase)
        else:
            unit = _per_unit(design, terms) if len(A) == 1 else ""
            subject = phrase = _plain(design, hypothesis) + unit
    elif difference.levels is None:
        subject = f"Change for each unit of {difference.variable}"
        phrase = f"the change for each unit of {difference.variable}"
    else:
        subject = phrase = " against ".join(_spoken(difference.variable, difference.levels))
        if difference.change:
            phrase = f"{difference.change}, {phrase}"
            subject = _capitalised(phrase)
    where = " and ".join([*phrases, *(difference.held if difference else ())])
    variable = variables[0] if len(variables) == 1 else None
    return HypothesisWords(subject, phrase, difference, where, defaults, variable)


def _capitalised(phrase: str) -> str:
    return phrase[0].upper() + phrase[1:]


def units_apart(study: Study, hypothesis: Hypothesis, span: float) -> float:
    """Return how many units of the estimate part the two sides: 1 for levels, or else ``span``."""
    found = in_words(study, hypothesis).difference
    return 1.0 if found is not None and found.levels and not found.change else float(span)


def most_like_time(study: Study, factors: list[Factor]) -> Factor:
    """Choose the factor along which the others' effects are best said to change."""

    def merits(factor: Factor) -> tuple[bool, bool, bool]:
        varies = False
        if study.clusters is not None and factor.codes is not None:
            varies = count_distinct(study.clusters, factor.codes) > study.units
        return factor.codes is None, varies, any(map(TIME.search, factor.variables))

    return max(reversed(factors), key=merits)


def level_names(factor: Factor) -> list[str]:
    """Name a factor's levels. Those of ``I(day > 21)`` say which days they are."""
    if (cut := _THRESHOLD.fullmatch(factor.name)) and factor.levels == ["False", "True"]:
        name, value, timely = cut[1], cut[3], TIME.search(cut[1])
        if cut[2] == ">":
            words = ("up to", "after") if timely else ("up to", "above")
        else:
            words = ("before", "from") if timely else ("below", "from")
        return [f"{word} {name} {value}" for word in words]
    return factor.levels or []


def _interaction(study: Study, compared: ComparedSamples) -> Difference | None:
    """Recognise a change along one variable, compared between two levels of another."""
    if len(compared.factors) != 2:
        return None
    design, along = study.design, most_like_time(study, compared.factors)
    (arm,) = [factor for factor in compared.factors if factor is not along]
    if arm.codes is None or arm.levels is None:
        return None
    weights, arms = compared.weights, np.eye(len(arm.levels))[arm.codes].T
    if along.name in design.columns and along.levels != ["0", "1"]:
        values: Array = design.matrix[:, design.columns.index(along.name)]
        change = f"the change for each unit of {term_in_words(design, [along.name])}"
        if np.abs(arms @ weights).max() > 1e-6 * np.abs(weights).sum():
            return None
        net = arms @ (weights * values)
    elif along.codes is not None and along.levels is not None:
        indicators = np.eye(len(along.levels))[along.codes]
        cells = (arms * weights) @ indicators
        if len(used := np.flatnonzero(np.abs(cells).max(axis=0) > 1e-6)) != 2:
            return None
        # The change starts from the baseline, where the factor's own columns vanish.
        own = design.main_columns(along)
        sizes = np.abs(design.matrix[:, own]).sum(axis=1) @ indicators / indicators.sum(axis=0)
        start, end = used[np.argsort(sizes[used].round(9), kind="stable")]
        if not np.allclose(net := cells[:, end], -cells[:, start], atol=1e-6):
            return None
        names = level_names(along)
        change = "the change from {} to {}".format(
            *_spoken(along.short_name, (names[start], names[end]))
        )
        change = f"the change {names[end]}" if names != along.levels and end else change
    else:
        return None
    if not np.allclose(np.sort(net), [-1, *[0] * (len(net) - 2), 1], atol=1e-6):
        return None
    names = level_names(arm)
    return Difference(arm.short_name, (names[net.argmax()], names[net.argmin()]), change=change)


def _per_unit(design: Design, terms: list[Term]) -> str:
    """Name the numbers whose units set the size of a coefficient."""
    factors = [design.factors[name] for term in terms for name in term.factors]
    numbers = [
        term_in_words(design, [factor.name])
        for factor in {f.name: f for f in factors}.values()
        if factor.name in design.columns and factor.levels != ["0", "1"]
    ]
    return f", for each unit of {listing(numbers)}" if numbers else ""


def group_names(compared: ComparedSamples) -> dict[str, Mask]:
    """Name the groups of samples that are compared. A number has none."""
    factors = [f for f in compared.factors if f.levels is not None and f.codes is not None]
    named = {}
    for rows in compared.groups() if factors and not compared.is_numeric else ():
        levels = [(f, f.levels or [], (f.codes or [])[int(rows.argmax())]) for f in factors]
        words = [lead_for(f.short_name, each) + each[code] for f, each, code in levels]
        named[" ".join(words).replace(" ", "_")] = rows
    return named


def term_in_words(design: Design, factors: list[str]) -> str:
    """Name a term of the formula as a paper would."""
    words = []
    for factor in (design.factors[name] for name in factors):
        spline = re.match(r"(bs|cr|cc|te)\(", factor.name) and factor.variables
        if spline:
            words.append(f"a spline of {listing(factor.variables)}")
        else:
            words.append(re.sub(r"^I\((.*)\)$", r"\1", factor.short_name).replace("np.", ""))
    words = [word.replace(" ** ", "^") for word in words]
    return f"the interaction of {listing(words)}" if len(words) > 1 else "".join(words)


def listing(words: list[str]) -> str:
    """Join words with commas and a final 'and'."""
    return " and ".join([", ".join(words[:-1]), words[-1]]) if len(words) > 1 else "".join(words)


def _spoken(variable: str, levels: tuple[str, str]) -> tuple[str, str]:
    return lead_for(variable, levels) + levels[0], lead_for(variable, levels) + levels[1]


def lead_for(variable: str, levels: Iterable[str]) -> str:
    """Return the variable's name and a space, if its levels say nothing without it."""
    return f"{variable} " if any(map(_MUTE.fullmatch, levels)) else ""


def _plain(design: Design, hypothesis: Hypothesis) -> str:
    """Respell a label without its factors' coding."""
    label = hypothesis.label
    crossed = {design.columns[k] for t in design.terms if len(t.factors) > 1 for k in t.columns}
    pairs = sorted(zip(design.columns, design.short_columns, strict=True), key=lambda p: -len(p[0]))
    for column, short in pairs:
        plain = re.sub(r"\[T\.(.*?)\](?=:|$)", r" \1", short) if design.factors else short
        label = label.replace(column, plain.replace(":", " by ") if column in crossed else plain)
    return label
