"""The default reference: a smoothed median of the common taxa, less those that plainly changed.

See "The reference" in ``docs/own_tests.rst``, and ``untrimmed`` in ``tests/oracle.py``.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Array, Indices
from ..permutation.scores import ReferenceTaxa


class Trimming(NamedTuple):
    """Taxa are left out ``beyond`` so many standard errors of the median, in several ``rounds``."""

    beyond: float
    rounds: int


# Guard, for "one way": where many taxa rise and none falls, the median of them all is too high.
USUAL_TRIMMING = Trimming(beyond=2.5, rounds=1)
# Guard, for a table of two categories: fewer taxa than this make a reference only if they agree,
# and are most of the taxa. Otherwise one of two categories would be its own reference.
FEWEST_UNTRIMMED = 6
# Guard, for a community that is overturned. Where the taxa's changes are spread evenly, trimming
# would settle on one cluster or another by chance. So it fades out as the share of the taxa that
# agree with the median falls from the second of these to the first.
AGREEMENT = (0.35, 0.55)


def untrimmed(
    reference: ReferenceTaxa, b: Array, errors: Array, trimming: Trimming = USUAL_TRIMMING
) -> Indices:
    """List the reference taxa that stay, from their estimates ``b`` and ``errors`` (M, L).

    A taxon's distance from a median ``c`` is ``max_l |b_l - c_l| / error_l``. Those beyond the
    limit are left out, but at most half of them, and fewer if few taxa agree. No mean is trimmed.
    """
    everyone = np.arange(len(b))
    if np.isinf(reference.gamma):
        return everyone

    def distances_from(kept: Indices) -> Array:
        return (np.abs(b - reference.changes(b[kept])) / errors).max(axis=1)

    def trim(most: float) -> tuple[Indices, Array]:
        kept = everyone
        for _ in range(trimming.rounds):
            distances = distances_from(kept)
            limit = max(trimming.beyond, float(np.quantile(distances, 1 - most)) * (1 + 1e-9))
            kept = np.flatnonzero(distances <= limit)
        return kept, distances

    kept, distances = trim(most=0.5)
    most_agree = 2 * np.count_nonzero(distances <= trimming.beyond) > len(b)
    if len(kept) < FEWEST_UNTRIMMED and not most_agree:
        return everyone
    # Taxa that all move one way pull the first median away from the others, so both medians count.
    agreement = max(np.mean(distances_from(k) <= USUAL_TRIMMING.beyond) for k in (everyone, kept))
    if agreement >= AGREEMENT[1]:
        return kept
    return trim(most=float(np.interp(agreement, AGREEMENT, (0, 0.5))))[0]


class FinalReference(NamedTuple):
    """The taxa that stayed, with the change (L,) that they still show, and its error (L,)."""

    taxa: ReferenceTaxa
    change: Array
    error: Array

    @classmethod
    def of(cls, taxa: ReferenceTaxa, b: Array, errors: Array) -> "FinalReference":
        """Work it out from these taxa's estimates and errors (M, L), taken as independent."""
        if np.isinf(taxa.gamma):
            error = np.sqrt(taxa.weights**2 @ errors**2)
        else:
            error = np.sqrt(np.pi / 2 * len(b)) / (1 / errors).sum(axis=0)
        return cls(taxa, taxa.changes(b), error)
