"""An effect such as treatment by time, as clusters' labels times samples' loadings."""

import numpy as np

from ....core.algebra.arrays import Array, Mask
from ....core.algebra.groups import NEGLIGIBLE, Groups, residuals, span
from ...questions.directions import Directions
from ...questions.estimand import Estimand

# Clusters count as followed alike within this ratio of their information about a slope, and
# this difference in their mean time, in standard deviations.
INFORMATION_RATIO, TIME_DIFFERENCE = 1.25, 0.5


def vanishes(left: Array, of: Array) -> Mask:
    """Say which columns are rounding error, beside those that they were left of."""
    return np.linalg.norm(left, axis=0) <= NEGLIGIBLE * np.linalg.norm(of, axis=0)


def as_products(
    estimand: Estimand, directions: Directions, clusters: Groups
) -> tuple[Array, Array] | None:
    """Write the tested directions as ``E_il = sum_k labels[cluster of i, k] loadings[l, i, k]``.

    That holds up to the design under the null, ``Q``. In ``~ arm * day``, the labels code the arm,
    and the loadings are combinations of ``F = (1, day)``. The weights of the combinations are
    found by regressing ``E`` on each label times each column of ``F``. Returns None if no tested
    variable is constant within clusters, or none varies, or ``E`` is not of this form.
    ``tests/inference/methods/test_exchange.py`` checks it against designs built anew.
    """
    design, (order, Q, E, *_) = estimand.fit.study.design, directions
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
        for f in estimand.compared.factors
    }
    between = {name for name, coding in coded.items() if coding.size and constant(coding).all()}
    tested = [term for term in design.terms if estimand.hypothesis.columns[term.columns].any()]
    carriers, inner = between & {name for t in tested for name in t.factors}, set(coded) - between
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
