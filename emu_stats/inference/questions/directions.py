"""A hypothesis as directions among the samples, in an order that the data alone decide."""

from typing import NamedTuple

import numpy as np

from ...core.algebra.arrays import Array, Indices, chunks
from ...core.algebra.groups import residuals
from ...inputs.study import Study
from .estimand import Estimand


class Directions(NamedTuple):
    """The samples' ``order``, and in that order the arrays of a hypothesis with q rows.

    Attributes
    ----------
    order : (n,)
    Q : (n, r)
        An orthonormal basis of the design under the null.
    E : (n, L)
        The tested directions, orthogonal to ``Q``.
    columns : (n, L)
        The same, before they are adjusted for covariates that they do not interact with.
    mixture : (L, q)
        Turns values of the hypothesis's rows into coefficients of the columns.
    context : (n, k)
        What else the tested variables code, as their main effects do beside an interaction.
    """

    order: Indices
    Q: Array
    E: Array
    columns: Array
    mixture: Array
    context: Array


def directions_of(estimand: Estimand) -> Directions:
    """Turn each row of a hypothesis, or each level of a tested factor, into a direction."""
    study, q, compared = estimand.fit.study, estimand.df, estimand.compared
    order = np.lexsort([*study.design.matrix.T, _marks(study.counts)])
    X = study.design.matrix[order] / study.design.scales
    A, own = estimand.hypothesis.A / study.design.scales, compared.columns
    Q = np.linalg.qr(X @ np.linalg.qr(A.T, mode="complete").Q[:, q:]).Q
    interacting = X[:, own] @ np.linalg.qr(A[:, own].T, mode="complete").Q[:, q:]
    columns = residuals(X @ np.linalg.pinv(A), interacting)
    E = columns - Q @ (Q.T @ columns)
    if q > 1 and (levels := compared.indicators) is not None:
        # Each level against the rest, so that no baseline is favoured.
        sizes = np.linalg.norm(E, axis=0)
        mixture = np.linalg.lstsq(E / sizes, levels[order], rcond=None)[0] / sizes[:, None]
        mixture = mixture[:, np.linalg.norm(E @ mixture, axis=0) > 1e-7]
        if np.linalg.matrix_rank(E @ mixture, 1e-7) == q:
            unmixed = np.linalg.pinv(mixture)
            return Directions(
                order=order,
                Q=Q,
                E=E @ mixture,
                columns=columns @ mixture,
                mixture=unmixed,
                context=interacting,
            )
    return Directions(
        order=order, Q=Q, E=E, columns=columns, mixture=np.eye(q), context=interacting
    )


def taxon_order(study: Study) -> Indices:
    """Order the taxa from the rarest, whatever their order in the table."""
    return np.lexsort([_marks(study.counts.T), study.prevalence])


def _marks(Y: Array) -> Array:
    """Give each row a number that tells it from others, whatever the order of the columns."""
    weights = np.log1p(Y.sum(axis=0))
    marks = np.concatenate([np.sqrt(Y[rows]) @ weights for rows in chunks(*Y.shape)])
    # Single precision hides the order of the additions.
    return marks.astype(np.float32)
