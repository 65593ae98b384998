"""The ratio of means: a studentised score of a weighted Poisson regression, against the centre.

"The permutation test" in ``docs/own_tests.rst``.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..algebra.arrays import CHUNK_ELEMENTS, Array, Indices, Mask, chunks, parts_of
from ..algebra.groups import span
from ..centred.members import MOST_RELABELLED, Members
from ..centred.reach import Slopes
from ..centred.reads import least_kept, sighting
from ..centred.scores import Centre, CentredStatistic, Labelled, missing_variance
from ..relabelling.comparison import Comparison
from .adjusted import AdjustedScores
from .guards import least_spreads, shortfall, usual_labellings
from .nuisance import Nuisance
from .null_means import NullMeans, NullModel
from .sketch import Sketcher, sketcher_of

# Guard, for a taxon seen in one or two samples: the offsets depend on the observed labels, and
# without a ramp that alone would rank the near-ties of a rare taxon.
MEANS_RAMP = 0.3
# Statistic: with many nuisance columns the relabelled members would cost as much as the tests, so
# half as many serve. Their tables are held at once, within this many numbers unless that leaves too
# few.
WIDE_NUISANCE, MEMBER_ELEMENTS, FEWEST_MEMBERS = 8, 10_000_000, 12
# Guard, for many taxa that rise together: one Newton step falls short of a large effect. Beyond
# this statistic, which chance seldom reaches, a member enters the observed centre with its full
# estimate.
PLAIN_EFFECT = 3.0
# Speed: taxa times nuisance columns in one pass. Fewer slow BLAS down, and more leave the cache.
CACHED_ROWS = 600


class Blooms(NamedTuple):
    """Large ``taxa``, their ``changes`` (L, taxa) along the columns, and how ``plain`` each is."""

    taxa: Indices
    changes: Array
    plain: Array


@dataclass(kw_only=True)
class MeanRatio(CentredStatistic):
    """A `Sketchable` statistic."""

    scores: Callable[[Indices], AdjustedScores]
    sketcher: Callable[[list[Labelled]], Sketcher]

    def sketched(
        self,
        sketcher: Sketcher,
        taxa: Indices,
        signs: Array,
        in_tail: Callable[[Array, Array], Mask],
    ) -> Array:
        """Return the statistics (taxa, B) times their ``signs``, in single precision."""

        def of(part: slice) -> Array:
            rows, ramps = self.scores(taxa[part]).rows_in(np.float32), self.ramps[taxa[part]]
            return sketcher.sketch(rows, signs[part], lambda T, j: in_tail(T, ramps[j]))

        # Single precision fits twice as many taxa in the cache.
        return np.concatenate([of(part) for part in parts_of(len(taxa), 2 * self.size)])

    def one_each(self, prepared: list[Labelled], taxa: Indices, places: Indices) -> Array:
        """Return the statistic of each of ``taxa`` under the labelling at its own place."""
        found, start = np.empty(len(taxa)), 0
        for block in prepared:
            rows = np.flatnonzero((places >= start) & (places < start + block.x.shape[1]))
            for part in (rows[k] for k in parts_of(len(rows), self.size)):
                own = block.mapped(partial(np.take, indices=places[part] - start, axis=-1))
                score, variance, *_ = self.scores(taxa[part]).one_each(own)
                found[part] = score / np.sqrt(variance)
            start += block.x.shape[1]
        return found

    def relabelled(self, prepared: list[Labelled], taxa: Indices) -> Iterator[tuple[slice, Array]]:
        """Yield parts of ``taxa`` with their statistics (part, B)."""
        for part in parts_of(len(taxa), self.size):
            scores = self.scores(taxa[part])
            yield part, np.hstack([scores.statistics(block) for block in prepared])


class MeanRatios:
    """A `Family`: what the statistics of all the counts ``Y`` (n, J) share.

    The offsets are the log totals, as they would be without the plain ``blooms``, plus the centre
    of the members' own weighted estimates. The paper's weigh the samples otherwise, and when a
    large taxon blooms, their centre would leave every unchanged taxon a little off 0.

    Guard, for "bloom": totals that follow a few large taxa would cost the others power.
    """

    joint = False

    def __init__(self, comparison: Comparison, Y: Array, blooms: Blooms, members: Members) -> None:
        self._comparison, self._Y, self._model = comparison, Y, NullModel(comparison)
        width, none = comparison.covariates.shape[1] + 1, np.zeros((comparison.x.shape[1], 1))
        room = 1 + CHUNK_ELEMENTS // (2 * len(Y) * width)
        self._size = min(max(8, CACHED_ROWS // (width + 2)), room)
        steady = _divided(Y[:, blooms.taxa], comparison.columns @ (blooms.plain * blooms.changes))
        totals = Y @ np.isin(np.arange(Y.shape[1]), blooms.taxa, invert=True) + steady.sum(axis=1)
        self._blooms, self._shares = blooms, steady / totals[:, None]
        self._least, depths = least_kept(Y), np.log(totals)
        slopes = Slopes(comparison)
        self._slope = slopes.of(depths)
        effects = _full_estimates(comparison, self._counts(members.taxa, none), depths)
        centres = np.array([members.locate(b, k)[0] for k, b in enumerate(effects)])
        self._offsets = (depths + comparison.shift_for(centres))[:, None]
        self._slope = slopes.of(self._offsets[:, 0])
        means = self._model.means(self._counts(members.taxa, none), self._offsets)
        scores = self._scoring(means)
        members = members._replace(taxa=np.arange(len(members.taxa)))
        self._observed = [
            self._observed_labelling(members, scores, k, b - centres[k])
            for k, b in enumerate(effects)
        ]
        most = MOST_RELABELLED // 2 if width > WIDE_NUISANCE else MOST_RELABELLED
        room = np.clip(MEMBER_ELEMENTS // (3 * len(Y) * width), FEWEST_MEMBERS, most)
        self._members = members.representatives(int(room))
        self._member_scores = scores(self._members.taxa)
        self._usual = usual_labellings(comparison)
        self._sketcher = partial(sketcher_of, columns=width)

    def at(self, taxa: Indices, values: Array) -> MeanRatio:
        """Return the statistic of some taxa, under null ``values`` (L, taxa or 1)."""
        comparison = self._comparison
        means = self._model.means(self._counts(taxa, values), self._offsets_under(taxa, values))
        observed, errors, spreads = np.zeros((3, len(self._observed), len(taxa)))
        scores = self._scoring(means)
        for part in parts_of(len(taxa), self._size):
            own, adjusted = means.subset(part), scores(part)
            for k, labelled in enumerate(self._observed):
                score, variance, information, a = adjusted.one_each(labelled)
                variance += missing_variance(comparison, k, own.R)
                factor = shortfall(comparison, own, a)
                observed[k, part] = factor * score / np.sqrt(variance)
                errors[k, part] = np.sqrt(variance) / information
        for k, usual in enumerate(self._usual):
            for part in chunks(len(taxa), 8 * len(usual)):
                spreads[k, part] = least_spreads(means.W[part], self._observed[k].x, usual)
        strongest = np.abs(observed).argmax(axis=0), np.arange(len(taxa))
        return MeanRatio(
            observed=observed,
            errors=errors,
            ramps=np.full(len(taxa), MEANS_RAMP),
            least_spreads=spreads[strongest],
            scores=scores,
            size=self._size,
            sketcher=self._sketcher,
        )

    def prepare(self, x: Array) -> Labelled:
        """Centre labellings (n, B) on the representative members."""
        members = self._members
        return Labelled.of(x, self._member_scores.centre(x, members.gamma, members.weights))

    def _counts(self, taxa: Indices, values: Array) -> Array:
        """Return the counts, less what a denoiser would have taken on the shallower side."""
        Y = self._Y[:, taxa]
        if self._least > 1:
            kept = np.exp(
                np.clip(self._slope.reach[:, None] - self._slope.depths_under(values), -200, -1e-9)
            )
            seen = Y > 0
            others = np.maximum(Y[seen] - 1, 0)
            Y[seen] *= np.maximum(
                sighting(others, np.broadcast_to(kept, Y.shape)[seen], self._least - 1)[0], 0
            )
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
            # What changes along the tested variable would move the centre as much.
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

    def _observed_labelling(
        self,
        members: Members,
        scores: Callable[[Indices], AdjustedScores],
        direction: int,
        effects: Array,
    ) -> Labelled:
        x, parts = self._comparison.x[:, [direction]], parts_of(len(members.taxa), self._size)
        centre, b = members.observed_centre(scores, parts, x, direction, self._comparison.clusters)
        if len(b) > 1:
            first = Labelled.of(x, centre)
            T = np.concatenate([scores(members.taxa[p]).statistics(first) for p in parts])
            value = members.locate(np.where(np.abs(T[:, 0]) > PLAIN_EFFECT, effects, b), direction)
            centre = Centre(np.array(value[:1]), centre.influence, centre.variance)
        return Labelled.of(x, centre)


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
    pairs, members = n * width * (width + 1), max(MEMBER_ELEMENTS, 3 * FEWEST_MEMBERS * n * width)
    return 8 * (8 * n * taxa + pairs + 2 * members), 8 * (12 * CHUNK_ELEMENTS + 16 * n * width)
