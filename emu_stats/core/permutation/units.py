"""The few numbers in each independent unit on which permutations can act."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..algebra.arrays import Array
from ..algebra.groups import NEGLIGIBLE
from .comparison import Comparison

# Accuracy: so many permutations show every pattern that a unit's labels can take.
PROBES = 40


@dataclass(frozen=True, eq=False)
class Units:
    """Orthonormal patterns, each within one unit, that span every permutation.

    A treated cage has one, its mean, and a pair has its difference. A subject followed over time
    has a slope. Without clusters, each compared sample is its own.

    Attributes
    ----------
    patterns : sparse (m, n)
    df : (m,)
        The share of each pattern's variance that the design under the null leaves.
    """

    patterns: sparse.csr_array
    df: Array

    @classmethod
    def of(cls, comparison: Comparison) -> "Units":
        """Find the patterns of a comparison."""
        permutations, blocks, clusters = comparison.scheme, comparison.blocks, comparison.clusters
        draws = permutations.random(np.random.default_rng(0), PROBES)
        draws[0] = np.arange(draws.shape[1])
        probes = np.hstack([permutations.direction(draws, k) for k in range(comparison.x.shape[1])])
        if clusters is None or len(blocks) >= len(clusters):
            probes = blocks.within(probes)
        sizes = blocks.totals(np.abs(comparison.columns / comparison.spans).max(axis=1))
        probes *= (sizes > NEGLIGIBLE)[:, None] / np.abs(probes).max()
        if clusters is None:
            patterns = sparse.eye_array(len(probes), format="csr")[probes.any(axis=1)]
        else:
            order, found = np.argsort(clusters.codes, kind="stable"), []
            for rows in np.split(order, np.cumsum(clusters.sizes)[:-1]):
                vectors, sizes, _ = np.linalg.svd(probes[rows], full_matrices=False)
                found.append(vectors[:, sizes > 100 * NEGLIGIBLE].T)
            patterns = sparse.csr_array(sparse.block_diag(found))[:, order.argsort()]
        levels = sparse.csr_array(
            (blocks.sizes[blocks.codes] ** -0.5, (range(len(probes)), blocks.codes))
        )
        taken = ((patterns @ levels) ** 2).sum(axis=1)
        taken += ((patterns @ comparison.covariates) ** 2).sum(axis=1)
        return cls(patterns, np.maximum(1 - taken, 0))

    @cached_property
    def sample_weights(self) -> Array:
        """The weight (n,) of each sample in a mean over the patterns."""
        return (self.patterns**2).mean(axis=0)

    def reduce(self, values: Array) -> Array:
        """Return ``values`` (n, k) along the patterns, (m, k)."""
        return self.patterns @ values
