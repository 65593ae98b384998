"""The formula of the moderated statistic, for many taxa and labellings at once.

"The moderated statistic" in ``docs/own_tests.rst``.
"""

from functools import reduce
from operator import add, mul
from typing import Any, NamedTuple

import numpy as np

from ..algebra.arrays import Array, Indices

# Statistic: the variance that a taxon's information predicts counts for this many degrees of
# freedom.
PRIOR_FREEDOM = 4
# Statistic: that prediction is a running mean over log information, of this width, at this many
# points.
TREND_WIDTH, TREND_POINTS = 0.35, 24
# Statistic: added to each taxon's sum of squares, in reads. It matters only for a taxon of a few.
SPARE_SQUARES = 0.3
# Guard, for "continuous": a taxon's own pattern of spread over the samples counts for half with
# this many degrees of freedom, and lowers its variance no further than the second. Along a skewed
# number, it raises the power.
SANDWICH_FREEDOM, LEAST_SANDWICH = 70, 0.5
# Rounding: a labelling leaves at least this share of a taxon's sum of squares.
LEAST_LEFT = 1e-6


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
    leverages : (m, B)
        Scaled so that they average a taxon's squared residuals into its variance on the axes.
    """

    axes: Array
    centres: Array
    whitening: Array
    leverages: Array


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

    A labelling then leaves one less its squared scores. ``squares`` (J, m) average into the taxon's
    own sandwich, which counts with the given ``weight``.
    """

    R: Array
    squares: Array
    information: Array
    root: Array
    weight: float
    root_freedom: float

    @classmethod
    def of(cls, R: Array, W: Array, priors: Array, freedom: float, rank: int) -> "Scaled":
        """Scale residuals ``R`` (J, m), for a hypothesis of this ``rank``."""
        squares, left = R * R, PRIOR_FREEDOM + freedom - rank
        totals = np.einsum("ji->j", squares) + PRIOR_FREEDOM * priors + 1e-100
        squares += (PRIOR_FREEDOM / R.shape[1] * priors)[:, None]
        squares /= totals[:, None]
        root = np.sqrt(totals + SPARE_SQUARES * left / freedom)
        weight = 1 / (1 + (SANDWICH_FREEDOM / freedom) ** 2)
        return cls(
            R=R / root[:, None],
            squares=squares,
            information=W / root,
            root=root,
            weight=weight,
            root_freedom=float(np.sqrt(left)),
        )

    def subset(self, taxa: Indices) -> "Scaled":
        """Keep the listed taxa."""
        R, squares, information, root = (each[taxa] for each in self[:4])
        return self._replace(R=R, squares=squares, information=information, root=root)

    def scores(self, block: Block, precision: type[np.floating[Any]]) -> tuple[list[Array], Array]:
        """Return the centred and whitened scores (J, B) along each axis, and their errors.

        The products are always taken in double precision. In single, BLAS would round a taxon's by
        which others are tested with it.
        """
        scores = [(self.R @ axis).astype(precision) for axis in block.axes]
        errors = (self.squares @ block.leverages).astype(precision)
        np.log(errors.clip(LEAST_SANDWICH, np.inf, out=errors), out=errors)
        errors *= self.weight
        np.exp(errors, out=errors)
        left = np.square(scores[0])
        for each in scores[1:]:
            left += each * each
        errors *= np.subtract(1, left, out=left).clip(LEAST_LEFT, np.inf, out=left)
        for each, centre in zip(scores, block.centres.astype(precision), strict=True):
            each -= np.multiply(self.information.astype(precision)[:, None], centre, out=left)
        whitened = [
            reduce(add, map(mul, row, scores))
            for row in (self.root_freedom * block.whitening).astype(precision)
        ]
        return whitened, np.sqrt(errors, out=errors)


def sizes_of(scores: list[Array]) -> Array:
    """Return one axis's scores with their signs, or the length of those along several."""
    return scores[0] if len(scores) == 1 else np.sqrt(sum(each * each for each in scores))
