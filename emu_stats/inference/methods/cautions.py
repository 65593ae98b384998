"""Signs that a test is outside the range where it holds. Each check gives a `Note` or None."""

import re
from collections.abc import Callable, Iterator

import numpy as np

from ...core.algebra.arrays import Array, Indices
from ...core.algebra.centring import SeparableCentring
from ...core.centred.depth_caps import LEAST_RATIO
from ...core.centred.reads import as_reads, least_kept
from ...core.shift.limits import detection_limits
from ...exceptions import Advice, Note, count_of, examples, method_named, option
from ...inputs.formulas.design import Factor
from ..questions.constraints import SmoothedMedian
from ..questions.estimand import Estimand
from ..questions.imbalance import RARE_PREVALENCE, depth_gap, is_sparse, rare_count
from ..questions.sample_layout import finest_factor
from .cluster_cautions import mixed_slopes, renumbered_clusters

# The thresholds come from docs/studies/thresholds.py; see the manual's validation page.
# Up to this ratio of group sizes, the chi-squared tests keep their error rates.
UNEQUAL_GROUPS = 3
# Up to this share of a reference set can be absent from a group, and hardly move its mean.
ABSENT_SHARE = 0.05
# Below this many samples for each coefficient, a taxon's allowed effects are too poorly known.
FEWEST_IN_A_CELL = 5

_QUANTITY = re.compile(r"(?<![a-z])(day|week|month|year|hour|time|dose|age|count)s?(?![a-z])", re.I)
POOLED_TEST = Advice("shift_test(..., pool=True)", "--method shift --pool")
POOLING_HELPS = (
    POOLED_TEST
    + " lets the taxa share their permutations, and can find changes with three samples a group."
)
USE_JACKKNIFE = Advice('Use fit(cov_type="HC3").', "Use --cov-type HC3.")
_SAFER = method_named("shift") + " or " + method_named("permutation")
Check = Callable[[Estimand], Note | None]


def run_checks(estimand: Estimand, *checks: Check) -> list[Note]:
    """Collect what the checks find."""
    return [note for check in checks if (note := check(estimand)) is not None]


def common_cautions(estimand: Estimand) -> list[Note]:
    """List the doubts that touch the estimates, and so every kind of test."""
    checks = single_unit, absent_reference, small_unit, alphabetical_order, numeric_codes
    return run_checks(estimand, *checks, mixed_slopes, renumbered_clusters)


def chi_squared_cautions(estimand: Estimand) -> list[Note]:
    """Add the doubts of tests that rely on large samples."""
    checks = unequal_groups, unequal_depths, limits_and_depths, rare_mean, unclustered_pairs
    return common_cautions(estimand) + run_checks(estimand, *checks)


def jackknife_cautions(estimand: Estimand) -> list[Note]:
    """List the doubts that are left when the errors are the jackknife's."""
    checks = biased_reference, limits_and_depths, rare_mean
    notes = common_cautions(estimand) + run_checks(estimand, *checks)
    if estimand.essential_units:
        # No error is given, so none is too small.
        notes = [note for note in notes if note != single_unit(estimand)]
    return run_checks(estimand, essential_unit) + notes


def essential_unit(estimand: Estimand) -> Note | None:
    """Notice a contrast that has no jackknife error, as for a level with one sample."""
    if not estimand.fit.jackknifed or not estimand.essential_units:
        return None
    study = estimand.fit.study
    return Note(
        f"{estimand.hypothesis.label!r} cannot be estimated without the {study.unit_name} "
        f"{examples(study.unit_labels[estimand.essential_units], 3)}, so its variability is "
        "unknown, and the jackknife gives it no standard error or interval.",
        f"Merge a level that has one {study.unit_name} with another, or leave it out.",
    )


def biased_reference(estimand: Estimand) -> Note | None:
    """Notice a gap in depth that the penalty on rare taxa passes on to the reference."""
    if not estimand.reference_bias.any():
        return None
    return Note(
        f"{_depths(estimand)} The penalty on rare taxa can then bias the reference, so the "
        "standard errors were widened to allow for its distance from the common taxa.",
        "Take the common taxa as the reference, with "
        + _common("SmoothedMedian(min_prevalence=0.3)")
        + ".",
    )


def unequal_groups(estimand: Estimand) -> Note | None:
    """Notice a sparse table on which absence from a small group looks significant."""
    if estimand.compared.is_numeric or not _is_sparse(estimand):
        return None
    sizes = [int(group.sum()) for group in estimand.compared.groups()]
    if max(sizes) <= UNEQUAL_GROUPS * min(sizes):
        return None
    return Note(
        f"The groups of {estimand.hypothesis.label!r} are very unequal ({min(sizes):,} against "
        f"{max(sizes):,} samples) and the table is sparse, so a taxon that is merely absent from "
        "the small group can look significant.",
        "Use " + _SAFER + ".",
    )


def unequal_depths(estimand: Estimand) -> Note | None:
    """Notice depth that changes along the tested variable, which the penalty reads as an effect."""
    if (depths := _depths(estimand)) is None or not _is_sparse(estimand):
        return None
    centre = _common("SmoothedMedian(min_prevalence=0.3)")
    if _rests_on_rare_taxa(estimand) or SmoothedMedian() in estimand.constraints:
        return Note(
            f"{depths} The penalty on rare taxa can then bias the reference, and so every "
            "estimate.",
            "Take the common taxa as the reference, with "
            + centre
            + ", and take p-values from "
            + _SAFER
            + ".",
        )
    return Note(
        f"{depths} The reference is safe from that, but the penalty biases the rare taxa "
        "themselves, and their p-values are too small.",
        "Use " + _SAFER + ".",
    )


def limits_and_depths(estimand: Estimand) -> Note | None:
    """Notice detection limits, which the deeper of the compared groups clears more often."""
    study = estimand.fit.study
    gap = depth_gap(study, estimand.compared.groups(), ratio=LEAST_RATIO, errors=1)
    if gap is None:
        return None
    reads = as_reads(study.counts)[0]
    if detection_limits(reads, least_kept(reads)) is None:
        return None
    return Note(
        "The table has detection limits: its taxa have zeros, but no small counts. Along "
        f"{estimand.hypothesis.label!r}, one side is {gap.deep / gap.shallow:.1f} times as deep as "
        "the other, and clears those limits more often, which this test takes for a change.",
        "Use the table from before the limits were applied, or " + POOLED_TEST + ".",
    )


def rare_mean(estimand: Estimand) -> Note | None:
    """Notice a mean over many rare taxa, which a null fit can move at almost no cost."""
    for g, _, reference_taxa in _centres(estimand):
        if (
            np.isinf(g.gamma)
            and (rare := _rare(estimand, reference_taxa))
            and not absent_reference(estimand)
        ):
            return Note(
                f"The reference is a mean over {count_of(len(reference_taxa), 'taxon')}, "
                f"{rare:,} of them seen in under {RARE_PREVALENCE:.0%} of samples. The penalty "
                "sets their estimates, and p-values against such a mean can be far too small.",
                "Use " + _common("Mean(min_prevalence=0.3)") + ".",
            )
    return None


def rare_centre(estimand: Estimand) -> Note | None:
    """Notice any chosen centre that rests on rare taxa."""
    if not _rests_on_rare_taxa(estimand) or absent_reference(estimand):
        return None
    return Note(
        f"The chosen reference, {estimand.reference}, rests on rare taxa. That adds noise to every "
        "test, and bias if the groups differ in depth.",
        "Choose a common reference, or give the constraint " + _common("min_prevalence=0.3") + ".",
    )


def unclustered_pairs(estimand: Estimand) -> Note | None:
    """Notice a coefficient for each subject, without subjects as clusters."""
    if estimand.fit.study.clusters is not None or (factor := pairing_factor(estimand)) is None:
        return None
    return Note(
        f"{factor.short_name!r} has {len(factor.levels or [])} levels among "
        f"{len(estimand.fit.study.samples)} samples. Its coefficients use up the residuals, so "
        "standard errors and p-values are too small.",
        "Pass " + option("groups", factor.short_name) + Advice(" to the model") + ".",
    )


def alphabetical_order(estimand: Estimand) -> Note | None:
    """Notice a test of one contrast, such as a trend, over levels whose order nobody stated."""
    study, tested = estimand.fit.study, estimand.hypothesis.columns
    # A pair of levels can coincide with a column, but is named by its levels.
    if estimand.hypothesis.label not in study.design.columns:
        return None
    terms = [term for term in study.design.terms if tested[term.columns].any()]
    for factor in (study.design.factors[name] for term in terms for name in term.factors):
        column = study.covariates.get(factor.short_name)
        text = column is not None and column.dtype.kind == "O" and column.dtype != "category"
        if factor.order and text and "[" not in factor.name:
            return Note(
                f"This contrast depends on the order {factor.order}, which is only the alphabet's.",
                f"State the true one, as in {factor.name[:-1]}, levels=[...]).",
            )
    return None


def numeric_codes(estimand: Estimand) -> Note | None:
    """Notice a tested number whose two or three values may stand for groups."""
    study, tested = estimand.fit.study, estimand.hypothesis.asked_columns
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


def small_cells(estimand: Estimand) -> Note | None:
    """Notice independent samples that are few for a design with interactions."""
    study = estimand.fit.study
    samples, columns = study.design.matrix.shape
    if study.clusters is not None or pairing_factor(estimand) is not None:
        return None
    if samples >= FEWEST_IN_A_CELL * columns:
        return None
    return Note(
        f"With {samples} samples for {columns} coefficients, the other effects on each taxon are "
        "poorly known, and this test makes more false discoveries than its q-values say.",
        "Use the pooled test, " + POOLED_TEST + ", which makes fewer of them.",
    )


def pairing_factor(estimand: Estimand) -> Factor | None:
    """Find an untested factor with only a few samples in each level, such as the subject."""
    design, tested = estimand.fit.study.design, estimand.hypothesis.columns
    involved = {name for t in design.terms if tested[t.columns].any() for name in t.factors}
    return finest_factor(design, involved)


def _common(python: str) -> Advice:
    return Advice(python, "--centre-prevalence 0.3")


def _is_sparse(estimand: Estimand) -> bool:
    return is_sparse(estimand.fit.present, estimand.compared.groups())


def _depths(estimand: Estimand) -> str | None:
    if (gap := estimand.depth_gap) is None:
        return None
    return (
        f"Sequencing depth differs along {estimand.hypothesis.label!r}: the median is "
        f"{gap.shallow:,.0f} reads on one side and {gap.deep:,.0f} on the other."
    )


def _rare(estimand: Estimand, reference_taxa: Indices) -> int:
    return rare_count(estimand.fit.study, reference_taxa)


def _rests_on_rare_taxa(estimand: Estimand) -> bool:
    return any(_rare(estimand, reference_taxa) for _, _, reference_taxa in _centres(estimand))


def single_unit(estimand: Estimand) -> Note | None:
    """Notice a side of the comparison that has no replication."""
    study = estimand.fit.study
    if estimand.compared.fewest_units(study.unit_of) > 1:
        return None
    return Note(
        f"One group in the comparison {estimand.hypothesis.label!r} has a single "
        f"{study.unit_name}, so its variability cannot be estimated, and standard errors are too "
        "small."
    )


def absent_reference(estimand: Estimand) -> Note | None:
    """Notice a reference taxon whose estimate the penalty sets."""
    for g, b, reference_taxa in _centres(estimand):
        absent = reference_taxa[estimand.absences[reference_taxa] != ""]
        if (
            np.isinf(g.gamma)
            and len(reference_taxa) < len(b)
            and len(absent) > ABSENT_SHARE * len(reference_taxa)
        ):
            return Note(
                f"The reference includes {examples(estimand.fit.study.taxa[absent])}, absent from "
                f"one group in the comparison {estimand.hypothesis.label!r}, so the penalty "
                "shifts every estimate.",
                "Choose a reference that is seen in all groups.",
            )
    return None


def small_unit(estimand: Estimand) -> Note | None:
    """Notice a covariate in so small a unit that the smoothed median acts as a mean."""
    tested = estimand.fit.study.design.matrix[:, estimand.hypothesis.columns]
    for g, b, reference_taxa in _centres(estimand):
        tiny = (
            np.isfinite(g.gamma)
            and b.any()
            and np.quantile(np.abs(b[reference_taxa]), 0.9) < g.gamma / 5
        )
        if tiny and tested.std(axis=0).max() > 2:
            return Note(
                f"The coefficients of {estimand.hypothesis.label!r} are far smaller than gamma = "
                f"{g.gamma:g}, so the smoothed median acts as a mean.",
                "Use a larger unit for the covariate, such as decades or standard deviations, or "
                "a smaller gamma.",
            )
    return None


def _centres(estimand: Estimand) -> Iterator[tuple[SeparableCentring, Array, Indices]]:
    for g, b in zip(estimand.centrings, estimand.estimates, strict=True):
        if isinstance(g, SeparableCentring):
            yield g, b, np.arange(len(b))[g.reference_taxa]
