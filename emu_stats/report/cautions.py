"""What a reader must know before trusting a table: doubts about its data, design and test."""

import numpy as np
import pandas as pd

from ..errors import Note, count_of, examples
from ..study.study import least_common
from ..tested import (
    PROMISING,
    permutations_beyond,
    qvalues,
    strongest_first,
)
from . import reference
from .account import Account, rows_of
from .answers import Answer
from .method import Method, strata_advice
from .provenance import NOT_CONVERGED
from .text import times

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


def leading_notes(about: Account, fdr: float | None) -> list[Note]:
    """List what stands above a table: that its test can fail, and that its reference moved."""
    return standing_doubts(about.method) + reference.moved_notes(about, fdr)


def study_doubts(about: Account) -> list[Note]:
    """List what is doubtful about the data, the fit and the design."""
    failed = [] if about.provenance.converged else [NOT_CONVERGED]
    return [*about.provenance.notes, *failed, *about.notes]


def doubts(about: Account) -> list[Note]:
    """Add what is doubtful about the finished table."""
    return study_doubts(about) + table_doubts(about.whole, about.method)


def warnings_of(about: Account) -> list[Note]:
    """List the doubts that the test raised, to be given as warnings."""
    table, method = about.whole, about.method
    unchosen = method.typical and not any(
        k.reference and k.reference.is_chosen for k in about.moved
    )
    misleading = (reference.share_marks(table[table["qvalue"] <= PROMISING], about) != "").any()
    moved = reference.moved_notes(about) if unchosen and misleading else []
    return [*about.notes, *moved, *table_doubts(table, method)]


def cautions_on(table: pd.DataFrame, about: Account, fdr: float) -> list[Note]:
    """List what a reader must know before trusting the rows of ``table``, which are shown."""
    notes = doubts(about)
    tested = about.whole.index.get_level_values(-1).nunique()
    if tested < len(about.names):
        notes.append(
            Note(
                f"Only {tested:,} of {len(about.names):,} taxa were tested. The correction "
                "covers only those, and is valid only if they were chosen without seeing the "
                "estimates."
            )
        )
    return notes + influence_notes(table, about, fdr) + condition_notes(about.answers)


def influence_notes(table: pd.DataFrame, about: Account, fdr: float) -> list[Note]:
    """Name the discoveries whose estimate rests on one sample or cluster."""
    found = strongest_first(table[table["qvalue"] <= fdr])
    if (units := found.loc[found["one_sample"], "driven_by"]).empty:
        return []
    unit = "sample" if about.provenance.clusters is None else "cluster"
    harm = "leaving it out at least halves the log fold change"
    harm = "it gives at least half of the statistic" if about.method.typical else harm
    taxa = units.index.get_level_values(-1)
    named = "; ".join(about.names[taxon] for taxon in taxa[:3])
    more = f"; and {len(units) - 3} more" if len(units) > 3 else ""
    return [
        Note(
            f"One {unit} drives the estimate in {len(units):,} of {len(found):,} rows shown with "
            f"q <= {fdr:g} (one_sample): {harm}. They are {named}{more}.",
            f"The column driven_by names each {unit}: {examples(units, 3)}. See plot_taxon and "
            f"get_influence.",
        )
    ]


def condition_notes(answers: list[Answer]) -> list[Note]:
    """Say that a main effect beside an interaction holds at one value only."""
    return list(
        dict.fromkeys(
            Note(
                f"The model has an interaction, so the effect of {m.variable or m.subject} shown "
                f"here applies only where {m.where}.",
                f"For other values, test it with at={{{m.defaults[0]!r}: ...}}.",
            )
            for m in (answer.words for answer in answers)
            if m.defaults
        )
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
            common = own.loc[own["prevalence"] >= least_common(own["prevalence"]), "qvalue"]
            if len(common) >= FEWEST_FOR_A_MAJORITY and (common <= PROMISING).mean() > 0.5:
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
    best = qvalues(np.r_[smallest, pvalues[1:]], method.options.correction)[0]
    if not len(pvalues) or best <= 0.1:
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
