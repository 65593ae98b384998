"""Where a pool of relabelled statistics holds, and what is said of it."""

from dataclasses import replace

import pandas as pd

from ....core.relabelling.pool import differing
from ....core.relabelling.units import Units
from ....exceptions import InputError, Note, count_of, option
from ...questions.constraints import COMMON_PREVALENCE, FEWEST_COMMON
from ..running import PROMISING, Method
from .exchange import Exchange

# A taxon's own labellings give its p-value if they can show one this small. Such a p-value is then
# fine enough to bound a q-value, and an interval rests on ten labellings in each tail.
OWN_RESOLUTION = 0.005
# Three against three splits the samples in this many ways. With fewer, what all taxa share in the
# observed split stands out by chance in more than a tenth of studies.
FEWEST_SPLITS = 10
# With fewer distinct values than this, the pool can show no p-value of 0.01.
SMALL_POOL = 100
# The error rate holds with a tenfold gap in depth at 4 v 4, and not with a fiftyfold one.
WIDEST_GAP = 20
# Labellings are listed, to count the splits, up to this many.
_LISTED = 2000

ASSUMPTION = (
    "Pooling assumes that unchanged taxa have similar statistics, so the error rate is controlled "
    "over the whole table, and not for each taxon alone."
)
ACCOUNT = (
    "Each taxon's variance was moderated towards that of taxa of similar abundance (Smyth, 2004), "
    "allowing for unequal noise among the samples. The false discovery rate was estimated from the "
    "permuted statistics of all taxa together (Tusher, Tibshirani and Chu, 2001). The community as "
    "a whole was tested on the same permutations, by a pseudo-F ratio of the same depth-adjusted "
    "abundances, as in PERMANOVA (Anderson, 2001)."
)
REFERENCES = (
    "Anderson, M. J. (2001). Austral Ecology 26, 32-46",
    "Smyth, G. K. (2004). Statistical Applications in Genetics and Molecular Biology 3, Article 3",
    "Tusher, V. G., Tibshirani, R. and Chu, G. (2001). PNAS 98, 5116-5121",
)


def has_own_pvalues(exchange: Exchange) -> bool:
    """Say whether each taxon's own labellings are enough for its p-value."""
    return exchange.smallest_pvalue <= OWN_RESOLUTION


def as_pooled(method: Method, exchanges: list[Exchange], median: bool) -> Method:
    """Say that a test was pooled, and how. Its centre may be a ``median``."""
    return replace(
        method,
        name=f"pooled {method.name}",
        title=f"Pooled {method.title.lower()}",
        account=f"{method.account} {ACCOUNT}",
        notes=[*dict.fromkeys(map(_kind_of_pvalues, exchanges)), *method.notes],
        references=REFERENCES,
        limits=_most_changed if median else None,
    )


def wide_gap(ratio: float) -> Note | None:
    """Say if depth differs so much along the comparison that thinning may not make up for it."""
    if ratio <= WIDEST_GAP:
        return None
    return Note(
        f"One side of the comparison is about {ratio:.0f} times as deep as the other. With few "
        "samples, false discoveries may then be more common than the q-values say.",
        "Rely on the strongest discoveries, or sequence the shallow samples again.",
    )


def _most_changed(table: pd.DataFrame, correction: str | None) -> list[Note]:
    """Say if so many common taxa differ from the centre that it cannot be an unchanged one."""
    common = table[table["prevalence"] >= COMMON_PREVALENCE]
    if len(common) < FEWEST_COMMON or (common["qvalue"] <= PROMISING).mean() <= 0.5:
        return []
    return [
        Note(
            "Most of the common taxa differ from the typical one, which may then have changed too. "
            "Its own error is larger than the intervals allow for.",
            "Measured loads or spike-ins, or " + option("load", "equal") + ", give a firmer base.",
        )
    ]


def _kind_of_pvalues(exchange: Exchange) -> Note:
    """Say in one sentence which p-values a pooled table has."""
    if has_own_pvalues(exchange):
        kind = "Each p-value comes from one taxon's permutations, and the q-values from all taxa's."
    else:
        kind = (
            "The design has too few permutations to give each taxon its own p-value, so p-values "
            "and intervals come from taxa of similar abundance, and q-values from all taxa."
        )
    return Note(f"{kind} {ASSUMPTION}")


def limits_of_pool(exchange: Exchange, label: str, taxa: int) -> list[Note]:
    """Refuse a design that pooling cannot rescue, and warn of one at its edge."""
    comparison = exchange.comparison
    freedom = Units.of(comparison).freedom.sum() - comparison.rank
    splits = exchange.distinct
    if splits <= _LISTED:
        others = differing(comparison, comparison.labellings.others())
        splits = 1 + int(others.sum()) // (len(others) + 1 - int(others.sum()))
    if freedom < 0.5 or splits < 2:
        raise InputError(
            f"The comparison {label!r} has no replicates to measure the noise by, so pooling "
            "cannot test it. It needs at least two independent samples or clusters in a group."
        )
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
