"""A table of tests, with all that must be said about the analysis behind it."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd

from ..errors import Note
from ..hypotheses.contrasts import (
    factor_named,
)
from ..study.lineages import is_lineage
from ..study.study import Study
from ..tested import Settings
from . import text
from .answers import Answer
from .figure_data import DiscoveryData, KeptData
from .layout import Layout, all_levels, group_sizes, levels_found
from .method import Method, correction_name
from .provenance import Provenance
from .text import latin_words
from .words import listing

_FAMILIES = {
    "baseline": "Each level of {} against the baseline",
    "pairwise": "Pairwise comparisons of {}",
    "rest": "Each level of {} against the rest",
}


class Family(NamedTuple):
    """What several comparisons are, taken together.

    Attributes
    ----------
    subject
        Such as "Pairwise comparisons of diet".
    by_term
        Whether they are the model's terms, each corrected alone.
    screened
        Whether each is of a variable that was added to the formula in turn.
    levels, all_levels
        The sizes of the tested factors' levels. The samples by those levels, if each level was
        compared with all the others.
    """

    subject: str = "Several comparisons"
    by_term: bool = False
    screened: bool = False
    levels: str = ""
    all_levels: Layout | None = None


def family_of(study: Study, asked: list[Any], compare: str) -> Family:
    """State the levels that were found, and name the family of comparisons."""
    factors, family = [f for each in asked if (f := factor_named(study.design, each))], Family()
    if len(factors) == len(asked):
        family = family._replace(levels=". ".join(levels_found(study, f, compare) for f in factors))
    if len(asked) == 1 and compare in _FAMILIES and (factors or compare == "pairwise"):
        subject = _FAMILIES[compare].format(factors[0].short_name if factors else asked[0])
        whole = all_levels(study, factors[0]) if compare == "rest" else None
        family = family._replace(subject=subject, all_levels=whole)
    return family


@dataclass(frozen=True, eq=False, kw_only=True)
class Account:
    """The record behind a `TaxonTests`.

    Attributes
    ----------
    whole
        Every test that was run, since a user may keep only some rows to show.
    options, answers, family, provenance
    notes
        What is doubtful about the design.
    discoveries
        The data behind each comparison's figures.
    alternatives
        If a reference moved, the same tests as they were ``"asked"`` and as ``"shares"``.
    """

    whole: pd.DataFrame
    options: Settings
    answers: list[Answer]
    family: Family
    provenance: Provenance
    notes: list[Note]
    discoveries: list[DiscoveryData | KeptData]
    alternatives: dict[str, "Account"] = field(default_factory=dict)

    @cached_property
    def method(self) -> Method:
        """The test, in words."""
        return Method(self.options, self.provenance.cov_type, self.answers)

    @property
    def names(self) -> dict[Hashable, str]:
        """Each taxon's name, by its label."""
        return self.provenance.names

    @property
    def moved(self) -> list[Answer]:
        """The answers against a reference that itself moved."""
        return [k for k in self.answers if k.has_reference and k.reference and k.reference.moved]

    @property
    def switched(self) -> list[Answer]:
        """The answers that are in shares because no taxon is typical."""
        return [each for each in self.answers if each.switched]

    @cached_property
    def other(self) -> "Account | None":
        """The answer that was not chosen, for each comparison whose reference moved."""
        wanted = {each.label for each in self.moved + self.switched}
        if not wanted or not self.alternatives:
            return None
        sides = [
            (k.label, "asked" if k.switched else "shares")
            for k in self.answers
            if k.label in wanted
        ]
        parts = [self.alternatives[side].among([label]) for label, side in sides]
        return replace(
            self,
            whole=pd.concat([each.whole for each in parts]),
            answers=[each.answers[0] for each in parts],
            discoveries=[data for each in parts for data in each.discoveries],
            alternatives={},
        )

    def among(self, labels: list[str]) -> "Account":
        """Keep some of the comparisons."""
        whole = self.whole
        return replace(
            self,
            whole=whole if whole.index.nlevels == 1 else whole[whole.index.isin(labels, level=0)],
            answers=[each for each in self.answers if each.label in labels],
            discoveries=[each for each in self.discoveries if each.label in labels],
        )

    def only(self, answer: Answer) -> "Account":
        """Keep one comparison, with its table indexed by taxon."""
        return replace(self.among([answer.label]), whole=rows_of(self.whole, answer.label))

    def kept(self) -> "Account":
        """Let go of the counts."""
        alternatives = {name: each.kept() for name, each in self.alternatives.items()}
        return replace(
            self, discoveries=[each.kept() for each in self.discoveries], alternatives=alternatives
        )

    @cached_property
    def lineage_of(self) -> dict[Hashable, str]:
        """Each taxon's lineage, where that is known."""
        return self.provenance.lineages or {k: str(k) for k in self.names if is_lineage(k)}

    def latin_words(self, taxon: Hashable) -> frozenset[str]:
        """Return the words of a taxon's name that stand for a genus or a species."""
        by_genus = list(self.provenance.ranks) == ["genus"]
        return latin_words(self.names[taxon], self.lineage_of.get(taxon, ""), by_genus)

    @property
    def renamed(self) -> bool:
        """Whether the names differ from the labels."""
        return any(name != str(label) for label, name in self.names.items())

    def null(self, exp: bool = False, in_words: bool = False) -> str:
        """Word the null hypothesis, on the scale of the table that it goes with."""
        first, several = self.answers[0], len(self.answers) > 1
        if first.margin:
            return f"a fold change between {text.fold(-first.margin)} and {text.fold(first.margin)}"
        if not first.value:
            return "each taxon's change is the value that was given for it (null_value)"
        if several and self.family.by_term:
            return "for each term, all its coefficients are 0"
        if several and all(each.is_of_no_change for each in self.answers):
            return "in each comparison, no change"
        if first.df > 1 and first.is_of_no_change:
            return f"all {first.df} coefficients of {first.label} are 0{first.words.suffix}"
        if several and len({each.value for each in self.answers}) > 1:
            return "in each comparison, the value that it states"
        if exp and first.df == 1:
            fold = f"a fold change of {text.fold(first.value[0])}"
            return "no change (a fold change of 1)" if first.is_of_no_change else fold
        subject = first.words.subject if in_words or first.label_misleads else first.label
        values = ", ".join(f"{value:g}" for value in first.value)
        if several:
            return f"each comparison = {values} (log scale){self.shared_suffix}"
        return f"{subject} = {values} (log scale){first.words.suffix}"

    @property
    def by_rank(self) -> str:
        """The rank that the taxa were summed to, to end a title with."""
        ranks = list(self.provenance.ranks)
        if len(ranks) > 3:
            return f", at {len(ranks)} ranks from {ranks[0]} to {ranks[-1]}"
        return f", by {listing(ranks)}" if ranks else ""

    @property
    def shared_suffix(self) -> str:
        """The condition under which every comparison holds, if there is one, to end a phrase."""
        suffixes = {answer.words.suffix for answer in self.answers}
        return suffixes.pop() if len(suffixes) == 1 else ""

    @property
    def subject(self) -> str:
        """What was tested, for a reader."""
        first = self.answers[0]
        if len(self.answers) == 1:
            return first.words.title
        if self.family.by_term:
            return "Each term of the model"
        if self.shared_suffix or not first.at:
            return self.family.subject + self.shared_suffix
        alike = all(each.words.subject == first.words.subject for each in self.answers)
        return (
            f"{first.words.subject if alike else self.family.subject}, at each value of "
            f"{' and '.join(first.at)}"
        )

    @property
    def title(self) -> str:
        """The subject, with the ranks."""
        return self.subject + self.by_rank

    @property
    def across(self) -> str:
        """What one correction covers beside the taxa, to end a phrase with."""
        if self.family.by_term:
            return ", within each term"
        sizes = {"comparisons": len(self.answers), "ranks": len(self.provenance.ranks)}
        covered = [name for name, size in sizes.items() if size > 1]
        return f", over all {' and '.join(covered)} together" if covered else ""

    @property
    def brief_basis(self) -> str:
        """What the changes are measured against, in a few words."""
        return " or ".join(dict.fromkeys(answer.brief_basis for answer in self.answers))

    @property
    def group_sizes(self) -> str:
        """The sizes of the groups, or the range of a number."""
        if self.family.levels or self.family.screened:
            return self.family.levels
        return ". ".join(dict.fromkeys(group_sizes(k.layout) for k in self.answers if k.layout))

    @property
    def facts(self) -> dict[str, str]:
        """The header of a summary."""
        facts = self.provenance.facts | {"Reference": self._reference()} | self.provenance.fit_facts
        if self.group_sizes:
            facts["Groups"] = self.group_sizes
        correction = correction_name(self.options.correction)
        if self.options.correction is not None:
            correction += " of the pooled p-values (pooled_pvalue)" if self.method.pooled else ""
            correction += self.across
        return {**facts, "Test": self.method.name, **self.method.facts, "Correction": correction}

    def _reference(self) -> str:
        """Name the reference, and for a shift test count its taxa over all the comparisons."""

        def extent(numbers: list[int]) -> str:
            return " to ".join(f"{k:,}" for k in dict.fromkeys([min(numbers), max(numbers)]))

        against = [each for each in self.answers if each.has_reference]
        words = "; ".join(dict.fromkeys(each.constraint for each in against))
        if self.method.typical and (used := [each.reference for each in against if each.reference]):
            taxa, left_out = extent([k.taxa for k in used]), extent([k.left_out for k in used])
            without = "" if left_out == "0" else f", without {left_out}"
            words += "" if taxa == "1" else f" ({taxa} taxa{without})"
        if len(self.provenance.ranks) > 1 and against:
            words += f", at the rank of {list(self.provenance.ranks)[-1]}"
        for basis in dict.fromkeys(each.basis for each in self.answers if not each.has_reference):
            lead = "; where no taxon is typical," if against else "none;"
            words += f"{lead} changes are {basis}"
        return words or "none shown"

    def data_of(self, taxon: Hashable) -> DiscoveryData | KeptData:
        """Return the slice of a single comparison's data that holds a taxon."""
        return next(each for each in self.discoveries if taxon in each.tested)

    def difference(self, other: "Account") -> str | None:
        """Name something that keeps two sets of tests from being one analysis."""
        ours, theirs = (
            [(k.label, k.value, k.margin, k.basis, k.reference_taxa) for k in each.answers]
            for each in (self, other)
        )
        made = [(each.provenance.fingerprint, each.provenance.fit_facts) for each in (self, other)]
        pairs = {
            "the kind of test": self.method.name == other.method.name,
            "the hypothesis or the constraint": ours == theirs,
            "the correction": self.options.correction == other.options.correction,
            "the test's settings": self.options.settings == other.options.settings,
            "the data or the model": made[0] == made[1],
        }
        return next((name for name, same in pairs.items() if not same), None)


def rows_of(table: pd.DataFrame, label: str) -> pd.DataFrame:
    """Return the rows of one comparison, indexed by taxon."""
    if table.index.nlevels == 1:
        return table
    return table[table.index.get_level_values(0) == label].droplevel(0)
