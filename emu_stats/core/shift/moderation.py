"""The formula of the moderated statistic, for many taxa and labellings at once.

"The moderated statistic" in ``docs/own_tests.rst``.
"""

from collections.abc import Iterator
from functools import reduce
from operator import add, mul
from typing import Any, NamedTuple

import numpy as np

from ..algebra.arrays import Array, Indices, parts_of

# Statistic: the variance that a taxon's information predicts counts for this many degrees of
# freedom.
PRIOR_FREEDOM = 4
# Statistic: that prediction is a running mean over log information, of this width, at this many
# points.
TREND_WIDTH, TREND_POINTS = 0.35, 24
# Guard, for "2 x 2 x 2 of 3", whose p-values are too small without it: added to each taxon's sum of
# squares, in reads. In a table without noise, it also keeps rounding errors from counting.
SPARE_SQUARES = 0.3
# Guard, for "continuous": a taxon's own pattern of spread over the samples counts for half with
# this many degrees of freedom, and lowers its variance no further than the second. Along a skewed
# number, it raises the power.
SANDWICH_FREEDOM, LEAST_SANDWICH = 70, 0.5
# Rounding: a labelling leaves at least this share of a taxon's sum of squares.
LEAST_LEFT = 1e-6
# Speed: the statistics in one pass.
PASS_ELEMENTS = 300_000


class Block(NamedTuple):
    """What all taxa need of B labellings.

    Attributes
    ----------
    axes : (q, m, B)
        An orthonormal basis of each labelling.
    centres : (q, B)
        The centre's score along the axes, for each unit of information.
    whitening : (q, q, B)
        Divides scores by the root of the variance that the samples' noise gives them.
    leverages, mean_leverage : (m, B) and (B,)
        Scaled so that they average a taxon's squared residuals into its variance on the axes. The
        first are measured from the second.
    """

    axes: Array
    centres: Array
    whitening: Array
    leverages: Array
    mean_leverage: Array

    @property
    def is_coarse(self) -> bool:
        """Whether ``axes`` and ``leverages`` are `coarsened`. Otherwise they are in double."""
        return self.axes.dtype == np.float32

    @classmethod
    def joined(cls, blocks: "list[Block]") -> "Block":
        """Set blocks side by side. Few long operations let threads work at once."""
        if len(blocks) == 1:
            return blocks[0]
        return cls(*(np.concatenate(each, axis=-1) for each in zip(*blocks, strict=True)))


def coarsened(vectors: Array) -> Array:
    """Round each of some single-precision vectors (..., m) in place, to 12 bits of its length.

    A product of two such vectors then has no rounding error: each partial sum is a whole number of
    steps, and by Cauchy-Schwarz at most 2^24 of them. So BLAS runs twice as fast as in double
    precision, and still no result depends on how it groups the rows.
    """
    lengths = np.sqrt(np.einsum("...i,...i->...", vectors, vectors))[..., None] + 1e-6
    # Rounding may lengthen a vector by half a step in each place.
    exponents = np.frexp(lengths / (2**12 - vectors.shape[-1] ** 0.5))[1]
    # Beside a number of this size, single precision holds whole steps and nothing finer.
    large = np.ldexp(np.float32(1.5 * 2**23), exponents)
    vectors += large
    vectors -= large
    return vectors


def trend(R: Array, W: Array, freedom: float) -> tuple[Array, Array]:
    """Return some log informations, and the mean ratio of variance to information at each."""
    seen = W > 1e-9
    if not seen.any():
        return np.zeros(1), np.ones(1)
    logs, ratios = np.log(W[seen]), np.einsum("ji,ji->j", R, R)[seen] / freedom / W[seen]
    points = np.linspace(logs.min(), logs.max() + 1e-9, TREND_POINTS)
    weights = np.exp(-(((points[:, None] - logs) / TREND_WIDTH) ** 2) / 2) + 1e-6
    return points, weights @ ratios / weights.sum(axis=1)


def moderated_variances(left: Array, priors: Array, freedom: float, rank: int) -> Array:
    """Return each taxon's variance, from the sum of squares that a labelling has ``left``."""
    return (PRIOR_FREEDOM * priors + np.maximum(left, 0)) / (
        PRIOR_FREEDOM + freedom - rank
    ) + 1e-100


class Scaled(NamedTuple):
    """Some taxa, each divided by the ``root`` (J,) of its moderated sum of squares.

    A labelling then leaves one less its squared scores. The taxon's own sandwich counts with the
    given ``weight``. It has no spare squares, and so is larger by a ``stretch`` (J,).
    """

    R: Array
    information: Array
    root: Array
    stretch: Array
    weight: float
    root_freedom: float

    @classmethod
    def of(cls, R: Array, W: Array, priors: Array, freedom: float, rank: int) -> "Scaled":
        """Scale residuals ``R`` (J, m), for a hypothesis of this ``rank``."""
        totals = np.einsum("ji,ji->j", R, R) + PRIOR_FREEDOM * priors + 1e-100
        left = PRIOR_FREEDOM + freedom - rank
        root = np.sqrt(totals + SPARE_SQUARES * left / freedom)
        return cls(
            R=R / root[:, None],
            information=W / root,
            root=root,
            # That of an empty taxon would overflow single precision.
            stretch=np.minimum(root * root / totals, 1e30),
            weight=1 / (1 + (SANDWICH_FREEDOM / freedom) ** 2),
            root_freedom=float(np.sqrt(left)),
        )

    def relabelled(self, prepared: list[Block], taxa: Indices) -> Iterator[tuple[slice, Array]]:
        """Yield parts of ``taxa`` with their statistics (part, B)."""
        block = Block.joined(prepared)
        for part in parts_of(len(taxa), 1 + PASS_ELEMENTS // block.axes.shape[2]):
            scores, errors = self.scores(block, np.float32, taxa[part])
            yield part, np.divide(sizes_of(scores), errors, out=errors)

    def scores(
        self, block: Block, precision: type[np.floating[Any]], taxa: Indices | slice = slice(None)
    ) -> tuple[list[Array], Array]:
        """Return the centred and whitened scores (taxa, B) along each axis, and their errors.

        The products are taken in double precision, unless the block is coarse.
        """
        R: Array = self.R[taxa].astype(block.axes.dtype, copy=False)
        squares: Array = R * self.stretch[taxa, None].astype(R.dtype)
        squares *= R
        information = self.information[taxa, None].astype(precision)
        if block.is_coarse:
            R, squares = coarsened(R), coarsened(squares)
        scores = [(R @ axis).astype(precision, copy=False) for axis in block.axes]
        # The squares sum to 1 with the prior's, which are spread evenly.
        errors = (squares @ block.leverages).astype(precision, copy=False)
        errors += block.mean_leverage.astype(precision)
        np.log(errors.clip(LEAST_SANDWICH, np.inf, out=errors), out=errors)
        errors *= self.weight
        np.exp(errors, out=errors)
        left = np.square(scores[0])
        for each in scores[1:]:
            left += each * each
        errors *= np.subtract(1, left, out=left).clip(LEAST_LEFT, np.inf, out=left)
        for each, centre in zip(scores, block.centres.astype(precision), strict=True):
            each -= np.multiply(information, centre, out=left)
        whitened = [
            reduce(add, map(mul, row, scores))
            for row in (self.root_freedom * block.whitening).astype(precision)
        ]
        return whitened, np.sqrt(errors, out=errors)


def sizes_of(scores: list[Array]) -> Array:
    """Return one axis's scores with their signs, or the length of those along several."""
    return scores[0] if len(scores) == 1 else np.sqrt(sum(each * each for each in scores))
