"""The ladder's score over a moderated variance: a statistic that taxa can share a null for.

"The moderated statistic" in ``docs/own_tests.rst``. ``moderated_statistics`` in
``tests/oracle.py`` is the same in a plain loop. There are m of the comparison's `Units`, and a
hypothesis has q independent directions among its L.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..algebra.arrays import Array, Indices, Mapper, in_turn
from ..algebra.centring import smoothed_medians
from ..centred.members import MOST_RELABELLED, Members, evenly_picked
from ..centred.scores import missing_variance
from ..relabelling.comparison import orthonormal_mixture
from ..relabelling.units import Units
from .ladder import CLIMBING_ARRAYS
from .moderation import (
    PRIOR_FREEDOM,
    Block,
    Scaled,
    coarsened,
    moderated_variances,
    sizes_of,
    trend,
)
from .noise import UnitNoise
from .preparation import Prepared, untrimmed
from .statistic import TELLING_SHARE, ramps_of

# Guard, for "one way": from this many members, those beyond this many errors are trimmed, this many
# times. The pool sees small biases of the centre, as when a third of the taxa move one way.
ENOUGH_TO_TRIM, CLOSELY_TRIMMED, TRIMMINGS = 20, 2.0, 3
# Guard, for "five taxa": the noise of a centre of fewer members belongs in each taxon's variance.
STEADY_CENTRE = 40


class Residuals(NamedTuple):
    """Some taxa's residuals ``R`` (J, m) and mean information ``W`` (J,), with their guards.

    The observed scores' variance (J, L) is at least that of ``counting``, and has the ``missing``
    part added. ``ramps`` and ``spreads`` (J,) are those of a `Statistic`.
    """

    R: Array
    W: Array
    counting: Array
    missing: Array
    ramps: Array
    spreads: Array


@dataclass(kw_only=True)
class Moderated:
    """A `Poolable` statistic. In a joint test, every direction has the quadratic form's root."""

    observed: Array
    errors: Array
    ramps: Array
    least_spreads: Array
    information: Array
    scaled: Scaled
    priors: Array
    freedom: float
    axes: Array

    def relabelled(self, prepared: list[Block], taxa: Indices) -> Iterator[tuple[slice, Array]]:
        """Yield parts of ``taxa`` with their statistics (part, B)."""
        return self.scaled.relabelled(prepared, taxa)

    def without_effects(self, taxa: Indices) -> Scaled:
        """Return these taxa's residuals on the observed labelling, to be relabelled."""
        R, rank = self.scaled.R[taxa] * self.scaled.root[taxa, None], len(self.axes)
        R = (R - R @ self.axes.T @ self.axes) * np.sqrt(self.freedom / (self.freedom - rank))
        return Scaled.of(R, self.information[taxa], self.priors[taxa], self.freedom, rank)


class ModeratedShifts:
    """A `Family` that takes all of a hypothesis's directions at once."""

    joint = True

    def __init__(self, prepared: Prepared, units: Units, run: Mapper = in_turn) -> None:
        self.prepared, self._units, self._freedom = prepared, units, float(units.freedom.sum())
        self._shares = (units.patterns**2).mean(axis=0)
        comparison, members = prepared.rarefaction.comparison, prepared.members
        self._x = x = units.reduce(comparison.x).T
        self._mixture = orthonormal_mixture(x.T)
        self._axes, taxa = self._mixture.T @ x, np.arange(prepared.rarefaction.Y.shape[1])
        self._unshifted = self._climbed(taxa, np.zeros((len(x), 1)), run)
        R, W = self._unshifted[:2]
        self._trend, self._members = trend(R, W, self._freedom), None
        self._common_noise: Array | None = None
        if members is not None:
            noisy = np.isinf(members.gamma) or len(members.taxa) < STEADY_CENTRE
            members = self._trimmed(members, R, W)
            if noisy:
                self._common_noise = _per_information(members, R, W)
                R = R - np.outer(W, self._common_noise)
                self._trend = trend(R, W, self._freedom)
            chosen = evenly_picked(np.ones(len(members.taxa)), MOST_RELABELLED)
            self._members = members._replace(taxa=members.taxa[chosen])
            self._rates = R[self._members.taxa] / (W[self._members.taxa, None] + 1e-100)
        common = prepared.common[evenly_picked(np.ones(len(prepared.common)), MOST_RELABELLED)]
        spreads = (R[common] ** 2).sum(axis=1) / self._freedom + self._priors(W[common])
        self._noise = UnitNoise(R[common] / np.sqrt(spreads + 1e-100)[:, None], units.freedom)
        centres = np.zeros((len(x), 1))
        if members is not None:
            b = _estimates(R[members.taxa], W[members.taxa], x)
            centres[:, 0] = [members.locate(each, k)[0] for k, each in enumerate(b.T)]
        self._observed = self._block(x[:, :, None], centres, np.float64, coarse=False)

    def at(self, taxa: Indices, values: Array) -> Moderated:
        """Return the statistic of some taxa, under null ``values`` (L, taxa or 1)."""
        if values.any():
            R, W, counting, missing, ramps, spreads = self._climbed(taxa, values)
        else:
            R, W, counting, missing, ramps, spreads = (each[taxa] for each in self._unshifted)
        # Guard, for a taxon that thinning leaves no read: only the centre would be tested.
        empty = ~R.any(axis=1)
        if self._common_noise is not None:
            R -= np.outer(W, self._common_noise)
        W = np.where(empty, 0, W)
        priors, block = self._priors(W), self._observed
        scaled = Scaled.of(R, W, priors, self._freedom, len(self._axes))
        scores, errors = scaled.scores(block, np.float64)
        along = np.linalg.solve(block.whitening[:, :, 0], block.axes[:, :, 0] @ self._x.T)
        usual = (along * along).sum(axis=0)[:, None] * (
            errors[:, 0] * scaled.root / scaled.root_freedom
        ) ** 2
        # Guards, for "matched sets", and for a far null value of a taxon that one side lacks.
        guarded = np.maximum(usual + missing.T, counting.T)
        observed = (sizes_of(scores) / errors)[:, 0] * np.sqrt(usual / guarded).min(axis=0) * ~empty
        return Moderated(
            observed=np.tile(observed, (len(self._x), 1)),
            errors=np.sqrt(guarded) / (np.outer((self._x**2).sum(axis=1), W) + 1e-100),
            ramps=ramps,
            least_spreads=np.where(empty, 1, spreads) * (len(self._x) == 1),
            information=W,
            scaled=scaled,
            priors=priors,
            freedom=self._freedom,
            axes=self._axes,
        )

    @property
    def unchanged(self) -> tuple[Array, Array, Array, Array]:
        """All ``R`` and ``W`` under no change, the units' freedom, and the axes (q, m)."""
        return self._unshifted.R, self._unshifted.W, self._units.freedom, self._axes

    def prepare(self, x: Array) -> Block:
        """Centre labellings (L, n, B) on the members, and measure each sample's noise."""
        x = np.array([self._units.reduce(each) for each in x])
        centres = np.zeros((len(x), x.shape[2]))
        # A mean has been taken out of the residuals already.
        if self._members is not None and np.isfinite(gamma := self._members.gamma):
            for k, each in enumerate(x):
                b = self._rates @ each / ((each * each).sum(axis=0) + 1e-100)
                centres[k] = smoothed_medians(b, gamma)[0]
        # Where a labelling can repeat the observed split, it must tie with it.
        may_repeat = self.prepared.rarefaction.comparison.labellings.may_repeat
        return self._block(x, centres, np.float32, coarse=not may_repeat)

    def _block(
        self, x: Array, centres: Array, precision: type[np.floating[Any]], *, coarse: bool
    ) -> Block:
        mixed = np.tensordot(self._mixture.T, x, 1)
        root = _inverse_root(np.einsum("aib,cib->acb", mixed, mixed))
        axes = np.einsum("acb,cib->aib", root, mixed)
        shifts = self._mixture.T @ (centres * np.einsum("lib,lib->lb", x, x))
        leverages = np.einsum("aib,aib->ib", axes, axes)
        noise = self._noise.about(axes.astype(precision))[0]
        leverages *= len(noise) / (np.einsum("ib,ib->b", leverages, noise) + 1e-100)
        leverages -= (mean := leverages.mean(axis=0))
        if coarse:
            axes, leverages = (
                coarsened(each.astype(np.float32).mT).mT for each in (axes, leverages)
            )
        return Block(
            axes=axes,
            centres=np.einsum("acb,cb->ab", root, shifts),
            whitening=_inverse_root(np.einsum("aib,cib->acb", axes * noise, axes, dtype=float)),
            leverages=leverages,
            mean_leverage=mean,
        )

    def _climbed(self, taxa: Indices, values: Array, run: Mapper = in_turn) -> Residuals:
        rarefaction, patterns, count = self.prepared.rarefaction, self._units.patterns, len(taxa)
        comparison, shares = rarefaction.comparison, self._shares
        R, (W, ramps, spreads) = np.empty((count, patterns.shape[0])), np.empty((3, count))
        counting, missing = np.empty((2, count, len(self._x)))

        def fill(part: slice) -> None:
            climb = rarefaction.climb(
                taxa[part], values[:, part] if values.shape[1] > 1 else values
            )
            R[part], W[part] = self._units.reduce(climb.R.T).T, climb.W @ shares
            counting.T[:, part], smoothed = rarefaction.counting_noise(climb)
            missing.T[:, part] = [
                missing_variance(comparison, k, climb.R) for k in range(len(self._x))
            ]
            ramps[part] = ramps_of(comparison, climb.R)
            spreads[part] = np.sqrt(np.minimum(1, smoothed / TELLING_SHARE))

        run(fill, count, CLIMBING_ARRAYS * len(shares))
        return Residuals(R=R, W=W, counting=counting, missing=missing, ramps=ramps, spreads=spreads)

    def _priors(self, W: Array) -> Array:
        return W * np.interp(np.log(W + 1e-100), *self._trend)

    def _trimmed(self, members: Members, R: Array, W: Array) -> Members:
        """Leave out of a median the members that have changed."""
        seen = W[members.taxa] > 0
        if np.isinf(members.gamma) or not seen.any():
            return members
        taxa = members.taxa[seen]
        R, W = R[taxa], W[taxa]
        left = (R * R).sum(axis=1) - ((R @ self._axes.T) ** 2).sum(axis=1)
        variances = moderated_variances(left, self._priors(W), self._freedom, len(self._axes))
        errors = np.sqrt(variances[:, None] / (self._x**2).sum(axis=1)) / W[:, None]
        rule = (CLOSELY_TRIMMED, TRIMMINGS) if len(taxa) >= ENOUGH_TO_TRIM else ()
        kept = untrimmed(members, _estimates(R, W, self._x), errors, *rule)
        # A median moves with each member by that one's density at the centre.
        spreads = np.sqrt((R * R).sum(axis=1) + PRIOR_FREEDOM * self._priors(W))
        return members._replace(taxa=taxa[kept], weights=(W / (spreads + 1e-100))[kept])


def _estimates(R: Array, W: Array, x: Array) -> Array:
    return R @ x.T / (np.outer(W, (x * x).sum(axis=1)) + 1e-100)


def _per_information(members: Members, R: Array, W: Array) -> Array:
    """Return the members' mean residuals (m,), for each unit of information."""
    weights = members.weights * (W[members.taxa] > 0)
    return weights / (weights.sum() or 1) / (W[members.taxa] + 1e-100) @ R[members.taxa]


def _inverse_root(matrices: Array) -> Array:
    """Take the symmetric inverse root of each (q, q, B), where a direction of no size gives 0."""
    sizes, vectors = np.linalg.eigh(matrices.transpose(2, 0, 1))
    roots = np.where(sizes > 1e-10, np.maximum(sizes, 1e-10) ** -0.5, 0)
    return ((vectors * roots[:, None]) @ vectors.mT).transpose(1, 2, 0)
