"""The marks on a table's rows, and the notes that explain them and its columns."""

import numpy as np
import pandas as pd

from ..errors import Note, count_of, examples
from ..study.lineages import is_lineage
from ..tested import at_least_pvalue, is_extrapolated
from . import reference, text
from .account import Account, rows_of
from .cautions import USE_JACKKNIFE
from .method import Method

FLAG_NOTES = {
    "separated": "the taxon is absent from one side of the comparison, so the data limit the "
    "fold change in one direction only, and a penalty sets its estimate",
    "undetermined": "the taxon is absent from so much of the design that the data fit any size of "
    "this effect, in either direction; it has no estimate, and its p-value is 1",
    "zero_comparison": "the taxon is absent from all the compared groups, so there is "
    "nothing to test; it has no p-value and is left out of the correction",
    "reference": "the reference taxon is 0 by definition; it has no p-value and is left out of "
    "the correction",
    "not_converged": "the fit, or that under the null hypothesis, failed, so there is no p-value",
    "no_null_value": "no null value was given for the taxon, so it has no p-value",
    "opposite_sign": "the test's evidence points the other way from the estimate, which a few "
    "samples probably drive; do not report a direction",
    "outside_interval": "the test rejects the estimate itself, which a few samples or a penalty "
    "probably set; report the interval",
    "no_variance": "the residuals behind the comparison are all zero, so there is no robust "
    "standard error and no Wald p-value",
    "unreplicated": "the comparison cannot be estimated without one sample or cluster, so the "
    "jackknife gives no standard error and no Wald p-value",
    "guarded": (
        "the guard raised the paper's p-value, since a test that holds for skewed counts finds "
        "far less evidence"
    ),
}
# A log fold change beyond a millionfold.
ABSURD = 13.8
WALD_COVERAGE = "On real tables, Wald intervals are often too narrow."


def by_comparison(table: pd.DataFrame, about: Account) -> list[tuple[pd.DataFrame, Account]]:
    """Split a table into its answers."""
    return [(rows_of(table, each.label), about.only(each)) for each in about.answers]


def written_pvalues(table: pd.DataFrame, about: Account) -> list[str]:
    """Write the p-values, and mark those that are only bounds, or are extrapolated."""
    bounds = at_least_pvalue(table) & about.method.sampled
    return [
        f"~{text.pvalue(p)}" if beyond else text.pvalue(p, bound)
        for p, bound, beyond in zip(table["pvalue"], bounds, is_extrapolated(table), strict=True)
    ]


def only_in(table: pd.DataFrame, about: Account) -> list[str]:
    """Say where each separated taxon was seen, if that should replace its estimate, or give ""."""
    labels = [about.answers[0].label] * len(table)
    labels = list(table.index.get_level_values(0)) if table.index.nlevels > 1 else labels
    unbounded = (table["flag"] == "separated") & table["estimate"].notna()
    # The paper's penalized estimate is finite by design, and is shown unless it is absurd.
    unbounded &= about.method.typical | (table["estimate"].abs() > ABSURD)
    words = {
        (each.label, taxon): where
        for each in (about.discoveries if unbounded.any() else ())
        for taxon, where in each.absences.items()
    }
    keys = zip(labels, table.index.get_level_values(-1), unbounded, strict=True)
    found = [words.get((label, taxon), "") if used else "" for label, taxon, used in keys]
    # Within a curve, a taxon can be absent around the tested value, and from no whole group.
    endless = (table["flag"] == "separated") & (table["estimate"].abs() > ABSURD)
    return [
        where or (("far higher" if estimate > 0 else "far lower") if far else "")
        for where, estimate, far in zip(found, table["estimate"], endless, strict=True)
    ]


def row_marks(table: pd.DataFrame, about: Account, fdr: float) -> list[str]:
    """List each row's flag, and for a discovery, if one unit drives it or its share disagrees."""
    found = []
    for row, share in zip(
        table.to_dict("records"), reference.share_marks(table, about), strict=True
    ):
        own = [row["flag"], "guarded" if row.get("guarded") is True else ""]
        if row.get("qvalue", 1) <= fdr:
            own += ["one_sample" if row.get("one_sample") else "", share]
        found.append(", ".join(filter(None, own)))
    return found


def drop_notes(about: Account) -> list[Note]:
    """Count what was left out of the model."""
    notes = []
    for noun, reason, labels in about.provenance.dropped:
        # Lineages and hashes would fill the page, and tell a reader nothing.
        opaque = noun == "taxon" and (about.renamed or is_lineage(labels[0]))
        counted, shown = f"Dropped {count_of(len(labels), noun)} ({reason})", examples(labels, 3)
        if noun == "sample":
            notes.append(Note(f"{counted}.", f"See {shown}."))
        else:
            notes.append(Note(f"{counted}." if opaque else f"{counted}: {shown}."))
    return notes


def interval_note(method: Method, shown: pd.DataFrame | None = None) -> Note:
    """Say where the intervals come from, and how far to trust them."""
    if method.alpha is None:
        return Note("No intervals were computed.")
    if method.jackknifed:
        apart = " They do not invert the score test." if method.kind == "score" else ""
        return Note(
            f"Intervals are {method.interval}s, from a t distribution.{apart}",
            "The degrees of freedom are fewer where a few samples set a taxon's mean.",
        )
    if not method.inverted:
        return Note(f"Intervals are {method.interval}s. {WALD_COVERAGE}", USE_JACKKNIFE)
    finding = (
        f"The {method.interval}s span the values that the test accepts, so they exclude the null "
        f"exactly when p <= {method.alpha:g}."
    )
    if shown is None or np.isinf(shown[["lower", "upper"]].to_numpy(float)).any():
        finding += " An end of inf, or of a fold change of 0, is one that the data cannot set."
    return Note(finding)


def bound_notes(table: pd.DataFrame, about: Account) -> list[Note]:
    """Explain the p-values that are written as bounds, or as extrapolated."""
    notes = []
    if about.method.sampled and at_least_pvalue(table).any():
        notes.append(
            Note("A p-value written with < is the least that the permutations could show.")
        )
    if is_extrapolated(table).any():
        notes.append(Note("A p-value written with ~ is extrapolated beyond the permutations."))
    return notes


def meaning_notes(about: Account, exp: bool) -> list[Note]:
    """Say what the estimates are, and what they are measured against."""
    answers, method, notes = about.answers, about.method, []
    bases = dict.fromkeys(answer.basis for answer in answers)
    basis = next(iter(bases)) if len(bases) == 1 else "measured as each table says"
    scale = "typical fold changes, the shifts of whole distributions"
    scale = scale if method.typical else f"fold changes in {method.quantity}"
    if any(answer.df == 1 for answer in answers):
        notes.append(f"Estimates are {scale if exp else f'natural logs of {scale}'}, {basis}.")
        if any(answer.has_reference for answer in answers):
            notes[-1] += (
                f" A value of {int(exp)} means that a taxon changes as that reference does, not "
                "that it is unchanged."
            )
    if any(answer.df > 1 for answer in answers):
        notes.append(
            f"A joint test has no single estimate. Each change in {method.quantity} is taken "
            f"{basis}."
        )
        if any(answer.has_reference for answer in answers):
            notes[-1] += " Under a smoothed median, the null depends on how the term is coded."
    if any(answer.confounded for answer in answers):
        notes.append("The intercept is confounded with detection effects, and has no meaning.")
    return [*map(Note, notes)]


def flag_notes(table: pd.DataFrame) -> list[Note]:
    """Explain each flag that occurs."""
    found = {
        *table["flag"],
        "guarded" if "guarded" in table and table["guarded"].eq(True).any() else "",
    }
    return [Note(f"{flag}: {note}.") for flag, note in FLAG_NOTES.items() if flag in found]
