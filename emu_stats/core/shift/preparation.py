"""What is done to a table once, before any taxon's statistic.

The steps are "Reads", "Effective depths", "Reach" and "Thinning" in ``docs/own_tests.rst``.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..algebra.arrays import Array, Indices, Mapper, chunks, in_turn
from ..algebra.groups import Groups
from ..centred.members import Members, evenly_picked
from ..centred.reach import TOLERATED_RATIO, Slope, Slopes
from ..centred.reads import in_reads, least_kept, read_sizes, sighting, thinned
from ..centred.scores import Scores
from ..relabelling.comparison import Comparison
from .depths import LONGEST_STEP, MOST_TAXA, effective_depths
from .ladder import TOP_GAP, Counting, Ladder
from .offsets import AllowedEffects, Offsets

# Accuracy: the centre is found by at least this many Newton steps, and by more until they are this
# short.
FEWEST_STEPS, MOST_STEPS, SHORT_STEP = 3, 12, 0.02
# Guard, for "one way": members beyond this many standard errors are left out of a median, up to
# half of them.
TRIMMED_BEYOND = 2.5
# Guard, for a table of two categories: fewer members than this make a centre only if they agree,
# and are most of them. Otherwise one of two categories would be its own reference.
FEWEST_UNTRIMMED = 6
# Statistic: without a pool, no sample is thinned by more than this factor.
MOST_THINNING = 10


class Manner(NamedTuple):
    """How the pooled test's preparation differs from the plain one's."""

    precision: type[np.floating[Any]]
    most_thinning: float


# Guard, for "4 v 4, fiftyfold gap": a pool sees whatever gap is left, so it is thinned in full.
PLAIN, POOLED = Manner(np.float64, MOST_THINNING), Manner(np.float32, np.inf)


class Table(NamedTuple):
    """Counts ``Y`` (n, J), the ``order`` of the taxa from the rarest, and how many are common."""

    Y: Array
    order: Indices
    common: int


class Adjustments(NamedTuple):
    """What was done to the table: whether it was put in reads, and the depths' ratio if thinned."""

    rescaled: bool
    thinned_from: float | None


class Climb(NamedTuple):
    """Some taxa's information ``W`` and residuals ``R`` (J, n), their counts and log depths."""

    W: Array
    R: Array
    Y: Array
    depths: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Rarefaction:
    """Reads ``Y`` (n, J) at log ``depths`` (n,), ready for the ladder."""

    comparison: Comparison
    allowed: AllowedEffects | None
    slopes: Slopes
    Y: Array
    counting: Counting
    depths: Array

    @cached_property
    def slope(self) -> Slope:
        """How the depths go with the tested variable."""
        return self.slopes.of(self.depths)

    @cached_property
    def ladder(self) -> Ladder:
        """The rungs of the test."""
        own = self.comparison
        return Ladder(self.slope.reach, own.blocks, own.covariates, self.counting, own.x)

    @cached_property
    def _offsets(self) -> Offsets | None:
        return self.allowed and Offsets(self.allowed, self.depths, self.slope.reach, self.counting)

    def climb(self, taxa: Indices, values: Array | None = None, run: Mapper = in_turn) -> Climb:
        """Take some taxa down the ladder, under null ``values`` (L, taxa or 1), by default 0."""
        Y = np.take(self.Y, taxa, axis=1)
        values = np.zeros((self.comparison.x.shape[1], 1)) if values is None else values
        if self._offsets is None:
            depths = self.slope.depths_under(values)
        else:
            depths, values = np.empty(Y.shape), np.broadcast_to(values, (len(values), len(taxa)))
            for part in chunks(len(taxa), 32 * len(Y)):
                depths[:, part] = self._offsets.depths_under(Y[:, part], values[:, part])
        return Climb(*self.ladder.residuals(Y, depths, run=run), Y, depths)

    def scores(self, W: Array, R: Array, alike: Groups | None = None) -> Scores:
        """Return the studentised scores of residuals, whose least dispersion is their own."""
        dispersions = np.einsum("ji,ji->j", R, R) / (W.sum(axis=1) + 1e-100)
        return Scores(W, R, dispersions, self.comparison.clusters, alike=alike)

    def counting_noise(self, climb: Climb) -> tuple[Array, Array]:
        """Return the variance (L, J) that counting alone gives each score, and a share (J,).

        Guard, for the intervals of separated taxa: under a large null value, one side's rungs are
        smooth and the other's are all 0. That is no evidence until a read is expected there, though
        the residuals hardly vary. The share is that of their variance which the smooth side lacks.
        """
        (_, R, Y, depths), (least, precision) = climb, self.counting
        lowest = -50 if precision is np.float32 else -200
        logs = (self.slope.reach[:, None] - depths).clip(lowest, 0)
        used = np.exp(np.subtract(logs, TOP_GAP, out=logs).astype(precision, copy=False))
        places = np.flatnonzero(Y != 0)
        rows = places // Y.shape[1]
        shares = used.ravel()[places] if used.shape[1] > 1 else used[rows, 0]
        slopes = sighting(Y.ravel()[places].astype(precision), shares, least)[1] / shares
        used = used.astype(float, copy=False)
        noise = np.bincount(places - rows * Y.shape[1], slopes, Y.shape[1])
        noise = noise / (1 / used).sum(axis=0) / least**3
        lacking = noise * (
            len(used) - TOLERATED_RATIO * used.clip(0, 1 / TOLERATED_RATIO).sum(axis=0)
        )
        share = lacking / (lacking + np.einsum("ji,ji->j", R, R) + 1e-300)
        return noise * (self.comparison.x.T**2 @ used), share


class Prepared(NamedTuple):
    """A table that is ready to test. The log ``depths`` (n,) go with the user's own values."""

    rarefaction: Rarefaction
    members: Members | None
    common: Indices
    depths: Array
    adjustments: Adjustments


def prepare(
    comparison: Comparison,
    allowed: AllowedEffects | None,
    table: Table,
    basis: Members | Array,
    manner: Manner,
    *,
    run: Mapper = in_turn,
) -> Prepared:
    """Put a table in reads, find its depths and thin it. ``basis`` is the centre, or the loads."""
    sizes = read_sizes(table.Y)
    Y = table.Y if sizes is None else in_reads(table.Y, sizes)
    members = basis if isinstance(basis, Members) else None
    common = table.order[-table.common :][evenly_picked(np.ones(table.common), MOST_TAXA)]
    totals = np.log(Y.sum(axis=1)) - (0 if members else np.log(np.asarray(basis)))
    whole = Rarefaction(
        comparison=comparison,
        allowed=allowed,
        slopes=Slopes(comparison),
        Y=Y,
        counting=Counting(least_kept(Y), manner.precision),
        depths=totals,
    )
    steering = members and members.representatives(MOST_TAXA)
    ready = whole = _with_effective_depths(whole, common, steering, run)
    if (thinner := _thinned(whole, table.order, manner.most_thinning)) is not None:
        ready = _with_effective_depths(thinner, common, steering, run)
    ratio = None if thinner is None else float(np.exp(whole.slope.rise))
    depths = whole.depths if sizes is None else whole.depths + np.log(sizes)
    return Prepared(ready, members, common, depths, Adjustments(sizes is not None, ratio))


def _with_effective_depths(
    rarefaction: Rarefaction, common: Indices, members: Members | None, run: Mapper
) -> Rarefaction:
    """Correct the depths by the common taxa, and move them until the centre has no shift."""
    if members is None:
        return rarefaction
    comparison = rarefaction.comparison
    Y = rarefaction.Y[:, common]
    depths = effective_depths(comparison, Y, rarefaction.depths, rarefaction.counting, run)
    longest = 2 * LONGEST_STEP / comparison.spans
    for step in range(MOST_STEPS):
        moved = replace(rarefaction, depths=depths)
        b, errors = moved.scores(*moved.climb(members.taxa, run=run)[:2]).estimates_with_errors(
            comparison.x
        )
        kept = untrimmed(members, b, errors) if step else np.arange(len(b))
        own = members._replace(weights=members.weights[kept])
        centres = np.array([own.locate(each, k)[0] for k, each in enumerate(b[kept].T)])
        depths = depths + comparison.shift_for(np.clip(centres, -longest, longest))
        if step + 1 >= FEWEST_STEPS and np.abs(centres * comparison.spans).max() < SHORT_STEP:
            break
    return replace(rarefaction, depths=depths)


def _thinned(rarefaction: Rarefaction, order: Indices, most: float) -> Rarefaction | None:
    """Thin the deeper side, if the gap is more than is tolerated.

    Guard, for "4 v 4, tenfold gap": its rungs are the smoother, which no labelling imitates.
    """
    slope = rarefaction.slope
    share = min(slope.rise - slope.tolerated(), np.log(most)) / max(slope.rise, 1e-9)
    if share <= 0:
        return None
    Y = thinned(rarefaction.Y, np.exp(-share * slope.excess), rarefaction.counting.least, order)
    return replace(rarefaction, Y=Y, depths=rarefaction.depths - share * slope.excess)


def untrimmed(
    members: Members, b: Array, errors: Array, beyond: float = TRIMMED_BEYOND, rounds: int = 1
) -> Indices:
    """List the members that stay in the centre, from their estimates and errors (M, L)."""
    kept = everyone = np.arange(len(b))
    if np.isinf(members.gamma):
        return everyone
    for _ in range(rounds):
        centres = [members.locate(each, k)[0] for k, each in enumerate(b[kept].T)]
        distances = (np.abs(b - centres) / errors).max(axis=1)
        kept = np.flatnonzero(distances <= max(beyond, np.median(distances) * (1 + 1e-9)))
    agreed = 2 * np.count_nonzero(distances <= beyond) > len(b)
    return kept if agreed or len(kept) >= FEWEST_UNTRIMMED else everyone
