"""Terms of a formula that stand for subjects or pairs, and so say which samples belong together."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array, Indices, codes_of_rows, count_distinct, residuals
from ..errors import examples
from .design import Design, Factor
from .expressions import quoted
from .frames import names_columns, tidy
from .study import Study

# A factor with this many levels, and this few samples in each, may stand for subjects or pairs.
FEWEST_LEVELS, SMALL_LEVELS = 4, 4
# Experiments with blocks seldom have more treatments than this.
MOST_TREATMENTS = 8
SUBJECT = re.compile(
    r"(?<![a-z])(subject|subj|patient|pt|participant|individual|person|volunteer|mouse|infant|pair"
    r"|ind|indiv|animal|donor|id)s?(id)?([ _.]?(id|no|number))?$",
    re.IGNORECASE,
)

# Other things that hold several samples, which are then alike.
_HOLDER = re.compile(
    r"(?<![a-z])(cage|tank|pen|litter|pot|plot|hive|colony|aquarium|flask|reactor|family|household"
    r"|rat|pig|cow|bird|fish|plant|host|child|mother)s?([ _.]?(id|no|number|name))?$",
    re.IGNORECASE,
)
# A variable goes with some units if random labels would be constant within them this seldom. The
# second holds for units that contain the clusters which the user gave.
BY_CHANCE = (0.005, 0.001)
# Their samples must also be alike by this many standard errors, among so many samples and taxa.
PLAINLY_ALIKE, MOST_COMPARED = 2.5, 400


def has_small_levels(design: Design, factor: Factor) -> bool:
    """Say whether a factor has several levels, with only a few samples in each."""
    return len(factor.levels or ()) >= max(FEWEST_LEVELS, len(design.matrix) / SMALL_LEVELS)


def finest_factor(design: Design, involved: set[str]) -> Factor | None:
    """Find a factor with only a few samples in each level, apart from those ``involved``."""
    others = [factor for name, factor in design.factors.items() if name not in involved]
    finest = max(others, key=lambda factor: len(factor.levels or []), default=None)
    return finest if finest is not None and has_small_levels(design, finest) else None


def units_beside(study: Study, factors: list[Factor]) -> Indices | None:
    """Return the clusters, or the pairs that the formula has beside some factors."""
    if study.clusters is not None:
        return study.clusters
    pairing = finest_factor(study.design, {factor.name for factor in factors})
    return None if pairing is None else np.array(pairing.codes)


def are_plainly_subjects(design: Design, factor: Factor) -> bool:
    """Tell subjects from treatments in blocks, by the factor's name or its number of levels."""
    levels = len(factor.levels or ())
    if SUBJECT.search(factor.short_name):
        return levels >= FEWEST_LEVELS
    return levels > MOST_TREATMENTS and has_small_levels(design, factor)


def clustered_on_subjects(study: Study, first_term: list[str]) -> Study:
    """Make clusters of a term that looks like subjects, unless the user gave some.

    Its coefficients use up the residuals, and errors over single samples would be too small.
    """
    design = study.design
    alone = [term.factors[0] for term in design.terms if len(term.factors) == 1]
    if study.clusters is not None or len(design.factors) < 2:
        return study
    found = [
        factor
        for factor in map(design.factors.__getitem__, alone)
        if are_plainly_subjects(design, factor)
        or (has_small_levels(design, factor) and factor.name not in first_term)
    ]
    if not found:
        return study
    factor = max(found, key=lambda each: len(each.levels or ()))
    labels = pd.Series(factor.labels, name=factor.short_name)
    return replace(study.clustered(labels), subjects=factor.name)


def subject_columns(study: Study) -> list[int]:
    """List the design columns that only say how the clusters differ from one another."""
    design, found = study.design, []
    for factor in design.factors.values() if study.clusters is not None else ():
        if study.subjects == factor.name and not are_plainly_subjects(design, factor):
            continue
        if (
            factor.codes
            and count_distinct(factor.codes, study.unit_of) == len(factor.levels or ()) > 2
        ):
            found += design.columns_with(factor)
    return sorted(set(found))


def _names_units(name: str) -> bool:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return bool(SUBJECT.search(spaced) or _HOLDER.search(spaced))


def unused_units(study: Study, tested: Array, label: str, strata: str | None) -> str | None:
    """Notice a column of subjects or cages, within which the ``tested`` (n, k) are constant."""
    first = np.unique(study.unit_of, return_index=True)[1]
    cells = codes_of_rows(tested)
    shares = np.bincount(cells[first]) / len(first)
    for name in filter(_names_units, map(str, study.covariates)):
        if study.design.factors_of(name) or name == strata:
            continue
        codes = pd.factorize(tidy(study.covariates[name]))[0]
        known = codes >= 0
        units, pairs = codes.max() + 1, set(zip(codes[known], cells[known], strict=True))
        if units <= len(shares) or units != len(pairs):
            continue
        sizes = np.bincount(codes[first][known[first]])
        chance = np.prod([(shares**size).sum() for size in sizes[sizes > 1]])
        if chance < BY_CHANCE[study.clusters is not None] and _are_alike(study, codes, cells):
            return (
                f"{label!r} is the same throughout each of the {codes.max() + 1:,} values of the "
                f"column {name!r}, whose samples are taken as independent. That makes false "
                f"discoveries. Pass groups={name!r}."
            )
    return None


def _are_alike(study: Study, codes: Indices, cells: Indices) -> bool:
    """Say whether samples with one code are plainly more alike than others in their cell."""
    rows = np.argsort(codes, kind="stable")[-MOST_COMPARED:]
    Y = study.counts[np.ix_(rows, np.argsort(-study.prevalence, kind="stable")[:MOST_COMPARED])]
    logs = np.log(Y / Y.sum(axis=1, keepdims=True).clip(1e-100) + 1 / np.median(study.totals))
    logs = residuals(logs - logs.mean(axis=1, keepdims=True), study.design.matrix[rows])
    logs /= np.linalg.norm(logs, axis=0) + 1e-9
    logs /= np.linalg.norm(logs, axis=1, keepdims=True) + 1e-9
    first, second = np.triu_indices(len(rows), 1)
    likeness, (first, second) = (logs @ logs.T)[first, second], (rows[first], rows[second])
    compared = (cells[first] == cells[second]) & (study.unit_of[first] != study.unit_of[second])
    together = compared & (codes[first] == codes[second]) & (codes[first] >= 0)
    if not together.any() or not (apart := compared & ~together).any():
        return False
    error = likeness[compared].std() * np.sqrt(1 / together.sum() + 1 / apart.sum())
    return bool(likeness[together].mean() - likeness[apart].mean() > PLAINLY_ALIKE * error)


def lone_groups(groups: Any, study: Study) -> str | None:
    """Notice several columns as ``groups`` that each hold samples together, and jointly none."""
    if not names_columns(groups, study.covariates.columns) or study.units < len(study.samples):
        return None
    crossed = [name for name in groups if not study.design.factors_of(name)]
    crossed = [name for name in crossed if study.covariates[name].duplicated().any()]
    if len(crossed) < 2:
        return None
    unit, *others = sorted(
        crossed, key=lambda k: (not _names_units(k), -study.covariates[k].nunique())
    )
    terms = " ".join(f"+ C({quoted(name)})" for name in others)
    return (
        f"The combinations of {examples(groups)} leave every sample in a cluster of its own, so "
        f"nothing is allowed for. Give the independent unit alone, as with groups={unit!r}, and "
        f"write {terms} in the formula."
    )


def nested_subjects(study: Study) -> str | None:
    """Notice a coefficient for each subject within each group, which compares one with one."""
    design = study.design
    for term in (term for term in design.terms if len(term.factors) == 2):
        outer, inner = sorted(
            map(design.factors.__getitem__, term.factors), key=lambda k: _names_units(k.short_name)
        )
        if not outer.codes or not inner.codes or inner.name in design.columns:
            continue
        cells = codes_of_rows(outer.codes, inner.codes)
        same = [
            name
            for name in filter(_names_units, map(str, study.covariates))
            if study.covariates[name].nunique()
            == cells.max() + 1
            == len(set(zip(cells, study.covariates[name], strict=True)))
        ]
        # Subjects that have a term of their own are crossed with the other factor.
        if design.main_columns(inner) or not (same or _names_units(inner.short_name)):
            continue
        rest = [
            each.name for each in design.terms if each.factors and inner.name not in each.factors
        ]
        products = [
            k.replace(":", " * ")
            for k in rest
            if not any(k in other.split(":") for other in rest if other != k)
        ]
        groups = same[0] if same else [outer.short_name, inner.short_name]
        return (
            f"The term {term.name} gives each subject a coefficient within its group, so the "
            f"groups would be compared by one subject each. Write '~ {' + '.join(products)}', and "
            f"pass groups={groups!r}."
        )
    return None
