"""The ratio of means: a studentised score of a weighted Poisson regression, against the centre.

"The permutation test" in ``docs/relabelling.rst``.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..algebra.arrays import CHUNK_ELEMENTS, Array, Indices
from ..algebra.groups import span
from ..centred.members import MOST_RELABELLED, Members
from ..centred.scores import Centre, Labelled, Scores, missing_variance
from ..relabelling.comparison import Comparison
from .guards import USUAL_LABELLINGS, least_spreads, shortfall
from .null_means import NullMeans, NullModel

# The offsets depend on the observed labels, and without a ramp that alone would rank the
# near-ties of a rare taxon.
RAMP = 0.3
# With many nuisance columns the relabelled members would cost as much as the tests, so half as
# many serve. Their tables are held at once, within this many numbers unless that leaves too few.
WIDE_NUISANCE, MEMBER_ELEMENTS, FEWEST_MEMBERS = 8, 10_000_000, 12
# One Newton step falls short of a large effect. Beyond this statistic, which chance seldom
# reaches, a member enters the observed centre with its full estimate.
PLAIN_EFFECT = 3.0
# Taxa times nuisance columns in one pass, so that the products of a block stay in the cache.
CACHED_ROWS = 200


class MeanRatios:
    """What the statistics of all the counts ``Y`` (n, J) share: the offsets and the centre.

    The offsets are the log ``totals`` (n,), plus the centre of the members' own weighted estimates.
    The paper's weigh the samples otherwise, and when a large taxon blooms, their centre
    would leave every unchanged taxon a little off 0.
    """

    def __init__(self, comparison: Comparison, Y: Array, totals: Array, members: Members) -> None:
        self._comparison, self._Y, self._model = comparison, Y, NullModel(comparison)
        depths = np.log(totals)
        effects = _full_estimates(comparison, Y[:, members.taxa], depths)
        centres = np.array([members.locate(b, k)[0] for k, b in enumerate(effects)])
        self._offsets = (depths + comparison.shift_for(centres))[:, None]
        means = self._model.means(Y[:, members.taxa], self._offsets)
        members = members._replace(taxa=np.arange(len(members.taxa)))
        self._observed = [
            self._observed_labelling(members, means, k, b - centres[k])
            for k, b in enumerate(effects)
        ]
        width = comparison.covariates.shape[1] + 1
        most = MOST_RELABELLED // 2 if width > WIDE_NUISANCE else MOST_RELABELLED
        room = np.clip(MEMBER_ELEMENTS // (3 * len(Y) * width), FEWEST_MEMBERS, most)
        self._members = members.representatives(int(room))
        self._member_scores = self.scores(means.subset(self._members.taxa))
        self._usual = comparison.labellings.random(np.random.default_rng(0), USUAL_LABELLINGS)

    def at(self, taxa: Indices, values: Array) -> "MeanStatistic":
        """Return the statistic of some taxa, under null ``values`` (L, taxa or 1)."""
        comparison = self._comparison
        means = self._model.means(self._Y[:, taxa], self._offsets + comparison.columns @ values)
        observed, spreads = np.zeros((2, len(self._observed), len(taxa)))
        # The skewness of an interaction's column says little about that of its clusters' labels.
        skewed = comparison.labellings.loadings is None and comparison.labellings.flipped is None
        for k, labelled in enumerate(self._observed):
            usual = comparison.relabelled(self._usual, k)
            for part in self.parts(len(taxa)):
                own = means.subset(part)
                scores = self.scores(own)
                score, variance, _ = (each[:, 0] for each in scores.parts(labelled))
                variance += missing_variance(comparison, k, own.R)
                a = scores.adjusted_labels(labelled.x[:, 0])
                factor = shortfall(comparison, own, a)
                observed[k, part] = factor * score / np.sqrt(variance)
                spreads[k, part] = least_spreads(own.W, labelled.x, usual) if skewed else 0
        strongest = np.abs(observed).argmax(axis=0), np.arange(len(taxa))
        return MeanStatistic(self, means, observed, np.full(len(taxa), RAMP), spreads[strongest])

    def labelled(self, x: Array) -> Labelled:
        """Centre labellings (n, B) on the representative members."""
        members = self._members
        return Labelled.of(x, self._member_scores.centre(x, members.gamma, members.weights))

    def scores(self, means: NullMeans) -> Scores:
        """Prepare some taxa, adjusting each for the intercept and the covariates within blocks."""
        blocks, X, W = self._comparison.blocks, self._comparison.covariates, means.W
        nuisance = np.ones((len(W), 1 + X.shape[1], len(X)))
        centres = blocks.weighted_sums(W.T, X) / blocks.sums(W.T).T[:, :, None]
        nuisance[:, 1:] = X.T - blocks.spread(centres.transpose(1, 0, 2)).transpose(1, 2, 0)
        return Scores(W, means.R, np.ones(len(W)), self._comparison.clusters, nuisance)

    def parts(self, count: int) -> list[slice]:
        """Split taxa so that each part's tables are small."""
        n, width = self._comparison.covariates.shape
        size = min(max(8, CACHED_ROWS // (width + 3)), 1 + CHUNK_ELEMENTS // (2 * n * (width + 1)))
        return [slice(first, first + size) for first in range(0, count, size)]

    def _observed_labelling(
        self, members: Members, means: NullMeans, direction: int, effects: Array
    ) -> Labelled:
        x, parts = self._comparison.x[:, [direction]], self.parts(len(members.taxa))
        centre, b = members.observed_centre(
            lambda taxa: self.scores(means.subset(taxa)), parts, x, direction,
            self._comparison.clusters,
        )  # fmt: skip
        if len(b) > 1:
            first = Labelled.of(x, centre)
            T = np.concatenate([self.scores(means.subset(p)).statistics(first) for p in parts])
            value = members.locate(np.where(np.abs(T[:, 0]) > PLAIN_EFFECT, effects, b), direction)
            centre = Centre(np.array(value[:1]), centre.influence, centre.variance)
        return Labelled.of(x, centre)


@dataclass
class MeanStatistic:
    """A `Statistic`: some taxa's null means, each under its null value."""

    shared: MeanRatios
    means: NullMeans
    observed: Array
    ramps: Array
    least_spreads: Array

    def relabelled(self, x: Array, taxa: Indices) -> Iterator[tuple[slice, Array]]:
        """Yield parts of ``taxa`` with their statistics (part, B) under labellings (n, B)."""
        labelled = self.shared.labelled(x)
        for part in self.shared.parts(len(taxa)):
            yield part, self.shared.scores(self.means.subset(taxa[part])).statistics(labelled)


def _full_estimates(comparison: Comparison, Y: Array, offsets: Array) -> Array:
    """Return each taxon's coefficient (L, J) along each direction, with one read spread over it."""
    x = comparison.x
    design = span(np.hstack([comparison.Q, comparison.columns / np.linalg.norm(x, axis=0)]))
    exposure = np.exp(offsets - offsets.max())[:, None]
    full = NullModel(replace(comparison, Q=design))
    means = full.means(Y + exposure / exposure.sum(), offsets[:, None])
    return (x / (x * x).sum(axis=0)).T @ (np.log(means.W / means.weights) - offsets).T


def bytes_needed(comparison: Comparison, taxa: int) -> tuple[float, float]:
    """Estimate the memory that all workers share, and that which each adds."""
    n, width = comparison.Q.shape
    pairs, members = n * width * (width + 1), max(MEMBER_ELEMENTS, 3 * FEWEST_MEMBERS * n * width)
    return 8 * (8 * n * taxa + pairs + 2 * members), 8 * (12 * CHUNK_ELEMENTS + 16 * n * width)
