"""Signs that the clusters, or what is compared among them, are not what the user takes them for."""

import re

import numpy as np
from scipy import special

from ...core.algebra.arrays import Indices
from ...core.algebra.groups import Groups, residuals
from ...exceptions import Note, option
from ...inputs.formulas.random_effects import is_time, labels_recur
from ..questions.estimand import Estimand

# Things that are treated whole, and that laboratories number anew in each arm.
_HOUSING = re.compile(r"cage|tank|\bpens?\b|litter|\bpots?\b|hive|aquari|flask|reactor", re.I)
# The clusters' means count once they have this share of a variable's variance, beyond chance, at
# this level. With less than the third left within clusters, the slope is that between them.
CLUSTERED_SHARE, BEYOND_CHANCE, LEAST_WITHIN = 0.25, 0.001, 0.02


def mixed_slopes(estimand: Estimand) -> Note | None:
    """Notice a number that varies both within clusters and between them."""
    study, design, tested = estimand.fit.study, estimand.fit.study.design, estimand.hypothesis
    if study.clusters is None or tested.columns.sum() != 1 or study.units == len(study.samples):
        return None
    name, column = design.columns[tested.columns.argmax()], design.matrix[:, tested.columns]
    if design.factors and name not in design.factors:
        return None
    x = residuals(column, design.matrix[:, ~tested.columns])
    m, n = study.units, len(x)
    within = float((Groups(study.clusters).within(x) ** 2).sum() / (x * x).sum())
    if within < LEAST_WITHIN:
        return None
    ratio = (1 - within) / (m - 1) / (within / (n - m))
    clustered = (ratio - 1) / (ratio - 1 + n / m)
    if clustered < CLUSTERED_SHARE or special.fdtrc(m - 1, n - m, ratio) > BEYOND_CHANCE:
        return None
    unit = study.cluster_name if (study.cluster_name or "").isidentifier() else "cluster"
    return Note(
        f"{name!r} varies both within clusters and between them ({1 - within:.0%} of its variance "
        "is between), so its estimate can mix two slopes that need not even share a sign.",
        f"For the slope within clusters, add + C({unit}) to the formula. For the slope between "
        f"them, replace {name} by I({name}.groupby({unit}).transform('mean')).",
    )


def renumbered_clusters(estimand: Estimand) -> Note | None:
    """Notice cages as ``groups`` whose labels recur in each arm."""
    study = estimand.fit.study
    return renumbered(estimand, study.clusters, study.cluster_name)


def renumbered(estimand: Estimand, codes: Indices | None, name: str | None) -> Note | None:
    """Notice cages, as clusters or strata, whose labels recur in each of the compared groups."""
    if not _HOUSING.search(name or "") or (arm := _recurring_in(estimand, codes)) is None:
        return None
    finding = f"The labels of {name!r} repeat in each level of {arm!r}, and were taken as the same."
    return Note(finding, _question(arm, str(name)))


def repeated_labels(estimand: Estimand, codes: Indices | None, name: str | None) -> str:
    """Ask whether labels that recur in each group mean the same, before any advice on them."""
    arm = _recurring_in(estimand, codes)
    return "" if arm is None or name is None else _question(arm, name) + " "


def _question(arm: str, name: str) -> str:
    return (
        f"Are they the same {name} in each {arm}? Then all is well. If each {arm} only "
        "numbers its own, pass " + option("groups", [arm, name]) + ", and no strata."
    )


def _recurring_in(estimand: Estimand, codes: Indices | None) -> str | None:
    """Name a tested factor in each of whose levels the units recur, with several samples."""
    if codes is None:
        return None
    design, tested = estimand.fit.study.design, estimand.hypothesis.asked_columns
    count, found = codes.max() + 1, []
    names = {name for term in design.terms if tested[term.columns].any() for name in term.factors}
    for factor in (each for each in design.factors.values() if each.codes):
        sizes = np.unique(np.column_stack([codes, factor.codes or []]), axis=0, return_counts=True)[
            1
        ]
        # Units that lie within one factor's levels have labels of their own.
        if len(sizes) == count > len(factor.levels or ()):
            return None
        # Units that recur at several times are the same ones, and are what pairs the samples.
        arm = factor.name in names and not is_time(factor.short_name, factor.levels or ())
        if arm and labels_recur(sizes, int(count)):
            found.append(factor.short_name)
    return found[0] if found else None
