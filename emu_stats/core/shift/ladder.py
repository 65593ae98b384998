"""A logarithm of counts that needs no pseudocount, and that depth does not bias.

A count ``y`` at depth ``s`` would still be seen at a depth ``t <= s`` with the chance
``g = 1 - (1 - t/s)^y``, whose expectation does not depend on ``s``. Each rung of the ladder is one
``t``, and compares the samples that reach it. See "The ladder" in ``docs/own_tests.rst``, and
``ladder`` in ``tests/oracle.py``.
"""

from itertools import pairwise
from math import comb, exp, expm1
from typing import Any, NamedTuple

import numpy as np

from ..algebra.arrays import Array, Indices, Mapper, Mask, in_turn
from ..algebra.groups import Groups
from ..centred.reads import sighting

# Statistic: rungs are close where samples join, so that little of each one's depth goes unused.
# From a halving below nearly all of them, wide ones are as good.
CLOSE_RUNGS, WIDE_RUNGS, NEARLY_ALL = np.log(2) / 2, np.log(4), 0.9
# Statistic: the top rung is just under the depths of this share of the samples, since fewer say
# little. It is clear of depths in round ratios to it.
DEEPEST_SHARE, TOP_GAP = 0.05, 1e-3
# Accuracy: where t y / s is below this, three terms of a series give all the remaining rungs to
# 1e-5.
SERIES_BELOW = 0.1
# Accuracy: each refit roughly halves the error in what stands in for a sample that misses a rung.
REFITS = 3
# Speed: a pass takes as many taxa as let this many of its arrays fit in a chunk.
CLIMBING_ARRAYS = 10


class Rung(NamedTuple):
    """A log depth, its step and its weight ``w``, for the ``size`` samples that reach it.

    ``basis`` (size, r) is orthonormal, and spans the design, less any levels of several ``blocks``.
    """

    depth: float
    step: float
    weight: float
    size: int
    blocks: Groups
    basis: Array

    def residual(self, values: Array) -> Array:
        """Return what the design leaves of ``values`` (size, J)."""
        if len(self.blocks) > 1:
            values = self.blocks.within(values)
        fitted = self.basis @ (self.basis.T @ values)
        return np.subtract(values, fitted, out=fitted)


class Counting(NamedTuple):
    """How reads become chances.

    A taxon is "seen" from the ``least`` count that the table's denoiser leaves. The chances of a
    pooled test have single ``precision``, which halves their cost.
    """

    least: int = 1
    precision: type[np.floating[Any]] = np.float64


class Ladder:
    """The rungs for samples that take part up to the log depths ``reach`` (n,).

    Parameters
    ----------
    reach : (n,)
    blocks, covariates : (n, r)
        The design, on which each rung is regressed.
    counting
    x : (n, L), optional
        The tested directions. A rung's weight is the share of their variance that is left in it.
    """

    def __init__(
        self,
        reach: Array,
        blocks: Groups,
        covariates: Array,
        counting: Counting,
        x: Array | None = None,
    ) -> None:
        self._order, self._counting = np.argsort(-reach, kind="stable"), counting
        reach, codes = reach[self._order], blocks.codes[self._order]
        covariates, x = covariates[self._order], None if x is None else x[self._order]
        crowded = reach[int(NEARLY_ALL * (len(reach) - 1))] - 2 * CLOSE_RUNGS + 2 * TOP_GAP
        self.rungs: list[Rung] = []
        depth = reach[int(DEEPEST_SHARE * len(reach))] - TOP_GAP
        # The last rung is reached by all, and stands for every wide one below it too.
        while (
            not self.rungs or self.rungs[-1].size < len(reach) or self.rungs[-1].step < WIDE_RUNGS
        ):
            size, step = (
                np.count_nonzero(reach >= depth),
                CLOSE_RUNGS if depth > crowded else WIDE_RUNGS,
            )
            if self.rungs and self.rungs[-1].size == size:
                self.rungs.append(self.rungs[-1]._replace(depth=depth, step=step))
            else:
                self.rungs.append(_rung(depth, step, codes[:size], covariates[:size], x))
            depth -= step
        self._used = [rung for rung in self.rungs if rung.weight > 0]
        self._places = self._order.argsort()
        joining = np.searchsorted([rung.size for rung in self.rungs], self._places, "right")
        # The samples that reach the same rungs.
        self.alike = Groups(np.unique(joining, return_inverse=True)[1])
        self._first_used = np.searchsorted([k.size for k in self._used], range(len(reach)), "right")
        # The rungs' bases side by side, so that all their fits are taken out by one product.
        self._starts = np.cumsum([0, *(rung.basis.shape[1] for rung in self._used)])
        self._bases = np.zeros((len(reach), self._starts[-1]))
        for rung, (start, stop) in zip(self._used, pairwise(self._starts), strict=True):
            self._bases[: rung.size, start:stop] = rung.basis

    def residuals(
        self, Y: Array, depths: Array, own_slopes: bool = False, run: Mapper = in_turn
    ) -> tuple[Array, Array]:
        """Return ``W`` and ``R`` (J, n), from counts (n, J) and log ``depths`` (n, J or 1).

        A sample whose depth for some taxon is below its reach sits out the rungs between.
        ``W`` sums each rung's mean slope, or else each sample's ``own_slopes``.
        """

        def climb(part: slice) -> list[Array]:
            own = depths[:, part] if depths.shape[1] > 1 else depths
            both = self._climb(Y[self._order, part], own[self._order], own_slopes)
            return [values[self._places].T for values in both]

        found = run(climb, Y.shape[1], CLIMBING_ARRAYS * len(Y))
        if len(found) == 1:
            return found[0][0], found[0][1]
        none = np.empty((0, len(Y)))
        W, R = (np.vstack([none, *(each[k] for each in found)]) for k in (0, 1))
        return W, R

    def _climb(self, Y: Array, depths: Array, own_slopes: bool) -> tuple[Array, Array]:
        (least, precision), top, count = self._counting, self.rungs[0].depth, Y.shape[1]
        # Only counts above 0 need any arithmetic. Those that reach a rung come first.
        places = np.flatnonzero(Y != 0)
        rows = places // count
        taxa, y = places - rows * count, Y.ravel()[places].astype(precision)
        below = np.minimum(top - depths, 60 if precision is np.float32 else 300).astype(precision)
        ratios = np.exp(below.ravel()[places]) if depths.shape[1] > 1 else np.exp(below[:, 0])[rows]
        shallowest = np.minimum.accumulate(depths.min(axis=1))
        W, R, G = np.zeros(Y.shape), np.zeros(Y.shape), np.zeros(Y.shape)
        summed, steepness = np.zeros((2, len(y)))
        fits, means = (
            np.zeros((self._bases.shape[1], count)),
            np.zeros((len(self._used) + 1, count)),
        )
        for k, rung in enumerate(self._used):
            size, cells = rung.size, slice(np.searchsorted(rows, rung.size))
            share, absent = ratios[cells] * precision(np.exp(rung.depth - top)), None
            if shallowest[size - 1] <= rung.depth:
                absent = np.broadcast_to(depths[:size] <= rung.depth, G[:size].shape)
                share[absent.ravel()[places[cells]]] = 0
            if shallowest[size - 1] <= rung.depth + 1e-5 and precision is np.float32:
                np.minimum(share, 1 - 1e-6, out=share)
            chances = descent if rung is self.rungs[-1] else sighting
            (g, slope), scale = chances(y[cells], share, least), float(rung.step * rung.weight)
            g *= scale
            G.ravel()[places[cells]] = g = g.astype(float, copy=False)
            if absent is not None:
                counted = np.maximum(size - absent.sum(axis=0), 1)
                R[:size] += _residual_without(rung, G[:size], absent, counted)
            elif len(rung.blocks) > 1:
                R[:size] += rung.residual(G[:size])
            else:
                summed[cells] += g
                fits[self._starts[k] : self._starts[k + 1]] = rung.basis.T @ G[:size]
            if own_slopes:
                steepness[cells] += scale * slope
            elif absent is None:
                means[k] = scale / size * np.bincount(taxa[cells], slope, count)
            else:
                W[:size] += scale * np.bincount(taxa[cells], slope, count) / counted * ~absent
        R -= self._bases @ fits
        R.ravel()[places] += summed
        W += means[::-1].cumsum(axis=0)[::-1][self._first_used]
        if own_slopes:
            W.ravel()[places] = steepness
        return W, R


def descent(y: Array, share: Array, least: int = 1) -> tuple[Array, Array]:
    """Sum `sighting` over ``share`` and all the wide rungs below it."""
    # Sorted by how many rungs they need before the series, each rung's counts are one slice.
    needed = np.ceil(np.log(np.fmax(y * share / SERIES_BELOW, 1)) / float(WIDE_RUNGS)).astype(
        np.uint8
    )
    order = np.argsort(needed, kind="stable")
    y, share, (g, slope) = y[order], share[order], np.zeros((2, len(y)), y.dtype)
    for first in np.bincount(needed).cumsum()[:-1]:
        more, steeper = sighting(y[first:], share[first:], least)
        g[first:] += more
        slope[first:] += steeper
        share[first:] *= exp(-WIDE_RUNGS)
    # In the series of g in powers of the share, each term's sum over the rungs is geometric.
    term = np.ones_like(y)
    for power in range(1, least + 3):
        term *= (y - power + 1) * share / power
        if power >= least:
            times = (
                (-1) ** (power - least) * comb(power - 1, least - 1) / -expm1(-power * WIDE_RUNGS)
            )
            g += times * term
            slope += power * times * term
    g[order], slope[order] = g.copy(), slope.copy()
    return g, slope


def _rung(depth: float, step: float, codes: Indices, covariates: Array, x: Array | None) -> Rung:
    blocks, size = Groups(np.unique(codes, return_inverse=True)[1]), len(codes)
    within = blocks.within(covariates)
    sizes, vectors = np.linalg.eigh(within.T @ within)
    basis = within @ (vectors[:, sizes > 1e-10] / np.sqrt(sizes[sizes > 1e-10]))
    if len(blocks) == 1:
        basis = np.column_stack([np.full(size, size**-0.5), basis])
    rung = Rung(depth=depth, step=step, weight=1.0, size=size, blocks=blocks, basis=basis)
    left = 1.0 if x is None else (rung.residual(x[:size]) ** 2).mean() / (x**2).mean()
    return rung._replace(weight=min(1.0, left) if left > 1e-9 else 0.0)


def _residual_without(rung: Rung, G: Array, absent: Mask, counted: Array) -> Array:
    """Leave each taxon's absent samples out of its regression, by giving them fitted values."""
    filled = np.where(absent, G.sum(axis=0) / counted, G)
    for _ in range(REFITS if rung.basis.shape[1] + len(rung.blocks) > 2 else 0):
        filled -= absent * rung.residual(filled)
    return rung.residual(filled) * ~absent
