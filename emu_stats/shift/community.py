"""The test of the whole community: its pseudo-F ratio, and its principal components.

See "The whole community" in ``docs/own_tests.rst``. ``pseudo_f`` in ``tests/oracle.py`` is the
same in a plain loop.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from ..arrays import Array, Groups, Indices, span
from ..hypotheses.question import Question
from ..parallel import one_blas_thread
from ..permutation.comparison import Permutable, Units
from ..permutation.exchange import Exchange, choose_exchange, codes_of, strata_of
from ..permutation.pvalues import ENOUGH_BEYOND
from ..permutation.sampler import BLOCK, Sampler
from ..permutation.table import sampler_for
from ..study.subjects import units_beside
from ..tested import CommunityRow, Settings
from .prepare import Preprocessed, prepared
from .residuals import RarefactionGrid
from .statistic import RIDGE, Labels, ModeratedFactory, UnitNoise, moderated_factory

# Statistic: taxa beyond this many of the weightiest add time, and no power.
WEIGHTIEST = 2000
# Rounding: a sum of squares below this is rounding error, as when all samples are copies of one.
NO_VARIATION = 1e-20
# Speed: with more samples than this, two components are found sooner by iteration.
DENSE_SAMPLES = 400


def composition(R: Array, W: Array, emphasis: Array, relative: bool) -> Array:
    """Scale residuals ``R`` (J, m) so that each taxon's squares sum to about their root.

    That lies between counting all taxa alike, which lets rare ones add noise, and letting a few
    erratic ones decide. If ``relative``, the shift that all taxa share in each unit is taken out,
    by their information ``W`` (J,), so that neither depth nor the reference can matter.
    """
    squares = np.einsum("ji,ji->j", R, R)
    # Single precision hides the order of the taxa.
    weights = (emphasis * np.sqrt(squares) / (squares + RIDGE)).astype(np.float32)
    sizes = (weights * squares).astype(np.float32)
    taxa = np.flatnonzero((sizes >= np.sort(sizes)[-WEIGHTIEST:][0]) & (sizes > 0))
    roots = np.sqrt(weights[taxa], dtype=float)
    Z, shared = R[taxa] * roots[:, None], W[taxa] * roots
    if relative and shared.any():
        Z -= np.outer(shared, shared @ Z / (shared @ shared))
    return Z


def emphasis_of(data: Preprocessed) -> Array:
    """Say how much each taxon (J,) counts, beyond its size.

    Guard, for a 2 x 2 design of 20 a cell: fitted main effects leave a rare taxon a small bias,
    and over hundreds of taxa those would reject 12% of null studies.
    """
    Y = data.table.Y
    emphasis = np.zeros(Y.shape[1])
    if data.table.allowed is None:
        emphasis[data.lowest] = 1
    else:
        emphasis[data.common] = (Y[:, data.common] > 0).mean(axis=0) ** 2
    return emphasis


class PseudoF:
    """A `Permutable`: PERMANOVA's ratio for ``Z`` (J, m), with Welch's correction.

    The design leaves each unit so much ``df`` (m,), and ``axes`` (q, m) span what is tested.
    """

    def __init__(self, Z: Array, df: Array, axes: Array) -> None:
        self._noise = UnitNoise(Z, df)
        self._total, self._df = float((Z * Z).sum()) + NO_VARIATION, df
        self.observed = float(self._ratios(axes[:, :, None])[0])
        self.r_squared = float(((Z @ axes.T) ** 2).sum() / self._total)

    def permuted(self, prepared: list[Labels], taxa: Indices) -> Iterator[tuple[slice, Array]]:
        """Yield the one row of ratios (1, B)."""
        axes = np.concatenate([labels.A for labels in prepared], axis=-1)
        yield slice(None), self._ratios(axes)[None]

    def _ratios(self, axes: Array) -> Array:
        noise, products = self._noise.about(axes)
        variances = np.einsum("aib,cib->bac", axes * noise, axes) + 1e-9 * np.eye(len(axes))
        between = np.einsum("baa->b", np.linalg.solve(variances, products.transpose(2, 0, 1)))
        left = np.maximum(self._total - np.trace(products), 1e-6 * self._total)
        return between / len(axes) / left * (self._df.sum() - len(axes))


class Ordination(NamedTuple):
    """The samples' ``coordinates`` (n, 2), and each axis's share of the variation."""

    coordinates: Array
    shares: Array


def ordination(data: Preprocessed, blocks: Groups, covariates: Array) -> Ordination:
    """Place the samples, with the levels of ``blocks`` and the ``covariates`` (n, r) taken out."""
    table, n = data.table, len(covariates)
    design = span(blocks.within(covariates))
    grid = RarefactionGrid(table.trend.caps, blocks, design, table.least_count)
    W, R = grid.residuals(table.Y, table.depths[:, None])
    Z = composition(R, W.mean(axis=1), emphasis_of(data), data.reference is not None)
    if n <= DENSE_SAMPLES or len(Z) < 3:
        sizes, vectors = (each[..., :-3:-1] for each in np.linalg.eigh(Z.T @ Z))
    else:
        product = LinearOperator((n, n), lambda v: Z.T @ (Z @ v), dtype=float)
        sizes, vectors = (each[..., ::-1] for each in eigsh(product, 2, v0=np.sin(np.arange(n))))
    sizes = np.maximum(sizes, 0) / ((Z * Z).sum() or 1)
    # The side that is higher in the tested variable lies to the right, and to the top.
    signs = np.where(table.comparison.x[:, 0] @ vectors < 0, -1, 1)
    return Ordination(vectors * signs * np.sqrt(n * sizes), sizes)


# Accuracy: four blocks can show a p-value of 0.001.
COMMUNITY_BLOCKS = 4
# Rounding: a ratio within this share of the observed one, or of 1, ties with it.
TIED_RATIO = 1e-3


class Verdict(NamedTuple):
    """A p-value, and the number of permutations behind it."""

    pvalue: float
    permutations: int


def community_test(statistic: Permutable, observed: float, sampler: Sampler) -> Verdict:
    """Judge a statistic with a single row, which is large when the community differs."""
    beyond = used = 0
    for block in range(min(COMMUNITY_BLOCKS, sampler.blocks)):
        (found,) = sampler.under(statistic, range(block, block + 1), np.zeros(1, dtype=np.intp))
        extreme = ~(found < observed - TIED_RATIO * max(observed, 1))
        beyond, used = beyond + int(extreme.sum()), min(sampler.total, used + BLOCK)
        if beyond >= ENOUGH_BEYOND and not sampler.exact:
            break
    return Verdict((1 + beyond) / (1 + used), used)


class Community:
    """The community behind one question. What is not ``known`` is worked out when it is wanted."""

    def __init__(
        self,
        question: Question,
        options: Settings,
        loads: Array | None = None,
        known: CommunityRow | None = None,
    ) -> None:
        self._question, self._loads, self._seed = question, loads, options.rng
        self._strata, self._options = strata_of(question.study, options.strata), options
        if known is not None:
            self.row = known

    @cached_property
    def row(self) -> CommunityRow:
        """The test. It is blank if the design has no replicates to measure the noise by."""
        exchange = choose_exchange(self._question, self._strata)
        units = Units.of(exchange.comparison)
        if units.df.sum() - exchange.comparison.rank < 0.5:
            return CommunityRow()
        with one_blas_thread():
            factory = moderated_factory(prepared(self._question, exchange, self._loads, self._seed))
            sampler = sampler_for(exchange, factory, COMMUNITY_BLOCKS * BLOCK, self._options)
            return community_row(exchange, factory, sampler)

    @cached_property
    def ordination(self) -> Ordination:
        """The samples' places, in the study's order. Only the tested variables keep effects."""
        question, exchange = self._question, choose_exchange(self._question, self._strata)
        design = question.study.design
        own = question.compared.columns
        order = exchange.directions.order
        X = design.matrix[order] / design.scales
        blocks: Indices = np.zeros(len(order), dtype=np.intp)
        for codes in (
            self._strata and self._strata.codes,
            units_beside(question.study, question.compared.factors),
        ):
            if codes is not None:
                finer = codes_of(blocks, codes[order])
                # Levels that would take a tested variable's effect with them stay in.
                if np.linalg.matrix_rank(Groups(finer).within(X[:, own]), 1e-7) >= len(own) - 1:
                    blocks = finer
        with one_blas_thread():
            table = prepared(question, exchange, self._loads, self._seed)
            found = ordination(table, Groups(blocks), np.delete(X, own, axis=1))
        return found._replace(coordinates=found.coordinates[order.argsort()])


def community_row(exchange: Exchange, factory: ModeratedFactory, sampler: Sampler) -> CommunityRow:
    """Test the community on a sampler's permutations, and measure the size of the difference."""
    data, df, axes = factory.data, factory.units.df, factory.axes
    Z = composition(
        *factory.at_no_change[:2], emphasis_of(data), relative=data.reference is not None
    )
    statistic = PseudoF(Z, df, axes)
    pvalue, used = community_test(statistic, statistic.observed, sampler)
    return CommunityRow(
        r_squared=statistic.r_squared,
        r_squared_by_chance=len(axes) / float(df.sum()),
        statistic=statistic.observed,
        pvalue=pvalue,
        permutations=used,
        least_pvalue=exchange.smallest_pvalue,
    )
