"""The moderated shift statistic, which means the same for every taxon, so that they can be pooled.

The residuals are first reduced to the comparison's m `Units`, which leaves them ``df`` degrees of
freedom. With ``A`` (m, q) an orthonormal basis of the labels, and ``W`` the mean information::

    S   = A'R
    s^2 = (4 s0^2 + R'R - S'S) / (4 + df - q) + 0.3 / df
    T^2 = (S - W c)' (A' diag(v) A)^-1 (S - W c) / (s^2 rho^lambda)

``s0^2`` is the prior variance, ``c`` the reference's change, ``v`` each unit's noise, and ``rho``
the ratio of the taxon's own sandwich variance to the one that ``v`` gives. See "The moderated
statistic" in ``docs/own_tests.rst``, and ``moderated_statistics`` in ``tests/oracle.py``.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Indices, Mapper, in_turn, slices_of
from ..hypotheses.centring import smoothed_medians
from ..permutation.comparison import Units, orthonormal_mixture
from ..permutation.scores import MOST_PERMUTED, ReferenceTaxa, evenly_picked
from .floors import Floors, without_empty_taxa
from .prepare import Preprocessed
from .reference import USUAL_TRIMMING, FinalReference, Trimming, untrimmed
from .residuals import WORKING_ARRAYS, values_of

# Guard, for "one way": a pool sees small biases of the reference, as when a third of the taxa move
# one way. So a reference of at least this many taxa is trimmed more closely.
ENOUGH_TO_TRIM, CLOSE_TRIMMING = 20, Trimming(beyond=2.0, rounds=3)
# Guard, for "five taxa": the noise of a reference of fewer taxa belongs in each taxon's variance.
STEADY_REFERENCE = 40
# Guard, for "continuous", where it raises the power: the exponent of rho is a half at this many
# degrees of freedom, and rho is at least the second.
SANDWICH_DF, LEAST_SANDWICH = 70, 0.5
# Speed: the statistics in one pass, so that they stay in the cache.
PASS_ELEMENTS = 200_000


class Labels(NamedTuple):
    """What all taxa need of B permutations, or of the observed labels.

    Attributes
    ----------
    A : (q, m, B)
    c : (q, B)
    whitening : (q, q, B)
        The inverse root of ``A' diag(v) A``.
    leverages : (m, B)
        The diagonal of ``A A'``, scaled so that its products with ``v`` have a mean of 1.
    """

    A: Array
    c: Array
    whitening: Array
    leverages: Array


class UnitResiduals(NamedTuple):
    """Some taxa's residuals ``R`` (J, m), mean information ``W`` (J,) and ``priors`` s0^2 (J,)."""

    R: Array
    W: Array
    priors: Array
    df: float

    def scores_and_variances(self, labels: Labels) -> tuple[Array, Array]:
        """Return the whitened ``S - W c`` (q, J, B), and ``s^2 rho^lambda`` (J, B)."""
        R, W, priors, df = self
        S = R @ labels.A
        prior_squares = PRIOR_DF * priors[:, None] + 1e-100
        squares = np.einsum("ji,ji->j", R, R)[:, None] + prior_squares
        residual_df = PRIOR_DF + df - len(S)

        # The ridge keeps this above 0. The arrays of this size are changed in place, for speed.
        variances = np.einsum("ajb,ajb->jb", S, S)
        np.subtract(squares + RIDGE / df * residual_df, variances, out=variances)
        variances *= 1 / residual_df

        # The prior's squares are spread evenly over the units.
        rho = (R * R + prior_squares / R.shape[1]) / squares @ labels.leverages
        np.log(np.maximum(rho, LEAST_SANDWICH, out=rho), out=rho)
        rho *= 1 / (1 + (SANDWICH_DF / df) ** 2)
        variances *= np.exp(rho, out=rho)

        S -= W[:, None] * labels.c[:, None]
        return np.einsum("acb,cjb->ajb", labels.whitening, S), variances

    def permuted(self, prepared: list[Labels], taxa: Indices) -> Iterator[tuple[slice, Array]]:
        """Yield parts of ``taxa`` with their statistics (part, B)."""
        labels = Labels(*(np.concatenate(each, axis=-1) for each in zip(*prepared, strict=True)))
        for part in slices_of(len(taxa), 1 + PASS_ELEMENTS // labels.c.shape[1]):
            scores, variances = self.subset(taxa[part]).scores_and_variances(labels)
            yield part, _statistics(scores, variances)

    def subset(self, taxa: Indices) -> "UnitResiduals":
        """Keep the listed taxa."""
        return UnitResiduals(self.R[taxa], self.W[taxa], self.priors[taxa], self.df)


def _statistics(scores: Array, variances: Array) -> Array:
    """Write ``T`` (J, B) over the ``variances``. It keeps its sign if there is one direction."""
    sizes = scores[0] if len(scores) == 1 else np.linalg.norm(scores, axis=0)
    return np.divide(sizes, np.sqrt(variances, out=variances), out=variances)


@dataclass(kw_only=True)
class Moderated:
    """A `Poolable` statistic. In a joint test, every direction has the quadratic form's root."""

    observed: Array
    errors: Array
    bandwidths: Array
    least_spreads: Array
    information: Array
    residuals: UnitResiduals
    # An orthonormal basis (q, m) of the observed labels.
    axes: Array

    def permuted(self, prepared: list[Labels], taxa: Indices) -> Iterator[tuple[slice, Array]]:
        """Yield parts of ``taxa`` with their statistics (part, B)."""
        return self.residuals.permuted(prepared, taxa)

    def without_effects(self, taxa: Indices) -> UnitResiduals:
        """Return what the observed labels leave of these taxa's residuals, to be permuted."""
        own = self.residuals.subset(taxa)
        left = own.R - own.R @ self.axes.T @ self.axes
        return own._replace(R=left * np.sqrt(own.df / (own.df - len(self.axes))))


def moderated_factory(data: Preprocessed, run: Mapper = in_turn) -> "ModeratedFactory":
    """Work out once, under no change, what all taxa's statistics share."""
    # Reduce the labels and every taxon's residuals to the units.
    units = Units.of(data.table.comparison)
    x, df = units.reduce(data.table.comparison.x).T, float(units.df.sum())
    every_taxon, no_change = np.arange(data.table.Y.shape[1]), np.zeros((len(x), 1))
    at_no_change = _reduced(data, units, every_taxon, no_change, run)
    R, W, _ = at_no_change

    # Trim the reference. The noise of a mean, or of few taxa, belongs in each taxon's residuals.
    reference = None
    shared: Array = np.zeros(R.shape[1])
    if data.reference is not None:
        reference = _trimmed(data.reference, R, W, x, df)
        if np.isinf(reference.taxa.gamma) or len(data.reference.taxa) < STEADY_REFERENCE:
            shared = _mean_residuals(reference.taxa, R, W)
            R = R - np.outer(W, shared)

    # Find the reference's change, and keep what gives its change under any permutation.
    changes: Array = no_change
    rates = R[:0]
    if reference is not None:
        taxa = reference.taxa.taxa
        changes = reference.taxa.changes(_estimates(R[taxa], W[taxa], x))[:, None]
        some = taxa[evenly_picked(np.ones(len(taxa)), MOST_PERMUTED)]
        rates = R[some] / (W[some, None] + 1e-100)

    # Learn the prior variances from all taxa, and each unit's noise from the common ones.
    trend = VarianceTrend.of(R, W, df)
    common = data.common[evenly_picked(np.ones(len(data.common)), MOST_PERMUTED)]
    variances = (R[common] ** 2).sum(axis=1) / df + trend.priors(W[common])
    return ModeratedFactory(
        data=data,
        units=units,
        x=x,
        at_no_change=at_no_change,
        reference=reference,
        reference_changes=changes,
        reference_residuals=shared,
        reference_rates=rates,
        trend=trend,
        noise=UnitNoise(R[common] / np.sqrt(variances + 1e-100)[:, None], units.df),
    )


class Reduced(NamedTuple):
    """Residuals ``R`` (J, m) along the units, their mean information ``W`` (J,), and floors."""

    R: Array
    W: Array
    floors: Floors


@dataclass(eq=False, kw_only=True)
class ModeratedFactory:
    """A `StatisticFactory` that takes all directions of the labels ``x`` (L, m) at once."""

    data: Preprocessed
    units: Units
    x: Array
    at_no_change: Reduced
    reference: FinalReference | None
    reference_changes: Array
    reference_residuals: Array
    reference_rates: Array
    trend: "VarianceTrend"
    noise: "UnitNoise"
    joint = True

    @cached_property
    def mixture(self) -> Array:
        """The matrix (L, q) that makes the labels orthonormal."""
        return orthonormal_mixture(self.x.T)

    @cached_property
    def axes(self) -> Array:
        """An orthonormal basis (q, m) of the observed labels."""
        return self.mixture.T @ self.x

    @cached_property
    def _observed(self) -> Labels:
        return self._labels(self.x[:, :, None], self.reference_changes)

    def at(self, taxa: Indices, values: Array) -> Moderated:
        """Return the statistic of some taxa, under null ``values`` (L, taxa or 1)."""
        if values.any():
            R, W, floors = _reduced(self.data, self.units, taxa, values)
        else:
            R, W, floors = self.at_no_change
            R, W, floors = R[taxa], W[taxa], Floors(*(k[..., taxa] for k in floors))
        empty = ~R.any(axis=1)
        if self.reference_residuals.any():
            R -= np.outer(W, self.reference_residuals)
        W = np.where(empty, 0, W)
        residuals = UnitResiduals(R, W, self.trend.priors(W), float(self.units.df.sum()))
        scores, variances = residuals.scores_and_variances(self._observed)

        # The floors belong to the score along each direction, x'R, so its variance is needed.
        along = np.linalg.solve(self._observed.whitening[:, :, 0], self.axes @ self.x.T)
        usual = np.outer((along * along).sum(axis=0), variances[:, 0])
        raised = floors.raised(usual)
        observed = _statistics(scores, variances)[:, 0] * np.sqrt(usual / raised).min(axis=0)
        observed, spreads = without_empty_taxa(observed, floors.least_spreads, empty)
        return Moderated(
            observed=np.tile(observed, (len(self.x), 1)),
            errors=np.sqrt(raised) / (np.outer((self.x**2).sum(axis=1), W) + 1e-100),
            bandwidths=floors.bandwidths,
            # A joint statistic is not normal, so the normal p-value is no floor for it.
            least_spreads=spreads if len(self.x) == 1 else np.zeros(len(taxa)),
            information=W,
            residuals=residuals,
            axes=self.axes,
        )

    def prepare(self, x: Array) -> Labels:
        """Find the reference's change and the units' noise under some permutations (L, n, B)."""
        x = np.array([self.units.reduce(each) for each in x])
        changes = np.zeros((len(x), x.shape[2]))
        # A mean has been taken out of the residuals already.
        if self.reference is not None and np.isfinite(gamma := self.reference.taxa.gamma):
            for k, each in enumerate(x):
                b = self.reference_rates @ each / ((each * each).sum(axis=0) + 1e-100)
                changes[k] = smoothed_medians(b, gamma)[0]
        return self._labels(x, changes)

    def _labels(self, x: Array, changes: Array) -> Labels:
        """Make labels (L, m, B) orthonormal, with the reference's ``changes`` (L, B) along them."""
        mixed = np.tensordot(self.mixture.T, x, 1)
        root = _inverse_root(np.einsum("aib,cib->acb", mixed, mixed))
        A = np.einsum("acb,cib->aib", root, mixed)
        shifts = self.mixture.T @ (changes * np.einsum("lib,lib->lb", x, x))
        v = self.noise.about(A)[0]
        leverages = np.einsum("aib,aib->ib", A, A)
        return Labels(
            A=A,
            c=np.einsum("acb,cb->ab", root, shifts),
            whitening=_inverse_root(np.einsum("aib,cib->acb", A * v, A)),
            leverages=leverages * len(v) / (np.einsum("ib,ib->b", leverages, v) + 1e-100),
        )


def _reduced(
    data: Preprocessed, units: Units, taxa: Indices, values: Array, run: Mapper = in_turn
) -> Reduced:
    table = data.table
    R, W = np.empty((len(taxa), len(units.df))), np.empty(len(taxa))

    def fill(part: slice) -> Floors:
        residuals = table.residuals(taxa[part], values_of(values, part))
        R[part], W[part] = units.reduce(residuals.R.T).T, residuals.W @ units.sample_weights
        return Floors.of(table, residuals)

    return Reduced(R, W, Floors.joined(run(fill, len(taxa), WORKING_ARRAYS * len(table.Y))))


def _trimmed(reference: ReferenceTaxa, R: Array, W: Array, x: Array, df: float) -> FinalReference:
    """Leave out of a median the taxa that have changed, by their moderated errors."""
    trend, axes = VarianceTrend.of(R, W, df), orthonormal_mixture(x.T).T @ x
    seen = W[reference.taxa] > 0
    is_median = np.isfinite(reference.gamma) and seen.any()
    if is_median:
        reference = reference.subset(np.flatnonzero(seen))
    R, W = R[reference.taxa], W[reference.taxa]
    squares = (R * R).sum(axis=1)
    left = np.maximum(squares - ((R @ axes.T) ** 2).sum(axis=1), 0)
    prior_squares = PRIOR_DF * trend.priors(W)
    variances = (prior_squares + left) / (PRIOR_DF + df - len(axes)) + 1e-100
    errors = np.sqrt(variances[:, None] / (x**2).sum(axis=1)) / (W[:, None] + 1e-100)
    b = _estimates(R, W, x)
    if not is_median:
        return FinalReference.of(reference, b, errors)
    trimming = CLOSE_TRIMMING if len(W) >= ENOUGH_TO_TRIM else USUAL_TRIMMING
    kept = untrimmed(reference, b, errors, trimming)
    # A median moves with each taxon by that one's density at the median.
    densities = W / (np.sqrt(squares + prior_squares) + 1e-100)
    stayed = reference._replace(weights=densities).subset(kept)
    return FinalReference.of(stayed, b[kept], errors[kept])


def _estimates(R: Array, W: Array, x: Array) -> Array:
    """Return ``b = x'R / (W x'x)`` (J, L)."""
    return R @ x.T / (np.outer(W, (x * x).sum(axis=1)) + 1e-100)


def _mean_residuals(reference: ReferenceTaxa, R: Array, W: Array) -> Array:
    """Return the reference taxa's weighted mean of ``R / W``, (m,)."""
    weights = reference.weights * (W[reference.taxa] > 0)
    return weights / (weights.sum() or 1) / (W[reference.taxa] + 1e-100) @ R[reference.taxa]


def _inverse_root(matrices: Array) -> Array:
    """Take the symmetric inverse root of each (q, q, B), where a direction of no size gives 0."""
    sizes, vectors = np.linalg.eigh(matrices.transpose(2, 0, 1))
    roots = np.where(sizes > 1e-10, np.maximum(sizes, 1e-10) ** -0.5, 0)
    return ((vectors * roots[:, None]) @ vectors.mT).transpose(1, 2, 0)


# Statistic: a taxon's prior variance counts for this many degrees of freedom.
PRIOR_DF = 4
# Statistic: the prior is a running mean over log information, of this width, at this many points.
TREND_WIDTH, TREND_POINTS = 0.35, 24
# Guard, for "2 x 2 x 2 of 3", whose p-values are too small without it: added to each taxon's sum of
# squares, in reads. In a table without noise, it also keeps rounding errors from counting.
RIDGE = 0.3
# Statistic: a unit has no measured noise if the design leaves less than this share of its variance.
LEAST_DF = 0.01


class VarianceTrend(NamedTuple):
    """The mean of ``R'R / (df W)``, its ``ratios``, among taxa of similar ``log_information``."""

    log_information: Array
    ratios: Array

    @classmethod
    def of(cls, R: Array, W: Array, df: float) -> "VarianceTrend":
        """Fit it to residuals (J, m) and their mean information (J,). It uses no label."""
        seen = W > 1e-9
        if not seen.any():
            return cls(np.zeros(1), np.ones(1))
        logs, ratios = np.log(W[seen]), np.einsum("ji,ji->j", R, R)[seen] / df / W[seen]
        points = np.linspace(logs.min(), logs.max() + 1e-9, TREND_POINTS)
        weights = np.exp(-(((points[:, None] - logs) / TREND_WIDTH) ** 2) / 2) + 1e-6
        return cls(points, weights @ ratios / weights.sum(axis=1))

    def priors(self, W: Array) -> Array:
        """Return the prior variance ``s0^2`` of taxa with this information."""
        return W * np.interp(np.log(W + 1e-100), self.log_information, self.ratios)


class UnitNoise:
    """Each unit's variance, measured across many taxa: Welch's correction, at no cost in df.

    With ``E`` what the labels leave of the scaled residuals ``Z`` (J, m), and ``df_i`` the share of
    unit ``i``'s variance that the design and the labels leave::

        v_i = (sum_j E_ji^2 / df_i) / (sum_ji E_ji^2 / sum_i df_i)

    Guard, for "3 noisy v 7": without it, the more variable group passes for a change.
    """

    def __init__(self, Z: Array, df: Array) -> None:
        self._squares, self._df = np.einsum("ji,ji->i", Z, Z), df
        # Z'Z itself is kept only if it is the smaller, as with thousands of taxa.
        self._factors = [Z.T @ Z] if Z.shape[1] <= 2 * len(Z) else [Z, Z.T]

    def about(self, A: Array) -> tuple[Array, Array]:
        """Return ``v`` (m, B) and ``A'Z'Z A`` (q, q, B), for orthonormal labels ``A`` (q, m, B)."""
        ZZA = A
        for factor in self._factors:
            ZZA = factor @ ZZA
        products = np.einsum("aib,cib->acb", A, ZZA)
        # E = Z - Z A A', whose squares are expanded so that E is never formed.
        changes = (np.einsum("acb,cib->aib", products, A) - 2 * ZZA) * A
        squares = np.maximum(self._squares[:, None] + changes.sum(axis=0), 0)
        mean = squares.sum(axis=0) / (self._df.sum() - len(A))
        df = self._df[:, None] - np.einsum("aib,aib->ib", A, A)
        measured = (df > LEAST_DF) & (mean > 1e-12)
        return np.where(measured, squares / np.where(measured, df * mean, 1) + 1e-6, 1), products
