"""What a finished table of tests gives reason to doubt, from what its test found."""

import numpy as np
import pandas as pd

from ...exceptions import Note, count_of, option
from ...inference.methods.cautions import POOLING_HELPS, USE_JACKKNIFE
from ...inference.methods.corrections import qvalues
from ...inference.methods.records import Permutations, Thinning
from ...inference.methods.running import PROMISING, permutations_beyond
from ...inputs.study import COMMON_PREVALENCE, FEWEST_COMMON
from .method import Method

# A taxon with fewer permutations beyond it than this might do much better with more of them.
NEAR_THE_FLOOR = 2
# The pooled test's error rate holds with a tenfold gap in depth at 4 v 4, and not with a fiftyfold.
WIDEST_GAP = 20


def standing_doubts(method: Method) -> list[Note]:
    """Say why a test is never to be trusted, if that is so."""
    if method.procedure.kind != "wald" or method.jackknifed:
        return []
    finding = (
        "The p-values are Wald's, which are too small in small samples, and for rare taxa in large "
        "ones."
    )
    return [Note(finding, USE_JACKKNIFE)]


def table_doubts(table: pd.DataFrame, method: Method, correction: str | None) -> list[Note]:
    """List the doubts that only running the test could raise. Each is given as a warning too."""
    if not method.inverted:
        return []
    if method.procedure.kind == "pooled shift":
        notes = [_wide_gap(method), _most_changed(table, method)]
    elif method.sampled:
        notes = [_held_back(table)]
    else:
        notes = [_out_of_reach(table, method, correction)]
    return [note for note in notes if note is not None]


def _wide_gap(method: Method) -> Note | None:
    """Say if the sides differ so much in depth that thinning may not make up for it."""
    wide = [each for each in method.procedure.found(Thinning) if each.ratio > WIDEST_GAP]
    if not wide:
        return None
    harm = "With few samples, false discoveries may then be more common than the q-values say."
    sequenced = max(wide, key=lambda each: each.sequencing_ratio)
    # The reads are to blame if they make most of the gap, on the log scale.
    if sequenced.sequencing_ratio**2 > sequenced.ratio:
        return Note(
            f"One side of the comparison was sequenced about {sequenced.sequencing_ratio:.0f} "
            f"times as deep as the other. {harm}",
            "Rely on the strongest discoveries, or sequence the shallow samples again.",
        )
    ratio = max(each.ratio for each in wide)
    cause = "the reference's share of the reads" if method.basis is None else "the load"
    return Note(
        f"Since {cause} differs so much between the sides, one had to be thinned about "
        f"{ratio:.0f}-fold to compare them. {harm}",
        "Rely on the strongest discoveries.",
    )


def _most_changed(table: pd.DataFrame, method: Method) -> Note | None:
    """Say if so many common taxa differ from a median that it cannot be an unchanged one."""
    common = table[table["prevalence"] >= COMMON_PREVALENCE]
    if (
        not method.trims
        or len(common) < FEWEST_COMMON
        or (common["qvalue"] <= PROMISING).mean() <= 0.5
    ):
        return None
    return Note(
        "Most of the common taxa differ from the typical one, which may then have changed too. "
        "Its own error is larger than the intervals allow for.",
        "Measured loads or spike-ins, or " + option("load", "equal") + ", give a firmer base.",
    )


def _out_of_reach(table: pd.DataFrame, method: Method, correction: str | None) -> Note | None:
    """Say if the design's smallest p-value would miss a q-value of 0.1 among these tests."""
    permutations = method.procedure.found(Permutations)
    smallest = min(each.smallest_pvalue for each in permutations)
    pvalues = np.sort(table["pvalue"].dropna().to_numpy())
    if smallest > 0.05 or not len(pvalues):
        return None
    if (best := qvalues(np.r_[smallest, pvalues[1:]], correction)[0]) <= 0.1:
        return None
    advice = (
        POOLING_HELPS
        + " Or test fewer taxa, with "
        + option("min_prevalence")
        + " or at a higher rank."
    )
    if permutations[0].advice:
        advice = advice + " " + permutations[0].advice
    return Note(
        f"The design allows no p-value below {smallest:.2g}, which the correction over "
        f"{count_of(len(pvalues), 'test')} raises to q = {best:.2g}, however large the change. "
        "Only several such taxa together can reach 0.1.",
        advice,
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
        "Raise it, as with " + option("permutations", 10 * most) + ".",
    )
