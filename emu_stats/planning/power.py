"""The power of a test, by simulating studies from scratch or in imitation of a pilot."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from ..analysis.running import run_test
from ..arguments import HypothesisLike, Values, shared
from ..arrays import Array, Groups, Indices
from ..errors import InputError, count_of, quietly, warn
from ..glm.estimand import estimand_of
from ..glm.fit import checked_cov_type, fit_study
from ..hypotheses.conditions import Conditions
from ..hypotheses.constraints import assign_constraints
from ..hypotheses.contrasts import parse_hypothesis
from ..parallel import Work
from ..results import EmuResults
from ..study.assembly import Options
from ..study.checks import CHECKS
from ..study.entry import study_from_matrix
from ..tested import Settings, named_test
from .simulation import simulate_study


class Trial(NamedTuple):
    """A simulated study, and the test to run on it."""

    counts: pd.DataFrame
    design: Array
    clusters: Any
    contrast: Array
    taxon: Hashable
    constraint: Any


class PilotScenario:
    """A pilot's design, depths, coefficients and noise, with one taxon's effect replaced."""

    def __init__(self, pilot: EmuResults, hypothesis: Any, taxon: Hashable) -> None:
        estimand = pilot._centred.single(hypothesis, "Power", Conditions())
        study = estimand.study
        (self._j,) = study.find_taxa([taxon])
        if not pilot.converged or estimand.flags[self._j] in ("reference", "zero_comparison"):
            raise InputError("The pilot must have converged, and the taxon must be testable in it.")
        self._X, self._taxa, self._clusters = study.design.matrix, study.taxa, study.clusters
        self._B, self._a = pilot.params.to_numpy(), estimand.hypothesis.A[0]
        self._constraint, self._centring = estimand.references[0], estimand.centrings[0]
        mu = _steady_means(study.counts, pilot.fittedvalues.to_numpy())
        self._totals = mu.sum(axis=1)
        shared = (
            0.0 if study.clusters is None else _shared_variance(study.counts, mu, study.clusters)
        )
        self._cluster_sd = float(np.sqrt(np.log1p(shared)))
        self._zeros, self._size = _noise(study.counts, mu, len(self._a), shared)

    def draw(self, n: int, effect: float, rng: np.random.Generator) -> Trial:
        """Simulate a study of ``n`` samples."""
        if n <= len(self._a):
            raise InputError(f"n_samples must exceed the pilot's {len(self._a)} design columns.")
        rows, clusters = self._rows(n, rng)
        X, J = self._X[rows], len(self._taxa)
        B = self._with_effect(effect)
        # Zero inflation lowers the means, so it is made up for beforehand.
        inflation = 1 / (1 - self._zeros)
        level = self._totals[rows] * (special.softmax(X @ B, axis=1) @ inflation) / J
        counts = simulate_study(
            design=X,
            coefficients=pd.DataFrame(B, columns=self._taxa),
            dispersion=self._size,
            zero_probability=self._zeros,
            detection=np.log(inflation),
            mean_count=level,
            depth_sd=0,
            clusters=clusters,
            cluster_sd=self._cluster_sd,
            rng=rng,
        ).counts
        return Trial(
            counts=counts,
            design=X,
            clusters=clusters,
            contrast=self._a,
            taxon=self._taxa[self._j],
            constraint=self._constraint,
        )

    def _rows(self, n: int, rng: np.random.Generator) -> tuple[Indices, Indices | None]:
        """Repeat the pilot whole as often as it fits, then add units at random."""
        labels = np.arange(len(self._X)) if self._clusters is None else self._clusters
        copies = range(-(-n // len(labels)))
        units = [
            np.flatnonzero(labels == c) for _ in copies for c in rng.permutation(labels.max() + 1)
        ]
        clusters = np.repeat(np.arange(len(units)), [len(unit) for unit in units])[:n]
        return np.concatenate(units)[:n], None if self._clusters is None else clusters

    def _with_effect(self, effect: float) -> Array:
        """Set the taxon's centred contrast, keeping its mean over the pilot's samples."""
        B, j, X = self._B.copy(), self._j, self._X
        direction = np.linalg.solve(X.T @ X, self._a)
        direction /= self._a @ direction
        for _ in range(1000):
            row = self._a @ B
            gap = effect - (row[j] - self._centring.centre(row))
            B[:, j] += gap * direction
            if abs(gap) < 1e-9:
                break
        offset = np.log(self._totals) - special.logsumexp(X @ self._B, axis=1)
        before, after = (special.logsumexp(offset + X @ b[:, j]) for b in (self._B, B))
        B[:, j] += (before - after) * np.linalg.lstsq(X, np.ones(len(X)), rcond=None)[0]
        return B


def _steady_means(Y: Array, fitted: Array) -> Array:
    """Re-estimate the depths with all well-seen taxa weighing the same.

    A sample's total follows the noise of its most abundant taxa, which would
    make their residuals look small.
    """
    weights = 1 / (1 + fitted)
    depth = (Y * weights).sum(axis=1) / (fitted * weights).sum(axis=1)
    mu = np.maximum(fitted * depth[:, None], 1e-100)
    return mu * (Y.sum(axis=0) / mu.sum(axis=0))


def _shared_variance(Y: Array, mu: Array, clusters: Indices) -> float:
    """Estimate the variance of the clusters' factors, from products of residuals within them."""

    def pair_sums(values: Array) -> Array:
        return (Groups(clusters).sums(values) ** 2).sum(axis=0) - (values**2).sum(axis=0)

    pairs = pair_sums(mu)
    usable = pairs > 1e-9 * (mu**2).sum(axis=0)
    return (
        max(0.0, float(np.mean(pair_sums(Y - mu)[usable] / pairs[usable]))) if usable.any() else 0.0
    )


def _noise(Y: Array, mu: Array, p: int, shared: float) -> tuple[Array, Array]:
    """Return each taxon's zero probability and dispersion, matching its variance and zeros."""
    n = len(Y)
    excess = ((Y - mu) ** 2 * n / (n - p) - mu).sum(axis=0) / (mu**2).sum(axis=0)
    # Each taxon takes part in the depths, which hides some of its noise and adds the others'.
    part = np.minimum((mu / (1 + mu)).sum(axis=0) / (mu / (1 + mu)).sum(), 0.25)
    observed = excess
    for _ in range(3):
        in_depth = min(float(np.maximum(excess, 0) @ part**2), 1.0)
        excess = (observed * (1 + in_depth) - in_depth) / (1 - 2 * part)
    # E[Y^2 - Y] / mu^2, which equals (1 + 1 / dispersion) / (1 - zero probability).
    moment = np.maximum((1 + excess) / (1 + shared), 1 + 1e-4)

    def size_for(zeros: Array) -> Array:
        return 1 / np.maximum(moment * (1 - zeros) - 1, 1e-4)

    low, high = np.zeros_like(moment), 1 - 1 / moment
    for _ in range(20):
        zeros = (low + high) / 2
        size = size_for(zeros)
        chance = zeros + (1 - zeros) * np.exp(-size * np.log1p(mu / (1 - zeros) / size))
        too_many = chance.sum(axis=0) > (Y == 0).sum(axis=0)
        low, high = np.where(too_many, low, zeros), np.where(too_many, zeros, high)
    return low, size_for(low)


# About 50 permutations then lie in the tail that decides, so their chance costs little power.
_PERMUTATIONS_BY_ALPHA = 100
_SET_BY_POWER = ("n_samples", "effect", "design", "coefficients", "rng")


@shared
def simulate_power(
    n_samples: ArrayLike,
    effects: ArrayLike,
    *,
    settings: Values | None = None,
    pilot: EmuResults | None = None,
    hypothesis: HypothesisLike | None = None,
    taxon: Hashable | None = None,
    method: str | None = None,
    pool: bool | None = None,
    cov_type: str | None = None,
    alpha: float = 0.05,
    replicates: int = 500,
    rng: int | np.random.Generator | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Estimate the chance that the test of one taxon rejects.

    Parameters
    ----------
    n_samples : int or list of int
        Total numbers of samples to try.
    effects : float or list of float
        The taxon's true log fold changes to try. An effect of 0 gives the type 1 error.
    settings : dict, optional
        Arguments of `simulate_study`, such as ``n_taxa`` or ``clusters``, for a
        study of two equal groups.
    pilot : EmuResults, optional
        In place of `settings`, a fit whose design, depths, abundances and noise to imitate.
    hypothesis : str or array_like
        With `pilot`, the coefficient or contrast to test.
    taxon : label
        With `pilot`, the taxon that gets the effect.
    method : {"wald", "score", "shift", "permutation"}, optional
        The default is the Wald test of `EmuResults.summary`.
    pool : bool, optional
        Use the shift test, with its pool or without.
    cov_type : {"HC3", "robust", "naive"}, optional
        The covariance of the Wald test, as in `EmuModel.fit`. The default is the `pilot`'s, or
        else ``"HC3"``.
    alpha : float
        The level of the single test. For a screen of many taxa, use a smaller one.
    replicates : int
        Simulated studies for each sample size and effect.
    rng : int or numpy.random.Generator, optional
        The source of randomness. Results do not depend on `n_jobs`.
    {n_jobs, progress}

    Returns
    -------
    DataFrame
        Indexed by ``n_samples`` and ``effect``, with ``power``, its standard error
        ``mc_error``, ``replicates``, and ``failed``: the replicates without a p-value,
        which count as not rejecting.

    Notes
    -----
    A pilot's samples, or whole clusters, are repeated up to the new size. Counts are
    drawn from a zero-inflated negative binomial with each taxon's variance and share
    of zeros in the pilot. A small pilot gives these only roughly.
    """
    options = named_test(method, pool, alpha=alpha, intervals=False, n_jobs=1, progress=False)
    if options.method in ("shift", "permutation"):
        options = replace(options, permutations=int(np.ceil(_PERMUTATIONS_BY_ALPHA / alpha)))
    if cov_type is None:
        cov_type = pilot.cov_type if isinstance(pilot, EmuResults) else "HC3"
    elif options.method != "wald":
        raise InputError(
            f"The {options.method} test's p-values do not depend on cov_type. Add method='wald', "
            "or leave cov_type out."
        )
    # Each simulated study brings its own clusters, if it has any.
    cov_type = checked_cov_type("robust" if cov_type == "cluster" else cov_type)
    # The other tests' p-values do not need the jackknife, which would only fill their intervals.
    cov_type = cov_type if options.method == "wald" else "robust"
    sizes, changes = np.atleast_1d(n_samples), np.atleast_1d(np.asarray(effects, dtype=float))
    if sizes.dtype.kind not in "iu" or not sizes.size or sizes.min() < 3:
        raise InputError("n_samples must be whole numbers of at least 3.")
    if not changes.size or not np.isfinite(changes).all() or replicates < 1:
        raise InputError("effects must be finite, and replicates at least 1.")
    scenario: _TwoGroups | PilotScenario
    if pilot is None and hypothesis is None and taxon is None:
        if fixed := set(settings or ()) & set(_SET_BY_POWER):
            raise InputError(
                f"settings cannot hold {sorted(fixed)}. For other designs, use pilot=."
            )
        scenario = _TwoGroups(dict(settings or {}))
    elif pilot is None or hypothesis is None or taxon is None or settings is not None:
        raise InputError("Pass either settings=, or all three of pilot=, hypothesis= and taxon=.")
    else:
        scenario = PilotScenario(pilot, hypothesis, taxon)
    cells = list(product(sizes.tolist(), changes.tolist()))
    seeds = np.random.default_rng(rng).integers(2**63, size=(len(cells), replicates))
    tasks = [(*cell, seed) for cell, row in zip(cells, seeds.tolist(), strict=True) for seed in row]
    run = partial(_replicate, scenario, options, cov_type)
    found = Work(n_jobs, progress).map(run, tasks, "Power")
    pvalues = np.reshape(found, seeds.shape)
    power, failed = (pvalues <= alpha).mean(axis=1), np.isnan(pvalues).sum(axis=1)
    if failed.any():
        warn(
            f"{count_of(int(failed.sum()), 'replicate')} gave no p-value, because the taxon was "
            "never seen or a fit failed. They count as not rejecting; see the column 'failed'."
        )
    columns = {"power": power, "mc_error": np.sqrt(power * (1 - power) / replicates)}
    index = pd.MultiIndex.from_tuples(cells, names=["n_samples", "effect"])
    return pd.DataFrame({**columns, "replicates": replicates, "failed": failed}, index=index)


@dataclass(frozen=True)
class _TwoGroups:
    settings: dict[str, Any]

    def draw(self, n: int, effect: float, rng: np.random.Generator) -> Trial:
        counts, samples, _ = simulate_study(n, effect=effect, rng=rng, **self.settings)
        design = np.column_stack([np.ones(n), samples["group"] == "treated"])
        taxon = counts.columns[counts.shape[1] // 2 - 1]
        return Trial(
            counts=counts,
            design=design,
            clusters=samples.get("cluster"),
            contrast=np.eye(2)[1],
            taxon=taxon,
            constraint=None,
        )


def _replicate(
    scenario: _TwoGroups | PilotScenario,
    options: Settings,
    cov_type: str,
    task: tuple[int, float, int],
) -> float:
    trial = scenario.draw(task[0], task[1], np.random.default_rng(task[2]))
    with quietly():
        try:
            study = study_from_matrix(
                trial.counts, trial.design, Options(groups=trial.clusters, accept=tuple(CHECKS))
            )
            hypothesis = parse_hypothesis(study.design, trial.contrast)
            constraints = assign_constraints(trial.constraint, study)
            estimand = estimand_of(fit_study(study, cov_type=cov_type), hypothesis, constraints)
            tested = run_test(
                estimand, study.find_taxa([trial.taxon]), replace(options, rng=task[2])
            )
        except InputError:
            return np.nan
    return float(tested.table["pvalue"].iloc[0])
