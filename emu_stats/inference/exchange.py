"""What may be exchanged under the null: samples, samples within blocks, or whole clusters."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.algebra.arrays import Array, Indices, Mask, sum_by
from ..core.permutation.labellings import Labellings
from ..exceptions import InputError, count_of
from ..inputs.design import Factor
from .cautions import pairing_factor
from .estimand import Estimand

# What is left of a vector below this share of its size is rounding error.
NEGLIGIBLE = 1e-7
# If this share of the tested variation lies between clusters, shuffling within them wastes it.
BETWEEN_SHARE = 0.5


class Strata(NamedTuple):
    """A code (n,) for each sample, and what to call them."""

    codes: Indices
    name: str


class Exchange(NamedTuple):
    """The labellings, the independent units (None for samples), and the scheme in words.

    ``blocks`` are the clusters or strata within which the whole comparison lies, unless the design
    has a level for each already.
    """

    labellings: Labellings
    clusters: Indices | None
    scheme: str
    blocks: Indices | None = None


def codes_of(*keys: np.ndarray) -> Indices:
    """Code the combinations of the keys, in the order in which they first appear."""
    return pd.MultiIndex.from_arrays(keys).factorize()[0]


def residuals(values: Array, on: Array) -> Array:
    """Return what least squares leaves of ``values`` (n, k). Columns of ``on`` may be redundant."""
    basis = _span(on / np.maximum(np.linalg.norm(on, axis=0), 1e-300))
    return values - basis @ (basis.T @ values)


def _span(values: Array) -> Array:
    vectors, sizes, _ = np.linalg.svd(values, full_matrices=False)
    return vectors[:, sizes > NEGLIGIBLE]


def _vanishes(left: Array, of: Array) -> Mask:
    return np.linalg.norm(left, axis=0) <= NEGLIGIBLE * np.linalg.norm(of, axis=0)


def _means(values: Array, groups: Indices) -> Array:
    return sum_by(values, groups) / np.bincount(groups)[:, None]


def _within(values: Array, groups: Indices) -> Array:
    return values - _means(values, groups)[groups]


def _fixed_dimensions(Q: Array, E: Array, groups: Indices) -> int:
    """Count the tested directions that, but for the nuisance, are constant within groups."""
    tested, nuisance = _span(E / np.linalg.norm(E, axis=0)), _span(_within(Q, groups))
    varying = _within(tested, groups)
    return tested.shape[1] - _span(varying - nuisance @ (nuisance.T @ varying)).shape[1]


class Planner:
    """Chooses the exchange for directions ``E`` (n, L) and nuisance ``Q``, in a given order."""

    def __init__(
        self, estimand: Estimand, order: Indices, Q: Array, E: Array, strata: Strata | None
    ) -> None:
        self._estimand, self._order, self._Q, self._E = estimand, order, Q, E
        self._design, self._label = estimand.fit.study.design, estimand.hypothesis.label
        self._X = self._design.matrix[order]
        self._used = estimand.compared.samples[order]
        self._strata = (
            np.zeros(len(order), int) if strata is None else codes_of(strata.codes[order])
        )
        self._suffix = "" if strata is None else f", within strata of {strata.name}"
        if not self._used.all():
            self._suffix += ", the groups compared kept apart from the rest"

    def plan(self) -> Exchange:
        """Return the exchange that the design allows, or say why there is none."""
        if _fixed_dimensions(self._Q, self._E, self._strata):
            raise InputError(
                f"{self._label!r} does not vary within the strata, so nothing can be exchanged. "
                "Choose strata that each hold several of its values. Subjects or cages that "
                "were treated as a whole go in groups=."
            )
        exchange = self._choose()
        if exchange.labellings.count < 2:
            raise InputError(
                f"No samples that differ in {self._label!r} share a cluster and a stratum, so "
                "nothing can be exchanged. Use wider strata, or score_test."
            )
        return exchange

    def _choose(self) -> Exchange:
        study, n = self._estimand.fit.study, len(self._order)
        if study.clusters is not None:
            clusters, name = codes_of(study.clusters[self._order]), study.cluster_name
        elif (pairing := pairing_factor(self._estimand)) is not None:
            clusters, name = codes_of(np.array(pairing.codes)[self._order]), pairing.short_name
        else:
            blocks = codes_of(self._strata, self._used)
            labellings, scheme = (
                Labellings(self._E, blocks, np.arange(n)),
                self._suffix or " freely",
            )
            return Exchange(
                labellings, None, f"samples exchanged{scheme}", self._beyond_nuisance(blocks)
            )
        units = count_of(int(clusters.max()) + 1, "cluster") + (f" ({name})" if name else "")
        fixed = _fixed_dimensions(self._Q, self._E, clusters)
        found: tuple[Array, Array | None] | None = self._interacting(clusters)
        if found is None and fixed == self._estimand.df:
            found = self._constant_within(clusters), None
        if found is not None:
            labellings = Labellings(found[0], self._cluster_blocks(clusters), clusters, found[1])
            # A change over time shows within each cluster, whatever that cluster's own level.
            levels = None if fixed else self._beyond_nuisance(clusters)
            scheme = f"whole clusters exchanged: {units}{self._suffix}"
            return Exchange(labellings, clusters, scheme, levels)
        if fixed:
            raise InputError(
                f"Part of {self._label!r} is the same throughout each cluster, and part varies "
                "within clusters, so no one exchange is valid for both. Test the parts separately, "
                "or use score_test."
            )
        return self._within_clusters(clusters, units)

    def _cluster_blocks(self, clusters: Indices) -> Indices:
        strata = self._strata[np.unique(clusters, return_index=True)[1]]
        if (strata[clusters] != self._strata).any():
            raise InputError(
                f"{self._label!r} can be exchanged only between whole clusters, and some clusters "
                "span several strata. Choose strata that hold whole clusters."
            )
        return codes_of(strata, np.bincount(clusters, self._used) > 0)

    def _constant_within(self, clusters: Indices) -> Array:
        """Return each cluster's labels, less what the cluster's own covariates explain."""
        Q, E = self._Q, self._E
        left, sizes, right = np.linalg.svd(_within(Q, clusters), full_matrices=False)
        varying = sizes > NEGLIGIBLE
        weights = right[varying].T @ (
            left[:, varying].T @ _within(E, clusters) / sizes[varying, None]
        )
        return residuals(_means(E - Q @ weights, clusters), _means(Q @ right[~varying].T, clusters))

    def _interacting(self, clusters: Indices) -> tuple[Array, Array] | None:
        """Write an effect such as treatment by time as cluster labels times sample loadings."""
        design, X = self._design, self._X
        constant = _vanishes(_within(X, clusters), X)
        coded = {f.name: self._coding(f) for f in self._estimand.compared.factors}
        between = {
            name
            for name, coding in coded.items()
            if coding.size and _vanishes(_within(coding, clusters), coding).all()
        }
        tested = self._estimand.hypothesis.columns
        terms = [term for term in design.terms if tested[term.columns].any()]
        carriers = sorted(between & {name for term in terms for name in term.factors})
        if not carriers or between == set(coded):
            return None
        labels = np.ones((clusters.max() + 1, 1))
        for name in carriers:
            labels = _products(labels, _means(coded[name], clusters))
        inner = set(coded) - between
        columns = [k for t in design.terms if set(t.factors) <= inner for k in t.columns]
        F = np.column_stack([np.ones(len(X)), X[:, columns], *(coded[k] for k in sorted(inner))])
        F = F[:, _vanishes(residuals(F, self._Q), F)]
        spanned = np.hstack([self._Q, _products(labels[clusters], F)])
        if not _vanishes(residuals(self._E, spanned), self._E).all():
            return None
        others = [k for t in design.terms if not set(t.factors) & {*carriers} for k in t.columns]
        covariates = _means(X[:, [k for k in others if constant[k]]], clusters)
        adjusted = residuals(labels, np.column_stack([np.ones(len(labels)), covariates]))
        # A coefficient for each cluster explains everything, and so says nothing.
        labels = labels - labels.mean(axis=0) if _vanishes(adjusted, labels).all() else adjusted
        F = _span(F / np.maximum(np.linalg.norm(F, axis=0), 1e-300))
        weights = np.linalg.lstsq(_products(labels[clusters], F), self._E, rcond=NEGLIGIBLE)[0]
        return labels, np.einsum("kfl,if->lik", weights.reshape(labels.shape[1], F.shape[1], -1), F)

    def _coding(self, factor: Factor) -> Array:
        """Return a factor's indicators, or else the columns of its main effect."""
        if factor.codes is not None:
            return np.eye(max(factor.codes) + 1)[factor.codes][self._order]
        terms = self._design.terms
        return self._X[:, [k for t in terms if t.factors == [factor.name] for k in t.columns]]

    def _within_clusters(self, clusters: Indices, units: str) -> Exchange:
        blocks, E = codes_of(clusters, self._strata, self._used), self._E
        scheme, peers = f"samples exchanged within each of {units}", []
        if np.linalg.norm(_means(E, blocks)[blocks]) ** 2 > BETWEEN_SHARE * np.linalg.norm(E) ** 2:
            sizes = np.bincount(blocks)[blocks]
            kinds, order = codes_of(sizes, self._strata, self._used), blocks.argsort(kind="stable")
            for kind in range(kinds.max() + 1):
                slots = order[kinds[order] == kind]
                peers.append(slots.reshape(-1, sizes[slots[0]]))
            scheme += ", and clusters of equal size exchanged whole"
        labellings = Labellings(E, blocks, np.arange(len(E)), peers=tuple(peers))
        closed = None if peers else self._beyond_nuisance(blocks)
        return Exchange(labellings, clusters, scheme + self._suffix, closed)

    def _beyond_nuisance(self, blocks: Indices) -> Indices | None:
        """Return the blocks, unless the design under the null has a level for each already."""
        explained = (sum_by(self._Q, blocks) ** 2).sum(axis=1) / np.bincount(blocks)
        return None if explained.min() > 1 - NEGLIGIBLE else blocks


def _products(first: Array, second: Array) -> Array:
    return (first[:, :, None] * second[:, None, :]).reshape(len(first), -1)
