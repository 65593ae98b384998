"""What a hypothesis compares, in a reader's words."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..arrays import Mask
from ..hypotheses.compared import (
    ComparedSamples,
    Interaction,
    meaning_of,
    partners,
)
from ..hypotheses.conditions import vanishing, written_value
from ..hypotheses.contrasts import Hypothesis
from ..study.design import Design, Factor, Term
from ..study.levels import TIME
from ..study.study import Study

# Levels that say nothing without the name of their variable.
_MUTE = re.compile(r"[-+.\de]+|.|true|false|yes|no|none|low|high|pos|neg", re.IGNORECASE)
_THRESHOLD = re.compile(r"I\((\w+) (>=?) ([-\d.]+)\)")


class Compared(NamedTuple):
    """The two ``levels`` of a variable that are compared, or none for its slope."""

    variable: str
    levels: tuple[str, str] | None
    # In an interaction, what differs between the levels, such as "the change after day 21".
    change: str = ""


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
    difference: Compared | None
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
    phrases, defaults = _conditions(study, hypothesis)
    meaning, difference = meaning_of(study, hypothesis), None
    if isinstance(meaning, Interaction):
        difference = _interaction(design, meaning)
    elif meaning is not None:
        difference = Compared(meaning.variable, meaning.levels)
        phrases += [f"{name} is {level}" for name, level in meaning.held]
    terms = design.terms_in(hypothesis.asked_columns)
    factors = [design.factors[name] for term in terms for name in term.factors]
    variables = list(dict.fromkeys(v for factor in factors for v in factor.variables))
    variables = variables if design.factors else [term.name for term in terms]
    if difference is None and len(factors) == 1 and A.sum() == 1:
        is_two_valued = factors[0].name in design.columns and factors[0].levels
        difference = Compared(factors[0].short_name, None) if is_two_valued else None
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
    where = " and ".join(phrases)
    variable = variables[0] if len(variables) == 1 else None
    return HypothesisWords(subject, phrase, difference, where, defaults, variable)


def _capitalised(phrase: str) -> str:
    return phrase[0].upper() + phrase[1:]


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


def _interaction(design: Design, found: Interaction) -> Compared:
    arm, high, low, along, step = found
    if step is None:
        change = f"the change for each unit of {term_in_words(design, [along.name])}"
    else:
        (start, end), names = step, level_names(along)
        before, after = _spoken(along.short_name, (names[start], names[end]))
        change = f"the change from {before} to {after}"
        if names != along.levels and end:
            change = f"the change {names[end]}"
    return Compared(arm.short_name, (level_names(arm)[high], level_names(arm)[low]), change)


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


def _conditions(study: Study, hypothesis: Hypothesis) -> tuple[list[str], list[str]]:
    """Word the values at which a comparison holds, and list the variables left at a default."""
    chosen = dict(hypothesis.at)
    factors = [study.design.factors[name] for name in partners(study, hypothesis)]
    left = [
        factor for factor in factors if not set(factor.variables) & {*chosen, *hypothesis.averaged}
    ]
    phrases = [f"{name} is {written_value(value)}" for name, value in chosen.items()]
    phrases += [f"{name} is averaged over its levels" for name in hypothesis.averaged]
    phrases += dict.fromkeys(_default(study, factor) for factor in left)
    return phrases, list(dict.fromkeys(name for factor in left for name in factor.variables))


def _default(study: Study, factor: Factor) -> str:
    """Say where a factor's columns vanish, since that is where its interactions drop out."""
    design, vanishes = study.design, vanishing(study.design, factor)
    numeric = factor.name in design.columns or not factor.levels
    if factor.levels and factor.codes:
        for code in sorted(set(factor.codes)):
            if vanishes[np.array(factor.codes) == code].all():
                return f"{factor.short_name} is {factor.levels[code]}"
    elif vanishes.any() and len(factor.variables) == 1 and study.knows(factor.variables[0]):
        values = study.covariates.loc[vanishes, factor.variables[0]].unique()
        if len(values) == 1 and any(term.factors == [factor.name] for term in design.terms):
            return f"{factor.variables[0]} is {written_value(values[0])}"
    if not numeric:
        return f"{factor.short_name} is averaged over its levels"
    if factor.name.startswith(("center(", "standardize(", "scale(")):
        return f"{factor.name.partition('(')[2].removesuffix(')')} is at its mean"
    return f"{factor.short_name} is 0"
