"""Where a pool of permuted statistics holds."""

from ....core.permutation.pool import differing
from ....core.permutation.units import Units
from ....exceptions import InputError, Note, count_of
from .exchange import Exchange

# A taxon's own permutations give its p-value if they can show one this small. Such a p-value is
# then fine enough to bound a q-value, and an interval rests on ten permutations in each tail.
OWN_RESOLUTION = 0.005
# Three against three splits the samples in this many ways. With fewer, what all taxa share in the
# observed split stands out by chance in more than a tenth of studies.
FEWEST_SPLITS = 10
# With fewer distinct values than this, the pool can show no p-value of 0.01.
SMALL_POOL = 100
# Permutations are listed, to count the splits, up to this many.
_LISTED = 2000


def has_own_pvalues(exchange: Exchange) -> bool:
    """Say whether each taxon's own permutations are enough for its p-value."""
    return exchange.smallest_pvalue <= OWN_RESOLUTION


def pool_cautions(exchange: Exchange, label: str, taxa: int) -> list[Note]:
    """Refuse a design that pooling cannot rescue, and warn of one at its edge."""
    comparison = exchange.comparison
    df = Units.of(comparison).df.sum() - comparison.rank
    splits = exchange.distinct
    if splits <= _LISTED:
        others = differing(comparison, comparison.scheme.others())
        splits = 1 + int(others.sum()) // (len(others) + 1 - int(others.sum()))
    if df < 0.5 or splits < 2:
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
