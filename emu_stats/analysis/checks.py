"""The checks that depend on what is compared: those that refuse it, and those that only ask.

``study/checks.py`` has the list of all that refuse.
"""

import re

import numpy as np
from scipy import special

from ..arrays import Groups, Indices, residuals
from ..errors import Note, count_of, examples
from ..glm.centred_fit import CentredFit
from ..glm.estimand import Estimand
from ..glm.fit import Fit
from ..hypotheses.centring import SeparableCentring
from ..hypotheses.compared import recurring_in
from ..hypotheses.constraints import is_chosen
from ..hypotheses.question import Question
from ..permutation.exchange import strata_of
from ..report.method import same_or_not
from ..study.checks import refuse
from ..study.levels import alphabetical_trend
from ..study.loads import are_equal, loads_of, logged_loads
from ..study.subjects import unused_units
from ..tested import Settings, Tested

# Up to this share of a reference set can be absent from a group, and hardly move its mean.
ABSENT_SHARE = 0.05
_QUANTITY = re.compile(r"(?<![a-z])(day|week|month|year|hour|time|dose|age|count)s?(?![a-z])", re.I)
# Things that are treated whole, and that laboratories number anew in each arm.
_HOUSING = re.compile(r"cage|tank|\bpens?\b|litter|\bpots?\b|hive|aquari|flask|reactor", re.I)
# The clusters' means count once they have this share of a variable's variance, beyond chance, at
# this level. With less than the third left within clusters, the slope is that between them.
CLUSTERED_SHARE, BEYOND_CHANCE, LEAST_WITHIN = 0.25, 0.001, 0.02
# Three against three splits the samples in this many ways. With fewer, what all taxa share in the
# observed split stands out by chance in more than a tenth of studies.
FEWEST_SPLITS = 10
# With fewer distinct values than this, the pool can show no p-value of 0.01.
SMALL_POOL = 100


def check_question(question: Question, options: Settings) -> None:
    """Refuse a comparison whose numbers would be wrong."""
    study, hypothesis = question.study, question.hypothesis
    if study.design.confounded(hypothesis.A).any():
        return
    tested = study.design.matrix[:, hypothesis.asked_columns]
    strata = getattr(options.strata, "name", None)
    refuse("unused_groups", unused_units(study, tested, hypothesis.label, strata), study.accepted)
    # A pair of levels can coincide with a column, but is named by its levels.
    if hypothesis.label in study.design.columns:
        factors = [study.design.factors[name] for name in question.tested_factors]
        refuse("order", alphabetical_trend(factors, study.covariates), study.accepted)
    if options.load is None:
        refuse("reference", absent_reference(question), study.accepted)
    elif not are_equal(options.load):
        refuse("log_loads", logged_loads(loads_of(study, options.load)), study.accepted)


def check_fit(centred: CentredFit) -> None:
    """Refuse a reference that spoils every coefficient.

    Otherwise the others can still be tested.
    """
    columns = centred.select(None) if any(map(is_chosen, centred.constraints)) else []
    problems = [absent_reference(centred.columns[k]) for k in columns]
    if problems and all(problems):
        refuse("reference", problems[0], centred.study.accepted)


def absent_reference(question: Question) -> str | None:
    """Notice a chosen reference that one side of the comparison lacks."""
    for constraint, g in zip(question.references, question.centrings, strict=True):
        if not is_chosen(constraint) or not isinstance(g, SeparableCentring):
            continue
        taxa = np.arange(len(question.study.taxa))[g.reference_taxa]
        absent = taxa[question.absences[taxa] != ""]
        if len(absent) > (ABSENT_SHARE if np.isinf(g.gamma) else 0.5) * len(taxa):
            return (
                f"The reference includes {examples(question.study.taxa[absent])}, absent from one "
                f"side of the comparison {question.hypothesis.label!r}, so every taxon would seem "
                f"to change. Choose a reference that is seen in all groups."
            )
    return None


def design_cautions(tested: Tested, options: Settings) -> list[Note]:
    """List the doubts about one comparison. Each is given as a warning too."""
    question, study = tested.question, tested.question.study
    notes = [
        numeric_codes(question),
        mixed_slopes(question),
        renumbered(question, study.clusters, study.cluster_name),
    ]
    if (strata := strata_of(study, options.strata)) is not None:
        notes.append(renumbered(question, strata.codes, strata.name))
    if options.method in ("wald", "score") and isinstance(question, Estimand):
        notes += [essential_unit(question), biased_reference(question)]
    elif tested.guard and isinstance(question, Estimand):
        notes.append(biased_reference(question.with_jackknife))
    if tested.relative_to in ("load", "shares") and study.filtered_reads is None:
        finding = (
            "This fit was saved without the reads of the taxa that its filter dropped, so each "
            "load is divided among the other taxa alone."
        )
        notes.append(Note(finding, "Build the model from the counts again."))
    if options.method == "shift" and options.pool and tested.permutations is not None:
        notes += pool_cautions(tested.permutations.splits or 0, len(study.taxa))
    return [note for note in notes if note is not None]


def pool_cautions(splits: int, taxa: int) -> list[Note]:
    """Notice a design at the edge of what pooling can do."""
    notes = []
    if splits < FEWEST_SPLITS:
        notes.append(
            Note(
                f"The design splits the samples in only {splits} ways. Taxa that move together "
                f"can then make false discoveries in up to one study in {splits}, whatever their "
                "q-values.",
                "Treat the discoveries as leads. Three samples or clusters a group are enough.",
            )
        )
    if taxa * (splits - 1) < SMALL_POOL:
        notes.append(
            Note(
                f"With {count_of(taxa, 'taxon')} and {splits} ways to split the samples, the pool "
                "is small. Its p-values are coarse, and a lone change is seldom discovered.",
                "A test that does not reject says little here.",
            )
        )
    return notes


def essential_unit(estimand: Estimand) -> Note | None:
    """Notice a contrast that has no jackknife error, as for a level with one sample."""
    if not estimand.fit.jackknifed or not estimand.essential_units:
        return None
    study = estimand.study
    return Note(
        f"{estimand.hypothesis.label!r} cannot be estimated without the {study.unit_name} "
        f"{examples(study.unit_labels[estimand.essential_units], 3)}, so its variability is "
        "unknown, and the jackknife gives it no standard error or interval.",
        f"Merge a level that has one {study.unit_name} with another, or leave it out.",
    )


def biased_reference(estimand: Estimand) -> Note | None:
    """Notice a gap in depth that the penalty on rare taxa passes on to the reference."""
    gap = estimand.depth_gap
    if not estimand.fit.jackknifed or gap is None or not estimand.reference_bias.any():
        return None
    return Note(
        f"Sequencing depth differs along {estimand.hypothesis.label!r}: the median is "
        f"{gap.shallow:,.0f} reads on one side and {gap.deep:,.0f} on the other. The penalty on "
        f"rare taxa can then move the reference, so the jackknife's errors were widened by its "
        f"distance from the common taxa.",
        "For narrower ones, take the common taxa as the reference, with "
        "SmoothedMedian(min_prevalence=0.3).",
    )


def numeric_codes(question: Question) -> Note | None:
    """Notice a tested number whose two or three values may stand for groups."""
    study = question.study
    for name in filter(study.knows, study.design.factors_in(question.hypothesis.asked_columns)):
        column = study.covariates[name]
        values = sorted(set(column)) if column.dtype.kind in "iuf" else []
        if values in ([1, 2], [0, 1, 2], [1, 2, 3]) and not _QUANTITY.search(name):
            return Note(
                f"{name!r} has only the values {examples(map(int, values))}, and was taken as a "
                "number, so its estimate is a change for each unit.",
                f"Are they codes for groups? Then write C({name}). If not, write I({name}).",
            )
    return None


def mixed_slopes(question: Question) -> Note | None:
    """Notice a number that varies both within clusters and between them."""
    study, design, tested = question.study, question.study.design, question.hypothesis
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


def renumbered(question: Question, codes: Indices | None, name: str | None) -> Note | None:
    """Notice cages, as clusters or strata, whose labels recur in each of the compared groups."""
    if not _HOUSING.search(name or ""):
        return None
    if (arm := recurring_in(question.study, question.hypothesis, codes)) is None:
        return None
    finding = f"The labels of {name!r} repeat in each level of {arm!r}, and were taken as the same."
    return Note(finding, same_or_not(arm, str(name)))


def infinite_estimates(fit: Fit | None) -> list[Note]:
    """Name the taxa that an unpenalized fit could not estimate."""
    if fit is None or not fit.estimate.diverging.any():
        return []
    infinite = examples(np.array(fit.study.shown_names)[fit.estimate.diverging], 10)
    return [Note(f"These taxa are separated, and their estimates stand for infinity: {infinite}.")]
