"""Designs in which the tested variable is shuffled, and all else is as it was."""

import numpy as np

from ..core.algebra.arrays import Array, Indices
from ..exceptions import InputError
from ..inputs.design import Design
from ..inputs.substitution import Substitution
from .estimand import Estimand
from .exchange import codes_of, residuals

# Each sweep offers every sample one swap. A few dozen forget the observed labels.
SWEEPS = 100
# The odds are scaled within this range, to about 2%, from the mean of a few shuffles a step.
STRENGTHS, BISECTIONS, CHAINS = (0.0, 1.6), 6, 6
# A relabelling can alias the variable with a covariate, and is then drawn again.
MOST_DRAWS = 50


class Relabeller:
    """Shuffles the tested variable by the conditional permutation of Berrett et al. (2020).

    Two labels are swapped with the odds that a linear model on the other covariates gives, so
    the variable keeps its values and its relation to them. In an interaction, the variable that
    is the same throughout each cluster is shuffled, or else the first.
    """

    def __init__(self, estimand: Estimand) -> None:
        study = estimand.fit.study
        design, self._units = study.design, study.unit_of
        self._design, tested = design, estimand.hypothesis.columns
        self._factors = self._chosen_factors(tested)
        self._substitution = Substitution(design, self._factors) if design.factors else None
        if self._substitution is None:
            self._columns, own = np.flatnonzero(tested).tolist(), design.matrix[:, tested]
        elif self._substitution.exact:
            self._columns, own = self._substitution.columns, self._substitution.own
        else:
            raise InputError(
                f"{estimand.hypothesis.label!r} cannot be relabelled, because the formula lacks a "
                "main effect of its interaction. Add that, or give the product as a column."
            )
        self._own = own
        scaled = (own - own.mean(axis=0)) / np.maximum(own.std(axis=0), 1e-300)
        others = np.column_stack(
            [np.ones(len(own)), np.delete(design.matrix, self._columns, axis=1)]
        )
        left = residuals(scaled, others)
        freedom = max(1, len(own) - np.linalg.matrix_rank(others / np.abs(others).max(axis=0)))
        precision = np.linalg.pinv(left.T @ left / freedom, rcond=1e-9, hermitian=True)
        self._labels, self._pull = scaled, (scaled - left) @ precision
        if np.abs(self._pull).max() > 1e-9:
            self._match_strength()

    def draw(self, rng: np.random.Generator) -> Design:
        """Return a design of full rank, with the variable relabelled."""
        design = self._design
        for _ in range(MOST_DRAWS):
            order = self._order(rng)
            if self._substitution is None:
                X = design.matrix.copy()
                X[:, self._columns] = self._own[order]
            else:
                X = self._substitution.apply(design.matrix, self._own[order])
            if np.linalg.matrix_rank(X / design.scales) == X.shape[1]:
                factors = dict(design.factors)
                for name in self._factors:
                    if (codes := factors[name].codes) is not None:
                        factors[name] = factors[name]._replace(codes=[codes[i] for i in order])
                return Design(X, design.columns, design.terms, factors)
        raise InputError("Every relabelling aliases the tested variable with other covariates.")

    def _match_strength(self) -> None:
        """Scale the odds until shuffled labels follow the covariates as closely as the real ones.

        The linear model has the right direction, but overstates the odds of discrete labels.
        """
        pull, rng, (low, high) = self._pull, np.random.default_rng(0), STRENGTHS
        for _ in range(BISECTIONS):
            strength = (low + high) / 2
            self._pull = strength * pull
            shuffled = np.mean([self._labels[self._order(rng)] for _ in range(CHAINS)], axis=0)
            weak = np.vdot(shuffled - self._labels, pull) < 0
            low, high = (strength, high) if weak else (low, strength)

    def _constant_within_units(self, values: Array) -> bool:
        first = np.unique(self._units, return_index=True)[1]
        return bool(np.allclose(values, values[first][self._units], rtol=1e-9, atol=0))

    def _chosen_factors(self, tested: np.ndarray) -> set[str]:
        design = self._design
        chosen: set[str] = set()
        for term in sorted(design.terms, key=lambda term: len(term.factors)):
            if tested[term.columns].any() and term.factors and not chosen & set(term.factors):
                own = {name: Substitution(design, {name}).own for name in term.factors}
                chosen.add(
                    max(own, key=lambda k: own[k].size > 0 and self._constant_within_units(own[k]))
                )
        variables = {v for name in chosen for v in design.factors[name].variables}
        return chosen | {k for k, f in design.factors.items() if variables & set(f.variables)}

    def _order(self, rng: np.random.Generator) -> Indices:
        """Return the sample (n,) from which each sample takes its label."""
        units, n = self._units, len(self._units)
        if self._constant_within_units(self._own):
            first = np.unique(units, return_index=True)[1]
            order = np.arange(n)
            self._swap(order, first[:, None], np.zeros(len(first), int), rng)
            return order[first][units]
        order, by_unit = np.arange(n), units.argsort(kind="stable")
        sizes = np.bincount(units)[units[by_unit]]
        for size in np.unique(sizes):
            rows = by_unit[sizes == size].reshape(-1, size)
            self._swap(order, rows, np.zeros(len(rows), int), rng)
        self._swap(order, np.arange(n)[:, None], codes_of(units), rng)
        return order

    def _swap(
        self, order: Indices, rows: Indices, group: Indices, rng: np.random.Generator
    ) -> None:
        """Let ``rows`` of samples (k, size) in the same group swap labels, in place."""
        for sweep in range(SWEEPS):
            shuffled = (group + rng.random(len(group))).argsort()[sweep % 2 :]
            first, second = shuffled[: len(shuffled) // 2 * 2].reshape(-1, 2).T
            a, b = (rows[side[group[first] == group[second]]] for side in (first, second))
            labels = self._labels[order[b]] - self._labels[order[a]]
            gain = (labels * (self._pull[a] - self._pull[b])).sum(axis=(1, 2))
            accepted = gain > rng.logistic(size=len(gain))
            a, b = a[accepted], b[accepted]
            order[a], order[b] = order[b], order[a]
