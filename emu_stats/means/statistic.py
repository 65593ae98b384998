"""The ratio of means: a studentised score of a weighted Poisson regression, against the reference.

"The permutation test" in ``docs/own_tests.rst``.

Permuting mixes deep and shallow samples, so where depth goes with the labels, a rare taxon's
statistic can look extreme for that reason alone. In an ordinary study neither guard does much.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import CHUNK_ELEMENTS, Array, Indices, chunks, slices_of, span
from ..permutation.comparison import Comparison
from ..permutation.depth_caps import DepthModel, detection_probability
from ..permutation.scores import (
    MOST_PERMUTED,
    CentredStatistic,
    PermutedLabels,
    ReferenceChange,
    ReferenceTaxa,
    missing_variance,
)
from ..study.limits import least_kept
from .adjusted import AdjustedScores, Nuisance
from .null_means import NullMeans, NullModel

# Guard, for a taxon seen in one or two samples: the offsets depend on the observed labels, and
# without a bandwidth that alone would rank the near-ties of a rare taxon.
MEANS_BANDWIDTH = 0.3
# Statistic: with many nuisance columns the permuted reference taxa would cost as much as the tests,
# so half as many serve. Their tables are held at once, within this many numbers unless that leaves
# too few.
WIDE_NUISANCE, REFERENCE_ELEMENTS, FEWEST_REFERENCE_TAXA = 8, 10_000_000, 12
# Guard, for many taxa that rise together: one Newton step falls short of a large effect. Beyond
# this statistic, which chance seldom reaches, a reference taxon enters the observed reference with
# its full estimate.
PLAIN_EFFECT = 3.0
# Speed: taxa times nuisance columns in one pass. Fewer slow BLAS down, and more leave the cache.
CACHED_ROWS = 600


class Blooms(NamedTuple):
    """Large ``taxa``, their ``changes`` (L, taxa) along the columns, and how ``plain`` each is."""

    taxa: Indices
    changes: Array
    plain: Array


class MeanRatioFactory:
    """A `StatisticFactory`: what the statistics of all the counts ``Y`` (n, J) share.

    The offsets are the log totals of the ``lowest`` rank, as they would be without the plain
    ``blooms``, plus the reference's change by its taxa's own weighted estimates. The paper's weigh
    the samples otherwise, and when a large taxon blooms, their reference would leave every
    unchanged taxon a little off 0.

    Guard, for "bloom": totals that follow a few large taxa would cost the others power.
    """

    joint = False

    def __init__(
        self,
        comparison: Comparison,
        Y: Array,
        lowest: slice,
        blooms: Blooms,
        reference: ReferenceTaxa,
    ) -> None:
        self._comparison, self._Y, self._model = comparison, Y, NullModel(comparison)
        width, none = comparison.covariates.shape[1] + 1, np.zeros((comparison.x.shape[1], 1))
        room = 1 + CHUNK_ELEMENTS // (2 * len(Y) * width)
        self._size = min(max(8, CACHED_ROWS // (width + 2)), room)
        steady = _divided(Y[:, blooms.taxa], comparison.columns @ (blooms.plain * blooms.changes))
        others = np.isin(np.arange(lowest.stop), blooms.taxa, invert=True)
        totals = Y[:, lowest] @ others + steady.sum(axis=1)
        self._blooms, self._shares = blooms, steady / totals[:, None]
        self._least, depths = least_kept(Y[:, lowest]), np.log(totals)
        depth_model = DepthModel(comparison)
        self._trend = depth_model.of(depths)
        effects = _full_estimates(comparison, self._counts(reference.taxa, none), depths)
        changes = reference.changes(effects.T)
        self._offsets = (depths + comparison.shift_for(changes))[:, None]
        self._trend = depth_model.of(self._offsets[:, 0])
        means = self._model.means(self._counts(reference.taxa, none), self._offsets)
        scores = self._scoring(means)
        reference = reference._replace(taxa=np.arange(len(reference.taxa)))
        self._observed = [
            self._observed_labels(reference, scores, k, b - changes[k])
            for k, b in enumerate(effects)
        ]
        most = MOST_PERMUTED // 2 if width > WIDE_NUISANCE else MOST_PERMUTED
        room = np.clip(REFERENCE_ELEMENTS // (3 * len(Y) * width), FEWEST_REFERENCE_TAXA, most)
        self._reference = reference.representatives(int(room))
        self._reference_scores = scores(self._reference.taxa)
        self._usual = usual_permutations(comparison)

    def at(self, taxa: Indices, values: Array) -> CentredStatistic:
        """Return the statistic of some taxa, under null ``values`` (L, taxa or 1)."""
        comparison = self._comparison
        means = self._model.means(self._counts(taxa, values), self._offsets_under(taxa, values))
        observed, errors, spreads = np.zeros((3, len(self._observed), len(taxa)))
        scores = self._scoring(means)
        for part in slices_of(len(taxa), self._size):
            own, adjusted = means.subset(part), scores(part)
            for k, labels in enumerate(self._observed):
                score, variance, information, a = adjusted.observed_parts(labels)
                variance += missing_variance(comparison, k, own.R)
                factor = shortfall(comparison, own, a)
                observed[k, part] = factor * score / np.sqrt(variance)
                errors[k, part] = np.sqrt(variance) / information
        for k, usual in enumerate(self._usual):
            for part in chunks(len(taxa), 8 * len(usual)):
                spreads[k, part] = least_spreads(means.W[part], self._observed[k].x, usual)
        strongest = np.abs(observed).argmax(axis=0), np.arange(len(taxa))
        return CentredStatistic(
            observed=observed,
            errors=errors,
            bandwidths=np.full(len(taxa), MEANS_BANDWIDTH),
            least_spreads=spreads[strongest],
            scores=scores,
            size=self._size,
        )

    def prepare(self, x: Array) -> PermutedLabels:
        """Find the reference's change under each of some permutations (n, B)."""
        reference = self._reference
        return PermutedLabels.of(
            x, self._reference_scores.reference_change(x, reference.gamma, reference.weights)
        )

    def _counts(self, taxa: Indices, values: Array) -> Array:
        """Return the counts, less what a denoiser would have taken on the shallower side."""
        Y = self._Y[:, taxa]
        if self._least > 1:
            kept = np.exp(
                np.clip(self._trend.caps[:, None] - self._trend.depths_under(values), -200, -1e-9)
            )
            seen = Y > 0
            others = np.maximum(Y[seen] - 1, 0)
            shares = np.broadcast_to(kept, Y.shape)[seen]
            Y[seen] *= np.maximum(detection_probability(others, shares, self._least - 1)[0], 0)
        return Y

    def _offsets_under(self, taxa: Indices, values: Array) -> Array:
        """Add the null values, and take a large taxon's out of its own share of the totals."""
        comparison, blooms = self._comparison, self._blooms
        offsets = self._offsets + comparison.columns @ values
        rows, large = np.nonzero(taxa[:, None] == blooms.taxa)
        if len(rows) and values.any():
            offsets, x = offsets + np.zeros(len(taxa)), comparison.x
            left = np.broadcast_to(values, (len(values), len(taxa)))[:, rows] * (
                1 - blooms.plain[large]
            )
            shares = self._shares[:, large]
            change = np.log(np.maximum(1 - shares, 0) + _divided(shares, comparison.columns @ left))
            # What changes along the tested variable would move the reference as much.
            offsets[:, rows] += change - np.transpose(
                [comparison.shift_for(each @ x / (x * x).sum(axis=0)) for each in change.T]
            )
        return offsets

    def _scoring(self, means: NullMeans) -> Callable[[Indices | slice], AdjustedScores]:
        """Return a function that gives the scores of any of these taxa."""
        (W, R, _), comparison = means, self._comparison
        design = comparison.blocks, self._model.regression.design
        width = 1 + comparison.covariates.shape[1]
        whitening = np.empty((len(W), width, width))
        for part in chunks(len(W), width * W.shape[1]):
            whitening[part] = Nuisance.of(W[part], *design).whitening

        def scores(taxa: Indices | slice) -> AdjustedScores:
            own = W[taxa]
            nuisance = Nuisance.of(own, *design, whitening[taxa])
            return AdjustedScores(own, R[taxa], comparison.clusters, nuisance)

        return scores

    def _observed_labels(
        self,
        reference: ReferenceTaxa,
        scores: Callable[[Indices], AdjustedScores],
        direction: int,
        effects: Array,
    ) -> PermutedLabels:
        x, parts = self._comparison.x[:, [direction]], slices_of(len(reference.taxa), self._size)
        change, b = reference.observed_change(
            lambda part: scores(reference.taxa[part]),
            parts,
            x,
            direction,
            self._comparison.clusters,
        )
        if len(b) > 1:
            first = PermutedLabels.of(x, change)
            T = np.concatenate([scores(reference.taxa[p]).statistics(first) for p in parts])
            value = reference.change(
                np.where(np.abs(T[:, 0]) > PLAIN_EFFECT, effects, b), direction
            )
            change = ReferenceChange(np.array(value[:1]), change.influence, change.variance)
        return PermutedLabels.of(x, change)


def _divided(Y: Array, log_changes: Array) -> Array:
    return Y * np.exp(-np.clip(log_changes, -10, 10))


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
    pairs = n * width * (width + 1)
    reference = max(REFERENCE_ELEMENTS, 3 * FEWEST_REFERENCE_TAXA * n * width)
    return 8 * (8 * n * taxa + pairs + 2 * reference), 8 * (12 * CHUNK_ELEMENTS + 16 * n * width)


# Statistic: permutations that show what skewness is usual. Their seed is fixed, so the bound needs
# none.
USUAL_PERMUTATIONS = 64
# Guard, for "30 deep v 60": the bound sets in over these ranges, so that no p-value jumps: of the
# skewness that is lost, and of its distance from the usual in standard deviations. Groups of 1 to 2
# have a skew of 0.7.
LOST_SKEWNESS, UNUSUAL_SPREADS = (0.2, 0.5), (1.0, 2.0)


def usual_permutations(comparison: Comparison) -> list[Array]:
    """Return some permutations (n, B) along each direction, or none if their skewness says little.

    That of an interaction's column says little about that of its clusters' labels.
    """
    permutations = comparison.scheme
    if permutations.loadings is not None or permutations.flipped is not None:
        return []
    draws = permutations.random(np.random.default_rng(0), USUAL_PERMUTATIONS)
    return [comparison.permuted(draws, k) for k in range(comparison.x.shape[1])]


def least_spreads(W: Array, x: Array, usual: Array) -> Array:
    """Return up to 1 for each taxon (J,) for which ``x`` (n, 1) is less skewed than ``usual``.

    With unequal groups, one tail of the permuted statistic is very short. If the smaller group
    is also the deeper, the reads are shared more evenly than that, and the true tail is longer.
    """
    shares = W / W.sum(axis=1, keepdims=True)
    observed, others = _skewness(shares, x)[:, 0], _skewness(shares, usual)
    middle = np.median(others, axis=1)
    lost = np.abs(middle) - np.maximum(np.sign(middle) * observed, 0)
    unusual = np.abs(observed - middle) / (others.std(axis=1) + 1e-12)
    strength = np.interp(lost, LOST_SKEWNESS, (0, 1)) * np.interp(unusual, UNUSUAL_SPREADS, (0, 1))
    return np.sqrt(strength)


def _skewness(shares: Array, x: Array) -> Array:
    """Return that of each permutation (n, B), weighting samples by each taxon's shares (J, n)."""
    first, second, third = shares @ x, shares @ (x * x), shares @ (x * x * x)
    variance = np.maximum(second - first * first, 1e-12 * second + 1e-100)
    return (third - first * (3 * second - 2 * first * first)) / (variance * np.sqrt(variance))


def shortfall(comparison: Comparison, means: NullMeans, adjusted: Array) -> Array:
    """Return the factor (J,), at most 1, by which a score varies less than Poisson counts would.

    ``adjusted`` (J, n) has each taxon's labels ``a``.

    Guard, for "paired, shallow": where one sample of each pair is much the deeper, a rare taxon is
    seen in that one alone. Its residuals are then tiny and all of one sign, which no permutation
    can match.
    """
    blocks, clusters, W, a = comparison.blocks, comparison.clusters, means.W.T, adjusted.T
    a = a - blocks.spread(blocks.sums(W * a) / blocks.sums(W))
    scores = a * means.R.T
    seen = ((scores if clusters is None else clusters.sums(scores)) ** 2).sum(axis=0)
    expected = (a * a * means.weights.T * W).sum(axis=0)
    return np.sqrt(np.clip(seen / np.maximum(expected, 1e-300), 0, 1))
