"""Simulated studies that imitate a fitted pilot."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..arrays import Array, Groups, Indices
from ..errors import InputError
from ..hypotheses.conditions import Conditions
from ..results import EmuResults
from .simulation import simulate_study


class Trial(NamedTuple):
    """A simulated study, and the test to run on it."""

    counts: pd.DataFrame
    design: Array
    clusters: Any
    contrast: Array
    taxon: Hashable
    constraint: Any


class PilotScenario:
    """A pilot's design, depths, coefficients and noise, with one taxon's effect replaced."""

    def __init__(self, pilot: EmuResults, hypothesis: Any, taxon: Hashable) -> None:
        estimand = pilot._centred.single(hypothesis, "Power", Conditions())
        study = estimand.study
        (self._j,) = study.find_taxa([taxon])
        if not pilot.converged or estimand.flags[self._j] in ("reference", "zero_comparison"):
            raise InputError("The pilot must have converged, and the taxon must be testable in it.")
        self._X, self._taxa, self._clusters = study.design.matrix, study.taxa, study.clusters
        self._B, self._a = pilot.params.to_numpy(), estimand.hypothesis.A[0]
        self._constraint, self._centring = estimand.references[0], estimand.centrings[0]
        mu = _steady_means(study.counts, pilot.fittedvalues.to_numpy())
        self._totals = mu.sum(axis=1)
        shared = (
            0.0 if study.clusters is None else _shared_variance(study.counts, mu, study.clusters)
        )
        self._cluster_sd = float(np.sqrt(np.log1p(shared)))
        self._zeros, self._size = _noise(study.counts, mu, len(self._a), shared)

    def draw(self, n: int, effect: float, rng: np.random.Generator) -> Trial:
        """Simulate a study of ``n`` samples."""
        if n <= len(self._a):
            raise InputError(f"n_samples must exceed the pilot's {len(self._a)} design columns.")
        rows, clusters = self._rows(n, rng)
        X, J = self._X[rows], len(self._taxa)
        B = self._with_effect(effect)
        # Zero inflation lowers the means, so it is made up for beforehand.
        inflation = 1 / (1 - self._zeros)
        level = self._totals[rows] * (special.softmax(X @ B, axis=1) @ inflation) / J
        counts = simulate_study(
            design=X,
            coefficients=pd.DataFrame(B, columns=self._taxa),
            dispersion=self._size,
            zero_probability=self._zeros,
            detection=np.log(inflation),
            mean_count=level,
            depth_sd=0,
            clusters=clusters,
            cluster_sd=self._cluster_sd,
            rng=rng,
        ).counts
        return Trial(
            counts=counts,
            design=X,
            clusters=clusters,
            contrast=self._a,
            taxon=self._taxa[self._j],
            constraint=self._constraint,
        )

    def _rows(self, n: int, rng: np.random.Generator) -> tuple[Indices, Indices | None]:
        """Repeat the pilot whole as often as it fits, then add units at random."""
        labels = np.arange(len(self._X)) if self._clusters is None else self._clusters
        copies = range(-(-n // len(labels)))
        units = [
            np.flatnonzero(labels == c) for _ in copies for c in rng.permutation(labels.max() + 1)
        ]
        clusters = np.repeat(np.arange(len(units)), [len(unit) for unit in units])[:n]
        return np.concatenate(units)[:n], None if self._clusters is None else clusters

    def _with_effect(self, effect: float) -> Array:
        """Set the taxon's centred contrast, keeping its mean over the pilot's samples."""
        B, j, X = self._B.copy(), self._j, self._X
        direction = np.linalg.solve(X.T @ X, self._a)
        direction /= self._a @ direction
        for _ in range(1000):
            row = self._a @ B
            gap = effect - (row[j] - self._centring.centre(row))
            B[:, j] += gap * direction
            if abs(gap) < 1e-9:
                break
        offset = np.log(self._totals) - special.logsumexp(X @ self._B, axis=1)
        before, after = (special.logsumexp(offset + X @ b[:, j]) for b in (self._B, B))
        B[:, j] += (before - after) * np.linalg.lstsq(X, np.ones(len(X)), rcond=None)[0]
        return B


def _steady_means(Y: Array, fitted: Array) -> Array:
    """Re-estimate the depths with all well-seen taxa weighing the same.

    A sample's total follows the noise of its most abundant taxa, which would
    make their residuals look small.
    """
    weights = 1 / (1 + fitted)
    depth = (Y * weights).sum(axis=1) / (fitted * weights).sum(axis=1)
    mu = np.maximum(fitted * depth[:, None], 1e-100)
    return mu * (Y.sum(axis=0) / mu.sum(axis=0))


def _shared_variance(Y: Array, mu: Array, clusters: Indices) -> float:
    """Estimate the variance of the clusters' factors, from products of residuals within them."""

    def pair_sums(values: Array) -> Array:
        return (Groups(clusters).sums(values) ** 2).sum(axis=0) - (values**2).sum(axis=0)

    pairs = pair_sums(mu)
    usable = pairs > 1e-9 * (mu**2).sum(axis=0)
    return (
        max(0.0, float(np.mean(pair_sums(Y - mu)[usable] / pairs[usable]))) if usable.any() else 0.0
    )


def _noise(Y: Array, mu: Array, p: int, shared: float) -> tuple[Array, Array]:
    """Return each taxon's zero probability and dispersion, matching its variance and zeros."""
    n = len(Y)
    excess = ((Y - mu) ** 2 * n / (n - p) - mu).sum(axis=0) / (mu**2).sum(axis=0)
    # Each taxon takes part in the depths, which hides some of its noise and adds the others'.
    part = np.minimum((mu / (1 + mu)).sum(axis=0) / (mu / (1 + mu)).sum(), 0.25)
    observed = excess
    for _ in range(3):
        in_depth = min(float(np.maximum(excess, 0) @ part**2), 1.0)
        excess = (observed * (1 + in_depth) - in_depth) / (1 - 2 * part)
    # E[Y^2 - Y] / mu^2, which equals (1 + 1 / dispersion) / (1 - zero probability).
    moment = np.maximum((1 + excess) / (1 + shared), 1 + 1e-4)

    def size_for(zeros: Array) -> Array:
        return 1 / np.maximum(moment * (1 - zeros) - 1, 1e-4)

    low, high = np.zeros_like(moment), 1 - 1 / moment
    for _ in range(20):
        zeros = (low + high) / 2
        size = size_for(zeros)
        chance = zeros + (1 - zeros) * np.exp(-size * np.log1p(mu / (1 - zeros) / size))
        too_many = chance.sum(axis=0) > (Y == 0).sum(axis=0)
        low, high = np.where(too_many, low, zeros), np.where(too_many, zeros, high)
    return low, size_for(low)
