"""The shift in a taxon's whole distribution: a studentised score of the ladder, against the centre.

"The shift test" in ``docs/relabelling.rst``. ``shift_statistics`` in ``tests/oracle.py`` is the
same in a plain loop.
"""

from typing import NamedTuple

import numpy as np

from ..algebra.arrays import CHUNK_ELEMENTS, Array, Indices, chunks
from ..algebra.groups import Groups
from ..centred.members import Members, evenly_picked
from ..centred.scores import CentredStatistic, Labelled, Scores, missing_variance, parts_of
from ..relabelling.comparison import Comparison
from .depths import LONGEST_STEP, MOST_TAXA, effective_depths
from .ladder import TOP_GAP, sighting
from .reach import TOLERATED_RATIO, Slope
from .reads import in_reads, least_kept, read_sizes, thinned

# The centre is found by at least this many Newton steps, and by more until they are this short.
FEWEST_STEPS, MOST_STEPS, SHORT_STEP = 3, 12, 0.02
# Members beyond this many standard errors are left out of a median, up to half of them.
TRIMMED_BEYOND = 2.5
# A taxon seen in k units has large classes of near-ties, which depths alone would rank. Its
# labellings count by degrees over RAMP / k.
RAMP, LEAST_RAMP = 0.3, 0.002
# Once smoothing takes this share of the variance, the p-value is at least the normal one.
TELLING_SHARE = 0.05
# The centre of more members than this is linear but for 1% of one member's variance, and is
# taken out of each taxon's residuals once, for all the other labellings.
MANY_MEMBERS = 64
# Beyond this factor thinning would leave too little, and the guard on counting noise takes over.
MOST_THINNING = 10
# Taxa in one pass, so that the products of a block stay in the cache.
CACHED_ROWS = 128


class Adjustments(NamedTuple):
    """What was done to the table: whether it was put in reads, and the depths' ratio if thinned."""

    rescaled: bool
    thinned_from: float | None


class Shifts:
    """A `Family`: what the statistics of all the counts ``Y`` (n, J) share.

    Parameters
    ----------
    comparison, Y
    order : (J,)
        The taxa from the rarest, whatever their order in the table.
    common : int
        How many of them are common, and say how deep each sample is.
    basis : Members or (n,)
        The centre, or each sample's load.

    Attributes
    ----------
    adjustments
    depths : (n,)
        The log of what each sample's values must be divided by.
    """

    def __init__(
        self, comparison: Comparison, Y: Array, order: Indices, common: int, basis: Members | Array
    ) -> None:
        self._comparison, sizes = comparison, read_sizes(Y)
        self._Y = Y if sizes is None else in_reads(Y, sizes)
        self._least = least_kept(self._Y)
        self._common = order[-common:][evenly_picked(np.ones(common), MOST_TAXA)]
        members = basis if isinstance(basis, Members) else None
        depths = np.log(self._Y.sum(axis=1)) - (0 if members else np.log(np.asarray(basis)))
        depths = self._centred(depths, members) if members else depths
        self.depths = depths if sizes is None else depths + np.log(sizes)
        slope = Slope(comparison, depths)
        share = min(slope.rise - slope.tolerated(), np.log(MOST_THINNING)) / max(slope.rise, 1e-9)
        self.adjustments = Adjustments(sizes is not None, np.exp(slope.rise) if share > 0 else None)
        if share > 0:
            # A deep sample's rungs are smoother than a shallow one's, which no labelling imitates.
            self._Y = thinned(self._Y, np.exp(-share * slope.excess), self._least, order)
            depths = depths - share * slope.excess
            slope = Slope(comparison, self._centred(depths, members) if members else depths)
        self._slope, self._ladder = slope, slope.ladder(self._least)
        self._members: tuple[Members, Scores] | None = None
        self._pooled: Array | None = None
        self._squares = (comparison.x**2).mean(axis=1)
        self._observed = [Labelled.of(x[:, None], None) for x in comparison.x.T]
        if members:
            self._centre_on(members)

    def at(self, taxa: Indices, values: Array) -> CentredStatistic:
        """Return the statistic of some taxa, under null ``values`` (L, taxa or 1)."""
        comparison, count = self._comparison, len(taxa)
        W, R = np.empty((2, count, len(self._Y)))
        observed, errors = np.empty((2, len(self._observed), count))
        ramps, spreads = np.empty((2, count))
        for part in chunks(count, 16 * len(self._Y)):
            Y = np.take(self._Y, taxa[part], axis=1)
            depths = self._slope.depths_under(values[:, part] if values.shape[1] > 1 else values)
            W[part], R[part] = self._ladder.residuals(Y, depths)
            scores = self._scores(W[part], R[part])
            least, spreads[part] = self._counting_noise(Y, depths, R[part])
            for k, labelled in enumerate(self._observed):
                score, variance, information = (each[:, 0] for each in scores.parts(labelled))
                spread = np.sqrt(
                    np.maximum(variance + missing_variance(comparison, k, R[part]), least[k])
                )
                observed[k, part], errors[k, part] = score / spread, spread / information
            # Thinning can leave a taxon no read, and then only the centre would be tested.
            empty = ~R[part].any(axis=1)
            observed[:, part][:, empty], spreads[part][empty] = 0, 1
            ramps[part] = LEAST_RAMP + RAMP * self._concentration(R[part])
            if self._pooled is not None:
                R[part] -= np.outer(W[part] @ self._squares, self._pooled)
        return CentredStatistic(
            observed, errors, ramps, spreads,
            lambda chosen: self._scores(W[chosen], R[chosen], self._ladder.alike), CACHED_ROWS,
        )  # fmt: skip

    def contributions(self, taxa: Indices, values: Array) -> Array:
        """Return each unit's part (m, taxa) in one direction's score, under null ``values``."""
        _, R = self._ladder.residuals(self._Y[:, taxa], self._slope.depths_under(values))
        clusters, parts = self._comparison.clusters, self._comparison.x * R.T
        return parts if clusters is None else clusters.sums(parts)

    def prepare(self, x: Array) -> Labelled:
        """Centre labellings (n, B) on the members."""
        if self._members is None:
            return Labelled.of(x, None)
        members, scores = self._members
        return Labelled.of(x, scores.centre(x, members.gamma, members.weights))

    def _scores(self, W: Array, R: Array, alike: Groups | None = None) -> Scores:
        dispersions = np.einsum("ji,ji->j", R, R) / (W.sum(axis=1) + 1e-100)
        return Scores(W, R, dispersions, self._comparison.clusters, alike=alike)

    def _centred(self, start: Array, members: Members) -> Array:
        """Return effective log depths (n,), under which the members' centre has no shift."""
        comparison, members = self._comparison, members.representatives(MOST_TAXA)
        depths, Y = (
            effective_depths(comparison, self._Y[:, self._common], start, self._least),
            self._Y[:, members.taxa],
        )
        longest = 2 * LONGEST_STEP / comparison.spans
        for step in range(MOST_STEPS):
            scores = self._scores(
                *Slope(comparison, depths).ladder(self._least).residuals(Y, depths[:, None])
            )
            b, errors = scores.estimates_with_errors(comparison.x)
            kept = _untrimmed(members, b, errors) if step else np.arange(len(b))
            own = members._replace(weights=members.weights[kept])
            centres = np.array([own.locate(each, k)[0] for k, each in enumerate(b[kept].T)])
            depths = depths + comparison.shift_for(np.clip(centres, -longest, longest))
            if step + 1 >= FEWEST_STEPS and np.abs(centres * comparison.spans).max() < SHORT_STEP:
                break
        return depths

    def _centre_on(self, members: Members) -> None:
        comparison, none = self._comparison, np.zeros((len(self._observed), 1))
        W, R = self._ladder.residuals(self._Y[:, members.taxa], self._slope.depths_under(none))
        found = [
            self._scores(W[part], R[part]).estimates_with_errors(comparison.x)
            for part in chunks(*W.shape)
        ]
        b, errors = map(np.concatenate, zip(*found, strict=True))
        kept = _untrimmed(members, b, errors)
        members = members._replace(taxa=kept, weights=members.weights[kept])
        parts = parts_of(len(kept), 1 + CHUNK_ELEMENTS // W.shape[1])
        for k, x in enumerate(comparison.x.T[:, :, None]):
            centre, _ = members.observed_centre(
                lambda taxa: self._scores(W[taxa], R[taxa]), parts, x, k, comparison.clusters
            )
            self._observed[k] = Labelled.of(x, centre)
        if len(kept) <= MANY_MEMBERS:
            self._members = members, self._scores(W[kept], R[kept])
            return
        # A median moves with each member by that one's density at the centre.
        weights = members.weights if np.isinf(members.gamma) else 1 / errors[kept].mean(axis=1)
        information = W[kept] @ self._squares
        weights = weights * (information > 0)
        self._pooled = (weights / weights.sum() / (information + 1e-100)) @ R[kept]

    def _counting_noise(self, Y: Array, depths: Array, R: Array) -> tuple[Array, Array]:
        """Return the variance (L, J) that counting alone gives each score, and the least spreads.

        Under a large null value, one side's rungs are smooth and the other's are all 0. That is
        no evidence until a read is expected there, though the residuals hardly vary. Labellings
        that mix the two sides have too short a tail, by as much noise as the smooth side lacks.
        """
        used = np.exp(np.clip(self._slope.reach[:, None] - depths, -200, 0) - TOP_GAP)
        used, least, places = np.broadcast_to(used, Y.shape), self._least, np.flatnonzero(Y)
        shares = used.ravel()[places]
        slopes = sighting(Y.ravel()[places], shares, least)[1] / shares
        noise = (
            np.bincount(places % Y.shape[1], slopes, Y.shape[1]) / (1 / used).sum(axis=0) / least**3
        )
        lacking = noise * np.maximum(1 - TOLERATED_RATIO * used, 0).sum(axis=0)
        share = lacking / (lacking + np.einsum("ji,ji->j", R, R) + 1e-300)
        return noise * (self._comparison.x.T**2 @ used), np.sqrt(
            np.minimum(1, share / TELLING_SHARE)
        )

    def _concentration(self, R: Array) -> Array:
        """Return one over the effective number of units (J,) behind each taxon's residuals."""
        clusters, squares = self._comparison.clusters, (R * R).T
        if clusters is not None:
            squares = np.asarray(clusters.sums(squares), float)
        squares /= squares.sum(axis=0) + 1e-300
        return (squares * squares).sum(axis=0)


def _untrimmed(members: Members, b: Array, errors: Array) -> Indices:
    """List the members that stay in the centre, from their estimates and errors (M, L)."""
    if np.isinf(members.gamma):
        return np.arange(len(b))
    centres = [members.locate(each, k)[0] for k, each in enumerate(b.T)]
    distances = (np.abs(b - centres) / errors).max(axis=1)
    return np.flatnonzero(distances <= max(TRIMMED_BEYOND, np.median(distances) * (1 + 1e-9)))


def bytes_needed(comparison: Comparison, taxa: int) -> tuple[float, float]:
    """Estimate the memory that all workers share, and that which each adds."""
    n, width = comparison.Q.shape
    return 8 * n * (7 * taxa + 40 * width), 8 * (12 * CHUNK_ELEMENTS + 40 * n)
