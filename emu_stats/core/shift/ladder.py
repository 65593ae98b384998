"""A logarithm of counts that needs no pseudocount, and that depth does not bias.

A count ``y`` at depth ``s`` would still be seen at a depth ``t <= s`` with the chance
``g = 1 - (1 - t/s)^y``, whose expectation does not depend on ``s``. Each rung of the ladder is one
``t``, and compares the samples that reach it. See "The ladder" in ``docs/relabelling.rst``, and
``ladder`` in ``tests/oracle.py``.
"""

from math import comb
from typing import NamedTuple

import numpy as np

from ..algebra.arrays import Array, Indices, Mask, chunks
from ..algebra.groups import Groups

# Rungs are close where samples join, so that little of each one's depth goes unused. From a
# halving below nearly all of them, wide ones are as good.
CLOSE, WIDE, NEARLY_ALL = np.log(2) / 2, np.log(4), 0.9
# The top rung is just under the depths of this share of the samples, since fewer say little. It is
# clear of depths in round ratios to it.
FEW, TOP_GAP = 0.05, 1e-3
# Where t y / s is below this, three terms of a series give all the remaining rungs to 1e-5.
SERIES_BELOW = 0.1
# Each refit roughly halves the error in what stands in for a sample that misses a rung.
REFITS = 3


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


class Ladder:
    """The rungs for samples that take part up to the log depths ``reach`` (n,).

    Parameters
    ----------
    reach : (n,)
    blocks, covariates : (n, r)
        The design, on which each rung is regressed.
    least
        The least count that the table's denoiser leaves. A taxon is "seen" from that count on.
    x : (n, L), optional
        The tested directions. A rung's weight is the share of their variance that is left in it.
    """

    def __init__(
        self, reach: Array, blocks: Groups, covariates: Array, least: int, x: Array | None = None
    ) -> None:
        self._order, self._least = np.argsort(-reach, kind="stable"), least
        reach, codes = reach[self._order], blocks.codes[self._order]
        covariates, x = covariates[self._order], None if x is None else x[self._order]
        crowded = reach[int(NEARLY_ALL * (len(reach) - 1))] - 2 * CLOSE + 2 * TOP_GAP
        self.rungs: list[Rung] = []
        depth = reach[int(FEW * len(reach))] - TOP_GAP
        # The last rung is reached by all, and stands for every wide one below it too.
        while not self.rungs or self.rungs[-1].size < len(reach) or self.rungs[-1].step < WIDE:
            size, step = np.count_nonzero(reach >= depth), CLOSE if depth > crowded else WIDE
            if self.rungs and self.rungs[-1].size == size:
                self.rungs.append(self.rungs[-1]._replace(depth=depth, step=step))
            else:
                self.rungs.append(_rung(depth, step, codes[:size], covariates[:size], x))
            depth -= step
        joining = np.searchsorted(
            [rung.size for rung in self.rungs], self._order.argsort(), "right"
        )
        # The samples that reach the same rungs.
        self.alike = Groups(np.unique(joining, return_inverse=True)[1])

    def residuals(self, Y: Array, depths: Array, own_slopes: bool = False) -> tuple[Array, Array]:
        """Return ``W`` and ``R`` (J, n), from counts (n, J) and log ``depths`` (n, J or 1).

        A sample whose depth for some taxon is below its reach sits out the rungs between.
        ``W`` sums each rung's mean slope, or else each sample's ``own_slopes``.
        """
        W, R = np.empty(Y.shape[::-1]), np.empty(Y.shape[::-1])
        for part in chunks(Y.shape[1], 32 * len(Y)):
            own = depths[:, part] if depths.shape[1] > 1 else depths
            found = self._climb(Y[self._order, part], own[self._order], own_slopes)
            W[part, self._order], R[part, self._order] = (values.T for values in found)
        return W, R

    def _climb(self, Y: Array, depths: Array, own_slopes: bool) -> tuple[Array, Array]:
        # Only counts above 0 need any arithmetic. Those that reach a rung come first.
        places = np.flatnonzero(Y)
        rows, taxa = np.divmod(places, Y.shape[1])
        y, log_depths = Y.ravel()[places], np.broadcast_to(depths, Y.shape)[rows, taxa]
        top = self.rungs[0].depth
        ratios = np.exp(np.minimum(top - log_depths, 300))
        shallowest = np.minimum.accumulate(depths.min(axis=1))
        W, R, G = np.zeros(Y.shape), np.zeros(Y.shape), np.zeros(Y.shape)
        for rung in (each for each in self.rungs if each.weight > 0):
            size, cells = rung.size, slice(np.searchsorted(rows, rung.size))
            share, absent = ratios[cells] * np.exp(rung.depth - top), None
            if shallowest[size - 1] <= rung.depth:
                absent = np.broadcast_to(depths[:size] <= rung.depth, G[:size].shape)
                share[absent.ravel()[places[cells]]] = 0
            chances = descent if rung is self.rungs[-1] else sighting
            (g, slope), scale = chances(y[cells], share, self._least), rung.step * rung.weight
            G.ravel()[places[cells]] = scale * g
            if absent is None:
                counted = size
                R[:size] += rung.residual(G[:size])
            else:
                counted = np.maximum(size - absent.sum(axis=0), 1)
                R[:size] += _residual_without(rung, G[:size], absent, counted)
            if own_slopes:
                W.ravel()[places[cells]] += scale * slope
            else:
                slopes = scale * np.bincount(taxa[cells], slope, Y.shape[1]) / counted
                W[:size] += slopes if absent is None else slopes * ~absent
        return W, R


def sighting(y: Array, share: Array, least: int = 1) -> tuple[Array, Array]:
    """Return ``g`` at a ``share`` of the depth below 1, and its slope in log depth.

    ``g`` is the binomial chance that at least ``least`` of the ``y`` reads are kept.
    """
    term, odds = np.exp(y * np.log1p(-share)), share / (1 - share)
    g = 1 - term
    for kept in range(1, least):
        term *= np.maximum(y - kept + 1, 0) * odds / kept
        g -= term
    term *= odds
    term *= y if least == 1 else np.maximum(y - least + 1, 0)
    return g, term


def descent(y: Array, share: Array, least: int = 1) -> tuple[Array, Array]:
    """Sum `sighting` over ``share`` and all the wide rungs below it."""
    g, slope, share = np.zeros_like(y), np.zeros_like(y), share.copy()
    live = np.flatnonzero(y * share > SERIES_BELOW)
    while len(live):
        more, steeper = sighting(y[live], share[live], least)
        g[live] += more
        slope[live] += steeper
        share[live] *= np.exp(-WIDE)
        live = live[y[live] * share[live] > SERIES_BELOW]
    # In the series of g in powers of the share, each term's sum over the rungs is geometric.
    term = np.ones_like(y)
    for power in range(1, least + 3):
        term *= (y - power + 1) * share / power
        if power >= least:
            times = (-1) ** (power - least) * comb(power - 1, least - 1) / -np.expm1(-power * WIDE)
            g += times * term
            slope += power * times * term
    return g, slope


def _rung(depth: float, step: float, codes: Indices, covariates: Array, x: Array | None) -> Rung:
    blocks, size = Groups(np.unique(codes, return_inverse=True)[1]), len(codes)
    within = blocks.within(covariates)
    sizes, vectors = np.linalg.eigh(within.T @ within)
    basis = within @ (vectors[:, sizes > 1e-10] / np.sqrt(sizes[sizes > 1e-10]))
    if len(blocks) == 1:
        basis = np.column_stack([np.full(size, size**-0.5), basis])
    rung = Rung(depth, step, 1.0, size, blocks, basis)
    left = 1.0 if x is None else (rung.residual(x[:size]) ** 2).mean() / (x**2).mean()
    return rung._replace(weight=min(1.0, left) if left > 1e-9 else 0.0)


def _residual_without(rung: Rung, G: Array, absent: Mask, counted: Array) -> Array:
    """Leave each taxon's absent samples out of its regression, by giving them fitted values."""
    filled = np.where(absent, G.sum(axis=0) / counted, G)
    for _ in range(REFITS if rung.basis.shape[1] + len(rung.blocks) > 2 else 0):
        filled -= absent * rung.residual(filled)
    return rung.residual(filled) * ~absent
