"""Study planning: the power of a test, by simulation."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..analysis.running import run_test
from ..arguments import HypothesisLike, Values, shared
from ..errors import InputError, count_of, quietly, warn
from ..glm.estimand import estimand_of
from ..glm.fit import checked_cov_type, fit_study
from ..hypotheses.constraints import assign_constraints
from ..hypotheses.contrasts import parse_hypothesis
from ..parallel import Work
from ..results import EmuResults
from ..study.assembly import Options
from ..study.checks import CHECKS
from ..study.entry import study_from_matrix
from ..tested import Settings, named_test
from .pilot import PilotScenario, Trial
from .simulation import simulate_study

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
            f"or leave "
            "cov_type out."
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
            estimand = estimand_of(
                fit_study(study, cov_type=cov_type),
                hypothesis,
                assign_constraints(trial.constraint, study),
            )
            tested = run_test(
                estimand, study.find_taxa([trial.taxon]), replace(options, rng=task[2])
            )
        except InputError:
            return np.nan
    return float(tested.table["pvalue"].iloc[0])
