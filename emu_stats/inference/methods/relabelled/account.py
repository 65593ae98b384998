"""What is said of a relabelling test: its labellings, and the limits that they set."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ....exceptions import Note, count_of, option
from ..cautions import POOLED_TEST
from ..corrections import qvalues
from ..running import Method, labellings_beyond
from .exchange import Exchange

# A taxon with fewer labellings beyond it than this might do much better with more of them.
NEAR_THE_FLOOR = 2
# Beyond this many distinct labellings, their number limits no p-value.
PLENTY = 10**6
POOLING_HELPS = (
    POOLED_TEST
    + " lets the taxa share their permutations, and can find changes with three samples a group."
)


def described(method: Method, exchanges: list[Exchange], most: int, seed: int | None) -> Method:
    """Add the labellings to a method. ``seed`` is None if all of them were listed."""
    scheme, notes = "; ".join(dict.fromkeys(each.scheme for each in exchanges)), [*method.notes]
    count = used = f"all {most + 1:,} distinct permutations"
    if seed is not None:
        count = f"up to {most:,} for each taxon, seed {seed}"
        used = f"up to {most:,} random permutations (seed {seed}), stopping early for taxa that "
        used += "were plainly not significant"
    account = f"{method.account} It used {used}, with {scheme}."
    if exchanges[0].comparison.Q.shape[1] > 1:
        account += " The tested variable was first adjusted for the other terms."
    if advice := exchanges[0].advice:
        notes.append(Note("Samples of one cluster may depend on one another in any way.", advice))
    facts = {"Shuffling": scheme, "Permutations": count}
    return replace(method, account=account, notes=notes, facts=facts, sampled=seed is not None)


def limited(method: Method, exchanges: list[Exchange]) -> Method:
    """Add the limits that the labellings set, where each taxon has only its own."""
    floors, notes = [each.smallest_pvalue for each in exchanges], [*method.notes]
    if (fewest := min(each.distinct for each in exchanges)) < PLENTY:
        least = f"the smallest possible p-value is {max(floors):.2g}"
        notes.append(Note(f"With {fewest:,} distinct permutations, {least}."))
    limits: Callable[..., list[Note]] = partial(_out_of_reach, min(floors), exchanges[0].advice)
    return replace(method, notes=notes, limits=_held_back if method.sampled else limits)


def _out_of_reach(
    smallest: float, advice: str, table: pd.DataFrame, correction: str | None
) -> list[Note]:
    """Say if the design's smallest p-value would miss a q-value of 0.1 among these tests."""
    pvalues = np.sort(table["pvalue"].dropna().to_numpy())
    if smallest > 0.05 or not len(pvalues):
        return []
    if (best := qvalues(np.r_[smallest, pvalues[1:]], correction)[0]) <= 0.1:
        return []
    return [
        Note(
            f"The design allows no p-value below {smallest:.2g}, which the correction over "
            f"{count_of(len(pvalues), 'test')} raises to q = {best:.2g}, however large the change. "
            "Only several such taxa together can reach 0.1.",
            POOLING_HELPS
            + " Or test fewer taxa, with "
            + option("min_prevalence")
            + " or at a higher rank."
            + " " * bool(advice)
            + advice,
        )
    ]


def _held_back(table: pd.DataFrame, correction: str | None) -> list[Note]:
    """Say if taxa miss a q-value of 0.05 with about the least p-value that could be shown."""
    near = labellings_beyond(table) < NEAR_THE_FLOOR
    if not (held := int((near & (table["qvalue"] > 0.05)).sum())):
        return []
    most = int(table["permutations"].max())
    return [
        Note(
            f"The number of permutations holds back {count_of(held, 'taxon')}, whose p-value is "
            f"about the smallest that {most:,} can show, and whose q-value is above 0.05.",
            "Raise it, as with " + option("permutations", 10 * most) + ".",
        )
    ]
