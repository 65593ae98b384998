"""A hypothesis as directions among the samples, in an order that the data alone decide."""

from typing import NamedTuple

import numpy as np

from ..arrays import NEGLIGIBLE, Array, Groups, Indices, Mask, chunks, residuals, span
from ..glm.estimand import Estimand
from ..hypotheses.centring import SeparableCentring
from ..hypotheses.question import Question
from ..study.study import Study
from .scores import ReferenceTaxa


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


def directions_of(question: Question) -> Directions:
    """Turn each row of a hypothesis, or each level of a tested factor, into a direction."""
    study, q, compared = question.study, question.df, question.compared
    order = np.lexsort([*study.design.matrix.T, _marks(study.counts[:, study.lowest])])
    X = study.design.matrix[order] / study.design.scales
    A, own = question.hypothesis.A / study.design.scales, compared.columns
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
    # One width of the median serves all directions, so they are put in the first one's unit.
    widths = np.array([getattr(g, "gamma", np.inf) for g in question.centrings])
    units = widths / widths[0] if np.isfinite(widths).all() else np.ones(q)
    return Directions(order, Q, E * units, columns * units, np.diag(1 / units), interacting)


def taxon_order(study: Study) -> Indices:
    """Order the lowest rank's taxa from the rarest, whatever their order in the table."""
    return np.lexsort([_marks(study.counts[:, study.lowest].T), study.prevalence[study.lowest]])


def reference_taxa_of(question: Question, directions: Directions) -> ReferenceTaxa:
    """Return the taxa of the reference, in an order that does not depend on the table's."""
    study, g, E = question.study, question.centrings[0], directions.E
    weights, gamma = np.zeros(len(study.taxa)), np.inf
    if isinstance(g, SeparableCentring):
        weights[g.reference_taxa], gamma = 1, g.gamma
    elif isinstance(question, Estimand):
        # A user's function is too slow to call for each permutation, so its tangent stands in.
        weights = question.gradients.mean(axis=0)
    order = np.r_[taxon_order(study), study.lowest.stop : len(weights)]
    taxa = order[np.abs(weights[order]) > 1e-9 * np.abs(weights).max()]
    weights, intercepts = weights[taxa] / weights[taxa].sum(), np.zeros(E.shape[1])
    if isinstance(question, Estimand) and not isinstance(g, SeparableCentring):
        moved = E @ directions.mixture @ question.estimates[:, taxa] @ weights
        intercepts = moved @ E / (E**2).sum(axis=0)
    return ReferenceTaxa(taxa, gamma, weights, intercepts)


def _marks(Y: Array) -> Array:
    """Give each row a number that tells it from others, whatever the order of the columns."""
    weights = np.log1p(Y.sum(axis=0))
    marks = np.concatenate([np.sqrt(Y[rows]) @ weights for rows in chunks(*Y.shape)])
    # Single precision hides the order of the additions.
    return marks.astype(np.float32)


# Clusters count as followed alike within this ratio of their information about a slope, and
# this difference in their mean time, in standard deviations.
INFORMATION_RATIO, TIME_DIFFERENCE = 1.25, 0.5


def vanishes(left: Array, of: Array) -> Mask:
    """Say which columns are rounding error, beside those that they were left of."""
    return np.linalg.norm(left, axis=0) <= NEGLIGIBLE * np.linalg.norm(of, axis=0)


def as_products(
    question: Question, directions: Directions, clusters: Groups
) -> tuple[Array, Array] | None:
    """Write the tested directions as ``E_il = sum_k labels[cluster of i, k] loadings[l, i, k]``.

    That holds up to the design under the null, ``Q``. In ``~ arm * day``, the labels code the arm,
    and the loadings are combinations of ``F = (1, day)``. The weights of the combinations are
    found by regressing ``E`` on each label times each column of ``F``. Returns None if no tested
    variable is constant within clusters, or none varies, or ``E`` is not of this form.
    ``tests/permutation/test_exchange.py`` checks it against designs built anew.
    """
    design, (order, Q, E, *_) = question.study.design, directions
    X = design.matrix[order]

    def columns(wanted: set[str], only: bool = False) -> list[int]:
        terms = [t for t in design.terms if set(t.factors) <= wanted and (t.factors or not only)]
        return [k for term in terms for k in term.columns]

    def constant(values: Array) -> Mask:
        return vanishes(clusters.within(values), values)

    coded = {
        f.name: np.eye(max(f.codes) + 1)[f.codes][order]
        if f.codes
        else X[:, columns({f.name}, True)]
        for f in question.compared.factors
    }
    between = {name for name, coding in coded.items() if coding.size and constant(coding).all()}
    carriers, inner = between & question.tested_factors, set(coded) - between
    if not carriers or not inner:
        return None
    labels: Array = np.ones((len(clusters), 1))
    for name in sorted(carriers):
        labels = _products(labels, clusters.means(coded[name]))
    F = np.column_stack([np.ones(len(X)), X[:, columns(inner)], *(coded[k] for k in sorted(inner))])
    F = F[:, vanishes(residuals(F, Q), F)]
    if not vanishes(residuals(E, np.hstack([Q, _products(labels[clusters.codes], F)])), E).all():
        return None
    others = X[:, columns(set(design.factors) - carriers)]
    varying = ~constant(others) & vanishes(residuals(others, Q), others)
    covariates = clusters.means(others[:, constant(others)])
    adjusted = residuals(labels, np.column_stack([np.ones(len(labels)), covariates]))
    # A coefficient for each cluster explains everything, and so says nothing.
    labels = labels - labels.mean(axis=0) if vanishes(adjusted, labels).all() else adjusted
    F = span(F / np.maximum(np.linalg.norm(F, axis=0), 1e-300))
    products = residuals(_products(labels[clusters.codes], F), np.hstack([F, others[:, varying]]))
    weights = np.linalg.lstsq(products, E, rcond=NEGLIGIBLE)[0]
    return labels, np.einsum("kfl,if->lik", weights.reshape(labels.shape[1], F.shape[1], -1), F)


def alike_in_follow_up(clusters: Groups, loadings: Array) -> list[np.ndarray]:
    """Return keys (m,) that are equal for clusters with like ``loadings`` (L, n, k)."""
    times = span(np.hstack([each / (np.linalg.norm(each) or 1) for each in loadings]))
    times = span(times - times.mean(axis=0)) * np.sqrt(len(times))
    information = clusters.sums((clusters.within(times) ** 2).sum(axis=1))
    spreads = np.log(np.maximum(information, 1e-9)) / np.log(INFORMATION_RATIO)
    middles = clusters.means(times) / TIME_DIFFERENCE
    # Bins are centred on the commonest schedule. The odd offset keeps others off their edges.
    keys = np.column_stack([spreads, middles])
    keys -= np.sort(keys, axis=0)[len(keys) // 2]
    return [clusters.sizes, *np.trunc(keys + np.copysign(0.4871, keys)).T + 0.0]


def _products(first: Array, second: Array) -> Array:
    return (first[:, :, None] * second[:, None, :]).reshape(len(first), -1)
