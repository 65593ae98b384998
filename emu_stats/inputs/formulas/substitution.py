"""The design with one variable changed, found without evaluating the formula."""

import numpy as np

from ...core.algebra.arrays import Array
from .design import Design


class Substitution:
    """Rebuilds the columns that involve some factors, from new values of their own coding.

    Every such column is a sum of products of that coding with columns of the other factors, so
    the weights of those products can be read off the design.

    Attributes
    ----------
    own : (n, k)
        The factors' indicators and main-effect columns.
    columns : the design columns that involve them
    exact : whether the products give those columns
    """

    def __init__(self, design: Design, factors: set[str]) -> None:
        X, terms = design.matrix, design.terms
        involved = [term for term in terms if factors & set(term.factors)]
        partners = {name for term in involved for name in term.factors} - factors
        self.columns = [k for term in involved for k in term.columns]
        self.own_columns = [
            k for term in involved if set(term.factors) <= factors for k in term.columns
        ]
        self.own = np.column_stack([X[:, self.own_columns], *_indicators(design, factors)])
        self._partners = [
            k for term in terms if set(term.factors) <= partners for k in term.columns
        ]
        self._extra: list[Array] = [np.ones(len(X))]
        # Without a partner's main effect, its indicators stand in.
        for extra in ([], _indicators(design, partners)):
            self._extra += extra
            products = self._products(X, self.own)
            self._scale = np.maximum(np.linalg.norm(products, axis=0), 1e-300)
            wanted = X[:, self.columns]
            self._weights = np.linalg.lstsq(products / self._scale, wanted, rcond=1e-10)[0]
            error = np.abs(products / self._scale @ self._weights - wanted)
            self.exact = bool((error <= 1e-8 * design.scales[self.columns]).all())
            if self.exact:
                break

    def apply(self, X: Array, own: Array) -> Array:
        """Return the design ``X`` (n, p), with ``own`` (n, k) in place of the factors' coding."""
        changed = X.copy()
        # Rounding restores the exact 0s and 1s by which equal rows are pooled.
        rebuilt = self._products(X, own) / self._scale @ self._weights
        whole = np.round(rebuilt)
        changed[:, self.columns] = np.where(np.abs(rebuilt - whole) < 1e-11, whole, rebuilt)
        changed[:, self.own_columns] = own[:, : len(self.own_columns)]
        return changed

    def _products(self, X: Array, own: Array) -> Array:
        own = np.column_stack([np.ones(len(X)), own])
        partners = np.column_stack([X[:, self._partners], *self._extra])
        return (own[:, :, None] * partners[:, None, :]).reshape(len(X), -1)


def _indicators(design: Design, names: set[str]) -> list[Array]:
    codes = [factor.codes for name, factor in design.factors.items() if name in names]
    return [np.eye(max(each) + 1)[each] for each in codes if each is not None]
