"""What may be exchanged under the null: samples within strata, or whole clusters.

Samples of a cluster may depend on one another in any way, so they are never shuffled. Clusters
exchange their labels, or flip the sign of theirs. See "What is shuffled" in the manual.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ....core.algebra.arrays import Array, Indices
from ....core.algebra.groups import NEGLIGIBLE, Groups, residuals, span
from ....core.permutation.comparison import Comparison, is_numeric
from ....core.permutation.schemes import PermutationScheme
from ....exceptions import InputError, count_of, method_named, option
from ....inputs.study import Study
from ...questions.directions import Directions, directions_of
from ...questions.estimand import Estimand
from ..cautions import pairing_factor
from ..cluster_cautions import repeated_labels
from .interactions import alike_in_follow_up, as_products, vanishes

# If this share of the tested variation lies between clusters, flipping signs alone wastes it.
BETWEEN_SHARE = 0.5


class Strata(NamedTuple):
    """A code (n,) for each sample, and what to call them."""

    codes: Indices
    name: str


class Exchange(NamedTuple):
    """How one hypothesis is permuted, with the samples in the order of ``directions``.

    ``advice`` says when ``strata=`` could do better.
    """

    directions: Directions
    comparison: Comparison
    scheme: str
    advice: str = ""

    @property
    def distinct(self) -> int:
        """The number of distinct permutations."""
        return self.comparison.scheme.count

    @property
    def smallest_pvalue(self) -> float:
        """The least that the design allows. A single direction has two tails."""
        sides = 2 if self.directions.E.shape[1] == 1 else 1
        return min(1.0, sides / min(self.distinct, 10**300))


class MixedHypothesisError(InputError):
    """A joint hypothesis, of which one part lies between clusters and another within them."""


def codes_of(*keys: np.ndarray) -> Indices:
    """Code the combinations of the keys, in the order in which they first appear."""
    return pd.MultiIndex.from_arrays(keys).factorize()[0]


def strata_of(study: Study, strata: Any) -> Strata | None:
    """Read the argument ``strata``: a column, several, or a value for each sample."""
    if strata is None:
        return None
    column = study.per_sample(strata, "strata")
    if column.isna().any():
        raise InputError(
            f"strata is missing for {count_of(int(column.isna().sum()), 'sample')}. Fill in "
            "the values, or leave those samples out of the model."
        )
    return Strata(pd.factorize(column)[0], str(column.name or "the given labels"))


def choose_exchange(estimand: Estimand, strata: Strata | None) -> Exchange:
    """Return the exchange that the design allows, or say why there is none."""
    exchange = _Chooser(estimand, strata).choose()
    comparison = exchange.comparison
    if comparison.scheme.count < 2 or vanishes(comparison.x, exchange.directions.E).all():
        raise InputError(
            f"No samples that differ in {estimand.hypothesis.label!r} share a cluster and a "
            "stratum, so no labels can be shuffled. Use wider strata, or "
            + method_named("score")
            + "."
        )
    return exchange


class _Chooser:
    """Holds the tested directions ``E`` (n, L) and the design under the null ``Q``."""

    def __init__(self, estimand: Estimand, strata: Strata | None) -> None:
        self._estimand, self._label = estimand, estimand.hypothesis.label
        self._directions = directions_of(estimand)
        order, self._Q, self._E, *_ = self._directions
        self._used = estimand.compared.samples[order]
        self._strata = codes_of(0 * order if strata is None else strata.codes[order])
        self._suffix = "" if strata is None else f", within strata of {strata.name}"
        if not self._used.all():
            self._suffix += ", the groups compared kept apart from the rest"

    def choose(self) -> Exchange:
        if self._fixed_dimensions(Groups(self._strata)):
            raise InputError(
                f"{self._label!r} does not vary within the strata, so no labels can be shuffled. "
                "Choose strata that each hold several of its values. Subjects or cages that "
                "were treated as a whole go in " + option("groups") + "."
            )
        clusters, name = self._clusters()
        if clusters is None:
            blocks = Groups(codes_of(self._strata, self._used))
            scheme = f"labels shuffled{self._suffix or ' freely'}"
            return self._exchange(self._shuffles(blocks), None, blocks, scheme)
        units = count_of(len(clusters), "cluster") + (f" ({name})" if name else "")
        fixed = self._fixed_dimensions(clusters)
        products = as_products(self._estimand, self._directions, clusters)
        if products is not None and not fixed:
            return self._changes_within(*products, clusters, units)
        if products is not None or fixed == self._estimand.df:
            labels, loadings = products or (self._constant_part(clusters), None)
            permutations = PermutationScheme(
                labels, self._peers(clusters), clusters.codes, loadings
            )
            scheme = f"labels shuffled among whole clusters: {units}{self._suffix}"
            return self._exchange(permutations, clusters, None, scheme)
        if fixed:
            raise MixedHypothesisError(
                f"Part of {self._label!r} is the same throughout each cluster, and part varies "
                "within clusters, so no one way of shuffling suits both. Test the parts "
                "separately, or use " + method_named("score") + "."
            )
        return self._varying_within(clusters, units, name)

    def _clusters(self) -> tuple[Groups | None, str | None]:
        """Return the clusters, unless the strata say that samples within them are exchangeable."""
        study, order = self._estimand.fit.study, self._directions.order
        if study.clusters is not None:
            codes, name = codes_of(study.clusters[order]), study.cluster_name
        elif (pairing := pairing_factor(self._estimand)) is not None:
            codes, name = codes_of(np.array(pairing.codes)[order]), pairing.short_name
        else:
            return None, None
        nested = codes_of(self._strata, codes).max() == self._strata.max()
        return (None, None) if nested and np.bincount(codes).max() > 2 else (Groups(codes), name)

    def _varying_within(self, clusters: Groups, units: str, name: str | None) -> Exchange:
        """Flip what varies within each cluster. If most lies between them, exchange that too."""
        blocks, E = Groups(codes_of(clusters.codes, self._strata, self._used)), self._E
        between = np.linalg.norm(E - clusters.within(E)) ** 2 / np.linalg.norm(E) ** 2
        # Two levels that share clusters only with a third leave nothing to flip.
        never_meet = vanishes(self._adjusted_within(blocks, E), E).all()
        if (between > BETWEEN_SHARE or never_meet) and self._strata_hold(clusters):
            permutations = PermutationScheme(
                clusters.means(E), self._peers(clusters), clusters.codes, None, clusters.within(E).T
            )
            scheme = (
                f"labels shuffled among whole clusters, and kept or reversed within each: {units}"
            )
            outer = Groups(self._strata)
            return self._exchange(permutations, clusters, outer, scheme + self._suffix)
        if clusters.sizes.max() == 2:
            scheme = f"labels swapped within each of {units}{self._suffix}"
            return self._exchange(self._shuffles(blocks), clusters, blocks, scheme)
        flipped = self._adjusted_within(blocks, E).T
        none = np.zeros((len(clusters), len(flipped)))
        permutations = PermutationScheme(
            none, np.zeros(len(none), int), clusters.codes, None, flipped
        )
        scheme = f"each cluster's labels kept or reversed together: {units}{self._suffix}"
        advice = repeated_labels(self._estimand, self._estimand.fit.study.clusters, name) + (
            "If a cluster's samples have no order, as in matched sets or centres but not in a "
            "time series, " + option("strata", name or None) + " shuffles them, and finds more."
        )
        return self._exchange(permutations, clusters, blocks, scheme)._replace(advice=advice)

    def _changes_within(
        self, labels: Array, loadings: Array, clusters: Groups, units: str
    ) -> Exchange:
        """Permute an effect such as treatment by time, which shows within each cluster.

        A short follow-up says little about a slope, so only clusters that were followed alike
        exchange labels. What that leaves of the tested direction has its sign flipped.
        """
        peers = Groups(codes_of(self._peers(clusters), *alike_in_follow_up(clusters, loadings)))
        moving = peers.within(labels)
        moving *= not vanishes(moving, labels).all()
        moved = np.einsum("lik,ik->il", loadings, moving[clusters.codes])
        staying = self._adjusted_within(clusters, self._E - moved)
        flipped, scheme = None, "labels shuffled among whole clusters"
        if not vanishes(staying, self._E).all():
            flipped, scheme = (
                staying.T,
                f"{scheme} that have a similar schedule of visits, and otherwise kept or reversed",
            )
        if not moving.any():
            scheme = "each cluster's labels kept or reversed together"
        permutations = PermutationScheme(moving, peers.codes, clusters.codes, loadings, flipped)
        return self._exchange(permutations, clusters, clusters, f"{scheme}: {units}{self._suffix}")

    def _exchange(
        self,
        permutations: PermutationScheme,
        clusters: Groups | None,
        blocks: Groups | None,
        scheme: str,
    ) -> Exchange:
        blocks = Groups(0 * self._strata) if blocks is None else blocks
        columns = self._directions.columns
        if is_numeric(columns):
            # Only a number's variation within blocks counts, and the rest would blur the depth
            # caps.
            columns = blocks.within(columns)
        comparison = Comparison(
            Q=self._Q,
            columns=columns,
            scheme=permutations,
            clusters=clusters,
            blocks=blocks,
            context=self._directions.context,
        )
        return Exchange(self._directions, comparison, scheme)

    def _adjusted_within(self, blocks: Groups, values: Array) -> Array:
        return residuals(blocks.within(values), span(blocks.within(self._Q)))

    def _shuffles(self, blocks: Groups) -> PermutationScheme:
        return PermutationScheme(self._E, blocks.codes, np.arange(len(self._E)))

    def _strata_hold(self, clusters: Groups) -> bool:
        return bool(codes_of(clusters.codes, self._strata).max() == clusters.codes.max())

    def _peers(self, clusters: Groups) -> Indices:
        """Code the clusters (m,) that may exchange labels with one another."""
        if not self._strata_hold(clusters):
            raise InputError(
                f"{self._label!r} can be shuffled only among whole clusters, and some clusters "
                "span several strata. Choose strata that hold whole clusters."
            )
        strata = self._strata[clusters.first]
        return codes_of(strata, np.bincount(clusters.codes, self._used) > 0)

    def _fixed_dimensions(self, groups: Groups) -> int:
        """Count the tested directions that, but for the nuisance, are constant within groups."""
        tested = span(self._E / np.linalg.norm(self._E, axis=0))
        varying = residuals(groups.within(tested), span(groups.within(self._Q)))
        return tested.shape[1] - span(varying).shape[1]

    def _constant_part(self, clusters: Groups) -> Array:
        """Return each cluster's labels, less what the cluster's own covariates explain."""
        Q, E = self._Q, self._E
        left, sizes, right = np.linalg.svd(clusters.within(Q), full_matrices=False)
        varying = sizes > NEGLIGIBLE
        weights = right[varying].T @ (
            left[:, varying].T @ clusters.within(E) / sizes[varying, None]
        )
        return residuals(clusters.means(E - Q @ weights), clusters.means(Q @ right[~varying].T))
