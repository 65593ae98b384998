"""What may be exchanged under the null: samples within strata, or whole clusters.

Samples of a cluster may depend on one another in any way, so they are never shuffled. Clusters
exchange their labels, or flip the sign of theirs. See "What is shuffled" in the manual.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import NEGLIGIBLE, Array, Groups, Indices, residuals, span
from ..errors import InputError, NotPermutableError, count_of
from ..hypotheses.compared import recurring_in
from ..hypotheses.question import Question
from ..study.study import Study
from ..study.subjects import finest_factor
from ..tested import Shuffling
from .comparison import Comparison, PermutationScheme, is_numeric
from .directions import Directions, alike_in_follow_up, as_products, directions_of, vanishes

# If this share of the tested variation lies between clusters, flipping signs alone wastes it.
BETWEEN_SHARE = 0.5


class Strata(NamedTuple):
    """A code (n,) for each sample, and what to call them."""

    codes: Indices
    name: str


class Exchange(NamedTuple):
    """How one hypothesis is permuted, with the samples in the order of ``directions``."""

    directions: Directions
    comparison: Comparison
    shuffling: Shuffling

    @property
    def distinct(self) -> int:
        """The number of distinct permutations."""
        return self.comparison.scheme.count

    @property
    def smallest_pvalue(self) -> float:
        """The least that the design allows. A single direction has two tails."""
        sides = 2 if self.directions.E.shape[1] == 1 else 1
        return min(1.0, sides / min(self.distinct, 10**300))


class MixedHypothesisError(NotPermutableError):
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


def choose_exchange(question: Question, strata: Strata | None) -> Exchange:
    """Return the exchange that the design allows, or say why there is none."""
    question.require_enough_units()
    exchange = _Chooser(question, strata).choose()
    comparison = exchange.comparison
    if comparison.scheme.count < 2 or vanishes(comparison.x, exchange.directions.E).all():
        raise NotPermutableError(
            f"No samples that differ in {question.hypothesis.label!r} share a cluster and a "
            f"stratum, so no labels can be shuffled. Use wider strata, or the score test."
        )
    return exchange


class _Chooser:
    """Holds the tested directions ``E`` (n, L) and the design under the null ``Q``."""

    def __init__(self, question: Question, strata: Strata | None) -> None:
        self._question, self._label = question, question.hypothesis.label
        self._directions = directions_of(question)
        order, self._Q, self._E, *_ = self._directions
        self._used = question.compared.samples[order]
        self._strata = codes_of(0 * order if strata is None else strata.codes[order])
        self._strata_name = None if strata is None else strata.name
        self._clusters, self._cluster_name = self._find_clusters()

    def choose(self) -> Exchange:
        if self._fixed_dimensions(Groups(self._strata)):
            raise NotPermutableError(
                f"{self._label!r} does not vary within the strata, so no labels can be shuffled. "
                f"Choose strata that each hold several of its values. Subjects or cages that were "
                f"treated as a whole go in groups=."
            )
        if (clusters := self._clusters) is None:
            blocks = Groups(codes_of(self._strata, self._used))
            return self._exchange("samples", self._shuffles(blocks), blocks)
        fixed = self._fixed_dimensions(clusters)
        products = as_products(self._question, self._directions, clusters)
        if products is not None and not fixed:
            return self._changes_within(*products, clusters)
        if products is not None or fixed == self._question.df:
            labels, loadings = products or (self._constant_part(clusters), None)
            permutations = PermutationScheme(
                labels, self._peers(clusters), clusters.codes, loadings
            )
            return self._exchange("clusters", permutations, None)
        if fixed:
            raise MixedHypothesisError(
                f"Part of {self._label!r} is the same throughout each cluster, and part varies "
                f"within clusters, so no one way of shuffling suits both. Test the parts "
                f"separately, or use the score test."
            )
        return self._varying_within(clusters)

    def _find_clusters(self) -> tuple[Groups | None, str | None]:
        """Return the clusters, unless the strata say that samples within them are exchangeable."""
        study, order = self._question.study, self._directions.order
        if study.clusters is not None:
            codes, name = codes_of(study.clusters[order]), study.cluster_name
        elif (pairing := finest_factor(study.design, self._question.tested_factors)) is not None:
            codes, name = codes_of(np.array(pairing.codes)[order]), pairing.short_name
        else:
            return None, None
        nested = codes_of(self._strata, codes).max() == self._strata.max()
        return (None, None) if nested and np.bincount(codes).max() > 2 else (Groups(codes), name)

    def _varying_within(self, clusters: Groups) -> Exchange:
        """Flip what varies within each cluster. If most lies between them, exchange that too."""
        blocks, E = Groups(codes_of(clusters.codes, self._strata, self._used)), self._E
        between = np.linalg.norm(E - clusters.within(E)) ** 2 / np.linalg.norm(E) ** 2
        # Two levels that share clusters only with a third leave nothing to flip.
        never_meet = vanishes(self._adjusted_within(blocks, E), E).all()
        if (between > BETWEEN_SHARE or never_meet) and self._strata_hold(clusters):
            permutations = PermutationScheme(
                clusters.means(E), self._peers(clusters), clusters.codes, None, clusters.within(E).T
            )
            return self._exchange("means", permutations, Groups(self._strata))
        if clusters.sizes.max() == 2:
            return self._exchange("pairs", self._shuffles(blocks), blocks)
        flipped = self._adjusted_within(blocks, E).T
        none = np.zeros((len(clusters), len(flipped)))
        permutations = PermutationScheme(
            none, np.zeros(len(none), int), clusters.codes, None, flipped
        )
        exchange = self._exchange("reversed", permutations, blocks)
        study = self._question.study
        arm = recurring_in(study, self._question.hypothesis, study.clusters)
        return exchange._replace(
            shuffling=exchange.shuffling._replace(could_stratify=True, recurring_in=arm)
        )

    def _changes_within(self, labels: Array, loadings: Array, clusters: Groups) -> Exchange:
        """Permute an effect such as treatment by time, which shows within each cluster.

        A short follow-up says little about a slope, so only clusters that were followed alike
        exchange labels. What that leaves of the tested direction has its sign flipped.
        """
        peers = Groups(codes_of(self._peers(clusters), *alike_in_follow_up(clusters, loadings)))
        moving = peers.within(labels)
        moving *= not vanishes(moving, labels).all()
        moved = np.einsum("lik,ik->il", loadings, moving[clusters.codes])
        staying = self._adjusted_within(clusters, self._E - moved)
        flipped = None if vanishes(staying, self._E).all() else staying.T
        kind = "reversed" if not moving.any() else "clusters" if flipped is None else "schedules"
        permutations = PermutationScheme(moving, peers.codes, clusters.codes, loadings, flipped)
        return self._exchange(kind, permutations, clusters)

    def _exchange(
        self, kind: str, permutations: PermutationScheme, blocks: Groups | None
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
            clusters=self._clusters,
            blocks=blocks,
            context=self._directions.context,
        )
        count, apart = len(self._clusters or ()), not self._used.all()
        shuffling = Shuffling(kind, count, self._cluster_name, self._strata_name, apart)
        return Exchange(self._directions, comparison, shuffling)

    def _adjusted_within(self, blocks: Groups, values: Array) -> Array:
        return residuals(blocks.within(values), span(blocks.within(self._Q)))

    def _shuffles(self, blocks: Groups) -> PermutationScheme:
        return PermutationScheme(self._E, blocks.codes, np.arange(len(self._E)))

    def _strata_hold(self, clusters: Groups) -> bool:
        return bool(codes_of(clusters.codes, self._strata).max() == clusters.codes.max())

    def _peers(self, clusters: Groups) -> Indices:
        """Code the clusters (m,) that may exchange labels with one another."""
        if not self._strata_hold(clusters):
            raise NotPermutableError(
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
