"""What a comparison's design, or its finished table, gives reason to doubt."""

import re

import numpy as np
import pandas as pd
from scipy import special

from ..arrays import Groups, Indices, residuals
from ..errors import Note, count_of, examples
from ..glm.estimand import Estimand
from ..hypotheses.layout import recurring_in
from ..hypotheses.question import Question
from ..permutation.exchange import strata_of
from ..study.study import COMMON_PREVALENCE, FEWEST_COMMON
from ..tested import PROMISING, Settings, Tested, permutations_beyond, qvalues
from .account import rows_of
from .method import Method, same_or_not, strata_advice
from .text import times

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
    study, tested = question.study, question.hypothesis.asked_columns
    terms = [term for term in study.design.terms if tested[term.columns].any()]
    for name in (name for term in terms for name in term.factors if study.knows(name)):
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
    if not _HOUSING.search(name or "") or (arm := recurring_in(question, codes)) is None:
        return None
    finding = f"The labels of {name!r} repeat in each level of {arm!r}, and were taken as the same."
    return Note(finding, same_or_not(arm, str(name)))


# A taxon with fewer permutations beyond it than this might do much better with more of them.
NEAR_THE_FLOOR = 2
# The pooled test's error rate holds with a tenfold gap in depth at 4 v 4, and not with a fiftyfold.
WIDEST_GAP = 20
# Fewer common taxa than this cannot show that most of them changed.
FEWEST_FOR_A_MAJORITY = 5

USE_JACKKNIFE = 'The default, cov_type="HC3", holds.'
POOLING_HELPS = (
    "The pooled shift test lets the taxa share their permutations, and can find changes with three "
    "samples a group."
)


def standing_doubts(method: Method) -> list[Note]:
    """Say where a test that the user chose over the default fails."""
    if method.kind == "wald" and method.cov_type == "naive":
        finding = (
            "Naive standard errors assume Poisson counts, and are far too small for real ones."
        )
        return [Note(finding, USE_JACKKNIFE)]
    if method.kind == "wald" and not method.jackknifed:
        finding = (
            "With the paper's covariance, Wald p-values are too small and intervals too narrow on "
            "real tables."
        )
        return [Note(finding, USE_JACKKNIFE)]
    if method.kind == "score" and not method.options.guard:
        finding = (
            "Without the guard, p-values are too small for rare taxa where groups differ in size "
            "or depth, and against a mean of rare taxa."
        )
        return [Note(finding, "The default, guard=True, holds there.")]
    return []


def table_doubts(table: pd.DataFrame, method: Method) -> list[Note]:
    """List the doubts that only running the test could raise. Each is given as a warning too."""
    if not method.inverted:
        return []
    notes = [_wide_gap(method), _most_changed(table, method)] if method.typical else []
    if not method.pooled:
        notes.append(_held_back(table) if method.sampled else _out_of_reach(table, method))
    return [note for note in notes if note is not None]


def _wide_gap(method: Method) -> Note | None:
    """Say if the sides differ so much in depth that thinning may not make up for it."""
    wide = [(answer, each) for answer, each in method.thinned if each.ratio > WIDEST_GAP]
    if not wide:
        return None
    harm = "With few samples, false discoveries may then be more common than the q-values say."
    sequenced = max((each for _, each in wide), key=lambda each: each.sequencing_ratio)
    # The reads are to blame if they make most of the gap, on the log scale.
    if sequenced.sequencing_ratio**2 > sequenced.ratio:
        return Note(
            f"One side of the comparison was sequenced about {sequenced.sequencing_ratio:.0f} "
            f"times as deep as the other. {harm}",
            "Rely on the strongest discoveries, or sequence the shallow samples again.",
        )
    answer, widest = max(wide, key=lambda each: each[1].ratio)
    cause = "the reference's share of the reads" if answer.has_reference else "the load"
    finding = (
        f"Since {cause} differs so much between the sides, one had to be thinned "
        f"{times(np.log(widest.ratio))} to compare them."
    )
    if answer.has_reference and answer.reference is not None and answer.reference.absent:
        finding = (
            "Since the reference is nearly absent from one side, most of the other's reads were "
            "set aside."
        )
    return Note(f"{finding} {harm}", "Rely on the strongest discoveries.")


def _most_changed(table: pd.DataFrame, method: Method) -> Note | None:
    """Say if so many common taxa differ from a median that it cannot be an unchanged one."""
    for answer in method.answers:
        is_median = answer.reference is not None and answer.reference.is_median
        if answer.has_reference and answer.is_of_no_change and is_median:
            own = rows_of(table, answer.label)
            common = own[
                own["prevalence"]
                >= min(COMMON_PREVALENCE, own["prevalence"].nlargest(FEWEST_COMMON).min())
            ]
            if (
                len(common) >= FEWEST_FOR_A_MAJORITY
                and (common["qvalue"] <= PROMISING).mean() > 0.5
            ):
                return Note(
                    "Most of the common taxa differ from the typical one, which may then have "
                    "changed too. Its own error is larger than the intervals allow for.",
                    "Measured loads or spike-ins, or load='equal', give a firmer base.",
                )
    return None


def _out_of_reach(table: pd.DataFrame, method: Method) -> Note | None:
    """Say if the design's smallest p-value would miss a q-value of 0.1 among these tests."""
    first = min(method.permutations, key=lambda each: each.smallest_pvalue)
    smallest, pvalues = first.smallest_pvalue, np.sort(table["pvalue"].dropna().to_numpy())
    if smallest > 0.05:
        return Note(
            f"The design allows only {first.distinct} permutations, so no p-value can reach 0.05: "
            f"the smallest possible is {smallest:.2g}. A test that does not reject says nothing "
            f"here.",
            f"{POOLING_HELPS} {strata_advice(first)}".strip(),
        )
    if (
        not len(pvalues)
        or (best := qvalues(np.r_[smallest, pvalues[1:]], method.options.correction)[0]) <= 0.1
    ):
        return None
    return Note(
        f"The design allows no p-value below {smallest:.2g}, which the correction over "
        f"{count_of(len(pvalues), 'test')} raises to q = {best:.2g}, however large the change. "
        f"Only several such taxa together can reach 0.1.",
        (
            f"{POOLING_HELPS} Or test fewer taxa, with min_prevalence= or at a higher rank. "
            f"{strata_advice(first)}"
        ).strip(),
    )


def _held_back(table: pd.DataFrame) -> Note | None:
    """Say if taxa miss a q-value of 0.05 with about the least p-value that could be shown."""
    near = permutations_beyond(table) < NEAR_THE_FLOOR
    if not (held := int((near & (table["qvalue"] > 0.05)).sum())):
        return None
    most = int(table["permutations"].max())
    return Note(
        f"The number of permutations holds back {count_of(held, 'taxon')}, whose p-value is "
        f"about the smallest that {most:,} can show, and whose q-value is above 0.05.",
        f"Raise it, as with permutations={10 * most!r}.",
    )
