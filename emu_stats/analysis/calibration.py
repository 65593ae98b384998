"""Does a test hold on this table? Copies with the tested variable permuted, and the verdict."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..arrays import Array, Groups, Indices, residuals
from ..errors import InputError, quietly, require_count
from ..glm.estimand import Estimand, estimand_of
from ..glm.fit import Fit, fit_study
from ..hypotheses.constraints import Constraint
from ..hypotheses.contrasts import Hypothesis
from ..hypotheses.question import Question
from ..parallel import Work
from ..permutation.directions import vanishes
from ..permutation.exchange import (
    MixedHypothesisError,
    Strata,
    choose_exchange,
    codes_of,
    strata_of,
)
from ..study.design import Design, Substitution
from ..tested import Settings, corrected
from .running import run_test

# Each sweep offers every slot one swap. A few dozen forget the observed labels.
SWEEPS = 100
# The odds are scaled within this range, to about 2%, from the mean of a few shuffles a step.
STRENGTHS, BISECTIONS, CHAINS = (0.0, 1.6), 6, 6
# A permutation can alias the variable with a covariate, and is then drawn again.
MOST_DRAWS = 50


class NullDesigns:
    """Permutes the variable itself, as the permutation-based tests do its residual.

    Samples swap labels within strata, and whole clusters with their peers. Where the tests flip a
    cluster's sign, its levels change names, or its numbers are mirrored about their mean, so that
    neighbouring visits stay alike.
    """

    def __init__(self, question: Question, strata: Strata | None) -> None:
        design = self._design = question.study.design
        n = len(design.matrix)
        within = np.zeros(n, dtype=np.intp) if strata is None else strata.codes
        clusters, peers, flips = _moves(question, strata, within)
        if clusters is None:
            chosen = _chosen(question, set())
            self._parts = [_Variable(question, chosen, Groups(np.arange(n)), within, None)]
            return
        steady = {name for name in design.factors if _is_steady(design, name, clusters)}
        chosen = _chosen(question, steady)
        if flips and chosen <= steady:
            chosen |= _chosen(question, set(design.factors) - steady)
        discrete = {name for name in chosen - steady if design.factors[name].codes}
        kinds = [chosen & steady, discrete, chosen - steady - discrete]
        self._parts = []
        for names in filter(None, kinds) if design.factors else [set()]:
            codes = [np.array(design.factors[name].codes) for name in sorted(names & discrete)]
            slots = Groups(codes_of(clusters.codes, *codes))
            among = codes_of(clusters.codes, within) if peers is None else peers
            mirrored = None if codes or not flips else clusters
            self._parts.append(_Variable(question, names, slots, among, mirrored))

    def draw(self, rng: np.random.Generator) -> Design:
        """Return a design of full rank, with the variable permuted."""
        for _ in range(MOST_DRAWS):
            design = self._design
            for part in self._parts:
                design = part.permuted(design, rng)
            if np.linalg.matrix_rank(design.matrix / self._design.scales) == len(design.columns):
                return design
        raise InputError("Every shuffle makes the tested variable a copy of other covariates.")


class _Variable:
    """Some factors, permuted by the conditional permutation of Berrett et al. (2020).

    ``slots`` with the same code in ``among`` (n,) swap their mean labels, and ``mirrored`` clusters
    flip what varies within them. Each move has the odds that a linear model on the other
    covariates gives, so the variable keeps its relation to them.
    """

    def __init__(
        self,
        question: Question,
        factors: set[str],
        slots: Groups,
        among: Indices,
        mirrored: Groups | None,
    ) -> None:
        design, tested = question.study.design, question.hypothesis.columns
        self._factors, self._slots, self._mirrored = factors, slots, mirrored
        self._first = slots.first
        self._among = among[self._first]
        self._substitution = Substitution(design, factors) if factors else None
        if self._substitution is None:
            self._columns, own = np.flatnonzero(tested).tolist(), design.matrix[:, tested]
        elif self._substitution.exact:
            self._columns, own = self._substitution.columns, self._substitution.own
        else:
            raise InputError(
                f"{question.hypothesis.label!r} cannot be shuffled, because the formula lacks a "
                "main effect of its interaction. Add that, or give the product as a column."
            )
        self._own, self._spread = own, np.maximum(own.std(axis=0), 1e-300)
        scaled = (own - own.mean(axis=0)) / self._spread
        others = np.column_stack([np.ones(len(own)), np.delete(design.matrix, self._columns, 1)])
        left = residuals(scaled, others)
        freedom = max(1, len(own) - np.linalg.matrix_rank(others / np.abs(others).max(axis=0)))
        precision = np.linalg.pinv(left.T @ left / freedom, rcond=1e-9, hermitian=True)
        self._pull = (scaled - left) @ precision / self._spread
        if np.abs(self._pull * self._spread).max() > 1e-9:
            self._match_strength()

    def permuted(self, design: Design, rng: np.random.Generator) -> Design:
        own, order = self._draw(rng)
        if self._substitution is None:
            X = design.matrix.copy()
            X[:, self._columns] = own
        else:
            X = self._substitution.apply(design.matrix, own)
        factors = dict(design.factors)
        for name in self._factors:
            if (codes := factors[name].codes) is not None:
                factors[name] = factors[name]._replace(codes=[codes[i] for i in order])
        return Design(X, design.columns, design.terms, factors)

    def _match_strength(self) -> None:
        """Scale the odds until shuffled labels follow the covariates as closely as the real ones.

        The linear model has the right direction, but overstates the odds of discrete labels.
        """
        pull, rng, (low, high) = self._pull, np.random.default_rng(0), STRENGTHS
        for _ in range(BISECTIONS):
            strength = (low + high) / 2
            self._pull = strength * pull
            shuffled = np.mean([self._draw(rng)[0] for _ in range(CHAINS)], axis=0)
            weak = np.vdot(shuffled - self._own, pull) < 0
            low, high = (strength, high) if weak else (low, strength)

    def _draw(self, rng: np.random.Generator) -> tuple[Array, Indices]:
        """Return the new labels (n, k), and a sample of the slot that each came from."""
        slots, own = self._slots, self._own
        varying = slots.within(own)
        varying[:, vanishes(varying, own)] = 0
        labels, pull = (own - varying)[self._first], slots.sums(self._pull)
        taken = np.arange(len(slots))
        for sweep in range(SWEEPS):
            shuffled = (self._among + rng.random(len(slots))).argsort()[sweep % 2 :]
            pairs = shuffled[: len(shuffled) // 2 * 2].reshape(-1, 2)
            a, b = pairs[self._among[pairs[:, 0]] == self._among[pairs[:, 1]]].T
            gain = ((labels[taken[b]] - labels[taken[a]]) * (pull[a] - pull[b])).sum(axis=1)
            accepted = gain > rng.logistic(size=len(gain))
            a, b = a[accepted], b[accepted]
            taken[a], taken[b] = taken[b], taken[a]
        if (clusters := self._mirrored) is not None:
            gain = -2 * clusters.sums(varying * self._pull).sum(axis=1)
            varying[(gain > rng.logistic(size=len(gain)))[clusters.codes]] *= -1
        return labels[taken][slots.codes] + varying, self._first[taken][slots.codes]


def _moves(
    question: Question, strata: Strata | None, within: Indices
) -> tuple[Groups | None, Indices | None, bool]:
    """Return the tests' clusters, the peers (n,) with which they swap, and whether they flip."""
    try:
        exchange = choose_exchange(question, strata)
    except MixedHypothesisError:
        # The score and Wald tests take such a hypothesis, and each part has its own move.
        study = question.study
        return None if study.clusters is None else Groups(study.clusters), within, True
    comparison, back = exchange.comparison, exchange.directions.order.argsort()
    permutations = comparison.scheme
    if comparison.clusters is None:
        return None, None, False
    paired = len(permutations.labels) > len(comparison.clusters)
    swaps = permutations.labels.any() and not paired
    peers = permutations.block_of[permutations.slot_of][back] if swaps else None
    reversible = paired or permutations.flipped is not None
    return Groups(comparison.clusters.codes[back]), peers, reversible


def _is_steady(design: Design, name: str, clusters: Groups) -> bool:
    own = Substitution(design, {name}).own
    return own.size > 0 and bool(vanishes(clusters.within(own), own).all())


def _chosen(question: Question, preferred: set[str]) -> set[str]:
    """Pick a factor of each tested term, a preferred one if it can, with its variable's others."""
    design, tested = question.study.design, question.hypothesis.columns
    chosen: set[str] = set()
    for term in sorted(design.terms, key=lambda term: len(term.factors)):
        if tested[term.columns].any() and term.factors and not chosen & set(term.factors):
            chosen.add(max(term.factors, key=lambda name: name in preferred))
    variables = {v for name in chosen for v in design.factors[name].variables}
    return chosen | {k for k, f in design.factors.items() if variables & set(f.variables)}


SAFEST = "shift"
FDR, LEVELS = 0.1, (0.05, 0.01, 0.001)
# The chance that a test exactly at its limit is wrongly called invalid, by each criterion.
FALSE_ALARM = 0.05
# A rate within this factor of its level is not worth an alarm, however well it is measured.
TOLERATED = 1.3
# Fewer replicates could miss even a test that fails in a third of studies.
ENOUGH_REPLICATES = 10


def run_replicates(estimand: Estimand, options: Settings, replicates: int, strata: Any) -> Array:
    """Return the p-values and q-values (replicates, 2, J) of null copies of the study."""
    require_count("replicates", replicates)
    designs = NullDesigns(estimand, strata_of(estimand.study, strata))
    run = partial(
        _null_pvalues, estimand.fit, estimand.hypothesis, estimand.constraints, designs, options
    )
    seeds = [[options.rng, k] for k in range(replicates)]
    return np.array(Work(options.n_jobs, options.progress).map(run, seeds, "Calibration"))


def replicate_table(pvalues: Array, qvalues: Array) -> pd.DataFrame:
    """Count each replicate's small p-values and discoveries."""
    tested = (~np.isnan(pvalues)).sum(axis=1)
    divisor = np.where(tested > 0, tested, np.nan)
    shares = {f"below_{level}": (pvalues < level).sum(axis=1) / divisor for level in LEVELS}
    found = (qvalues <= FDR).sum(axis=1)
    table = pd.DataFrame({"tested": tested, **shares, "discoveries": found})
    return table.rename_axis("replicate")


def judge(table: pd.DataFrame, test: str, method: str) -> str:
    """Say whether the rates exceed a valid test's by more than chance."""
    done = table[table["tested"] > 0]
    if (count := len(done)) < 2:
        return "Too few replicates gave p-values, so nothing can be said."
    faults, hits = [], int((done["discoveries"] > 0).sum())
    if hits and special.bdtrc(hits - 1, count, FDR) < FALSE_ALARM:
        faults.append(f"{hits} of {count} replicates had false discoveries")
    for level in LEVELS:
        shares = done[f"below_{level}"]
        margin = special.stdtrit(count - 1, 1 - FALSE_ALARM) * shares.sem()
        if shares.mean() - margin > TOLERATED * level:
            faults.append(f"{shares.mean():.2%} of p-values were below {level}")
    if faults:
        remedy = "Do not report its p-values" + (
            "; check the shift test" if method != SAFEST else ""
        )
        return f"The {test} does not hold on this table: {', and '.join(faults[:2])}. {remedy}."
    if count < ENOUGH_REPLICATES:
        return f"The {test} shows no fault, but {count} replicates are too few to be sure."
    return f"The {test} holds on this table, as far as {count} replicates can show."


def _null_pvalues(
    fit: Fit,
    hypothesis: Hypothesis,
    constraints: list[Constraint],
    designs: NullDesigns,
    options: Settings,
    seed: list[int],
) -> Array:
    """Permute, refit and retest. The p-values and q-values (2, J) are all NaN if the fit failed."""
    rng = np.random.default_rng(seed)
    study = replace(fit.study, design=designs.draw(rng))
    options = replace(options, n_jobs=1, progress=False, rng=rng, intervals=False)
    with quietly():
        estimand = estimand_of(
            fit_study(study, fit.penalize, fit.cov_type), hypothesis, constraints
        )
        try:
            table = run_test(estimand, study.find_taxa(None), options).table
        except InputError:
            # The new labels happen to leave nothing to exchange.
            return np.full((2, len(study.taxa)), np.nan)
    return np.array([table["pvalue"], corrected(table, "fdr_bh")])
